"""What marks the response: features, sets of them, and cancer types."""
