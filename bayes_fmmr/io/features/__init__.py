"""Stage 4: from each table of features to a row per line."""
