"""Simulation-based calibration of the engines: `python -m benchmarks.calibration [quick] [gibbs]`.

Parameters and responses are drawn from the PyMC model. If the engine samples that model's posterior, the
true value of any quantity has a uniform rank among the draws (Talts et al. 2018).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.fitting.arguments import Prepared, prepare
from bayes_fmmr.inference.ep.approximation import Approximation
from bayes_fmmr.inference.ep.draws import draw
from bayes_fmmr.inference.ep.features import FeatureSpace
from bayes_fmmr.inference.ep.problem import Problem
from bayes_fmmr.inference.gibbs.starts import chain_starts, make_chains
from bayes_fmmr.model.components import draw_marks
from bayes_fmmr.model.graph import build_model
from bayes_fmmr.model.marker_prior import set_marker_prior
from bayes_fmmr.model.parameters import DIMENSIONS, MARKS, Variables
from bayes_fmmr.results.likelihood import evaluate_draws
from benchmarks.keeping import COST, Results
from benchmarks.screen_data import parts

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


def template(model: bf.FMMR, n: int, p: int, q: int, seed: int) -> Prepared:
    """A screen that gives the features, tissues and gaps, and the priors their scales."""
    data = bf.datasets.simulate(n=n, p=p, q=q, missing=0.15, seed=seed)
    X = data.X.assign(twin=data.X.iloc[:, 0] + 0.3 * data.X.iloc[:, 2] ** 2, mutation=np.arange(n) % 4 // 3)
    Y = data.Y.dropna(how="all")
    tissues = pd.Series(np.arange(n) % (6 if model.clusters_by else 3), X.index).astype(str)
    return prepare(model, bf.Screen(X.loc[Y.index], Y, tissues=tissues[Y.index]), None)


def simulations(
    model: bf.FMMR, prepared: Prepared, replicates: int, seed: int, censor: bool
) -> Iterator[tuple[Arrays, Variables]]:
    """Screens from the PyMC model's prior, each with the one draw that made it."""
    screen, scaling, arrays = prepared
    graph = build_model(model, scaling, arrays, screen.Y, None)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        simulated = pm.sample_prior_predictive(replicates, graph, random_seed=seed)
    truths = {name: v.to_numpy() for name, v in simulated["prior"].data_vars.items() if name in DIMENSIONS}
    if model.has_markers and not model.gated:
        truths[MARKS] = draw_marks(set_marker_prior(model, arrays), arrays.first_feature, truths)
    limits = scaling.drug_centre + scaling.drug_scale * np.array([[-3.0], [1.0]]) * (1 if censor else np.inf)
    for r, Y in enumerate(simulated["prior_predictive"]["Y"].to_numpy()[0]):
        Y = np.where(screen.Y.isna(), np.nan, Y)
        sides = (limits[1] < Y).astype(np.int8) - (limits[0] > Y)
        own = scaling.apply(screen.X, np.clip(Y, *limits), sides, screen.tissues)
        yield own, {name: values[:, r] for name, values in truths.items()}


def ranks_among(drawn: Variables, truth: Variables, rng: np.random.Generator) -> dict[str, int]:
    """Of each true quantity among its draws. Ties are broken at random."""
    return {
        name: np.sum(drawn[name] < true) + rng.integers(1 + np.sum(drawn[name] == true))
        for name, true in truth.items()
    }


def p_values(ranks: list[dict[str, int]]) -> dict[str, float]:
    """Of each quantity's ranks, in a chi-squared test on five bins."""
    bins = pd.DataFrame(ranks) * 5 // (DRAWS + 1)
    return {name: stats.chisquare(np.bincount(own, minlength=5)).pvalue for name, own in bins.items()}


