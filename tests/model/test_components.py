"""The marker prior as the PyMC model sums it, against enumeration with SciPy."""

from itertools import product
from math import comb

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate_planted
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.fitting.design import Design
from bayes_fmmr.model.components import Components, draw_marks
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES, set_marker_prior


def prior_of(model, data):
    """Of long-tailed responses, so that it has discounts."""
    screen = bf.Screen(data.X, data.Y**3)
    return set_marker_prior(model, Design.of(model, screen).for_drugs(model, screen).for_pymc(model))


@pytest.mark.usefixtures("uncompiled")
def test_the_density_of_the_effects_is_a_sum_over_marks_and_sizes():
    data, model, rng = simulate_planted(120, 4, 4, 1, n_biomarkers=1), bf.FMMR(1), np.random.default_rng(0)
    prior, graph = prior_of(model, data), model.build(data.X, data.Y**3)
    factor, B = (
        np.tril(rng.normal(size=(4, 4)), -1) + np.eye(4),
        rng.normal(size=(1, 4, 4)) * [1, 0.1, 0.1, 1],
    )
    point = {
        "background_scale": 0.3,
        "marker_shares": np.full(4, 0.4),
        "marker_sharing": np.array([0.5, 0.2, 0.3]),
    }
    point["effect_factor"] = factor[np.tril_indices(4)]
    found = pm.logp(graph["coefficients"], B).eval({graph[name]: value for name, value in point.items()})
    factor = np.linalg.solve(prior.unmixing, factor)
    for j, effects in enumerate(B[0], 1):
        background, total, rest = 0.3**2 * prior.background[j] * factor @ factor.T, 0.0, 1.0
        for marks in np.array(list(product([False, True], repeat=4))[1:]):
            count = int(marks.sum())
            chance = 0.4 * {1: 0.5, 2: 0.1, 3: 0.1, 4: 0.3}[count] / comb(4, count)
            chance *= prior.discounts[j]
            slab, rest = prior.slab[j] * np.outer(marks, marks) * (factor @ factor.T), rest - chance
            for size, share in zip(MARKER_SIZES, SIZE_SHARES, strict=True):
                total += (
                    chance * share * stats.multivariate_normal(cov=background + size**2 * slab).pdf(effects)
                )
        total += rest * stats.multivariate_normal(cov=background).pdf(effects)
        assert found[0, j - 1] == pytest.approx(np.log(total))


@pytest.mark.parametrize("q", [1, 2, 3, 8, 14])
def test_both_engines_leave_the_same_chance_to_no_marker(q):
    prior = prior_of(bf.FMMR(1), simulate_planted(200, 6, q, 1, n_biomarkers=1))
    parts = Components.of(prior, 1)
    summed = parts.odds @ np.eye(min(q, 3))[parts.breadths]
    np.testing.assert_allclose(summed, np.tile(prior.discounts[1:, None], min(q, 3)))


def test_marks_drawn_from_the_effects_agree_with_the_samplers_own():
    data, model = simulate_planted(150, 20, 3, 1, n_biomarkers=2, seed=3), bf.FMMR(1)
    fit = model.sample(data.X, data.Y)
    prior = set_marker_prior(model, prepare(model, data.X, data.Y)[2])
    drawn = draw_marks(prior, 1, fit.record.variables).mean(axis=(0, 1))
    assert drawn.max() > 0.95
    np.testing.assert_allclose(drawn, fit.marker_probabilities(), atol=0.07)
