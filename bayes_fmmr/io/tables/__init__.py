"""Stage 1: from a file to a table of cells. It knows nothing of screens."""
