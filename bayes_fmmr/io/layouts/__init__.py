"""Stage 2: which download a table is, and which of its columns hold lines, drugs and genes."""
