import numpy as np
import pytest

import bayes_fmmr as bf
from bayes_fmmr.results.clusters.gates import leading_gates
from bayes_fmmr.results.clusters.members import members_table

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


@pytest.fixture(scope="module")
def data():
    return bf.datasets.simulate_gated(300, 20)


@pytest.fixture(scope="module")
def fit(data):
    return bf.FMMR(2, gated=True).sample(data.X, data.Y, chains=2, draws=100, cores=1)


def test_members_come_with_their_gate_features_and_responses(data, fit):
    table = members_table(fit.record, 1)
    chances = fit.memberships()["1"]
    assert set(table["line"]) == set(chances.index[chances >= 0.5])
    assert table["probability"].is_monotonic_decreasing
    gates = fit.gates().query("called and cluster == '1'")["feature"].head(5).tolist()
    assert gates and list(table) == ["line", "probability", *gates, *data.Y]
    np.testing.assert_allclose(table[gates], data.X.loc[table["line"], gates], rtol=1e-6)
    np.testing.assert_allclose(table[list(data.Y)], data.Y.loc[table["line"]])
    assert len(members_table(fit.record, "2", 0)) == len(data.X)


def test_the_shortlist_of_gates_has_every_call(fit):
    assert leading_gates(fit.record).query("called").equals(fit.gates().query("called"))


def test_an_unknown_cluster_is_refused(fit):
    with pytest.raises(bf.InputError, match="Choose from 1, 2"):
        members_table(fit.record, 3)
