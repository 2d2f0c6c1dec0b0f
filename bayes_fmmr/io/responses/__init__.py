"""Stage 3: from a table of responses to a value for each line and drug."""
