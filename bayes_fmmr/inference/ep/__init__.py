"""The quick engine: expectation propagation, with markers sampled on a Gram matrix (docs/engines.md)."""
