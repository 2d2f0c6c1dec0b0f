"""The figures of one fit. `bayes_fmmr.plot` is their public face."""
