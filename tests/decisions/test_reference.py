import html

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_fmmr as bf
from bayes_fmmr.cli.commands import app

OTHERS, FEW = ["dense", "marked", "typed", "module"], slice(60)


@pytest.fixture(scope="module")
def reference(world):
    info = pd.DataFrame({"id": "1", "name": "alike", "target": "<MEK>", "pathway": "MAPK"}, ["alike"])
    return world.screen([*OTHERS, "alike"], slice(600), drug_info=info)


@pytest.fixture(scope="module")
def borrowed(world, reference):
    with pytest.warns(bf.InputWarning, match="noise borrows nothing"):
        return world.sample(world.screen(["new", "noise"], FEW), reference=reference)


def test_a_like_drug_lends_and_the_gain_is_known(world, borrowed):
    truth, table = world.r2(borrowed), borrowed.performance(level=0.99)
    assert truth["new"] > world.r2(world.sample(world.screen(["new"], FEW)))["new"] + 0.15
    assert truth["noise"] > -0.1
    assert table["lower"]["new"] < truth["new"] < table["upper"]["new"]
    limits = borrowed.predict_interval(world.unseen.iloc[:400]).query("drug == 'new'")
    y = world.Y["new"].iloc[600:1000].to_numpy()
    assert 0.85 < np.mean((limits["lower"] < y) & (y < limits["upper"])) < 0.98


def test_lines_need_not_be_in_the_reference(world):
    screen, reference = world.screen(["new"], FEW), world.screen([*OTHERS, "alike"], slice(60, 600))
    assert (
        world.r2(world.sample(screen, reference=reference))["new"]
        > world.r2(world.sample(screen))["new"] + 0.1
    )
    with pytest.raises(bf.InputError, match="same IDs"):
        bf.similar_drugs(screen, reference)


@pytest.mark.parametrize("disguise", [np.exp, np.negative])
def test_the_compounds_own_measurements_are_left_out_of_the_reference(world, disguise):
    screen = world.screen(["noise"], FEW)
    reference = world.screen(world.Y[OTHERS].assign(X17=disguise(screen.Y["noise"] / 2)), slice(200))
    with pytest.warns(bf.InputWarning, match="X17 repeats the screen's own measurements"):
        fit = world.sample(screen, reference=reference)
    assert fit.performance()["r2"].item() < 0.1
    with pytest.raises(bf.InputError, match="no other drug"):
        world.sample(screen, reference=reference.select("X17"))


def test_a_drug_that_shares_only_the_compounds_noise_lends_no_accuracy(world):
    screen = world.screen(["noise"], FEW)
    repeat = screen.Y["noise"] + 0.5 * np.random.default_rng(0).normal(size=60)
    fit = world.sample(screen, reference=world.screen(world.Y[OTHERS].assign(repeat=repeat), slice(200)))
    assert fit.performance()["r2"].item() < 0.1


def test_an_unrelated_reference_changes_nothing(world):
    screen = world.screen(["new"], FEW)
    with pytest.warns(bf.InputWarning, match="new borrows nothing"):
        fit = world.sample(screen, reference=world.screen(OTHERS, slice(600)))
    pd.testing.assert_frame_equal(fit.biomarkers(), world.sample(screen).biomarkers())


@pytest.mark.parametrize(("drug", "called"), [("new", []), ("alike and marked", ["BRAF_mut"])])
def test_a_like_drugs_marker_is_called_only_if_the_compound_has_it(world, drug, called):
    reference = world.screen(
        world.Y[["alike and marked"]].set_axis(["old"], axis=1) + 0.3 * world.Y[["noise"]].to_numpy(),
        slice(600),
    )
    fit = world.sample(world.screen([drug], FEW), reference=reference)
    assert fit.biomarkers().query("called and feature == 'BRAF_mut'")["feature"].unique().tolist() == called


def test_it_saves_loads_and_reports_like_any_fit(world, borrowed, tmp_path):
    borrowed.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(world.unseen), borrowed.predict(world.unseen))
    pd.testing.assert_frame_equal(
        loaded.record.responses, world.Y[["new", "noise"]].iloc[FEW], check_names=False
    )
    assert repr(loaded) == repr(borrowed)
    assert "Nearest to new: alike (<MEK>)" in repr(loaded)
    assert repr(loaded.selection_rule("new")) == repr(borrowed.selection_rule("new"))
    page = loaded.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert html.escape("alike (<MEK>)") in page
    assert "<MEK>" not in page
    assert "reference=reference" in page


def test_similar_drugs_follow_sensitivity_whichever_way_it_is_measured(world, reference):
    table = bf.similar_drugs(world.screen(["new"], FEW), reference)
    assert table.loc[0, ["reference_drug", "target", "lines"]].tolist() == ["alike", "<MEK>", 60]
    assert table["correlation"][0] == pytest.approx(world.Y["new"].iloc[FEW].corr(world.Y["alike"]))
    turned = bf.similar_drugs(world.screen(-world.Y[["new"]], FEW, high_is_sensitive=True), reference)
    pd.testing.assert_frame_equal(turned, table)


def test_a_reference_that_does_not_fit_is_refused(world, reference):
    screen, (X, Y) = (
        world.screen(["new"], FEW),
        (reference.X, pd.DataFrame(reference.Y.to_numpy(), *reference.Y.axes)),
    )
    for given, message in [
        (Y, "reference must be a Screen"),
        (bf.Screen(X.add_prefix("ENSG"), Y), "none of the screen's features"),
        (bf.Screen(X * 10, Y), "not on the reference's scale"),
        (bf.Screen(X.iloc[::-1].set_axis(X.index), Y), "same label have unrelated features"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            bf.FMMR().sample(screen, reference=given)
    with pytest.raises(bf.InputError, match="shared=True"):
        bf.FMMR(2, shared=False).sample(screen, reference=reference)


@pytest.mark.slow
def test_the_command_borrows(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    world.X.iloc[:200, :100].to_csv("features.csv", index_label="line")
    world.Y[["marked"]].iloc[:40].add(world.Y["module"].iloc[:40] * 3, axis=0).to_csv(
        "new.csv", index_label="line"
    )
    world.Y[OTHERS].iloc[:200].to_csv("public.csv", index_label="line")
    command = ["fit", "new.csv", "features.csv", "--reference=public.csv", "--out=out"]
    said = CliRunner().invoke(app, [*command, "--draws=100", "--chains=2"], catch_exceptions=False).output
    assert (
        said.index("Held-out R²")
        < said.index("Nearest to marked: module")
        < said.index("The fit has no clusters")
    )
    assert pd.read_csv("out/performance.csv")["r2"][0] == pytest.approx(
        bf.load("out/fit.nc").performance()["r2"].iloc[0]
    )
    assert "needs the posterior" in CliRunner().invoke(app, [*command, "--method", "map"]).output
