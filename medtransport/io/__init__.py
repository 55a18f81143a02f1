"""Everything that is read from or written to a file, as plain arrays and records."""
