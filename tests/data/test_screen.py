"""Arrays and DataFrames: as_screen, align_features and align_responses."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bayes_fmmr import InputError, InputWarning, read_screen
from bayes_fmmr.data.align import align_features, align_responses
from bayes_fmmr.data.responses import assumed
from bayes_fmmr.data.screen import as_screen


@pytest.mark.filterwarnings("error")
def test_clean_input_passes_unchanged(X, Y):
    screen = as_screen(X, Y)
    assert_frame_equal(screen.X, X)
    assert_frame_equal(screen.Y, Y)
    assert screen.account == (assumed(False),) and not X.attrs
    assert as_screen(screen) is screen


def test_arrays_align_by_position(X, Y):
    screen = as_screen(X.to_numpy(), Y["Axitinib"].to_numpy())
    assert screen.X.columns.tolist() == ["x1", "x2", "x3"]
    assert screen.Y["y1"].tolist() == Y["Axitinib"].tolist()


@given(st.permutations(range(8)), st.sampled_from([int, float, str, lambda i: f" {i}.0"]))
def test_tables_align_by_label_however_it_is_spelled(order, spell):
    X = pd.DataFrame({"a": np.arange(8.0)}, range(101, 109))
    Y = (-X).iloc[list(order)].rename(index=spell, columns={"a": "b"})
    assert as_screen(X, Y).Y["b"].tolist() == (-X["a"]).tolist()


def test_tables_read_without_an_index_align_by_their_id_column(X, Y):
    assert_frame_equal(as_screen(X.reset_index(), Y[::-1].reset_index()).Y, Y)


def test_what_is_dropped_or_missing_is_said_once(X, Y):
    X.iloc[0, 0] = np.nan
    with pytest.warns(InputWarning) as caught:
        screen = as_screen(X.assign(empty=np.nan, flat=1.0), Y[:-1])
    assert len(caught) == 1 and caught[0].filename == __file__
    assert np.isnan(screen.X.iloc[0, 0])
    assert screen.filled.iloc[0, 0] == pytest.approx(X["BRAF"][:-1].mean())
    for part in ("absent from Y: 112", "no values: empty", "lack 1 value", "1 feature (flat)"):
        assert part in repr(screen)


@pytest.mark.filterwarnings("error")
def test_x_and_y_carry_the_rest_of_the_screen(X, Y):
    screen = read_screen(Y, X.assign(tissue=["lung", "skin"] * 6), high_is_sensitive=True)
    again = as_screen(screen.X[:6], screen.Y[:6])
    assert again.high_is_sensitive
    assert again.account == screen.account
    assert again.tissues.tolist() == ["lung", "skin"] * 3


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda X, Y: (X.replace(X.iloc[1, 2], np.inf), Y), "infinity at line 102, column 'TP53'"),
        (lambda X, Y: (X, Y.fillna(-np.inf)), "infinity at line 104"),
        (lambda X, Y: (X, Y.set_axis(Y.index + 50)), "no lines in common"),
        (lambda X, Y: (X.to_numpy(), Y[1:]), "12 rows and Y has 11"),
        (lambda X, Y: (pd.concat([X, X[:1]]), Y), "same line more than once: 101"),
        (lambda X, Y: (X, Y.assign(Axitinib=2.0)), "same value in every line: Axitinib"),
        (lambda X, Y: (X.assign(age=["old", *range(11)]), Y), "'age' holds 'old'"),
        (lambda X, Y: (X.assign(z=["(1.5)"] * 8 + ["0.5"] * 4), Y), r"'z' holds '\(1.5\)'"),
        (lambda X, Y: ("x.csv", Y), "read_screen"),
        (lambda X, Y: (np.zeros((12, 2, 2)), Y), "3 dimensions"),
        (lambda X, Y: (X, None), "Y are missing"),
    ],
)
def test_bad_input_is_named(X, Y, spoil, cause):
    with pytest.raises(InputError, match=cause):
        as_screen(*spoil(X, Y))


def test_new_features_align_by_name_or_position(X):
    fill = np.zeros(3)
    assert_frame_equal(align_features(X.iloc[:, ::-1].assign(other="x"), X.columns, fill), X)
    for line in (X.loc[101], X.loc[101].to_numpy()):
        assert align_features(line, X.columns, fill).to_numpy().tolist() == [X.loc[101].tolist()]
    with pytest.raises(InputError, match="2 columns, but the fit has 3"):
        align_features(np.zeros((4, 2)), X.columns, fill)


def test_a_missing_feature_is_named_and_the_remedy_works(X):
    features, fill = pd.Index([*X.columns, "tissue=lung", "tissue=skin"]), np.array([7, 8, 9, 0.5, 0.5])
    new = X.drop(columns="KRAS")
    with pytest.raises(InputError, match=r"KRAS, tissue.*filled with the mean, or for a category with zeros"):
        align_features(new, features, fill)
    for empty in (np.nan, None, ""):
        with pytest.warns(InputWarning, match="mean of the fitted lines: KRAS"):
            filled = align_features(new.assign(KRAS=empty, tissue=empty), features, fill)
        assert filled.iloc[0].tolist() == [X.iloc[0, 0], 8, X.iloc[0, 2], 0, 0]


def test_an_unseen_level_is_reported():
    with pytest.warns(InputWarning, match="not seen tissue=eye"):
        aligned = align_features(
            pd.DataFrame({"tissue": ["eye", "skin"]}), pd.Index(["tissue=lung", "tissue=skin"]), np.zeros(2)
        )
    assert aligned.to_numpy().tolist() == [[0, 0], [0, 1]]


def test_new_responses_align_by_label_with_gaps(Y):
    expected = Y.copy()
    expected.iloc[:, 0] = expected.iloc[0] = np.nan
    np.testing.assert_array_equal(align_responses(Y[["Nilotinib"]][:0:-1], Y.index, Y.columns), expected)
    with pytest.raises(InputError, match="Did you mean 'Axitinib'"):
        align_responses(Y.rename(columns={"Axitinib": "Axitnib"}), Y.index, Y.columns)


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
def test_a_feature_has_one_kind_by_its_measured_values():
    rng = np.random.default_rng(0)
    carriers = np.arange(100) < 6
    X = pd.DataFrame(
        {
            "mutation": 1.0 * carriers,
            "untested": np.where(np.arange(100) % 4, carriers, np.nan),
            "fraction": carriers * rng.uniform(0.1, 0.9, 100),
            "copies": rng.integers(-2, 3, 100),
            "alleles": rng.integers(0, 3, 100) / 2,
            "expression": rng.normal(size=100),
            "medium": ["R", "D"] * 50,
        }
    )
    screen = as_screen(X, rng.normal(size=100))
    kinds = ["binary", "binary", "continuous", "discrete", "discrete", "continuous", "category", "category"]
    assert screen.kinds.tolist() == kinds
    assert as_screen(screen.filled, screen.Y).kinds.tolist() == kinds
    assert screen.select(lines=~carriers).kinds.tolist() == kinds


def test_choosing_drugs_shares_the_features(X, Y):
    screen = read_screen(Y, X)
    part = screen.select("nilotinib")
    assert part.X is screen.X is screen.filled and part.kinds is screen.kinds
    assert_frame_equal(part.Y, Y[["Nilotinib"]])
    assert_frame_equal(as_screen(part.X, part.Y).Y, part.Y)


def test_lines_are_chosen_by_type_name_or_mask(X, Y):
    ids = pd.DataFrame({"COSMIC_ID": X.index, "model_name": [f"A-{i}" for i in range(12)]})
    X = X.assign(tissue=["lung", "skin"] * 6)
    screen = read_screen(Y, X, ids=ids)
    assert screen.line_names[103] == "A-2"
    for lines in ("Lung", screen.tissues == "lung", X.index[::2], [f"a{i}" for i in range(0, 12, 2)]):
        part = screen.select(lines=lines)
        assert_frame_equal(part.Y, Y[::2], check_index_type=False)
        assert part.X.index.equals(part.tissues.index) and part.line_names.index.equals(part.Y.index)
    with pytest.raises(InputError, match="Did you mean 'lung'"):
        screen.select(lines="lnug")
