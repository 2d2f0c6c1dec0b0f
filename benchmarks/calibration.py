"""Simulation-based calibration of the Gibbs engine: `python -m benchmarks.calibration`.

Parameters and responses are drawn from the PyMC model. If the engine samples that model's posterior, the
true value of any quantity has a uniform rank among the draws (Talts et al. 2018).
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.arguments import prepare
from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.gibbs.chains import make_chains
from bayes_fmmr.inference.starts import chain_starts, named_state
from bayes_fmmr.model.parameters import DIMENSIONS, Variables
from bayes_fmmr.model.priors import set_priors
from bayes_fmmr.results.prediction import evaluate_draws
from benchmarks.keeping import Results

FAMILIES = [
    {"prior": prior, "prior_scales": scales, "noise": noise}
    for prior, scales, noise in itertools.product(
        ("blend", "horseshoe", "laplace"), ("feature", "element"), ("normal", "student")
    )
]
DRAWS, THIN = 19, 40


def label_free(model: bf.FMMR, arrays: Arrays, draws: Variables) -> dict[str, np.ndarray]:
    """Quantities (draw,) that no relabelling of the clusters changes, from variables (draw, ...)."""
    B, weights, noise = draws["coefficients"], draws["pattern_weights"], draws["noise_covariance"]
    overall = np.einsum("ak,akjd->ajd", weights @ model.patterns, B) + draws.get("shared_coefficients", 0)
    blocks = evaluate_draws(model, {name: values[None] for name, values in draws.items()}, arrays)
    quantities = {
        "log-likelihood": np.concatenate([block.evaluation.log_density.sum(axis=1) for block in blocks]),
        "overall effect": overall[:, 0, 0],
        "size of the effects": np.log(np.square(B).sum(axis=(1, 2, 3))),
        "noise variance": noise[:, 0, 0],
        "noise correlation": noise[:, 0, 1] / np.sqrt(noise[:, 0, 0] * noise[:, 1, 1]),
        "weight of the overlap": weights[:, -1],
    }
    for name in (
        "global_scale",
        "slab_variance",
        "extra_df",
        "group_pooling",
        "covariate_effects",
        "effect_factor",
        "effect_scales",
    ):
        if name in draws:
            quantities[name] = draws[name].reshape(len(B), -1)[:, -1]
    return quantities


def calibrate(model: bf.FMMR, replicates: int, seed: int = 0) -> dict[str, Any]:
    """The p-value of each quantity's ranks, in a chi-squared test on five bins."""
    template = bf.datasets.simulate(n=24, p=3, q=2, missing=0.15, seed=seed)
    X = template.X.assign(twin=template.X.iloc[:, 0] + 0.3 * template.X.iloc[:, 2] ** 2)
    X = X.assign(tissue=list("ab") * 12) if model.weights_by else X
    screen, scaling, arrays = prepare(model, X, template.Y.dropna(how="all"))
    # The priors take their scales from the data, so they are held at the template's.
    priors, rng, ranks = set_priors(model, arrays), np.random.default_rng(seed), []
    (start,) = chain_starts(model, arrays, rng, 1, 1)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        simulated = pm.sample_prior_predictive(replicates, model.build(screen), random_seed=seed)
    truths = {name: v.to_numpy()[0] for name, v in simulated["prior"].data_vars.items() if name in DIMENSIONS}
    for r, Y in enumerate(simulated["prior_predictive"]["Y"].to_numpy()[0]):
        own = scaling.apply(screen.X, np.where(screen.Y.isna(), np.nan, Y))
        chain = replace(make_chains(model, own, [start.copy()], rng)[0], priors=priors)
        chain.run(1, 10 * THIN)
        drawn = label_free(model, own, named_state(model, own, chain.run(DRAWS, THIN)))
        truth = label_free(model, own, {name: values[r : r + 1] for name, values in truths.items()})
        ranks.append([np.sum(drawn[name] < truth[name]) for name in truth])
    counts = [np.bincount(column * 5 // (DRAWS + 1), minlength=5) for column in np.transpose(ranks)]
    return {name: stats.chisquare(bins).pvalue for name, bins in zip(truth, counts, strict=True)}


def main() -> None:
    results = Results("calibration")
    variants = [
        *FAMILIES,
        {"covariates": ["gene_2"], "weights_by": "tissue"},
        {"n_clusters": 3, "shared": False},
    ]
    p_values = []
    for seed, settings in enumerate(variants):
        model = bf.FMMR(**{"n_clusters": 2, **settings})
        case = results.case(", ".join(map(str, settings.values())), calibrate, model, 300, seed)
        p_values += [value for name, value in case.items() if name != "case_cpu_seconds"]
    results.put(
        "summary",
        {
            "tests": len(p_values),
            "smallest_p": min(p_values),
            "share_below_0.05": np.mean(np.less(p_values, 0.05)),
        },
    )


if __name__ == "__main__":
    main()
