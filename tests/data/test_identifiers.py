"""Frames pair by their lines' IDs, wherever these stand and however they are spelled."""

from dataclasses import replace
from itertools import product

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

from bayes_fmmr import InputError, InputWarning, Screen, read_screen
from bayes_fmmr.data.align import align_features, align_responses
from bayes_fmmr.data.screen import as_screen

pytestmark = pytest.mark.filterwarnings("error::bayes_fmmr.InputWarning")

FORMS = {
    "index": lambda frame: frame,
    "unnamed index": lambda frame: frame.rename_axis(None),
    "column": lambda frame: frame.reset_index(),
    "respelled column, last": lambda frame: frame.rename_axis("Cosmic id").reset_index().iloc[:, ::-1],
    "column of text": lambda frame: frame.rename(index=str).rename_axis("sample").reset_index(),
    "saved index": lambda frame: frame.rename_axis("Unnamed: 0").reset_index(),
    "saved row numbers": lambda frame: frame.reset_index().rename_axis("Unnamed: 0").reset_index(),
    "MultiIndex": lambda frame: frame.set_index(
        pd.Index(["x"] * len(frame), name="site"), append=True
    ).swaplevel(),
    "polars": lambda frame: pl.from_pandas(frame.reset_index()),
    "lazy polars": lambda frame: pl.from_pandas(frame.reset_index()).lazy(),
    "AnnData": lambda frame: anndata.AnnData(frame.rename(index=str)),
}


def assert_same(found, expected):
    assert_frame_equal(
        found.rename(index=int)[expected.columns], expected, check_names=False, check_column_type=False
    )
    assert found.shape == expected.shape


@pytest.mark.parametrize(("x", "y"), list(product(FORMS, FORMS)))
def test_a_model_and_its_predictions_pair_lines_alike(X, Y, x, y):
    features, responses = FORMS[x](X), FORMS[y](Y[::-1])
    screen = as_screen(features, responses)
    assert_same(screen.X, X)
    assert_same(screen.Y, Y)
    new = align_features(features, X.columns, np.zeros(3))
    assert_same(new, X)
    np.testing.assert_array_equal(align_responses(responses, new.index, Y.columns), Y)


@pytest.mark.parametrize("form", ["column", "MultiIndex", "polars", "lazy polars", "AnnData"])
def test_read_screen_takes_the_same_frames(X, Y, form):
    screen = read_screen(Y[::-1] if form == "MultiIndex" else FORMS[form](Y[::-1]), FORMS[form](X))
    assert_same(screen.X[X.columns], X)
    assert_same(screen.Y, Y)


def test_ids_under_unknown_names_are_known_by_their_values(X, Y):
    for labels in ([f"culture {i}" for i in X.index], X.index + 900_000):
        features = X.set_axis(labels).rename_axis("barcode").reset_index()
        responses = Y.set_axis(labels)[::-1].rename_axis("Kultur").reset_index()
        screen = as_screen(features, responses)
        assert_frame_equal(screen.Y, Y.set_axis(labels), check_names=False)
        assert screen.X.columns.tolist() == X.columns.tolist()


def test_ranks_are_not_ids(X, Y):
    ranks = [frame.dropna().rank().reset_index(drop=True) for frame in (X, Y[["Axitinib"]])]
    assert_frame_equal(as_screen(*ranks).Y, ranks[1])


def test_ids_of_different_systems_are_refused(X, Y):
    with pytest.raises(InputError, match="no lines in common"):
        as_screen(X.reset_index(), Y.rename(index="SIDM{}".format).rename_axis("model_id").reset_index())


def test_row_numbers_pair_only_aloud_and_an_id_is_no_drug(X, Y):
    with pytest.warns(InputWarning, match="Paired the rows of X and Y by their numbers"):
        screen = as_screen(X.reset_index(drop=True), Y.reset_index())
    assert_frame_equal(screen.Y, Y.reset_index(drop=True))
    assert_frame_equal(as_screen(X.to_numpy(), Y.reset_index()).Y, Y)
    with pytest.warns(InputWarning, match="taken in the order of X's"):
        np.testing.assert_array_equal(align_responses(Y.reset_index(drop=True), X.index, Y.columns), Y)


def test_tissues_come_from_a_level_or_from_anndata(X, Y):
    tissues = pd.Series(["lung", "skin"] * 6, X.index, name="tissue")
    annotated = anndata.AnnData(X.rename(index=str), tissues.to_frame().rename(index=str))
    for features in (annotated, X.set_index(tissues, append=True)):
        for screen in (as_screen(features, Y), read_screen(Y, features)):
            assert screen.tissues.tolist() == tissues.tolist()


NAMES = ["22RV1", "786-0", "NCI-H23", "5637", "HL-60(TB)", "ACH-000001", "A549/ATCC", "SK MEL 2"]
FROM_R = ["X22RV1", "X786.0", "NCI.H23", "X5637", "HL.60.TB.", "ACH.000001", "A549.ATCC", "SK.MEL.2"]


