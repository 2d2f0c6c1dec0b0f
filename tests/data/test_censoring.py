"""Screen.censored, and how it follows the responses through subsets and transformations."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayes_fmmr import InputError, InputWarning, Screen
from bayes_fmmr.data.screen import as_screen, censoring_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def capped(X, Y):
    marks = (Y > 0.5).to_numpy(int) - (Y < -1).to_numpy(int)
    assert set(marks.ravel()) == {-1, 0, 1}
    return Screen(X, Y.clip(-1, 0.5), censored=marks)


def test_a_screen_without_censoring_has_zeros(X, Y):
    for screen in (Screen(X, Y), as_screen(X, Y)):
        assert_frame_equal(screen.censored, pd.DataFrame(0, Y.index, Y.columns, np.int8))


def test_a_table_aligns_by_label_and_a_missing_response_is_not_censored(X, Y):
    marks = pd.DataFrame(1, Y.index, Y.columns).assign(Axitinib=-1)
    assert_frame_equal(
        Screen(X, Y, censored=marks.iloc[::-1, ::-1]).censored, (marks * Y.notna()).astype("i1")
    )


@pytest.mark.parametrize(
    ("marks", "cause"),
    [(np.zeros((3, 2)), "shape"), (np.full((12, 2), 2), "holds 2"), (pd.DataFrame({"a": [0]}), "lacks 101")],
)
def test_bad_censoring_is_refused(X, Y, marks, cause):
    with pytest.raises(InputError, match=cause):
        Screen(X, Y, censored=marks)


def test_censoring_survives_subsets(capped):
    X, Y, marks = capped.X, capped.Y, capped.censored
    rows = np.arange(12) % 3 > 0
    assert_frame_equal(as_screen(X[rows], Y[rows][::-1]).censored, marks[rows])
    assert_frame_equal(replace(capped, X=X[rows], Y=Y[rows]).censored, marks[rows])
    assert_frame_equal(capped.select("nilotinib").censored, marks[["Nilotinib"]])
    assert_frame_equal(as_screen(X, Y["Nilotinib"]).censored, marks[["Nilotinib"]])
    assert_frame_equal(as_screen(X, pickle.loads(pickle.dumps(Y))).censored, marks)
    assert_frame_equal(as_screen(X, Y.rename(columns=str.upper)).censored, marks.rename(columns=str.upper))
    assert not replace(capped, censored=None).censored.any(axis=None)


@pytest.mark.parametrize(
    ("change", "sign"), [(np.exp, 1), (lambda Y: (Y - Y.mean()) / Y.std(), 1), (lambda Y: 1 - Y, -1)]
)
def test_censoring_follows_a_monotone_change(capped, change, sign):
    Y = change(capped.Y)
    for screen in (
        as_screen(capped.X, Y),
        replace(capped, Y=Y),
        replace(capped, Y=Y, censored=sign * capped.censored),
    ):
        assert_frame_equal(screen.censored, sign * capped.censored)


def test_censoring_is_dropped_aloud_after_any_other_change(capped):
    residuals = capped.Y.sub(capped.X["BRAF"], axis=0)
    residuals.attrs = capped.Y.attrs
    for make in (lambda: as_screen(capped.X, residuals), lambda: replace(capped, Y=residuals)):
        with pytest.warns(InputWarning, match="censoring no longer applies"):
            assert not make().censored.any(axis=None)


def test_the_censoring_of_a_bare_table(capped):
    lines, drugs = capped.Y.index[::-1], capped.Y.columns
    expected = capped.censored.loc[lines].assign(Axitinib=0)
    np.testing.assert_array_equal(censoring_of(capped.Y[["Nilotinib"]], lines, drugs), expected)
    assert not censoring_of(capped.Y.to_numpy(), lines, drugs).any()
