"""The analysis of a whole screen."""
