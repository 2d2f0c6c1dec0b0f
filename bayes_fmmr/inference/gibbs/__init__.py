"""What the two Gibbs samplers share: their contract, the updates of the lines, and running in rounds."""