def calibrate(
    model: bf.FMMR, replicates: int, seed: int = 0, censor: bool = False, n: int = 30
) -> dict[str, float]:
    """The p-values of the Gibbs engine's ranks."""
    prepared = template(model, n, 3, 3 if model.has_markers else 2, seed)
    arrays, rng, ranks = prepared[2], np.random.default_rng(seed), []
    (start,) = chain_starts(model, arrays, rng, 1, 1)
    thin = 5 * THIN if censor else THIN
    for own, truth in simulations(model, prepared, replicates, seed, censor):
        # The priors take their scales from the data, so they are held at the template's.
        (chain,) = make_chains(model, own, [start], rng, template=arrays)
        chain.survey()
        chain.advance(10 * thin)
        drawn = chain.draw(DRAWS, thin)
        ranks.append(ranks_among(label_free(model, own, drawn), label_free(model, own, truth), rng))
    return p_values(ranks)


def calibrate_quick(replicates: int, seed: int = 0, censor: bool = False, n: int = 200) -> dict[str, Any]:
    """The p-values of the quick engine's ranks in one regression, and how often its 90% intervals cover.

    Such an interval runs from the least of the 19 draws to the greatest.
    """
    model = bf.FMMR(1)
    prepared = template(model, n, 30, 3, seed)
    space = FeatureSpace.of(prepared[2], intercept=True)
    prior, rng = set_marker_prior(model, prepared[2]), np.random.default_rng(seed)
    ranks, covered, marked, selected = [], [], [], []
    for own, truth in simulations(model, prepared, replicates, seed, censor):
        problem = Problem.of(model, own, space)
        vars(problem)["prior"] = prior  # held at the template's, as above
        chained = draw(Approximation(problem).run(), (1, DRAWS), THIN, rng)
        drawn = {name: values[0] for name, values in chained.items()}
        ranks.append(ranks_among(label_free(model, own, drawn), label_free(model, own, truth), rng))
        above = np.sum(drawn["coefficients"] > truth["coefficients"], axis=0)
        covered.append(((above > 0) & (above < DRAWS)).ravel())
        marked.append(truth[MARKS].ravel())
        selected.append((drawn[MARKS].mean(axis=0) > 0.5).ravel())
    inside = pd.DataFrame(ranks).isin(range(1, DRAWS)).mean().to_dict()
    effects = {
        "all effects": np.mean(covered),
        # Exact draws cover 90% of any effects that the data select, but fewer of those that the truth does.
        "probable markers' effects": np.array(covered)[np.array(selected)].mean(),
        "markers' effects": np.array(covered)[np.array(marked)].mean(),
    }
    return {"coverage": effects | inside, "p_values": p_values(ranks)}


def calibrate_gibbs(results: Results) -> None:
    variants = [
        {"prior": "markers"},
        {"prior": "markers", "n_clusters": 1, "censor": True},
        {"prior": "markers", "n_clusters": 1, "lines": 80},  # enough for the sampler to leave axes out
        {"prior": "blend", "clusters_by": "tissue"},
        {"prior": "horseshoe", "prior_scales": "element", "noise": "student"},
        {"prior": "laplace", "prior_scales": "feature", "noise": "normal"},
    ]
    found = []
    for seed, settings in enumerate(variants):
        name = ", ".join(f"{key}={value}" for key, value in settings.items())
        data = settings.pop("censor", False), settings.pop("lines", 30)
        case = results.case(name, calibrate, bf.FMMR(**{"n_clusters": 2, **settings}), 300, seed, *data)
        found += [value for name, value in case.items() if name != COST]
    results.put(
        "summary",
        {"tests": len(found), "smallest_p": min(found), "share_below_0.05": np.mean(np.less(found, 0.05))},
    )


def main() -> None:
    results, wanted = Results("calibration"), parts("quick", "gibbs")
    if "quick" in wanted:
        results.case("quick, 200 lines", calibrate_quick, 300)
        results.case("quick, 200 lines, censored", calibrate_quick, 300, 1, True)
    if "gibbs" in wanted:
        calibrate_gibbs(results)


if __name__ == "__main__":
    main()
