"""The Gibbs sampler of gated clusters against the PyMC model: `python -m benchmarks.gate_checks`."""

from typing import Any

import numpy as np
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.gibbs.starts import make_chains, scattered_start
from bayes_fmmr.model.gates import gate_scores
from bayes_fmmr.model.parameters import Variables, add_absent_slopes
from bayes_fmmr.results.likelihood import evaluate_draws
from benchmarks.calibration import DRAWS, p_values, ranks_among, simulations, template
from benchmarks.engines import agreement
from benchmarks.keeping import Results

THIN = 30


def label_free(model: bf.FMMR, arrays: Arrays, draws: Variables) -> dict[str, np.ndarray]:
    """Quantities (draw,) that no relabelling of the clusters changes."""
    chained = {name: values[None] for name, values in draws.items()}
    add_absent_slopes(chained, model)
    (block,) = evaluate_draws(model, chained, arrays)
    scores, weights = gate_scores(draws, arrays.design, arrays.first_feature), draws["gate_coefficients"]
    sums = ("depth_spread", "gate_background_scale", "gate_type_scale", "gate_intercepts")
    return {name: draws[name].sum(axis=1) for name in sums} | {
        "log-likelihood": block.evaluation.log_density.sum(axis=1),
        "members": stats.norm.cdf(scores).sum(axis=(1, 2)),
        "effect": draws["cluster_intercepts"][..., 0].sum(axis=1),
        "size of the effects": np.square(draws["cluster_intercepts"]).sum(axis=(1, 2)),
        "gate weight": weights[..., 0].sum(axis=1),
        "size of the gates": np.square(weights).sum(axis=(1, 2)),
        "share of markers": draws["gate_marker_shares"][..., -1].sum(axis=1),
        "shared effect": draws["shared_coefficients"][:, 0, 0],
        "size of the shared effects": np.square(draws["shared_coefficients"]).sum(axis=(1, 2)),
        "noise variance": draws["noise_covariance"][:, 0, 0],
        "intercept": draws["intercept"][:, 0],
    }


def calibrate(
    model: bf.FMMR, replicates: int, seed: int = 0, n: int = 30, censor: bool = False
) -> dict[str, float]:
    """As `calibration.calibrate`: the p-value of each quantity's ranks among the draws."""
    model = model.replace(expected_biomarkers=2.0)
    prepared = template(model, n, 3, 2, seed)
    arrays, rng, ranks = prepared[2], np.random.default_rng(seed), []
    thin = 3 * THIN if censor else THIN
    for own, truth in simulations(model, prepared, replicates, seed, censor):
        memberships = np.full((model.n_clusters, own.shape[0]), 0.3)
        # The priors take their scales from the data, so they are held at the template's.
        (chain,) = make_chains(model, own, [scattered_start(model, arrays, rng)], rng, memberships, arrays)
        chain.survey()
        chain.advance(10 * thin)
        drawn = chain.draw(DRAWS, thin)
        ranks.append(ranks_among(label_free(model, own, drawn), label_free(model, own, truth), rng))
    return p_values(ranks)


def compare(draws: int = 1000) -> dict[str, Any]:
    """Gibbs and NUTS on one simulated screen with gaps, in Monte Carlo standard errors."""
    data, model = bf.datasets.simulate_gated(120, 8, 2, 1, missing=0.1, seed=1), bf.FMMR(1, gated=True)
    gibbs = model.sample(data.X, data.Y, chains=2, engine="gibbs", draws=4000, thin=3, cores=1)
    nuts = model.sample(data.X, data.Y, chains=2, engine="nuts", draws=draws, tune=500, cores=1)

    def quantities(fit: bf.Fit) -> np.ndarray:
        names = (
            "cluster_intercepts",
            "depth_spread",
            "gate_intercepts",
            "gate_coefficients",
            "intercept",
            "noise_factor",
        )
        parts = [fit.record.variables[name] for name in names]
        return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2).transpose(
            2, 0, 1
        )

    return agreement(quantities(gibbs), quantities(nuts)) | {
        "divergences": nuts.diagnostics().measures["divergences"]
    }


def main() -> None:
    results = Results("gate_checks")
    results.case("one cluster, 60 lines", calibrate, bf.FMMR(1, gated=True), 300, 0, 60)
    results.case("two clusters", calibrate, bf.FMMR(2, gated=True), 300, 1)
    results.case("own slopes, censored", calibrate, bf.FMMR(1, gated=True, own_slopes=True), 300, 2, 30, True)
    results.case("against NUTS", compare, 2000)


if __name__ == "__main__":
    main()
