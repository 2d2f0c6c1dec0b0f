import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from bayes_fmmr.analysis import similarity
from bayes_fmmr.analysis.similarity import Similarity, find_groups
from bayes_fmmr.data.account import Account


def blocks(labels, within=0.6):
    labels = np.array(list(labels))
    noise = np.random.default_rng(0).uniform(0, 0.005, (len(labels),) * 2)
    values = within * (labels[:, None] == labels) + noise + noise.T
    np.fill_diagonal(values, 1.0)
    return pd.DataFrame(values)


def find(memberships, coefficients, max_size=12):
    account = Account()
    return find_groups(Similarity(memberships, coefficients, memberships), 500, max_size, account), " ".join(
        account.sentences
    )


def test_memberships_make_families_and_coefficients_divide_them():
    found, _ = find(blocks("aaaaabbbc"), blocks("xxxyyxxxx"))
    assert found == {"1": {"1a": [0, 1, 2], "1b": [3, 4]}, "2": {"2a": [5, 6, 7]}, "3": {"3a": [8]}}


def test_drugs_with_unlike_clusters_are_grouped_by_their_coefficients():
    found, said = find(blocks("abcde"), blocks("xxyyz"))
    assert found == {"1": {"1a": [0, 1], "1b": [2, 3], "1c": [4]}}
    assert "resemble those of no other" in said


def test_drugs_without_coefficients_stay_with_their_family():
    assert find(blocks("aaabb"), blocks("aaabb") * np.nan)[0] == {"1": {"1a": [0, 1, 2]}, "2": {"2a": [3, 4]}}


def test_a_large_group_is_split_along_its_seam():
    alike = blocks("a" * 10) + blocks("xy" * 5, 0.02) - np.eye(10)
    found, said = find(alike, alike, max_size=6)
    assert found == {"1": {"1a": [0, 2, 4, 6, 8], "1b": [1, 3, 5, 7, 9]}}
    assert "max_group_size is 6" in said


def test_linkage_takes_over_when_propagation_does_not_converge(monkeypatch):
    monkeypatch.setattr(similarity, "_MAX_ITERATIONS", 3)
    found, said = find(blocks("aaabb"), blocks("aaabb"))
    assert found == {"1": {"1a": [0, 1, 2]}, "2": {"2a": [3, 4]}}
    assert "did not converge" in said


@given(st.text("abc", min_size=1, max_size=9), st.integers(1, 5), st.booleans())
def test_every_drug_is_in_one_group_of_an_allowed_size(labels, max_size, tied):
    alike = blocks(labels, 0.99).round() if tied else blocks(labels)
    groups = [group for family in find(alike, alike, max_size)[0].values() for group in family.values()]
    assert sorted(drug for group in groups for drug in group) == list(range(len(labels)))
    assert all(len(group) <= max_size and len({labels[drug] for drug in group}) == 1 for group in groups)
