"""What versions 0.1.0 (commit 1893286) and 0.2.0 (a3525a2) promised still holds.

Never remake the records or the analysis in released/.
"""

import json
import pickle
import re
import shutil
from importlib import import_module

import pandas as pd
import pytest

import bayes_fmmr as bf
from tests.released import program, program_0_2

FIRST, SECOND = RECORDS = [
    json.loads((program.HERE / f"{version}.json").read_text(encoding="utf-8"))
    for version in ("0.1.0", "0.2.0")
]
CLASSES = {
    "analysis": "Analysis",
    "analysis.result": "Analysis",
    "baselines.layers": "Layers",
    "baselines.scores": "Recovery",
    "data.screen": "Screen",
    "data.simulate": "Simulation",
    "errors": "FitWarning InputError InputWarning",
    "fmmr": "FMMR",
    "model.specification": "Specification",
    "regressor": "FMMRRegressor",
    "results.diagnostics": "Diagnostics",
    "results.fit": "Fit",
    "selection": "Choice",
    "validation": "Validation",
}
WITH_DASK = pytest.param(program.commanding, marks=[pytest.mark.slow, pytest.mark.both_pythons])
PARTS = [program.reading, program.modelling, program.analysing, WITH_DASK]
PARTS += [program_0_2.modelling_more, program_0_2.analysing_more]


@pytest.mark.parametrize("part", [*PARTS, pytest.param(program_0_2.commanding_more, marks=pytest.mark.slow)])
def test_a_released_program_gets_the_same_kinds_of_results_with_their_columns(part, tmp_path):
    found = program.run(part, tmp_path)
    lost = {
        name: missing
        for record in RECORDS
        for name, promised in record.get(part.__name__, {}).items()
        if (missing := [item for item in promised if item not in found.get(name, ())])
    }
    assert lost == {}


def test_the_programs_use_every_released_flag_and_name():
    for record, lines in ((FIRST, program.COMMANDS), (SECOND, program.COMMANDS + program_0_2.COMMANDS)):
        for command, flags in record["flags"].items():
            used = {word for line in lines if line.startswith(command) for word in line.split()}
            assert set(flags) <= used, command
    text = "".join(file.read_text(encoding="utf-8") for file in program.HERE.glob("program*.py"))
    assert set(SECOND["api"]["names"]) <= set(re.findall(r"\w+", text))


@pytest.mark.parametrize("record", RECORDS, ids=["0.1.0", "0.2.0"])
def test_arguments_keep_their_names_and_positions(record):
    found = program.signatures()
    for name, (positional, named) in record["signatures"].items():
        assert found[name][0][: len(positional)] == positional, name
        assert set(named) <= {*found[name][0], *found[name][1]}, name


@pytest.mark.parametrize("module", CLASSES)
def test_public_classes_import_from_their_released_modules(module):
    for name in CLASSES[module].split():
        kind = getattr(import_module(f"bayes_fmmr.{module}"), name)
        assert isinstance(kind, type)
        assert name not in bf.__all__ or kind is getattr(bf, name)


def test_errors_keep_their_base_classes():
    assert issubclass(bf.InputError, ValueError)
    assert issubclass(bf.InputWarning, UserWarning)
    assert issubclass(bf.FitWarning, UserWarning)


def assert_same_tables(found, released):
    for name, columns in released.items():
        table = pd.DataFrame(found[name])[list(columns)]
        pd.testing.assert_frame_equal(table, pd.DataFrame(columns), rtol=1e-6, atol=1e-9, obj=name)


@pytest.mark.parametrize("method", ["map", "posterior"])
def test_a_file_of_format_1_gives_its_released_tables(method):
    assert_same_tables(program.saved_tables(method), FIRST[f"saved {method}"])


@pytest.fixture
def old_analysis(tmp_path):
    """The folder that a3525a2 wrote, replication included, and a function that runs commands beside it."""
    shutil.unpack_archive(program.HERE / "0.2.0.zip", tmp_path)

    def run(*lines):
        def commands():
            program_0_2.write_more_inputs()
            pd.DataFrame({"drug": program.DRUGS, "group": "all"}).to_csv("groups.csv", index=False)
            for line in lines:
                program_0_2.command(line)
            return {}

        program.run(commands, tmp_path)

    return tmp_path / "analysis", run


def contents(folder):
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*.*")}


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")  # the made-up lines are of unknown types
@pytest.mark.parametrize("kind", ["whole", "compact", "of a group"])
def test_a_file_of_format_2_gives_its_released_tables(kind, old_analysis):
    path = program_0_2.saved_fits(old_analysis[0])[kind]
    assert_same_tables(program_0_2.saved_tables(path), SECOND[f"saved {kind}"])


def test_replicate_reads_a_released_analysis_and_changes_only_the_replication(old_analysis):
    folder, run = old_analysis
    before, tested = contents(folder), pd.read_csv(folder / "replication.csv")
    run(program_0_2.REPLICATE)
    after, again = contents(folder), pd.read_csv(folder / "replication.csv")
    changed = {name for name in before if after[name] != before[name]}
    assert changed <= {"index.html", "replication.csv", "replication.html"}
    section = re.compile(rb'<section id="replication">.*?</section>', re.S)
    (old_rest, _), (rest, n_sections) = (section.subn(b"", each["index.html"]) for each in (before, after))
    assert rest == old_rest and n_sections == 1
    # The p-values now allow for unequal variances.
    same = ["feature", "drug", "effect", "direction", "other_direction", "lines", "replicated"]
    assert len(tested) > 0 and set(tested) <= set(again)
    pd.testing.assert_frame_equal(again[same], tested[same])


@pytest.mark.slow
def test_analysing_again_in_a_released_folder_keeps_its_fits_files_and_columns(old_analysis):
    folder, run = old_analysis
    before = contents(folder)
    columns = {file: set(pd.read_csv(file)) for file in folder.glob("*.csv")}
    (fit,) = (name for name in before if name.endswith(".nc"))
    run(f"{program_0_2.ANALYZE} --groups groups.csv --cores 1", f"report analysis/{fit} --out old.html")
    after = contents(folder)
    assert set(before) <= set(after) and after[fit] == before[fit]
    assert all(names <= set(pd.read_csv(file)) for file, names in columns.items())


def test_a_released_analysis_opens_with_its_tables_and_predicts_as_its_fit_does(old_analysis):
    before = contents(folder := old_analysis[0])
    result, fit = bf.load(folder), bf.load(next(folder.glob("fits/*.nc")))
    assert set(result.tables) == {file.stem for file in folder.glob("*.csv")} - {"replication"}
    for name, table in result.tables.items():
        written = pd.read_csv(folder / f"{name}.csv")
        assert table.shape == written.shape
        numbers = written.dropna(axis=1, how="all").select_dtypes(float)
        pd.testing.assert_frame_equal(
            table[numbers.columns], numbers, check_dtype=False, check_index_type=False
        )
    X = bf.datasets.simulate(9, 5).X.assign(tissue=["lung", "skin", "blood"] * 3)
    pd.testing.assert_frame_equal(result.predict(X), fit.predict(X), check_names=False)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("old", "name"), [("fit", "Fit"), ("fmmr", "FMMR"), ("validation", "cross_validate")]
)
def test_a_pickle_that_names_a_moved_module_opens(old, name):
    assert pickle.loads(f"cbayes_fmmr.{old}\n{name}\n.".encode()) is getattr(bf, name)
