"""The Gibbs sampler for markers over a dense background. docs/sampler.md derives each update."""
