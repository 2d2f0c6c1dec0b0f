"""The three engines. They see arrays only."""
