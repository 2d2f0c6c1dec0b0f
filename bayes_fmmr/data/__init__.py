"""A screen in memory: checking, aligning and scaling it."""
