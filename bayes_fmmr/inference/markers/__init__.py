"""The Gibbs sampler for markers over a dense background. docs/engines.md gives an outline."""
