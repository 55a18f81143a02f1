"""The usual meta-analyses of mediation, which transport nothing, for contrast."""
