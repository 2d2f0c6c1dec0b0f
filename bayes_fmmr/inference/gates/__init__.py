"""The engines of gated clusters. The sampler is that of the markers, with one more regression for each gate."""
