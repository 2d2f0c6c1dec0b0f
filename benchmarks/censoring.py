"""A simulated screen in which 60% of the responses lie above a cap."""

import bayes_fmmr as bf

CENSORED = 0.6


def capped(n: int, p: int, q: int, seed: int) -> tuple[bf.Screen, bf.datasets.Simulation]:
    data = bf.datasets.simulate_planted(n, p, q, 1, n_biomarkers=3, seed=seed)
    cap = data.Y.quantile(1 - CENSORED)
    return bf.Screen(data.X, data.Y.clip(upper=cap, axis=1), censored=data.Y.gt(cap).astype(int)), data
