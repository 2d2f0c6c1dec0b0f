"""GEO series matrices, subcolumns, h5ad, Feather, sheets' names, and other programs' files."""

import gzip
import pickle
import sys

import anndata
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import sparse

from bayes_fmmr import InputError, InputWarning, read_screen
from bayes_fmmr.data.screen import as_screen

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
TISSUES = ["lung", "skin"] * 6


def text(rows, separator="\t"):
    return "".join(separator.join("" if pd.isna(cell) else str(cell) for cell in row) + "\n" for row in rows)


def series_matrix(X):
    def quoted(name, pattern):
        return [
            name,
            *(f'"{pattern.format(line, tissue)}"' for line, tissue in zip(X.index, TISSUES, strict=True)),
        ]

    return [
        ["!Series_title", '"A panel; made up, for a test"'],
        [],
        quoted("!Sample_title", "culture {}"),
        quoted("!Sample_geo_accession", "GSM{}"),
        quoted("!Sample_characteristics_ch1", "cell line: N{}"),
        quoted("!Sample_characteristics_ch1", "tissue: {1}"),
        ["!series_matrix_table_begin"],
        quoted('"ID_REF"', "GSM{}"),
        *([f'"{gene}"', *X[gene]] for gene in X),
        ["!series_matrix_table_end"],
    ]


@pytest.mark.parametrize("label", ["GSM{}", "N{}", "culture {}"])
@pytest.mark.parametrize("separator", "\t,")
def test_a_series_matrix_is_matched_by_accession_line_or_title(write, X, Y, label, separator):
    path = write("GSE1_series_matrix.txt.gz", gzip.compress(text(series_matrix(X), separator).encode()))
    for responses in (Y.rename(index=label.format).rename_axis(None), Y.rename(index=label.format).T):
        screen = read_screen(responses, path)
        np.testing.assert_array_equal(screen.X, X)
        assert screen.X.columns.tolist() == X.columns.tolist() and screen.tissues.tolist() == TISSUES


def test_a_series_matrix_without_values_or_without_its_end_says_so(write, X, Y):
    rows, Y = series_matrix(X), Y.rename(index="GSM{}".format)
    with pytest.raises(InputError, match=r"from GEO.*supplementary file"):
        read_screen(Y, write("x.txt", text(rows[:8] + rows[-1:])))
    with pytest.warns(InputWarning, match="Check that the file is whole"):
        read_screen(Y, write("x.txt", text(rows[:-2])))


SPANS = ["", "Axitinib", "", "", "Nilotinib", "", ""]


@pytest.mark.parametrize(
    "header",
    [
        [SPANS],
        [SPANS, ["# checked"]],
        [["Dose responses"], [], ["line", *SPANS[1:]]],
        [SPANS, ["line", *["Rep 1", "Rep 2", "Rep 3"] * 2]],
        [SPANS, ["", *[1, 2, 3] * 2]],
        [SPANS, ["", "A:Y1", "A:Y2", "A:Y3", "B:Y1", "B:Y2", "B:Y3"]],
        [["drug", *["Axitinib"] * 3, *["Nilotinib"] * 3], ["replicate", *"ABC" * 2], ["line", *[""] * 6]],
    ],
)
@pytest.mark.parametrize("whole", [False, True])
def test_replicates_in_subcolumns_are_averaged(write, tmp_path, X, Y, header, whole):
    Y = (20 * Y + 50).round() if whole else Y
    cells = np.repeat(Y.to_numpy(), 3, axis=1) + np.tile([-2, 0, 2], 2)
    rows = [*header, *([line, *(f"{v:.17g}" for v in row)] for line, row in zip(Y.index, cells, strict=True))]
    pd.DataFrame([dict(enumerate(row)) for row in rows]).to_excel(
        tmp_path / "y.xlsx", header=False, index=False
    )
    for path in (write("y.txt", text(rows)), tmp_path / "y.xlsx"):
        with pytest.warns(InputWarning, match="averaged the repeated values of 23 pairs"):
            assert_frame_equal(read_screen(path, X).Y, Y, check_names=False)