def test_names_that_r_has_rewritten(write, X, Y):
    X, Y = X[:8].set_axis(FROM_R), Y[:8].set_axis(NAMES)
    for read in (
        lambda: read_screen(Y[::-1], write("x.csv", X.T)),
        lambda: read_screen(write("y.csv", Y.set_axis(FROM_R).T), X.set_axis(NAMES)),
        lambda: as_screen(X, Y[::-1]),
    ):
        with pytest.warns(InputWarning, match="matched 8 lines despite their spelling"):
            screen = read()
        np.testing.assert_array_equal(screen.X, X)
        np.testing.assert_array_equal(screen.Y, Y)


def test_a_tissue_in_a_name_is_overlooked_but_not_contradicted(X, Y):
    X = X[:5].set_axis(["MCF7_BREAST", "NCIH23_LUNG", "TT_THYROID", "LC:A549/ATCC", "K562"])
    Y = Y[:5].set_axis(["MCF7", "NCI-H23", "TT_OESOPHAGUS", "A549", "LE:K-562"])
    with pytest.warns(InputWarning, match="despite their spelling"):
        assert read_screen(Y, X).Y.index.tolist() == ["MCF7", "NCI-H23", "A549", "LE:K-562"]


def test_replicates_are_averaged_on_request_and_never_renamed(X, Y):
    twice = pd.concat([np.exp(Y), np.exp(Y + 2)])
    for refused in (lambda: read_screen(twice, X), lambda: as_screen(X, twice)):
        with pytest.raises(InputError, match=r"average_replicates=True.*Do not rename"):
            refused()
    for responses in (twice, twice.T.rename_axis("drug"), pd.concat([np.exp(Y), np.exp(Y + 2)], axis=1)):
        with pytest.warns(InputWarning, match="averaged the repeated values of 23 pairs"):
            screen = read_screen(responses, pd.concat([X, X + 1]), log=True, average_replicates=True)
        assert_frame_equal(screen.Y, Y + 1, check_names=False)
        assert_frame_equal(screen.X, X + 0.5, check_names=False)


def test_lines_may_share_their_few_mutations():
    rng = np.random.default_rng(0)
    assert as_screen(rng.random((300, 12)) < 0.1, rng.normal(size=300)).sample_groups is None


def test_responses_are_not_features(X, Y):
    both = X.join(Y)
    for read in (lambda: as_screen(both, Y), lambda: read_screen(both, both, drugs=Y.columns)):
        with pytest.warns(InputWarning, match="as they are responses: Axitinib, Nilotinib"):
            assert_frame_equal(read().X, X)
    with pytest.warns(InputWarning, match="features IC50 have the name or the values"):
        as_screen(X.assign(IC50=Y["Axitinib"]), Y)
    with pytest.warns(InputWarning, match="features Axitinib have the name or the values"):
        as_screen(X.assign(Axitinib=np.exp(Y["Axitinib"])), Y)
    with pytest.raises(InputError, match=r"Every feature in .* is a response"):
        read_screen(both, both)


@pytest.mark.parametrize(
    ("levels", "first"),
    [([list("abcdefghijkl"), list("xy" * 6)], "a"), ([list("xyz" * 4), np.arange(12) // 3], "x/0")],
)
def test_levels_without_names_label_the_lines_alike_everywhere(X, Y, levels, first):
    X, Y = (frame.set_axis(pd.MultiIndex.from_arrays(levels)) for frame in (X, Y))
    made = Screen(X, Y)
    for screen in (as_screen(X, Y[::-1]), read_screen(Y[::-1], X), as_screen(made.X, made.Y)):
        assert screen.X.index[0] == first
        np.testing.assert_array_equal(screen.X, X)
        np.testing.assert_array_equal(screen.Y, Y)


def test_a_screen_made_with_repeated_lines_can_be_averaged(X, Y):
    twice = Screen(pd.concat([X, X]), pd.concat([Y, Y + 2]))
    assert twice.sample_groups.iloc[:, 0].value_counts().tolist() == [2] * 12
    assert_frame_equal(as_screen(X, twice.Y.groupby(level=0).mean()).Y, Y + 1)
    assert_frame_equal(replace(twice, X=twice.X[:12], Y=twice.Y[:12]).Y, Y)


def test_a_screen_flattens_labels_of_several_levels_as_a_fit_does(X, Y):
    lines = pd.MultiIndex.from_product([["ours"], X.index])
    drugs = pd.MultiIndex.from_product([Y.columns, ["72 h"]])
    X, Y = X.set_axis(lines), Y.set_axis(lines).set_axis(drugs, axis=1)
    screen = Screen(X, Y)
    assert screen.Y.index.nlevels == screen.Y.columns.nlevels == 1
    assert screen.Y.equals(as_screen(X, Y).Y)
