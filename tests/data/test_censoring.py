"""Screen.censored, and how it follows the responses through subsets and transformations."""

import pickle
import warnings
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayes_fmmr import InputError, InputWarning, Screen, read_screen
from bayes_fmmr.data.align import align_responses, censoring_of
from bayes_fmmr.data.screen import as_screen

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
    for make in (
        lambda: as_screen(capped.X, Y),
        lambda: replace(capped, Y=Y),
        lambda: replace(capped, Y=Y, censored=sign * capped.censored),
    ):
        with pytest.warns(InputWarning, match="Low values are still") if sign < 0 else nullcontext():
            assert_frame_equal(make().censored, sign * capped.censored)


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


def test_another_screens_responses_keep_their_censoring_when_read(capped):
    assert_frame_equal(read_screen(capped.Y[::-1], capped.X).censored, capped.censored)


def test_responses_that_lost_their_censoring_are_noticed(X, Y):
    screen = Screen(X, Y, censored=np.eye(12, 2))
    with pytest.warns(InputWarning, match="Y does not carry their censoring"):
        as_screen(screen.X, screen.Y.to_numpy())


LIMITS = "line,a,b\nA,>10,1.5\nB,<0.001,≥ 2.5\nC,0.25,\nD,4,<=0.5\n"
LIMIT_VALUES = [[10, 1.5], [0.001, 2.5], [0.25, np.nan], [4, 0.5]]
LIMIT_MARKS = [[1, 0], [-1, 1], [0, 0], [0, -1]]
FOUR = pd.DataFrame({"g": [0.0, 1, 3, 2]}, list("ABCD"))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("shape", ["wide", "turned", "long", "decimal commas"])
def test_limits_in_a_file_are_censored(write, shape, log):
    cells = pd.read_csv(write("cells.csv", LIMITS), index_col=0, dtype=str)
    content = {
        "wide": LIMITS,
        "turned": cells.T,
        "long": cells.melt(ignore_index=False, var_name="drug", value_name="IC50"),
        "decimal commas": LIMITS.replace(",", ";").replace(".", ","),
    }[shape]
    screen = read_screen(write("y.csv", content), FOUR, log=log)
    np.testing.assert_array_equal(screen.Y, np.log(LIMIT_VALUES) if log else LIMIT_VALUES)
    assert screen.censored.to_numpy().tolist() == LIMIT_MARKS
    assert "Took 4 responses written with > or < as censored" in repr(screen)


def test_limits_in_a_frame_are_censored(write):
    Y = pd.read_csv(write("y.csv", LIMITS), index_col=0)
    assert as_screen(FOUR, Y).censored.to_numpy().tolist() == LIMIT_MARKS
    assert censoring_of(Y, Y.index, Y.columns).tolist() == LIMIT_MARKS
    np.testing.assert_array_equal(align_responses(Y, Y.index, Y.columns), LIMIT_VALUES)


def test_replicates_are_averaged_after_the_logarithm_and_keep_their_limits():
    values = ["0.01", "100", ">10", "2.5", ">10", "<0.1", "3", "<0.1", "<0.4"]
    long = pd.DataFrame({"line": list("AABBCCCDD"), "drug": "a", "IC50": values})
    with pytest.warns(
        InputWarning, match="(?s)limits that replicates give on both sides: a in line C.*averaged"
    ):
        screen = read_screen(long, FOUR, log=True)
    assert np.exp(screen.Y["a"]).tolist() == pytest.approx([1, 5, 3, 0.2])
    assert screen.censored["a"].tolist() == [0, 1, 0, -1]


@pytest.fixture
def many():
    return pd.DataFrame(
        np.random.default_rng(2).normal(size=(80, 5)), [f"L{i}" for i in range(80)], list("abcgh")
    )


def test_values_at_a_cap_are_censored_unless_the_user_says_no(many):
    X, truth = many[["g", "h"]], many[["a", "b", "c"]] + [1, -1.3, -6]
    Y = truth.clip(upper=0.8)
    assert 0 < (truth["b"] > 0.8).sum() < 5  # too few for a pile, but the cap is that of the screen
    for read in (lambda: read_screen(Y, X), lambda: as_screen(X, Y)):
        with pytest.warns(InputWarning, match=r"cap for a \(\d+% at 0.8\), b .*censor_caps=False"):
            assert_frame_equal(read().censored, (truth > 0.8).astype("i1"))
    with pytest.warns(InputWarning, match="taken as exact"):
        exact = read_screen(Y, X, censor_caps=False)
    assert not as_screen(exact.X, exact.Y).censored.any(axis=None)
    with pytest.warns(InputWarning, match="cap for a"):
        assert_frame_equal(as_screen(X, -Y).censored, -(truth > 0.8).astype("i1"))


