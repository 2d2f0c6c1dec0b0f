"""However a table is rewritten, the same values are read, or the reader asks which are meant."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, event, given, settings
from hypothesis import strategies as st

from bayes_fmmr import InputError, read_screen
from bayes_fmmr.io.reading import read_features

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")

LINES = ["A-1", "22B", "Cé", "D 4", "E5"]
ANNOTATIONS = {
    "Entrez_Gene_Id": ["99001", "99002,99012", "99003"],
    "Chromosome": ["1", "7", "X"],
    "Start": ["1005", "20500", "31000"],
    "exons": ["1", "2,3", "4"],
    "aliases": ["99001,99002", "99003,99004", "99005,99006"],
    "version": ["1.2", "1.10", "2.1"],
    "note": ["kinase, putative", "see 1,5; or 2.5", "none known"],
}
styles = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t|"),
        "decimal": st.sampled_from(".,"),
        "thousands": st.sampled_from(["", "other", " "]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n"]),
    }
)


@st.composite
def matrices(draw, columns):
    """Values with a fixed number of decimals, and that number. Three, from 1 to 999, look like thousands."""
    decimals = draw(st.sampled_from([1, 2, 3, 3, 3, 4]))
    low, high = draw(st.sampled_from([(1, 12), (-3, 3), (0, 5000)]))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    values = rng.uniform(low, high, (len(LINES), len(columns))).round(decimals)
    return pd.DataFrame(values, pd.Index(LINES, name="line"), columns), decimals


def spelled(frame, decimals, style):
    other = "," if style["decimal"] == "." else "."
    marks = str.maketrans({".": style["decimal"], "_": style["thousands"].replace("other", other)})
    return frame.map(lambda value: f"{value:_.{decimals}f}".translate(marks))


def saved(folder, cells, style):
    path = folder.mktemp("rewritten") / "table.txt"
    cells.to_csv(path, sep=style["separator"], encoding=style["encoding"], lineterminator=style["newline"])
    return path


def read_or_ask(read, frame, decimals, style):
    """A question is allowed only where every cell can be read both ways."""
    try:
        return read(None)
    except InputError as error:
        assert "Set decimal" in str(error)
        assert decimals == 3 and frame.abs().min(axis=None) >= 1 and frame.abs().max(axis=None) < 1000
        event("asked")
        return read(style["decimal"])


@settings(max_examples=120, phases=[Phase.generate])
@given(
    matrices(["BRAF", "KRAS", "TP53"]),
    styles,
    st.sampled_from(["lines in rows", "genes in rows", "long"]),
    st.lists(st.sampled_from(list(ANNOTATIONS)), unique=True),
)
def test_features_are_the_same(tmp_path_factory, matrix, style, shape, extra):
    X, decimals = matrix
    cells = spelled(X, decimals, style)
    if shape == "genes in rows":
        cells = cells.T.rename_axis("gene").assign(**{name: ANNOTATIONS[name] for name in extra})
    elif shape == "long":
        cells = cells.melt(ignore_index=False, var_name="gene", value_name="tpm")
        cells = cells.assign(**{name: np.repeat(ANNOTATIONS[name], len(LINES)) for name in extra})
    else:
        cells = cells.assign(PubMed_IDs=["99001,99002", *"2345"]) if extra else cells
    path, Y = saved(tmp_path_factory, cells, style), pd.DataFrame({"drug 1": [0.5, -1, 2, 3, 7]}, LINES)
    measure = "tpm" if shape == "long" else None
    screen = read_or_ask(
        lambda mark: read_screen(Y, path, decimal=mark, feature_measure=measure), X, decimals, style
    )
    assert screen.X.loc[LINES].to_dict() == X.to_dict()


@settings(max_examples=80, phases=[Phase.generate])
@given(
    matrices(["Alfa", "Beta", "Gamma"]),
    styles,
    st.sampled_from(["wide", "turned", "long"]),
    st.booleans(),
    st.booleans(),
)
def test_responses_are_the_same(tmp_path_factory, matrix, style, shape, annotated, censored):
    Y, decimals = matrix
    marks = np.eye(5, 3, dtype=int) * censored * [1, -1, 1]
    cells = np.array(["", ">", "<"], object)[marks] + spelled(Y, decimals, style)
    if shape == "turned":
        cells = cells.T.rename_axis("drug")
    elif shape == "long":
        cells = cells.melt(ignore_index=False, var_name="drug", value_name="IC50")
    if annotated:
        cells = cells.assign(
            PubChem_IDs=np.resize(ANNOTATIONS["Entrez_Gene_Id"], len(cells)), note="new, or 1,5"
        )
    path, X = saved(tmp_path_factory, cells, style), pd.DataFrame({"g": [0.5, -1, 2, 3, 7]}, LINES)
    screen = read_or_ask(lambda mark: read_screen(path, X, decimal=mark, log=False), Y, decimals, style)
    assert screen.Y.to_dict() == Y.to_dict()
    assert screen.censored.to_numpy().tolist() == marks.tolist()


@pytest.mark.parametrize(
    "listed", [["99001", "99002,99012", "99003"], ["1", "2,3", "4"], ["99001,99002"] * 3]
)
def test_a_list_in_another_column_does_not_multiply_the_values(write, listed):
    table = pd.DataFrame(
        {"refs": listed, "a": ["6.140", "4.171", "11.884"]}, pd.Index(list("ABC"), name="line")
    )
    for separator in "\t;":
        assert read_features(write("t.txt", table, sep=separator))["a"].tolist() == [6.14, 4.171, 11.884]
