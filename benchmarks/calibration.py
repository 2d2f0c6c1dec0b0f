"""Simulation-based calibration of the Gibbs engine: `python -m benchmarks.calibration`.

Parameters and responses are drawn from the PyMC model. If the engine samples that model's posterior, the
true value of any quantity has a uniform rank among the draws (Talts et al. 2018).
"""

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
from bayes_fmmr.inference.markers import chains as markers
from bayes_fmmr.inference.shrinkage import chains as general
from bayes_fmmr.inference.starts import chain_starts
from bayes_fmmr.model.components import draw_marks
from bayes_fmmr.model.marker_prior import set_marker_prior
from bayes_fmmr.model.parameters import DIMENSIONS, MARKS, Variables
from bayes_fmmr.model.priors import set_priors
from bayes_fmmr.results.prediction import evaluate_draws
from benchmarks.keeping import Results

DRAWS, THIN = 19, 40


def label_free(model: bf.FMMR, arrays: Arrays, draws: Variables) -> dict[str, np.ndarray]:
    """Quantities (draw,) that no relabelling of the clusters changes, from variables (draw, ...)."""
    B, weights, noise = draws["coefficients"], draws["pattern_weights"], draws["noise_covariance"]
    overall = np.einsum("ak,akjd->ajd", weights @ model.patterns, B) + draws.get("shared_coefficients", 0)
    blocks = evaluate_draws(model, {name: values[None] for name, values in draws.items()}, arrays)
    quantities = {
        "log-likelihood": np.concatenate([block.evaluation.log_density.sum(axis=1) for block in blocks]),
        "overall effect": overall[:, 0, 0],
        "size of the effects": np.square(B).sum(axis=(1, 2, 3)),
        "noise variance": noise[:, 0, 0],
        "noise correlation": noise[:, 0, 1] / np.sqrt(noise[:, 0, 0] * noise[:, 1, 1]),
    }
    if model.n_clusters > 1:
        quantities["weight of the overlap"] = weights[:, -1]
    if "marker_shares" in draws:  # below this floor lies the spike that Gibbs takes as zero
        size = np.square(B).sum(axis=(1, 2, 3)) / np.trace(draws["effect_covariance"], axis1=1, axis2=2)
        quantities["size of the effects"] = np.maximum(size, 0.002)
        quantities["intercept"] = draws["intercept"][:, 0]
        quantities["marks"] = draws[MARKS].sum(axis=(1, 2))
        quantities["markers of some drugs"] = np.sum(
            draws[MARKS].any(axis=2) & ~draws[MARKS].all(axis=2), axis=1
        )
    for name in (
        "global_scale",
        "slab_variance",
        "background_scale",
        "type_scale",
        "marker_sharing",
        "marker_shares",
        "shared_marker_shares",
        "extra_df",
        "group_pooling",
        "covariate_effects",
        "effect_factor",
        "effect_scales",
    ):
        if name in draws:
            quantities[name] = draws[name].reshape(len(B), -1)[:, -1]
    return quantities


def calibrate(
    model: bf.FMMR, replicates: int, seed: int = 0, censor: bool = False, n: int = 30
) -> dict[str, Any]:
    """The p-value of each quantity's ranks, in a chi-squared test on five bins."""
    template = bf.datasets.simulate(n=n, p=3, q=2 + (model.prior == "markers"), missing=0.15, seed=seed)
    X = template.X.assign(twin=template.X.iloc[:, 0] + 0.3 * template.X.iloc[:, 2] ** 2)
    X = X.assign(mutation=np.arange(n) % 4 // 3) if model.prior == "markers" else X
    tissues = pd.Series(np.arange(n) % (6 if model.clusters_by else 2), X.index).astype(str)
    Y = template.Y.dropna(how="all")
    screen, scaling, arrays = prepare(model, bf.Screen(X.loc[Y.index], Y, tissues=tissues[Y.index]), None)
    rng, ranks = np.random.default_rng(seed), []
    # The priors take their scales from the data, so they are held at the template's.
    sampler, held = general, {"priors": set_priors(model, arrays)}
    if model.prior == "markers":
        sampler, held = markers, {"prior": set_marker_prior(model, arrays)}
    (start,) = chain_starts(model, arrays, rng, 1, 1)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        simulated = pm.sample_prior_predictive(replicates, model.build(screen), random_seed=seed)
    truths = {name: v.to_numpy()[0] for name, v in simulated["prior"].data_vars.items() if name in DIMENSIONS}
    if sampler is markers:
        chained = {name: values[None] for name, values in truths.items()}
        truths[MARKS] = draw_marks(held["prior"], arrays.first_feature, chained)[0]
    limits = scaling.drug_centre + scaling.drug_scale * np.array([[-3.0], [1.0]]) * (1 if censor else np.inf)
    for r, Y in enumerate(simulated["prior_predictive"]["Y"].to_numpy()[0]):
        Y = np.where(screen.Y.isna(), np.nan, Y)
        sides = (limits[1] < Y).astype(np.int8) - (limits[0] > Y)
        own = scaling.apply(screen.X, np.clip(Y, *limits), sides, screen.tissues)
        chain = replace(sampler.make_chains(model, own, [start.copy()], rng)[0], **held)
        if sampler is markers:
            markers.survey([chain], markers.SURVEY, 1)
        chain.advance(10 * THIN * (1 + 4 * censor))
        drawn = label_free(model, own, chain.draw(DRAWS, THIN * (1 + 4 * censor)))
        truth = label_free(model, own, {name: values[r : r + 1] for name, values in truths.items()})
        tied = {name: rng.integers(1 + np.sum(drawn[name] == truth[name])) for name in truth}
        ranks.append([np.sum(drawn[name] < truth[name]) + tied[name] for name in truth])
    counts = [np.bincount(column * 5 // (DRAWS + 1), minlength=5) for column in np.transpose(ranks)]
    return {name: stats.chisquare(bins).pvalue for name, bins in zip(truth, counts, strict=True)}


def main() -> None:
    results = Results("calibration")
    variants = [
        {"prior": "markers"},
        {"prior": "markers", "n_clusters": 1, "censor": True},
        {"prior": "markers", "n_clusters": 1, "lines": 80},  # enough for the sampler to leave axes out
        {"prior": "blend", "clusters_by": "tissue"},
        {"prior": "horseshoe", "prior_scales": "element", "noise": "student"},
        {"prior": "laplace", "prior_scales": "feature", "noise": "normal"},
    ]
    p_values = []
    for seed, settings in enumerate(variants):
        name = ", ".join(f"{key}={value}" for key, value in settings.items())
        data = settings.pop("censor", False), settings.pop("lines", 30)
        case = results.case(name, calibrate, bf.FMMR(**{"n_clusters": 2, **settings}), 300, seed, *data)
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
