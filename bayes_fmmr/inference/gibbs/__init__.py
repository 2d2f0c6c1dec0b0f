"""The exact sampler. A sweep draws the lines' patterns and gaps, and then the regression that is left."""