@pytest.mark.parametrize(
    ("parts", "options", "kept"),
    [
        (["Mean", "SD", "N"], {}, ["Mean"]),
        (["IC50", "AUC", "AAC"], {"measure": "IC50"}, ["IC50"]),
        ([0.1, 1, 10], {}, [0.1, 1, 10]),
    ],
)
def test_subcolumns_that_are_no_replicates_are_not_averaged(write, X, Y, parts, options, kept):
    cells = np.repeat(Y.to_numpy(), 3, axis=1) + np.tile([0, 5, 9], 2)
    rows = [SPANS, ["line", *parts * 2], *([line, *row] for line, row in zip(Y.index, cells, strict=True))]
    found = read_screen(write("y.txt", text(rows)), X, average_replicates=True, **options).Y
    assert found.columns.tolist() == [f"{drug} {part}" for drug in Y for part in kept]
    np.testing.assert_allclose(found.iloc[:, :: len(kept)], Y)


@pytest.mark.parametrize("names", [["A", "B", "C", "D"], [1001, 1002, 1003, 1004]])
@pytest.mark.parametrize("above", [["", "MEK", "", "EGFR", ""], ["Exported", "today", "", "", ""]])
def test_a_banner_above_the_header_is_no_span(write, X, Y, names, above):
    cells = np.tile(Y, 2) + np.arange(4)
    rows = [above, ["line", *names], *([line, *row] for line, row in zip(Y.index, cells, strict=True))]
    np.testing.assert_allclose(
        read_screen(write("y.txt", text(rows)), X).Y[names if names[0] == "A" else list(map(str, names))],
        cells,
    )


def test_numbered_replicates_are_averaged_on_request(X, Y):
    both = (Y - 1).add_suffix("_rep1").join((Y + 1).add_suffix(" Rep 2"))
    assert_frame_equal(read_screen(both, X, average_replicates=True).Y, Y)


@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix])
def test_h5ad(tmp_path, monkeypatch, X, Y, store):
    lines = pd.DataFrame({"tissue": TISSUES, "passage": 3}, X.index.astype(str))
    anndata.AnnData(store(X.to_numpy()), lines, pd.DataFrame(index=X.columns)).write_h5ad(tmp_path / "x.h5ad")
    screen = read_screen(Y, tmp_path / "x.h5ad")
    assert_frame_equal(screen.X[X.columns], X)
    assert screen.tissues.tolist() == TISSUES
    monkeypatch.setitem(sys.modules, "anndata.io", None)
    with pytest.raises(InputError, match=r"pip install 'bayes-fmmr\[h5ad\]'"):
        read_screen(Y, tmp_path / "x.h5ad")


def test_the_row_numbers_of_anndata_are_no_ids(tmp_path, X, Y):
    ids = pd.Index(np.roll(np.arange(12), 5), name="sample_id")
    obs = pd.DataFrame({"sample_id": ids, "batch": ["a", "b"] * 6}, np.arange(12).astype(str))
    data = anndata.AnnData(X.to_numpy(), obs, pd.DataFrame(index=X.columns))
    data.write_h5ad(tmp_path / "x.h5ad")
    responses = Y.set_axis(ids).sort_index()
    for screen in (read_screen(responses, tmp_path / "x.h5ad"), as_screen(data, responses)):
        np.testing.assert_array_equal(screen.X[X.columns].join(screen.Y), X.join(Y))
        assert screen.sample_groups["batch"].tolist() == ["a", "b"] * 6


@pytest.mark.filterwarnings("ignore:.*feather")
def test_feather(write, tmp_path, X, Y):
    for frame in (X, X.reset_index()):
        frame.to_feather(tmp_path / "x.feather")
        assert_frame_equal(read_screen(Y, tmp_path / "x.feather").X, X)
    with pytest.raises(InputError, match="is damaged"):
        read_screen(Y, write("cut.feather", (tmp_path / "x.feather").read_bytes()[:200]))


@pytest.mark.parametrize(
    "content",
    [gzip.compress(b"X\n\0\0\0\3\0\4"), pickle.dumps({"a": 1}), b"\x93NUMPY\1\0", b"\0\xd8\0\0\0\xdc" * 50],
    ids=["RDS", "pickle", "NumPy", "junk"],
)
def test_other_programs_files_are_refused(write, Y, content):
    with pytest.raises(InputError, match="Save it as CSV"):
        read_screen(Y, write("x.dat", content))


def test_folders_files_and_sheets_may_have_a_hash_in_their_names(tmp_path, X, Y):
    (tmp_path / "lab #2").mkdir()
    with pd.ExcelWriter(path := tmp_path / "lab #2" / "book #3.xlsx") as book:
        Y.to_excel(book, sheet_name="Run #1")
        X.to_excel(book, sheet_name="#genes ")
    screen = read_screen(f"{path}#Run #1", f"{path}##genes")
    assert_frame_equal(screen.Y, Y)
    assert_frame_equal(screen.X, X)
