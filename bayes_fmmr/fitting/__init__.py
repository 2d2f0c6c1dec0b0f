"""The model and its fits as users meet them."""
