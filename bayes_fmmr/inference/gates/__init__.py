"""The engines of gated clusters. The sampler is the markers', with one more regression for each gate."""
