"""The plaid algorithms and the recovery scores that the paper compares methods by."""
