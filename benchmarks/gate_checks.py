"""The sampler of gated clusters against the PyMC model: `python -m benchmarks.gate_checks`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.gates.chains import GatedChain
from bayes_fmmr.inference.markers.chains import make_chains
from bayes_fmmr.inference.starts import scattered_starts
from bayes_fmmr.model.gates import gate_scores
from bayes_fmmr.model.marker_prior import set_marker_prior
from bayes_fmmr.model.parameters import DIMENSIONS, Variables, add_absent_slopes
from bayes_fmmr.results.prediction import evaluate_draws
from benchmarks.engines import agreement
from benchmarks.keeping import Results

USES = ("bayes_fmmr/model", "bayes_fmmr/inference")
DRAWS, THIN = 19, 30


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
        "linked share": draws["gate_marker_shares"][..., -1].sum(axis=1),
        "shared effect": draws["shared_coefficients"][:, 0, 0],
        "size of the shared effects": np.square(draws["shared_coefficients"]).sum(axis=(1, 2)),
        "noise variance": draws["noise_covariance"][:, 0, 0],
        "intercept": draws["intercept"][:, 0],
    }


def calibrate(
    model: bf.FMMR, replicates: int, seed: int = 0, n: int = 30, censor: bool = False
) -> dict[str, Any]:
    """As `calibration.calibrate`: the p-value of each quantity's ranks among the draws."""
    template = bf.datasets.simulate(n=n, p=3, q=2, missing=0.15, seed=seed)
    X, Y = template.X.assign(mutation=np.arange(n) % 4 // 3), template.Y.dropna(how="all")
    tissues = pd.Series(np.arange(n) % 3, X.index).astype(str)
    model = model.replace(expected_biomarkers=2.0)
    screen, scaling, arrays = prepare(model, bf.Screen(X.loc[Y.index], Y, tissues=tissues[Y.index]), None)
    rng, ranks, plain = np.random.default_rng(seed), [], model.replace(gated=False, n_clusters=1)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        simulated = pm.sample_prior_predictive(replicates, model.build(screen), random_seed=seed)
    truths = {name: v.to_numpy()[0] for name, v in simulated["prior"].data_vars.items() if name in DIMENSIONS}
    cap, prior = (
        scaling.drug_centre + scaling.drug_scale * (1 if censor else np.inf),
        set_marker_prior(model, arrays),
    )
    for r, Y in enumerate(simulated["prior_predictive"]["Y"].to_numpy()[0]):
        Y = np.where(screen.Y.isna(), np.nan, Y)
        own = scaling.apply(screen.X, np.minimum(Y, cap), (cap < Y).astype(np.int8), screen.tissues)
        # The priors take their scales from the data, so they are held at the template's.
        (single,) = make_chains(plain, own, scattered_starts(plain, arrays, rng, 1), rng, prior)
        members = rng.random((model.n_clusters, len(Y))) < 0.3
        chain = GatedChain.around(replace(single, spec=model), arrays, members)
        chain.advance(THIN)
        chain.find_routes()
        chain.advance(10 * THIN * (1 + 2 * censor))
        drawn = label_free(model, own, chain.draw(DRAWS, THIN * (1 + 2 * censor)))
        truth = label_free(model, own, {name: values[r : r + 1] for name, values in truths.items()})
        ranks.append([np.sum(drawn[name] < truth[name]) for name in truth])
    counts = [np.bincount(column * 5 // (DRAWS + 1), minlength=5) for column in np.transpose(ranks)]
    return {name: stats.chisquare(bins).pvalue for name, bins in zip(truth, counts, strict=True)}


def compare(draws: int = 1000) -> dict[str, Any]:
    """Gibbs and NUTS on one simulated screen with gaps, in Monte Carlo standard errors."""
    data, model = bf.datasets.simulate_gated(120, 8, 2, 1, missing=0.1, seed=1), bf.FMMR(1, gated=True)
    gibbs = model.sample(data.X, data.Y, chains=2, draws=4000, thin=3, cores=1)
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
