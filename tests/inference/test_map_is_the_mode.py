"""The EM is held to the PyMC model: the same objective, and the same maximum."""

import inspect
import itertools

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.initial_point import make_initial_point_fn
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats
from scipy.special import logsumexp

import bayes_fmmr as bf
from bayes_fmmr.datasets.simulation import simulate

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning"),
]
STRENGTH = 8.0
TIGHT = {"tolerance": 1e-8, "max_iterations": 50_000}


def estimate(fit, graph):
    return {rv.name: fit.idata["posterior"][rv.name].values[0, 0] for rv in graph.free_RVs}


def evaluator(graph, outputs):
    return pytensor.function(graph.value_vars, outputs, on_unused_input="ignore")


def equation_11(X, Y, B, weights, covariance):
    subsets = [list(s) for size in (1, 2) for s in itertools.combinations(range(2), size)]
    terms = [
        np.log(weight) + stats.multivariate_normal(cov=covariance).logpdf(Y - X @ B[subset].sum(axis=0))
        for weight, subset in zip(weights, subsets, strict=True)
    ]
    shares = [sum(w for w, subset in zip(weights, subsets, strict=True) if k in subset) for k in range(2)]
    return logsumexp(terms, axis=0).sum() - STRENGTH * np.dot(shares, np.abs(B).sum(axis=(1, 2)))


def test_the_penalised_log_density_is_equation_11():
    data, rng = simulate(n=120, p=5, q=2, n_clusters=2, seed=4), np.random.default_rng(0)
    graph = remove_value_transforms(bf.FMMR.paper(2).build(data.X, data.Y, penalty=STRENGTH))
    density, differences = evaluator(graph, graph.logp()), []
    for _ in range(4):
        B, weights, entries = rng.normal(size=(2, 5, 2)), rng.dirichlet(np.ones(3)), rng.uniform(1, 2, 3)
        factor = np.array([[entries[0], 0], entries[1:]])
        expected = equation_11(data.X.to_numpy(), data.Y.to_numpy(), B, weights, factor @ factor.T)
        differences.append(density(coefficients=B, pattern_weights=weights, noise_factor=entries) - expected)
    assert np.ptp(differences) < 1e-8


@pytest.mark.parametrize("missing", [0.0, 0.25])
@pytest.mark.parametrize("penalty", ["lasso", "elastic_net"])
def test_em_meets_the_optimality_conditions(penalty, missing):
    data = simulate(n=150, p=6, q=2, n_clusters=2, missing=missing, seed=5)
    model = bf.FMMR.paper(2, penalty=penalty, **TIGHT)
    fit = model.fit_map(data.X, data.Y, penalty_strength=STRENGTH)
    graph = remove_value_transforms(model.build(data.X, data.Y, penalty=fit))
    point = estimate(fit, graph)
    slopes = evaluator(graph, pytensor.grad(graph.logp(), graph.value_vars))(**point)
    slopes = dict(zip(point, slopes, strict=True))
    zero = point["coefficients"] == 0
    assert 0 < zero.sum() < zero.size
    # PyTensor gives |b| a slope of zero at zero, which leaves the likelihood's own slope there.
    bound = STRENGTH * (point["pattern_weights"] @ model.patterns)[:, None, None]
    assert np.all((np.abs(slopes["coefficients"]) <= bound)[zero])
    assert np.abs(slopes["coefficients"][~zero]).max() < 1e-4
    assert np.abs(slopes["noise_factor"]).max() < 1e-4
    assert np.ptp(slopes["pattern_weights"]) < 1e-4  # equal along the simplex
    assert np.diff(fit.optimisation.history).min() > -1e-9


@pytest.mark.filterwarnings("ignore:The optimizer did not converge")  # it finds no way up
@pytest.mark.parametrize(
    "model", [bf.FMMR.paper(2, **TIGHT), bf.FMMR(2, **TIGHT), bf.FMMR(2, noise="student", **TIGHT)]
)
@pytest.mark.filterwarnings("ignore:`find_MAP` will return")
def test_find_map_finds_nothing_better(model):
    data = simulate(n=150, p=6, q=2, n_clusters=2, missing=0.1, seed=6)
    fit = model.fit_map(data.X, data.Y)
    graph = model.build(data.X, data.Y, penalty=fit)
    start = estimate(fit, graph)
    density = evaluator(graph, graph.logp(jacobian=False))
    before = make_initial_point_fn(model=graph, overrides=start, return_transformed=True)(0)
    if "initvals" in inspect.signature(pm.find_MAP).parameters:
        arguments = {"initvals": start, "jitter": False, "return_inferencedata": False}
    else:
        arguments = {"start": start}
    found = pm.find_MAP(model=graph, progressbar=False, **arguments)
    assert density(**{name: found[name] for name in before}) <= density(**before) + 1e-6
