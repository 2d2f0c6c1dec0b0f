"""What a table holds: the known downloads, and the guessing for all others."""
