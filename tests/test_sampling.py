import numpy as np
import pytest

import bayes_fmmr as bf
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.starts import chain_starts

DATA = bf.datasets.simulate(n=100, p=4, n_clusters=1)


def test_sampling_goes_on_until_the_checks_pass():
    options = {"draws": 60, "tune": 0, "thin": 1}
    with pytest.warns(bf.FitWarning, match="The budget ended after 60 sweeps"):
        bf.FMMR(prior="blend").sample(DATA.X, DATA.Y, **options)
    fit = bf.FMMR(prior="blend").sample(DATA.X, DATA.Y, rounds=6, **options)
    assert fit.diagnostics().ok
    assert 1 < (rounds := fit.record.run["rounds"]) < 6
    assert (
        fit.record.run["ended"]
        == f"The chains passed their checks after {30 * (3**rounds - 1):,} sweeps each."
    )


def test_chains_of_one_cluster_start_apart():
    starts = chain_starts(bf.FMMR(), prepare(bf.FMMR(), DATA.X, DATA.Y)[2], np.random.default_rng(0), 4, 1)
    assert np.ptp([start.coefficients for start in starts], axis=0).max() > 0.05
