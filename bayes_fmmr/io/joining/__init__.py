"""Stage 5: the same lines across all the tables, with their tissues."""
