"""What released versions stored gives what commit 3861c98 gave for it, and that commit's manual runs."""

import json
import re
import shlex

import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_fmmr as bf
from bayes_fmmr.cli.commands import app
from benchmarks.guide import copy_inputs
from tests.released import stored

ANSWERS = json.loads((stored.HERE / "answers.json").read_text(encoding="utf-8"))
MANUAL = (stored.HERE / "manual.md").read_text(encoding="utf-8")
PAGES = dict(page.split("\n", 1) for page in MANUAL.split("\n## ")[1:])
# Results that the changelog names as corrected. For each question, a pattern of the columns that changed.
CORRECTED: dict[str, str] = {
    "predict_interval": "lower|upper",
    "performance": "tissue|markers|background|covariates",
}
# The levels of cancer types now count the gates.
WITH_GATES = {("4", "tissue_levels"), ("0.3.0", "tissue_levels"), ("0.3.0", "gated: tissue_levels")}

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")  # of the made-up lines


@pytest.mark.parametrize("name", [*stored.FITS, *stored.FOLDERS])
def test_what_was_stored_gives_its_released_tables_and_predictions(name, tmp_path):
    questions, differences = stored.questions(name, tmp_path), []
    for question, columns in ANSWERS[name].items():
        if (str(name), question) in WITH_GATES:
            continue
        corrected = CORRECTED.get(question.rpartition(": ")[2], "")
        kept = [column for column in columns if not re.fullmatch(corrected, column)]
        found = pd.DataFrame(stored.as_columns(questions[question]())).reindex(columns=kept)
        try:
            pd.testing.assert_frame_equal(found, pd.DataFrame(columns)[kept], rtol=1e-5, atol=1e-6)
        except AssertionError as error:
            differences.append(f"{question}: {error}")
    assert not differences, "\n".join(differences)


def contents(folder):
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*.*")}


@pytest.mark.parametrize("version", stored.FOLDERS)
def test_a_released_analysis_has_the_tables_that_it_wrote_and_reading_changes_nothing(version, tmp_path):
    folder = stored.unpack(version, tmp_path)
    before = contents(folder)
    tables = bf.load(folder).tables
    assert set(tables) >= {file.stem for file in folder.glob("*.csv")} - {"replication"}
    for name in ("markers", "memberships", "similarity", "credible_sets"):
        numbers = pd.read_csv(folder / f"{name}.csv").dropna(axis=1, how="all").select_dtypes(float)
        found = tables[name][numbers.columns]
        pd.testing.assert_frame_equal(found, numbers, check_dtype=False, check_index_type=False)
    assert contents(folder) == before


def test_a_released_analysis_without_its_screen_can_be_replicated(tmp_path):
    folder = stored.unpack("0.2.0", tmp_path)
    before, tested = contents(folder), pd.read_csv(folder / "replication.csv")
    data = bf.datasets.simulate_planted(90, 5, 3, 2, n_biomarkers=2, overlap=True, missing=0.05, seed=0)
    X = data.X.assign(tissue=["lung", "skin", "blood"] * 30)
    other = bf.read_screen(data.Y.add_prefix("other_", axis=0), X.add_prefix("other_", axis=0))
    again = bf.load(folder).replicate(other)
    same = ["feature", "drug", "effect", "direction", "other_direction", "lines", "replicated"]
    assert len(tested) > 0
    pd.testing.assert_frame_equal(again[same], tested[same], check_dtype=False)
    changed = {name for name, content in contents(folder).items() if content != before.get(name)}
    assert changed <= {"index.html", "replication.csv", "replication.html"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_released_manuals_code_runs(page, tmp_path, monkeypatch, request):
    if page == "guide":
        copy_inputs(request.getfixturevalue("data_dir"), tmp_path)
    data = bf.datasets.simulate_planted(n=120, p=10, q=3, n_clusters=2, missing=0.05, seed=0)
    data.Y.to_csv(tmp_path / "ic50.csv")
    data.X.assign(tissue=["lung", "skin", "blood"] * 40).to_csv(tmp_path / "features.csv")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in re.findall(r"^```(python|bash)\n(.*?)^```", PAGES[page], re.M | re.S):
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
            continue
        for command in code.replace("\\\n", "").splitlines():
            done = CliRunner().invoke(app, shlex.split(command, comments=True)[1:], catch_exceptions=False)
            assert done.exit_code == 0, f"{command}\n{done.output}"
