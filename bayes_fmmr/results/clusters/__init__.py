"""Which lines are in which cluster, and what sets the clusters apart."""
