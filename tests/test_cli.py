import os
import signal
import subprocess
import sys
import time
from dataclasses import fields, replace
from functools import partial
from inspect import signature
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import bayes_fmmr as bf
from bayes_fmmr.cli.commands import app
from bayes_fmmr.cli.options import FileOptions, ResponseOptions, parse_ks
from bayes_fmmr.cli.output import write_results
from bayes_fmmr.report import fit_report

FILES = {"report.html", "fit.nc", "biomarkers.csv", "memberships.csv"}
FIT = ["fit", "ic50.csv", "features.csv", "--out", "out"]
MAP = [*FIT, "--method", "map", "--k", "1"]


@pytest.fixture(autouse=True)
def simulation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulation = bf.datasets.simulate_planted(120, 8, 2, 2, n_biomarkers=2)
    simulation.Y.to_csv("ic50.csv")
    simulation.X.to_csv("features.csv")
    return simulation


def run(*arguments, status=0):
    """What the command printed. An exception, which would be a traceback, fails the test."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "bayes_fmmr", *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture
def earlier():
    Path("out").mkdir()
    for name in FILES:
        Path("out", name).write_text("earlier")
    return contents()


def test_version():
    assert run("--version") == f"bayes-fmmr {bf.__version__}\n"


def test_help_loads_no_numerical_library():
    assert not imported_by("fit", "--help") & {"numpy", "pandas", "matplotlib", "numba"}


@pytest.mark.slow
def test_a_map_and_its_report_load_neither_pymc_nor_arviz():
    modules = imported_by(*MAP)
    assert "matplotlib" in modules
    assert not modules & {"pymc", "pytensor", "arviz", "arviz_stats", "arviz_plots"}


def test_every_reading_option_is_a_flag_with_the_same_default():
    options = {
        p.name: p.default for p in signature(bf.read_screen).parameters.values() if p.kind == p.KEYWORD_ONLY
    }
    assert {f.name: f.default for f in (*fields(ResponseOptions), *fields(FileOptions))} == options


@given(st.integers(1, 20), st.integers(0, 5))
def test_ranges_of_k(low, more):
    assert parse_ks(f"{low}-{low + more}") == list(range(low, low + more + 1))
    assert parse_ks(f"{low + more}, {low}") == sorted({low, low + more})


def test_the_demo_is_labelled_and_finds_what_was_planted():
    printed = run("demo")
    assert "Warning" not in printed
    assert "Simulated screen" in printed and "5 of the 5 planted genes" in printed
    assert set(contents("bayes-fmmr-demo")) > FILES
    assert "Simulated screen" in Path("bayes-fmmr-demo/report.html").read_text()
    assert bf.load("bayes-fmmr-demo/fit.nc").method == "posterior"


@pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
def test_fit_predict_and_report_equal_the_library(simulation):
    printed = run(
        *FIT, "--k", 2, "--seed", 3, "--draws", 40, "--tune", 60, "--chains", 2, "--set", "prior=laplace"
    )
    screen = bf.read_screen("ic50.csv", "features.csv")
    fit = bf.FMMR(2, prior="laplace").sample(screen, seed=3, draws=40, tune=60, chains=2)
    assert set(contents()) == FILES | {"credible_sets.csv", "performance.csv"}
    assert all(sentence in printed for sentence in screen.account)
    np.testing.assert_allclose(pd.read_csv("out/biomarkers.csv")["effect"], fit.biomarkers()["effect"])
    np.testing.assert_allclose(pd.read_csv("out/memberships.csv", index_col=0), fit.memberships(), atol=1e-12)
    simulation.X.iloc[:5, ::-1].to_csv("new.csv")
    run("predict", "out/fit.nc", "new.csv", "--out", "predicted.csv")
    np.testing.assert_allclose(pd.read_csv("predicted.csv", index_col=0), fit.predict(simulation.X[:5]))
    run("predict", "out", "new.csv", "--out", "predicted.csv", "--level", 0.8)
    np.testing.assert_allclose(
        pd.read_csv("predicted.csv")["upper"], fit.predict_interval(simulation.X[:5], level=0.8)["upper"]
    )
    run("report", "out/fit.nc", "--out", "again.html")
    assert Path("again.html").read_text() == Path("out/report.html").read_text()


def test_the_report_and_the_predictions_say_when_the_responses_were_logged(simulation):
    np.exp(simulation.Y + 5).to_csv("ic50.csv")
    run(*FIT, "--k", 1, "--cores", 1)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "(natural log, low is sensitive)" in page and "natural logarithms of the measurements" in page
    assert "natural logarithms" in run("predict", "out", "features.csv", "--out", "predictions.csv")


def test_responses_with_an_untreated_level_are_not_taken_for_ic50s(simulation):
    np.exp(simulation.Y + 5).to_csv("volumes.csv")
    printed = run("combine", "volumes.csv", "features.csv", "--untreated", 900, "--out", "out", "--cores", 1)
    assert "took the natural logarithm" not in printed


def test_a_range_chooses_k_under_the_model_file_and_reading_options():
    Path("model.toml").write_text("overlap = false\nn_clusters = 7")
    printed = run(
        *FIT,
        "--method=map",
        "--k=1-2",
        "--criterion=bic",
        "--model=model.toml",
        "--drug=DRUG_2",
        "--high-is-sensitive",
    )
    fit = bf.load("out/fit.nc")
    assert "K = 2 has the lowest BIC" in printed
    assert (fit.specification.n_clusters, fit.specification.overlap) == (2, False)
    called = fit.biomarkers().query("called")
    assert set(called["drug"]) == {"drug_2"}
    assert ((called["effect"] > 0) == (called["direction"] == "sensitive")).all()


def test_names_stay_text_and_a_loss_is_warned_of_once(simulation):
    names = ["[red]<script>[/b]", "=SUM(A1)", "$x_$", "../a", ":smile:", "\x1b[2J", "g", "h"]
    simulation.X.set_axis(names, axis=1)[2:].to_csv("features.csv")
    simulation.Y.set_axis([names[0], names[5]], axis=1).to_csv("ic50.csv")
    printed = run(*MAP)
    assert names[0] in printed and "\x1b" not in printed
    (loss,) = [line for line in printed.splitlines() if "line_001" in line]
    assert loss.startswith("Warning:")
    assert {"'=SUM(A1)", "$x_$", "../a"} < set(pd.read_csv("out/biomarkers.csv")["feature"])
    assert set(os.listdir()) == {"ic50.csv", "features.csv", "out"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "features.csv", "--out", "out"], "absent.csv"),
        ([*FIT, "--drug", "drug1x"], "Did you mean"),
        ([*FIT, "--k", "4-1"], "--k must be"),
        ([*FIT, "--k", "three"], "--k must be"),
        ([*FIT, "--k", "1-30"], "above the limit"),
        ([*FIT, "--model", "absent"], "recommended"),
        ([*FIT, "--model", "ic50.csv"], "cannot be used"),
        ([*FIT, "--set", "noize=student"], "Did you mean 'noise'"),
        ([*FIT, "--set", "student"], "NAME=VALUE"),
        ([*FIT, "--draws", "0"], "draws must be"),
        ([*FIT, "--engine", "magic"], "engine must be"),
        ([*FIT, "--k", "2", "--criterion", "cv"], "--k 1-4"),
        ([*FIT, "--decimal", ";"], "decimal"),
        ([*FIT, "--log"], "logarithm"),
        ([*MAP, "--draws", "10"], "no use for --draws"),
        (["analyze", *FIT[1:], "--min-tested", "50"], "min_tested"),
        (["report", "ic50.csv", "--out", "r.html"], "cannot be read as a saved fit"),
        (["report", "out", "--out", "out/fit.nc"], "one of the inputs"),
        (["predict", "absent.nc", "features.csv", "--out", "p.csv"], "no file absent.nc"),
        (["predict", "out", "features.csv", "--out", "features.csv"], "one of the inputs"),
    ],
)
def test_a_mistake_gets_a_message_and_damages_nothing(arguments, message, earlier):
    printed = run(*arguments, status=1)
    assert message in printed.partition("Error: ")[2]
    assert contents() == earlier


@pytest.mark.parametrize("out", ["ic50.csv", "ic50.csv/inside", "taken"])
def test_an_unwritable_output_is_found_before_anything_is_read(out):
    Path("taken/report.html").mkdir(parents=True)
    assert run(*FIT[:-1], out, status=1).startswith("Error: Cannot write")


def test_a_full_disk_keeps_the_earlier_result_and_the_new_fit(earlier, monkeypatch):
    def fail(fit):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(fit_report, "fit_page", fail)
    assert "No space left" in run(*MAP, status=1)
    assert bf.load("out/unfinished.nc").method == "map"
    Path("out/unfinished.nc").unlink()
    assert contents() == earlier


def test_a_run_that_ends_while_another_writes_leaves_the_others_fit_alone(monkeypatch):
    report = fit_report.fit_page

    def with_a_rival(fit):
        monkeypatch.setattr(fit_report, "fit_page", report)
        write_results(bf.Fit(replace(fit.record, run=fit.record.run | {"seed": 99})), Path("out"))
        assert bf.load("out/fit.nc").record.run["seed"] == 99
        return report(fit)

    monkeypatch.setattr(fit_report, "fit_page", with_a_rival)
    run(*MAP)
    assert bf.load("out/fit.nc").record.run["seed"] != 99
    assert not [name for name in contents() if name.startswith((".", "unfinished"))]


def test_tissue_effects_are_written_with_tissues_and_do_not_outlive_their_fit():
    run(*MAP)
    fit = bf.load("out/fit.nc")
    tissues = pd.Series(np.resize(["skin", "lung"], len(fit.record.responses)), fit.record.responses.index)
    typed = bf.Fit(replace(fit.record, tissues=tissues))
    write_results(typed, Path("out"))
    np.testing.assert_allclose(
        pd.read_csv("out/tissue_effects.csv")["effect"], typed.tissue_effects()["effect"]
    )
    write_results(bf.Fit(replace(fit.record, tissues=None)), Path("out"))
    assert "tissue_effects.csv" not in contents()


@pytest.mark.slow
def test_ctrl_c_keeps_the_earlier_result(earlier):
    command = [sys.executable, "-u", "-m", "bayes_fmmr", *FIT, "--draws", "1000", "--thin", "10000"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test run in the background ignores Ctrl-C, and its children would inherit that.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([*command, "--k", "2"], preexec_fn=heed, **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(8)
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Interrupted" in errors and "Traceback" not in errors
    assert {name: data for name, data in contents().items() if name != "unfinished.nc"} == earlier


def test_analyze_writes_its_report():
    Path("groups.csv").write_text("drug,group\ndrug_1,both\ndrug_2,both")
    printed = run("analyze", *FIT[1:], "--groups", "groups.csv", "--k", 2, "--cores", 1)
    assert "1 group of up to 2 drugs" in printed
    assert "drug_2" in Path(printed.split()[-1]).read_text()


@pytest.mark.slow
def test_bcr_abl_marks_sensitivity_to_nilotinib(data_dir):
    responses, features = data_dir / "gdsc-r5/ln_ic50.csv", data_dir / "gdsc-r5/features.csv"
    options = ["--drug", "Nilotinib", "--drug", "Axitinib", "--drug", "Bosutinib", "--out", "out"]
    effect = "cluster == 'overall' and feature == 'BCR_ABL.MUT' and drug == 'Nilotinib'"
    assert "850 features" in run("fit", responses, features, *options, "--method", "map", "--k", 2)
    row = pd.read_csv("out/biomarkers.csv").query(effect).iloc[0]
    assert row["called"] and row["direction"] == "sensitive"
    X = pd.read_csv(features, index_col=0)
    X.loc[:, X.columns.str.endswith(".MUT") | (np.arange(850) < 13)].to_csv("few.csv")
    assert "81 features" in run("fit", responses, "few.csv", *options)
    row = pd.read_csv("out/biomarkers.csv").query(effect).iloc[0]
    assert row["lower"] < row["effect"] < row["upper"] < 0


@pytest.mark.slow
def test_gdsc2_downloads_give_the_result_of_clean_matrices(data_dir):
    names = ("GDSC2_fitted_dose_response.tsv", "GDSC_driver_mutations.csv", "model_list.csv")
    files = [data_dir / "gdsc2" / name for name in names]
    long, mutations = pd.read_csv(files[0], sep="\t"), pd.read_csv(files[1])
    lines = mutations["model_id"].map(long.groupby("SANGER_MODEL_ID")["COSMIC_ID"].first()).astype("Int64")
    pd.crosstab(lines, mutations["gene_symbol"]).clip(upper=1).add_suffix("_mut").to_csv("x.csv")
    long.pivot(index="COSMIC_ID", columns="DRUG_NAME", values="LN_IC50").to_csv("y.csv")
    run("fit", *files, "--method", "map", "--k", 2, "--set=adjust_tissues=false", "--out", "direct")
    run("fit", "y.csv", "x.csv", "--method", "map", "--k", 2, "--set=adjust_tissues=false", "--out", "clean")
    for name in ("biomarkers.csv", "memberships.csv"):
        pd.testing.assert_frame_equal(*(pd.read_csv(f"{out}/{name}") for out in ("direct", "clean")))
    assert pd.read_csv("direct/biomarkers.csv")["called"].any()


def test_clusters_of_cancer_types_are_fitted_reported_and_predicted(simulation):
    types = pd.Series(simulation.memberships @ [4, 8] + np.arange(120) % 3, simulation.X.index, name="tissue")
    types.map("type_{}".format).to_csv("types.csv")
    run(*FIT, "--method=map", "--k=2", "--clusters-by=tissue", "--tissues=types.csv")
    assert "type_5" in Path("out/report.html").read_text()
    simulation.X.rename(index="new_{}".format).to_csv("new.csv")
    types.map("type_{}".format).rename(index="new_{}".format).to_csv("new-types.csv")
    run("predict", "out", "new.csv", "--tissues=new-types.csv", "--out=predicted.csv")
    expected = bf.load("out/fit.nc").predict(simulation.X)
    np.testing.assert_allclose(pd.read_csv("predicted.csv", index_col=0), expected)
    assert np.square(simulation.Y - expected).mean(axis=None) < 1.3  # the noise has variance one
