"""A record as a file, and as ArviZ takes it."""
