from types import SimpleNamespace

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from bayes_fmmr.analysis.similarity import Similarity, coefficient_similarity, membership_similarity
from bayes_fmmr.model.patterns import pattern_matrix, pattern_order

N, P = 30, 4
X = np.random.default_rng(0).normal(size=(N, P))
X -= X.mean(axis=0)


def fit(drug, responsibilities, B, screened):
    """B is (layer, feature)."""
    return SimpleNamespace(
        screened=screened,
        responsibilities=responsibilities,
        memberships=responsibilities @ pattern_matrix(len(B) - 1, True),
        drugs={drug: SimpleNamespace(terms=B @ X.T, noise=0.1)},
        B=B,
    )


def random_fit(drug, k, rng):
    return fit(
        drug, rng.dirichlet(np.full(2**k - 1, 0.3), N), rng.normal(size=(k + 1, P)), rng.random(N) < 0.8
    )


def cosine(a, b):
    return np.sum(a * b) / np.linalg.norm(a) / np.linalg.norm(b)


@given(st.integers(0, 1000))
def test_both_agree_with_their_definitions_when_the_fits_differ_in_k(seed):
    rng = np.random.default_rng(seed)
    fits = {"a": random_fit("a", 3, rng), "b": random_fit("b", 2, rng)}
    common = fits["a"].screened & fits["b"].screened
    centred = [f.responsibilities[common] - f.responsibilities[common].mean(axis=0) for f in fits.values()]
    assert np.isclose(membership_similarity(fits)[0, 1], cosine(*(Z @ Z.T for Z in centred)))
    own = [f.B[0] + f.memberships @ f.B[1:] for f in fits.values()]
    assert np.isclose(coefficient_similarity(fits)[0, 1], cosine(*(B @ X.T for B in own)))


@given(st.permutations(range(3)))
def test_a_fit_with_renumbered_clusters_is_the_same_fit(order):
    a, order = random_fit("a", 3, np.random.default_rng(1)), np.array(order)
    responsibilities = a.responsibilities[:, pattern_order(pattern_matrix(3, True), order)]
    fits = {"a": a, "b": fit("b", responsibilities, a.B[[0, *(1 + order)]], a.screened)}
    assert np.allclose(membership_similarity(fits), 1)
    assert np.allclose(coefficient_similarity(fits), 1)


def test_fits_without_common_lines_clusters_or_coefficients_are_not_alike():
    a = random_fit("a", 3, np.random.default_rng(2))
    fits = {
        "a": a,
        "apart": fit("apart", a.responsibilities, a.B, ~a.screened),
        "empty": fit("empty", np.ones((N, 1)), np.zeros((2, P)), a.screened),
    }
    assert membership_similarity(fits)[0].tolist() == [1, 0, 0]
    assert np.isnan(coefficient_similarity(fits)[0, 2])


def test_a_large_screens_table_has_each_drugs_nearest_others(monkeypatch):
    monkeypatch.setattr("bayes_fmmr.analysis.similarity.MOST_PAIRED", 49)
    likeness = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 50))).corr()
    table = Similarity(pd.DataFrame(), pd.DataFrame(), likeness).pairs()
    for drug, rows in table.groupby("drug"):
        assert (
            rows.set_index("other_drug")["responses"].to_dict()
            == likeness[drug].drop(drug).nlargest(20).to_dict()
        )
