"""What version 0.1.0 (commit 1893286) promised still holds. Never remake released/0.1.0.json."""

import json
import pickle
from importlib import import_module

import pandas as pd
import pytest

import bayes_fmmr as bf
from tests.released import program

RELEASED = json.loads((program.HERE / "0.1.0.json").read_text(encoding="utf-8"))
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


@pytest.mark.parametrize("part", [program.reading, program.modelling, program.analysing, WITH_DASK])
def test_a_released_program_gets_the_same_kinds_of_results_with_their_columns(part, tmp_path):
    found = program.run(part, tmp_path)
    lost = {
        name: missing
        for name, promised in RELEASED[part.__name__].items()
        if (missing := [item for item in promised if item not in found.get(name, ())])
    }
    assert lost == {}


def test_the_program_uses_every_released_flag():
    for command, flags in RELEASED["flags"].items():
        used = {word for line in program.COMMANDS if line.startswith(command) for word in line.split()}
        assert set(flags) <= used, command


def test_arguments_keep_their_names_and_positions():
    found = program.signatures()
    for name, (positional, named) in RELEASED["signatures"].items():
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


@pytest.mark.parametrize("method", ["map", "posterior"])
def test_a_file_of_format_1_gives_its_released_tables(method):
    found = program.saved_tables(method)
    for name, columns in RELEASED[f"saved {method}"].items():
        table = pd.DataFrame(found[name])[list(columns)]
        pd.testing.assert_frame_equal(table, pd.DataFrame(columns), rtol=1e-6, atol=1e-9, obj=name)


@pytest.mark.parametrize(
    ("old", "name"), [("fit", "Fit"), ("fmmr", "FMMR"), ("validation", "cross_validate")]
)
def test_a_pickle_that_names_a_moved_module_opens(old, name):
    assert pickle.loads(f"cbayes_fmmr.{old}\n{name}\n.".encode()) is getattr(bf, name)
