"""The G-formula for studies that share their fitted models instead of their rows."""
