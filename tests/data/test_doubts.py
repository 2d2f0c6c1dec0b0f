"""Input that would give a wrong answer, on every route to a screen; and screens that are made by hand."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bayes_fmmr import InputError, InputWarning, Screen, read_screen
from bayes_fmmr.data.align import align_features
from bayes_fmmr.data.screen import as_screen

pytestmark = pytest.mark.filterwarnings("error")
ROUTES = [as_screen, Screen, lambda X, Y: read_screen(Y, X)]
routes = pytest.mark.parametrize("make", ROUTES)


def noise(n, p, stem="g", seed=0):
    values = np.random.default_rng([seed, n, p]).normal(size=(n, p))
    return pd.DataFrame(values, pd.Index([f"L{i}" for i in range(n)], name="line")).add_prefix(stem)


@pytest.mark.parametrize(
    "files",
    [
        ("gdsc-v17/IC50_v17.csv.gz", "gdsc-v17/genomic_features_v17.csv.gz", "gdsc-rna/expression.csv.gz"),
        ("gdsc-r5/ln_ic50.csv", "gdsc-r5/features.csv"),
    ],
)
def test_real_screens_raise_none_of_these_doubts(data_dir, files):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_screen(*(data_dir / name for name in files))
    said = " ".join(str(warning.message) for warning in caught)
    assert not any(doubt in said for doubt in ("few different", "raw counts", "code of", "dates"))


@pytest.mark.parametrize("make", [*ROUTES, lambda X, Y: replace(Screen(X, noise(60, 2, "drug")), Y=Y)])
@pytest.mark.parametrize("cuts", [[1.5], [-1, 0, 1]])
def test_a_response_of_classes_is_warned_of_once(make, cuts):
    Y = noise(60, 2, "drug")
    with pytest.warns(InputWarning, match="only a few different values for drug1\\.") as caught:
        screen = make(noise(60, 3), Y.assign(drug1=np.digitize(Y["drug1"], cuts)))
    assert len(caught) == 1
    as_screen(screen.X[5:], screen.Y[5:])


@given(
    st.sampled_from(ROUTES), st.sampled_from([-999, -9999, -99, 999, 9999, -666, -999.9]), st.integers(1, 8)
)
def test_a_code_for_missing_is_missing(make, code, cells):
    X, Y = noise(30, 3), noise(30, 2, "drug")
    X.iloc[:cells, 1] = Y.iloc[:cells, 0] = np.nan
    with pytest.warns(InputWarning, match=f"took {code} for a code of missing values"):
        screen = make(X.fillna(code), Y.fillna(code))
    assert_frame_equal(screen.Y, Y)
    assert_frame_equal(screen.X, X)
    assert not screen.censored.any(axis=None)


def test_a_code_goes_before_the_logarithm_and_the_average_and_at_prediction():
    X, Y = noise(30, 3), 5000 * np.exp(noise(30, 1, "drug"))
    table = pd.concat([Y, Y[:2] * 0 - 999]).melt(ignore_index=False, var_name="drug", value_name="IC50")
    with pytest.warns(InputWarning, match="-999"):
        assert_frame_equal(read_screen(table, X, log=True).Y, np.log(Y))
    with pytest.warns(InputWarning, match="-999"):
        assert align_features(X.replace(X.iloc[0, 0], -999), X.columns, np.zeros(3)).iloc[0, 0] == 0


@routes
def test_minus_one_among_shares_is_doubted(make):
    Y = 1 / (1 + np.exp(noise(30, 1, "drug")))
    Y.iloc[:2] = -1
    with pytest.warns(InputWarning, match="-1 for drug0.*code for a missing value"):
        make(noise(30, 3), Y)


def test_a_measurement_may_be_999():
    Y = (1000 + 100 * noise(30, 1, "drug")).round().clip(upper=2000)
    Y.iloc[0] = 999
    assert_frame_equal(as_screen(noise(30, 3), Y).Y, Y)


@pytest.mark.parametrize("make", [as_screen, Screen, lambda X, Y: read_screen(Y, X, normalise=False)])
def test_counts_that_were_never_logged_are_warned_of(make):
    tpm, Y = np.exp(4 + noise(60, 40)), noise(60, 1, "drug")
    for raw in (tpm, (3000 + 300 * noise(60, 40)).round(), tpm.iloc[:, :4].join(noise(60, 200, "other"))):
        with pytest.warns(InputWarning, match=r"raw counts or TPM.*log2\(value \+ 1\)"):
            make(raw, Y)
    for fine in (
        np.log2(tpm + 1).assign(doubling=tpm["g0"]),
        100 * tpm / tpm.max(),
        500 + 20 * noise(60, 40),
    ):
        make(fine, Y)


@routes
def test_counters_of_reads_are_no_features(make, X, Y):
    counters = {name: X["BRAF"] ** 2 for name in ("__no_feature", "__alignment_not_unique", "N_unmapped")}
    with pytest.warns(InputWarning, match="Left out __no_feature, __alignment_not_unique, N_unmapped"):
        assert_frame_equal(make(X.assign(**counters), Y).X, X)


@given(
    st.sampled_from(
        ["1-Mar", "02-Sep", "Sep-02", "1-Dec-2021", "2021-03-01", "3/1/2021", "01.03.21", "1. Mrz", "44256"]
    ),
    st.sampled_from(["rows", "columns", "list", "frame"]),
)
def test_genes_turned_into_dates_are_noticed_in_any_layout(date, layout):
    X, Y = noise(20, 12), noise(20, 1, "drug")
    X.columns = [date, "SEPT2", "MARCH1", "DEC1", "OCT4", "Oct-4", "SEP15", *X.columns[7:]]
    listed = pd.DataFrame({"line": X.index, "gene": np.resize(X.columns, 20), "effect": "missense"})
    with pytest.warns(InputWarning, match=f"into dates: {date}\\. "):
        if layout == "frame":
            as_screen(X, Y)
        else:
            read_screen(Y, {"rows": X.T, "columns": X, "list": listed}[layout])


def test_a_screen_made_by_hand_is_that_of_the_same_frames(X, Y):
    X = X.assign(medium=["R", "D"] * 6, tissue=["lung", "skin", "bone"] * 4)
    X.iloc[3, 0] = np.nan
    Y = Y.astype(object).mask(Y > 1, ">1")[:0:-1]
    with pytest.warns(InputWarning, match="Dropped 1 line"):
        made, read = Screen(X, Y), as_screen(X, Y)
    for name in ("X", "Y", "censored"):
        assert_frame_equal(getattr(made, name), getattr(read, name))
    assert made.censored.any(axis=None) and made.tissues.equals(read.tissues)


def test_a_screens_details_need_not_cover_it(X, Y):
    tissues = pd.Series(["skin", "lung", "eye"], [102, 101, 999])
    screen = Screen(
        X, Y, tissues=tissues, drug_info=pd.DataFrame({"target": ["ABL", "?"]}, ["Nilotinib", "Other"])
    )
    assert screen.tissues.dropna().to_dict() == {101: "lung", 102: "skin"} and len(screen.tissues) == 12
    assert screen.drug_info["target"].fillna("").to_dict() == {"Axitinib": "", "Nilotinib": "ABL"}
    assert screen.select("axitinib").Y.columns.tolist() == ["Axitinib"]
    assert Screen(X.to_numpy(), Y, tissues=["lung"] * 12).tissues.index.equals(Y.index)
    with pytest.raises(InputError, match="one for each of the 12 lines"):
        Screen(X, Y, tissues=["lung"])


def test_a_screen_made_from_censored_responses_says_that_it_drops_the_censoring(X, Y):
    capped = Screen(X, Y.clip(upper=0.5), censored=Y > 0.5)
    with pytest.warns(InputWarning, match="censored=screen.censored"):
        Screen(X, capped.Y)
