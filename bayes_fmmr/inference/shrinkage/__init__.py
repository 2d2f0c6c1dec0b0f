"""The Gibbs sampler for the shrinkage priors: the blend, the horseshoe and the Laplace."""
