"""Every ordinary way of saving a table gives the same cells."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bayes_fmmr import InputError, read_screen
from bayes_fmmr.data import frames
from bayes_fmmr.data.account import Account
from bayes_fmmr.io import grid
from bayes_fmmr.io.reading import read_features

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")

CLEAN = "line,a,é\n007,1.5,-2\nB,,1250.25\nC,0.125,4\n"
EXPECTED = pd.DataFrame({"a": [1.5, np.nan, 0.125], "é": [-2, 1250.25, 4]}, ["007", "B", "C"])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(text):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("table.csv", text)
    return content.getvalue()


SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": "line  a     é\n007   1.5   -2\nB     NA    1250.25\nC     0.125 4\n",
    "decimal commas": EUROPEAN,
    "quoted decimal commas": 'line,a,é\n007,"1,5",-2\nB,,"1250,25"\nC,"0,125",4\n',
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands commas": CLEAN.replace("1250.25", '"1,250.25"'),
    "thousands spaces": EUROPEAN.replace("1250", "1\u00a0250"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "typographic minus": CLEAN.replace("-", "−"),
    "stray spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": CLEAN.replace(",a,", ', "a", '),
    "title": "Screen of May\n\n" + CLEAN,
    "padded title": "Screen of May,,\n,,\n" + CLEAN,
    "title with a comma": "Screen, May\n" + CLEAN,
    "title over semicolons": "Screen, May, site 2\n" + EUROPEAN,
    "comments": '# a 5" plate, b, c\n' + CLEAN.replace("B,", "# redone\nB,"),
    "commented header": "# " + CLEAN,
    "blank rows": "\n\n" + CLEAN.replace("B,", "\n,,\nB,") + ",,\n\n",
    "blank columns": "".join(f",{row},,\n" for row in CLEAN.splitlines()),
    "separator after each row": CLEAN.replace("\n", ",\n").replace("é,", "é"),
    "totals": CLEAN + "Total,1.625,1252.25\n",
    "full-width digits": CLEAN.replace(",4", ",４"),
    "footer": CLEAN + "Exported on Monday\n",
    "repeated header": CLEAN.replace("C,", "line,a,é\nC,"),
    "R's write.table": CLEAN.replace("line,", "").replace(",", "\t"),
    "R's write.csv": '"","line","a","é"\n"1","007",1.5,-2\n"2","B",NA,1250.25\n"3","C",0.125,4\n',
    **{
        f"missing as {word}": CLEAN.replace("B,", f"B,{word}") for word in ("NA", " n/a", "#N/A", "-", "null")
    },
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    **{f"bzip2 at level {level}": bz2.compress(CLEAN.encode(), level) for level in (1, 5)},
    "a row of units": CLEAN.replace("007", "unit,µM,nM\n007"),
}


def assert_expected(path, **options):
    assert_frame_equal(read_features(path, **options), EXPECTED, check_names=False, check_exact=True)


@pytest.mark.parametrize("way", SAVED)
def test_text_is_read_however_it_was_saved(write, way):
    assert_expected(write("table.csv", SAVED[way]))


def test_other_containers(write, tmp_path):
    EXPECTED.to_parquet(tmp_path / "t.parquet")
    EXPECTED.to_excel(tmp_path / "t.xlsx", startrow=2, startcol=1)
    for path in (tmp_path / "t.parquet", tmp_path / "t.xlsx", write("t.zip", zipped(CLEAN))):
        assert_expected(path)


def test_a_workbook_of_several_tables_needs_the_sheet(tmp_path, X, Y):
    book = tmp_path / "book.xlsx"
    with pd.ExcelWriter(book) as writer:
        Y.to_excel(writer, sheet_name="IC50")
        X.to_excel(writer, sheet_name="Genes")
    assert_frame_equal(read_screen(f"{book}#ic50", f"{book}#Genes").Y, Y)
    with pytest.raises(InputError, match=r"book\.xlsx#IC50"):
        read_features(book)
    with pytest.raises(InputError, match="Did you mean 'Genes'"):
        read_features(f"{book}#Gene")


def test_a_code_page_is_guessed_aloud_or_given(write):
    path = write("t.csv", "line,Žár\nA,1\n".encode("cp1250"))
    assert read_features(path, encoding="cp1250").columns.tolist() == ["Žár"]
    with pytest.warns(UserWarning, match="read as cp1252.*set encoding"):
        read_features(path)
    with pytest.raises(InputError, match="cannot be read as klingon"):
        read_features(path, encoding="klingon")


@pytest.mark.parametrize(("name", "encoding"), [("IC50 (µM)", "cp1252"), ("препарат", "cp1251")])
def test_common_code_pages_are_guessed(write, name, encoding):
    assert read_features(write("t.csv", f"line,{name}\nA,1\n".encode(encoding))).columns.tolist() == [name]


def test_a_comma_that_may_be_either_mark_is_not_guessed(write):
    path = write("t.tsv", "line\ta\nA\t1,234\nB\t12,500\n")
    with pytest.raises(InputError, match=r"'1,234'.*Set decimal"):
        read_features(path)
    assert read_features(path, decimal=",")["a"].tolist() == [1.234, 12.5]
    assert read_features(path, decimal=".")["a"].tolist() == [1234, 12500]


def test_points_are_thousands_beside_decimal_commas(write):
    assert read_features(write("t.csv", "line;a;b\nA;1.234;0,5\nB;980;1,5\n"))["a"].tolist() == [1234, 980]


def test_points_among_whole_counts_are_not_guessed(write):
    path = write("t.csv", "line;a\n" + "".join(f"A{i};{i}.200\nB{i};{500 + i}\n" for i in range(1, 13)))
    with pytest.raises(InputError, match=r"'1\.200'.*Set decimal"):
        read_features(path)
    assert read_features(path, decimal=",")["a"].tolist()[:2] == [1200, 501]


def test_a_short_row_is_reported(write):
    with pytest.warns(UserWarning, match=r"shorter than the header \(row 4\)"):
        read_features(write("t.csv", CLEAN[:-3]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("line,a\n", "0 rows"),
        ("line\nA\nB\n", "1 column"),
        ("A,1.5,2.5\nB,0.5,1.5\n", "has no header"),
        ("a,b\n1.5,2.5\n0.5,1.5\n", "no column of line IDs"),
        ("line,a,a\nA,1,2\n", "same feature more than once"),
        (CLEAN + "D,1,5,2\n", r"row 5 \(D\) has 4 cells"),
        (CLEAN.replace("B,", '"B,'), "quote opens in row 3"),
        ("<!DOCTYPE html><html>", "web page"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (b"PK\x03\x04 no workbook", "cannot be opened as a workbook"),
        (b"PAR1\x00\x01", "damaged or holds no table"),
        (b"\x89HDF\r\n\x1a\n\x00\x08\x08\x00\x04", "Save it as"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read_features(write("t.csv", content))


def test_a_wrong_path_is_named(write, tmp_path):
    write("features.csv", CLEAN)
    with pytest.raises(InputError, match=r"Did you mean 'features\.csv'"):
        read_features(tmp_path / "feature.csv")
    with pytest.raises(InputError, match="Cannot read"):
        read_features(tmp_path)


def test_a_table_too_large_for_memory_is_refused_before_parsing(write, monkeypatch):
    monkeypatch.setattr(frames, "memory", lambda: 2e7)
    with pytest.raises(InputError, match=r"about 1,\d{3} rows and 1,00\d columns.*Keep fewer features"):
        read_features(write("t.csv.gz", gzip.compress((b"0," * 1000 + b"0\n") * 1100)))


@pytest.mark.parametrize("compress", [bytes, lambda content: gzip.compress(content, 1)])
@pytest.mark.parametrize(
    ("separator", "rows", "columns"),
    [(",", 24, 450_000), ("|", 2_000, 5_000), (" ", 2_000, 5_000), (";", 90, 20_000)],
)
def test_a_large_table_of_any_shape_and_separator_is_refused_unparsed(
    write, monkeypatch, compress, separator, rows, columns
):
    header, row = (
        separator.join(cells) + "\n" for cells in ([f"gene_{j}" for j in range(columns)], "0" * columns)
    )
    path = write("t.txt", compress((header + row * rows).encode()))
    monkeypatch.setattr(frames, "MAX_CELLS", rows * columns // 2)
    monkeypatch.setattr(grid, "_parse_delimited", lambda *_: pytest.fail("parsed"))
    with pytest.raises(InputError, match="above the limit"):
        read_features(path)


def test_the_limit_on_cells():
    frames.check_size(2_000, 20_000, Account())
    with pytest.raises(InputError, match="above the limit of 500,000,000 cells"):
        frames.check_size(2_000, 300_000, Account())


names = st.text("abcXYZé ,;\"'|()<>=$/\\.-_1", max_size=6).map(lambda text: f"g{text}h")
numbers = st.floats(allow_infinity=False, allow_subnormal=False)


@given(
    data=st.data(),
    columns=st.lists(names, min_size=1, max_size=4, unique=True),
    lines=st.lists(names, min_size=3, max_size=6, unique=True),
    marks=st.sampled_from([",.", "\t.", ";.", ";,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_round_trip_is_exact(tmp_path_factory, data, columns, lines, marks, encoding):
    row = st.lists(numbers, min_size=len(columns), max_size=len(columns))
    frame = pd.DataFrame([data.draw(row) for _ in lines], pd.Index(lines, name="line"), columns)
    path = tmp_path_factory.mktemp("trip") / "t.csv"
    frame.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding)
    assert_frame_equal(read_features(path), frame, check_exact=True)


@given(st.lists(st.text('ab1.,;"\t# -', max_size=8), max_size=6))
def test_any_text_gives_a_table_or_an_input_error(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("junk") / "t.csv"
    path.write_text("\n".join(rows))
    try:
        assert len(read_features(path))
    except InputError as error:
        assert "t.csv" in str(error)
