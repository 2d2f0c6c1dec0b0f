from dataclasses import FrozenInstanceError
from pathlib import Path

import numpy as np
import pytest

from bayes_fmmr import FMMR, InputError

MODELS = sorted(Path(__file__).parents[2].glob("models/*.toml"))


@pytest.mark.parametrize("file", MODELS, ids=lambda file: file.stem)
def test_each_model_file_is_explained_and_loads_by_name_from_anywhere(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert file.read_text().startswith("# ")
    assert FMMR.from_toml(file.stem) == FMMR.from_toml(f"models/{file.name}") == FMMR.from_toml(file)


def test_the_files_of_the_defaults_agree_with_the_code():
    assert FMMR.from_toml("paper") == FMMR.paper()
    assert FMMR.from_toml("recommended") == FMMR()


def test_a_users_own_file_comes_before_a_named_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("paper.toml").write_text('n_clusters = 2\ncovariates = ["tissue"]\n')
    assert FMMR.from_toml("paper.toml") == FMMR(2, covariates="tissue")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n_cluster = 2", "Did you mean 'n_clusters'"),
        ("noise = ", "model.toml"),
        ('noise = "t"', "'student'"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, text, message):
    (file := tmp_path / "model.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        FMMR.from_toml(file)


def test_an_unknown_name_lists_the_models():
    with pytest.raises(InputError, match="paper-mrce"):
        FMMR.from_toml("mrce")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_clusters", value) for value in (0, 2.5, True, "3", 9)],
        ("overlap", 1),
        ("penalty", "ridge"),
        ("adaptive", "yes"),
        ("tolerance", 0),
        ("ridge_ratio", np.nan),
        ("prune", 0.5),
        ("max_iterations", 0),
        ("covariates", 3),
        ("weights_by", ["tissue"]),
        ("clusters_by", ["tissue"]),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        FMMR(**{name: value})


def test_a_model_is_an_immutable_value():
    model = FMMR(np.int64(2), overlap=np.False_)
    with pytest.raises(FrozenInstanceError):
        model.n_clusters = 4
    assert model.replace(n_clusters=9) == FMMR(9, overlap=False)
    assert {model} == {FMMR.from_settings(model.settings())}
    assert type(model.n_clusters) is int


def test_a_model_file_may_be_in_utf_16(tmp_path):
    (file := tmp_path / "model.toml").write_text("n_clusters = 2\n", encoding="utf-16")
    assert FMMR.from_toml(file).n_clusters == 2
