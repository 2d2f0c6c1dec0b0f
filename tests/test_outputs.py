"""Each output holds what docs/outputs.md says, and no more."""

import re
from pathlib import Path, PurePath

import h5py
import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf

PAGE = (Path(__file__).parents[1] / "docs" / "outputs.md").read_text(encoding="utf-8")
LINES, TESTED, FEATURES = 120, 100, 450

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning", "ignore::bayes_fmmr.InputWarning")


@pytest.fixture(scope="module")
def screen():
    """Mutations, of which the first is a marker, and a column of names that the fit leaves out."""
    rng = np.random.default_rng(0)
    lines = [f"line{i}" for i in range(LINES)]
    X = pd.DataFrame(1 * (rng.random((LINES, FEATURES)) < 0.3), lines, [f"G{j}_mut" for j in range(FEATURES)])
    Y = (rng.normal(size=LINES) - 3 * X["G0_mut"]).where(np.arange(LINES) < TESTED).to_frame("drug_1")
    return bf.read_screen(Y, X.assign(remark=[f"Surname{i}x" for i in range(LINES)]))


@pytest.fixture(scope="module")
def fit(screen):
    return bf.FMMR(1).sample(screen, cores=1)


@pytest.fixture(scope="module")
def folder(screen, fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    fit.save(folder / "one" / "fit.nc")
    fit.report(folder / "one" / "report.html")
    bf.analyze(screen, folder, model=bf.FMMR(1), method="posterior", min_tested=0, cores=1)
    return folder


def arrays_in(file):
    if file.suffix == ".npz":
        return list(np.load(file).values())
    found = []
    with h5py.File(file) as root:
        root.visititems(lambda _, item: found.append(item[()]) if isinstance(item, h5py.Dataset) else None)
    return found


def genotypes_in(file, screen, n_lines):
    """The mutations that can be read out of a file for the first so many lines."""
    if file.suffix in (".nc", ".npz"):
        tables = [each for each in arrays_in(file) if each.ndim == 2 and each.dtype.kind in "fiub"]
        rows = [row for table in tables for row in (*table, *table.T) if len(row) >= n_lines]
        text = " ".join("".join(np.where(row > 0, "1", "0")) for row in rows)
    else:
        text = "".join(re.findall(r"\b([01])(?:\.0)?\b", file.read_text(encoding="utf-8")))
    return {
        name for name, values in screen.X[:n_lines].items() if "".join(map(str, map(int, values))) in text
    }


def test_the_page_describes_every_file(folder):
    patterns = re.findall(r"`([^`]+)`", PAGE.partition("\n## ")[0])
    files = [PurePath(file.relative_to(folder)) for file in folder.rglob("*") if file.is_file()]
    assert [file for file in files if not any(map(file.match, patterns))] == []


def test_a_whole_fit_and_an_analysis_hold_every_feature(folder, screen):
    assert len(genotypes_in(folder / "one" / "fit.nc", screen, LINES)) == FEATURES
    assert len(genotypes_in(folder / "fits" / "analysis.npz", screen, TESTED)) == FEATURES


def test_a_compact_fit_holds_the_leading_features_of_tested_lines_only(fit, screen, tmp_path):
    fit.save(tmp_path / "fit.nc", compact=True)
    held = genotypes_in(tmp_path / "fit.nc", screen, TESTED)
    assert "G0_mut" in held and 40 <= len(held) < FEATURES / 4
    assert genotypes_in(tmp_path / "fit.nc", screen, LINES) == set()
    untested = bf.load(tmp_path / "fit.nc").record.kept.values[TESTED:]
    assert len(untested) == LINES - TESTED and not np.ptp(untested, axis=0).any()


def test_an_analysis_gives_its_compact_fits_their_features_back(folder, screen):
    kept = bf.load(folder).fit("drug_1").record.kept
    np.testing.assert_array_equal(kept.values[:TESTED], screen.X.to_numpy()[:TESTED, kept.positions])
    assert len(kept.positions) == FEATURES


def test_no_page_or_table_lists_a_features_values(folder, screen, tmp_path):
    screen.X.T.to_csv(tmp_path / "listed.csv")
    assert len(genotypes_in(tmp_path / "listed.csv", screen, TESTED)) == FEATURES
    for file in folder.rglob("*"):
        if file.suffix in (".html", ".js", ".csv", ".json"):
            assert genotypes_in(file, screen, TESTED) == set(), file.name


def test_no_file_holds_a_value_of_a_column_that_was_left_out(folder):
    for file in folder.rglob("*.*"):
        content = (
            b"".join(map(np.ndarray.tobytes, arrays_in(file))) if file.suffix == ".npz" else file.read_bytes()
        )
        assert b"Surname" not in content, file.name
