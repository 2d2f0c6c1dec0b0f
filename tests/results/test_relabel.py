import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate
from bayes_fmmr.results.clusters.relabel import cluster_orders


@given(st.integers(0, 10_000), st.integers(1, 5))
def test_shuffled_labels_are_put_back(seed, n_clusters):
    rng = np.random.default_rng(seed)
    truth = rng.random((n_clusters, 200)) < 0.4
    shuffles = np.array([[rng.permutation(n_clusters) for _ in range(6)] for _ in range(3)])
    memberships = np.abs(truth[shuffles] - 0.3 * rng.random((3, 6, n_clusters, 200)))
    restored = np.take_along_axis(shuffles, cluster_orders(memberships), axis=2)
    assert (restored == restored[0, 0]).all()


@pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
def test_permuting_one_chain_changes_no_summary():
    data, model = simulate(n=200, p=6, seed=1), bf.FMMR(3)
    fit = model.sample(data.X, data.Y, chains=2, draws=100, tune=100)
    tree = fit.idata.copy(deep=True)
    posterior = tree["posterior"]
    for order in itertools.islice(itertools.permutations("123"), 3, 5):
        patterns = [
            "+".join(sorted(order[int(k) - 1] for k in pattern.split("+"))) for pattern in fit.patterns()
        ]
        for name, values in fit.idata["posterior"].data_vars.items():
            labels = {"cluster": list(order), "pattern": patterns}
            moved = values.sel({dim: labels[dim] for dim in labels if dim in values.dims})
            posterior[name].values[1] = moved.values[1]
        assert not np.allclose(posterior["coefficients"], fit.idata["posterior"]["coefficients"])
        again = model.from_draws(tree, data.X, data.Y)
        for summary in ("biomarkers", "memberships", "patterns", "differences"):
            pd.testing.assert_frame_equal(getattr(again, summary)(), getattr(fit, summary)(), atol=1e-5)
        pd.testing.assert_series_equal(again.stability(), fit.stability(), atol=1e-5)
        np.testing.assert_allclose(again.co_membership(), fit.co_membership(), atol=1e-5)
