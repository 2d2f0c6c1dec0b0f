"""Preparation, settings, saved fits and failures."""

import gc
import json
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf
from bayes_fmmr.analysis.folder import Folder
from bayes_fmmr.analysis.inputs import impute_responses
from bayes_fmmr.analysis.tasks import Recipe

TWO = bf.FMMR(2)


def test_a_rerun_fits_only_what_is_lost_and_removes_only_its_own_pages(small, tmp_path, csv_files):
    drugs = small.Y.columns.tolist()
    first = bf.analyze(
        small, tmp_path, model=TWO, method="map", groups={"x": drugs[:2], "y": drugs[2:]}, cores=1
    )
    tables = csv_files(tmp_path)
    (tmp_path / first.tables["fits"].at[0, "file"]).write_bytes(b"half a file")
    with pytest.warns(bf.InputWarning, match="fitted again"):
        again = bf.analyze(
            small, tmp_path, model=TWO, method="map", groups={"x": drugs[:2], "y": drugs[2:]}, cores=1
        )
    assert (first.n_fitted, again.n_fitted) == (2, 1) and csv_files(tmp_path) == tables
    (tmp_path / "groups" / "mine.html").touch()
    renamed = bf.analyze(
        small, tmp_path, model=TWO, method="map", groups={"x": drugs[:2], "z": drugs[2:]}, cores=1
    )
    assert renamed.n_fitted == 0
    assert {file.stem for file in (tmp_path / "groups").iterdir()} == {"mine", "x", "z"}


def test_a_saved_fits_name_changes_with_whatever_could_change_the_fit(small):
    def name(screen=small, **changes):
        return replace(Recipe(screen, TWO, 0), **changes).file_name([small.Y.columns[0]])

    X, Y = small.X.copy(), small.Y.copy()
    X.iloc[-1, -1] += 1e-12
    Y.iloc[Y.iloc[:, 0].argmax(), 0] += 1e-12
    screens = [{"X": X}, {"Y": Y}, {"X": X.add_prefix("a")}, {"tissues": None}, {"high_is_sensitive": True}]
    screens += [{"censored": small.Y.to_numpy() > small.Y.median().to_numpy()}]
    recipes = [{"seed": 1}, {"model": TWO.replace(prune=0.1)}, {"method": "posterior"}, {"ks": (1, 2)}]
    recipes += [{"arguments": {"n_starts": 2}}, {"version": "0"}]
    names = [name(), *(name(replace(small, **each)) for each in screens), *(name(**each) for each in recipes)]
    assert len(set(names)) == len(names)
    assert name(replace(small, Y=small.Y.iloc[:, :2])) == name()


def test_the_order_of_the_drugs_does_not_matter(small):
    first, second = (
        bf.analyze(replace(small, Y=Y), model=TWO, method="map", cores=1)
        for Y in (small.Y, small.Y.iloc[:, ::-1])
    )
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(table, second.tables[name], check_exact=True)


@pytest.mark.parametrize("together", [False, True])
def test_a_drug_that_fails_is_reported_and_the_others_are_fitted(small, together):
    screen = replace(small, Y=small.Y.iloc[:, :2].assign(flat=1.0))
    with pytest.warns(bf.FitWarning, match="flat"):
        result = bf.analyze(
            screen,
            model=TWO,
            method="map",
            groups=[screen.Y.columns] if together else None,
            min_tested=0,
            cores=1,
        )
    assert set(result.groups["drug"]) == set(small.Y.columns[:2])
    assert result.failures.query("step == 'alone'")["drug"].tolist() == ["flat"]
    with pytest.raises(bf.InputError, match="fit of flat failed"):
        result.fit("flat")


def test_thinly_tested_lines_are_dropped_and_k_is_chosen(small):
    Y = small.Y.fillna(0.0)
    Y.iloc[0, :3] = Y.iloc[1, :2] = np.nan
    with pytest.warns(bf.InputWarning, match="Dropped 1 line .*line_1"):
        result = bf.analyze(replace(small, Y=Y), groups=[Y.columns], method="map", ks=[1, 2], cores=1)
    fit = result.fit("1")
    assert fit.memberships().index.equals(Y.index[1:])
    assert fit.specification.n_clusters == fit.record.choice["bic"].idxmin()


def test_imputation_learns_from_the_other_drugs(tmp_path):
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(rng.normal(size=(150, 1)) + 0.3 * rng.normal(size=(150, 3)))
    gaps = rng.random(whole.shape) < 0.1
    errors = (impute_responses(whole.mask(gaps), 0, tmp_path) - whole).to_numpy()
    assert not errors[~gaps].any() and errors[gaps].std() < 0.6


