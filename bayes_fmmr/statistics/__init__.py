"""Pure functions on arrays, which fits and screens both use. They know nothing of either."""
