"""The command line has every option of reading, with the same default."""

import inspect

from typer.testing import CliRunner

import bayes_fmmr as bf
from bayes_fmmr.cli.commands import app
from bayes_fmmr.cli.options import FileOptions, ResponseOptions
from bayes_fmmr.io.reading import read_features


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}


def test_the_flags_are_the_arguments():
    assert vars(ResponseOptions()) | vars(FileOptions()) == defaults(bf.read_screen)
    assert vars(FileOptions()) == defaults(read_features)


def test_the_flags_reach_the_reader(tmp_path, monkeypatch):
    received = {}

    def read_screen(*files, **options):
        received.update(options)
        raise bf.InputError("read")

    monkeypatch.setattr("bayes_fmmr.io.reading.read_screen", read_screen)
    flags = ["--no-censor-caps", "--extrapolated", "clip", "--average-replicates", "--feature-measure", "tpm"]
    CliRunner().invoke(app, ["fit", "y.csv", "x.csv", "--out", str(tmp_path / "out"), *flags])
    changed = {
        "censor_caps": False,
        "extrapolated": "clip",
        "average_replicates": True,
        "feature_measure": "tpm",
    }
    assert received.items() >= changed.items()
