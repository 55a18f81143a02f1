"""Runs the stages in order: from checked data and options to θ and its description."""