def test_a_cap_that_is_set_after_reading_is_noticed(many):
    screen = as_screen(many[["g"]], many[["a"]])
    with pytest.warns(InputWarning, match="cap for a"):
        assert_frame_equal(
            as_screen(screen.X, screen.Y.clip(upper=0)).censored, (many[["a"]] > 0).astype("i1")
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda y: y.round(1),
        lambda y: (y > 0) * 1.0,
        lambda y: y.clip(-1, 3).round(),
        lambda y: (0.6 + y / 3).clip(0, 1),
    ],
)
def test_rounding_grades_and_shares_are_not_caps(many, make):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The responses take only a few different values")
        assert not as_screen(many[["g"]], make(many[["a", "b"]])).censored.any(axis=None)


DOSED = pd.DataFrame(
    {"line": list("ABCDABCD"), "DRUG_ID": [1] * 4 + [2] * 4, "MAX_CONC": [10.0] * 4 + [0.5] * 4}
)
DOSED_IC50 = np.array([1, 5, 20, 40, 0.1, 0.2, 0.4, 3])


@pytest.mark.parametrize("action", ["keep", "censor", "clip"])
@pytest.mark.parametrize(
    ("measure", "scale", "log"),
    [
        ("LN_IC50", np.log, False),
        ("IC50", np.log, False),
        ("IC50", np.array, False),
        ("IC50", np.array, True),
        ("log10_IC50", np.log10, False),
        ("IC50 (nM)", lambda doses: 1000 * doses, False),
    ],
)
def test_ic50s_above_the_highest_dose(measure, scale, log, action):
    screen = read_screen(DOSED.assign(**{measure: scale(DOSED_IC50)}), FOUR, log=log, extrapolated=action)
    expected = scale(DOSED_IC50 if action == "keep" else np.minimum(DOSED_IC50, DOSED["MAX_CONC"].to_numpy()))
    np.testing.assert_allclose(screen.Y.T.to_numpy().ravel(), np.log(expected) if log else expected)
    assert screen.censored.T.to_numpy().ravel().tolist() == list(
        (DOSED["MAX_CONC"] < DOSED_IC50) * (action == "censor")
    )
    assert "highest dose tested: 1 50%, 2 25%" in repr(screen)
    assert screen.drug_info["extrapolated"].tolist() == [0.5, 0.25]
    assert_frame_equal(as_screen(screen.X, screen.Y).censored, screen.censored)


def test_the_highest_doses_may_come_from_a_table_of_drugs(write):
    matrix = pd.DataFrame(np.log(DOSED_IC50).reshape(2, 4).T, FOUR.index, ["Drug_1_IC50", "Drug_2_IC50"])
    doses, names = (
        write("doses.csv", "DRUG_ID,MAX_CONC\n1,10\n"),
        write("n.csv", "DRUG_ID,DRUG_NAME\n1,Alfa\n2,Beta\n"),
    )
    with pytest.warns(InputWarning, match="highest dose of Beta is unknown"):
        screen = read_screen(matrix, FOUR, doses, names, extrapolated="censor")
    assert screen.censored.to_dict("list") == {"Alfa": [0, 0, 1, 1], "Beta": [0, 0, 0, 0]}
    assert screen.Y["Alfa"].max() == np.log(10)


def test_the_option_on_extrapolation_says_what_it_needs():
    with pytest.raises(InputError, match="Give a column MAX_CONC"):
        read_screen(DOSED.drop(columns="MAX_CONC").assign(IC50=DOSED_IC50), FOUR, extrapolated="clip")
    with pytest.raises(InputError, match="AUC is not on a scale"):
        read_screen(DOSED.assign(AUC=DOSED_IC50), FOUR, extrapolated="clip")
    with pytest.raises(InputError, match="must be 'keep', 'censor' or 'clip'"):
        read_screen(DOSED, FOUR, extrapolated="cut")


def test_gdscs_extrapolated_share(data_dir):
    folder = data_dir / "gdsc-v17"
    files = [folder / name for name in ("IC50_v17.csv.gz", "genomic_features_v17.csv.gz", "max_conc.csv")]
    screen = read_screen(*files, drugs=[1, 1047], extrapolated="censor")
    published, top = pd.read_csv(files[0], index_col=0), pd.read_csv(files[2], index_col=0)["MAX_CONC"]
    above = published.loc[screen.Y.index, screen.Y.columns] > np.log(top[[1, 1047]].to_numpy())
    assert_frame_equal(screen.censored, above.astype("i1"))
