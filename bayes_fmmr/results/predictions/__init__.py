"""What a fit says of new lines."""