def test_imputed_responses_are_fitted_but_never_counted_as_measured(small):
    screen = replace(small, Y=small.Y.iloc[:, :2].dropna(how="all"))
    screen = replace(screen, X=small.X.loc[screen.Y.index], tissues=small.tissues[screen.Y.index])
    result = bf.analyze(screen, model=bf.FMMR(1), impute=True, cores=1)
    assert result.fit(screen.Y.columns[0]).record.responses.notna().all(axis=None)
    assert result.groups.set_index("drug")["tested"].to_dict() == screen.Y.count().to_dict()
    assert any("Imputed" in sentence for sentence in result.account)


def test_groups_may_come_from_a_file_and_the_fits_go_with_the_result(small, tmp_path):
    a, b, *rest = small.Y.columns
    (tmp_path / "groups.csv").write_text(f"Drug;Group\n{a.upper()};pair\n{b};pair\n")
    result = bf.analyze(small, model=bf.FMMR(1), groups=tmp_path / "groups.csv", cores=1)
    assert result.groups.set_index("drug")["group"].to_dict() == {a: "pair", b: "pair"} | {d: d for d in rest}
    folder = result.folder
    assert folder.exists()
    del result
    gc.collect()
    assert not folder.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "mcmc"}, "method must be one of"),
        ({"model": "paper"}, "model must be a bf.FMMR"),
        ({"min_tested": 50}, "from 0 to 1"),
        ({"group_by": "site"}, "group_by must be one of"),
        ({"ks": []}, "ks is empty"),
        ({"max_group_size": 99}, "above the limit"),
        ({"fit_arguments": {"n_starts": 5}}, "cannot set 'n_starts'"),
        ({"method": "map", "fit_arguments": {"draws": 5}}, "cannot set 'draws'"),
        ({"groups": [["drug_001"], ["drug_001"]]}, "More than one group"),
        ({"groups": [["drug_01"]]}, "Did you mean"),
        ({"groups": "absent.csv"}, "cannot be read"),
        ({"model": bf.FMMR(weights_by="site")}, "No drug could be fitted.*'site'"),
    ],
)
def test_bad_settings_are_explained(small, arguments, message):
    with pytest.raises(bf.InputError, match=message):
        bf.analyze(small, cores=1, **arguments)


def test_given_groups_are_not_overwritten(small, tmp_path):
    (tmp_path / "groups.csv").write_text("drug,group\n")
    with pytest.raises(bf.InputError, match="would replace"):
        bf.analyze(small, tmp_path, groups=tmp_path / "groups.csv")


def test_the_papers_model_keeps_the_papers_grouping(small):
    result = bf.analyze(small, model=bf.FMMR.from_toml("paper-screen").replace(n_clusters=2), cores=1)
    assert result.settings["group_by"] == "fits"


def test_a_folder_of_version_0_1_loses_no_file(small, tmp_path):
    """That version listed its pages in fits/pages.json, and removed them on the next run."""
    pages = ["groups/1a.html", "groups/9z.html", "cancer-types/lung.html", "index.html"]
    old = [tmp_path / name for name in [*pages, "biomarkers.csv", "fits/drug_001-0123456789abcdef0123.nc"]]
    for file in old:
        file.parent.mkdir(exist_ok=True)
        file.write_text("old")
    old.append(tmp_path / "fits" / "pages.json")
    old[-1].write_text(json.dumps(pages))
    for groups in (None, {"all": small.Y.columns}):
        bf.analyze(small, tmp_path, model=bf.FMMR(1), groups=groups, cores=1)
        assert [file for file in old if not file.exists()] == []
    assert not (tmp_path / "groups" / "2a.html").exists()


def test_a_second_run_waits_for_the_folder(small, tmp_path, monkeypatch):
    waiting = threading.Event()
    monkeypatch.setattr(
        warnings, "showwarning", lambda text, *_: "Another run" in str(text) and waiting.set()
    )
    with ThreadPoolExecutor(1) as pool:
        with Folder(tmp_path).held():
            run = pool.submit(bf.analyze, small, tmp_path, model=bf.FMMR(1), min_tested=0, cores=1)
            while not waiting.wait(0.05):
                assert not run.done()
            assert not list(tmp_path.rglob("*.nc"))
        assert run.result().report.is_file()
