from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayes_fmmr.model.patterns import (
    find_patterns,
    pattern_labels,
    pattern_matrix,
    pattern_order,
    toggle_table,
)


def test_patterns_come_in_the_papers_order():
    assert pattern_labels(pattern_matrix(3, True)) == ["1", "2", "3", "1+2", "1+3", "2+3", "1+2+3"]
    assert_array_equal(pattern_matrix(4, False), np.eye(4))


@pytest.mark.parametrize("k", range(1, 9))
def test_every_non_empty_set_occurs_once(k):
    codes = pattern_matrix(k, True) @ 2 ** np.arange(k)
    assert sorted(codes) == list(range(1, 2**k))


def test_an_absent_pattern_is_marked():
    assert find_patterns(pattern_matrix(2, False), np.array([[0, 1], [1, 1], [0, 0]])).tolist() == [1, -1, -1]


@given(st.integers(1, 5).flatmap(lambda k: st.permutations(range(k))), st.booleans())
def test_relabelled_patterns_keep_their_means(order, overlap):
    patterns, effects = pattern_matrix(len(order), overlap), 10.0 ** np.arange(len(order))
    assert_array_equal(
        patterns @ effects[order], (patterns @ effects)[pattern_order(patterns, np.array(order))]
    )


def test_a_change_of_basis_toggles_one_cluster_among_the_members_of_another():
    sets = [set(np.flatnonzero(row)) for row in pattern_matrix(4, True)]
    for k, m in permutations(range(4), 2):
        assert [sets[s] for s in toggle_table(4)[k, m]] == [
            each ^ {m} if k in each else each for each in sets
        ]
