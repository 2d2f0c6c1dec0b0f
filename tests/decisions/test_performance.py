from dataclasses import replace

import numpy as np
import pytest

import bayes_fmmr as bf
from bayes_fmmr.data.screen import as_screen
from bayes_fmmr.fitting.validation import hold_out
from bayes_fmmr.results.values import feature_values
from bayes_fmmr.statistics.censored import as_recorded


@pytest.mark.slow
def test_a_backgrounds_r2_is_that_of_refitting(world, fit):
    """The folds are small, since R² still rises quickly with the number of lines."""
    screen = world.screen(fit.record.responses[["dense"]], slice(400))
    real = hold_out(lambda X, Y: world.sample(as_screen(X, Y)), screen, np.arange(400) % 25, lambda *_: None)
    assert fit.performance()["r2"]["dense"] == pytest.approx(real.r2[0], abs=0.03)


def test_r2_is_that_of_unseen_lines(world, fit):
    table = fit.performance()
    assert world.r2(fit).between(table["lower"], table["upper"]).sum() >= 4
    assert (table["lower"] > 0).tolist() == [True, True, True, False, True]
    assert table["lines"].tolist() == [266, 400, 400, 400, 400]


def test_it_is_far_below_the_r2_of_the_fitted_lines(world, fit):
    seen = fit.record.responses["dense"]
    errors = seen - fit.predict(world.X.iloc[:400].assign(tissue=world.tissues))["dense"]
    assert 1 - errors.var() / seen.var() > fit.performance()["r2"]["dense"] + 0.15


def test_shares_name_each_drugs_source(fit):
    table = fit.performance()
    for drug, source in {"dense": "background", "marked": "markers", "typed": "tissue"}.items():
        assert table[source][drug] > 0.8
        assert table.loc[drug, ["tissue", "markers", "background"]].sum() == pytest.approx(1)
    assert table["tissue_r2"]["typed"] == pytest.approx(table["r2"]["typed"], abs=0.03)
    assert table["tissue_r2"]["dense"] < 0.02


@pytest.mark.parametrize("settings", [{"prior": "blend"}, {"n_clusters": 2}, {"covariates": ["BRAF_mut"]}])
def test_other_models_are_judged_as_well(world, settings):
    fit = world.sample(world.screen(["dense", "marked"], slice(250)), bf.FMMR(**settings))
    table = fit.performance(level=0.99)
    assert world.r2(fit).between(table["lower"], table["upper"]).all()
    assert ("covariates" in table) == ("covariates" in settings)
    assert table["covariates" if "covariates" in table else "markers"]["marked"] > 0.7


def test_censored_lines_do_not_give_away_the_others(world):
    Y, cap = world.Y[["dense"]], world.Y["dense"].median()
    fit = world.sample(world.screen(Y.clip(upper=cap), slice(400), censored=(cap < Y).to_numpy(int)[:400]))
    y = Y["dense"].iloc[600:].clip(upper=cap)
    guess = np.minimum(fit.predict_draws(world.unseen, draws=300).to_numpy()[..., 0], cap).mean(axis=0)
    truth = 1 - np.square(y - guess).mean() / y.var()
    row = fit.performance(level=0.99).loc["dense"]
    assert row["lower"] < truth < row["upper"]


def test_a_marker_still_predicts_when_most_lines_are_censored(world):
    Y = world.Y[["module"]].add(world.Y["marked"] / 2, axis=0)
    cap = Y["module"].quantile(0.3)
    screen = world.screen(Y.clip(upper=cap), slice(300), censored=(cap < Y).to_numpy(int)[:300])
    fit, truth = world.sample(screen), Y["module"].iloc[600:].to_numpy()
    recorded, row = np.minimum(truth, cap), fit.performance().iloc[0]
    predicted = as_recorded(fit.predict(world.unseen)["module"].to_numpy(), recorded, 1 * (truth > cap))
    assert 0 < row["lower"] < 1 - np.mean((recorded - predicted) ** 2) / recorded.var() < row["upper"]


@pytest.mark.parametrize("limits", [[0.0], [-1.0, 0.5, np.inf]])
@pytest.mark.parametrize("side", [1, -1])
def test_means_are_cut_off_as_the_screen_cuts_its_responses(limits, side):
    rng = np.random.default_rng(0)
    means, limit = rng.normal(size=20_000), rng.choice(limits, 20_000)
    truth = means + 1.5 * rng.normal(size=20_000)
    found = as_recorded(side * means, side * np.minimum(truth, limit), side * (truth > limit))
    expected = [np.minimum(mean + truth - means, limit).mean() for mean in means[:20]]
    np.testing.assert_allclose(side * found[:20], expected, atol=0.04)


def test_summaries_lead_with_it(world, fit):
    best = fit.performance()["r2"]
    assert repr(fit).splitlines()[1].startswith("Held-out R²")
    assert f"{best.max():.2f} for {best.idxmax()}" in repr(fit)
    assert "do not surely predict" in repr(world.sample(world.screen(["noise"])))


def test_a_map_makes_no_claim(world):
    fit = bf.FMMR().fit_map(world.screen(["marked"]), cores=1)
    assert fit.performance()["r2"].isna().all()
    assert "Held-out" not in repr(fit)
    assert fit.selection_rule("marked").weights.index[0] == "BRAF_mut"


def test_a_large_screen_is_kept_in_bytes_and_answers_after_loading(world, monkeypatch, tmp_path):
    whole = world.sample(screen := world.screen(["module"]))
    monkeypatch.setattr("bayes_fmmr.results.values._ALL_KEPT_CELLS", 0)
    world.sample(screen).save(tmp_path / "fit.nc")
    fit = bf.load(tmp_path / "fit.nc")
    assert fit.record.values.dtype == np.uint8
    assert (np.abs(feature_values(fit.record).T - screen.X) <= np.ptp(screen.X, axis=0) / 509).all(axis=None)
    np.testing.assert_allclose(fit.performance(), whole.performance(), atol=0.005)
    np.testing.assert_allclose(
        fit.signature(world.sets)["z"][:3], whole.signature(world.sets)["z"][:3], atol=0.05
    )
    fit.save(tmp_path / "compact.nc", compact=True)
    compact = bf.load(tmp_path / "compact.nc")
    np.testing.assert_allclose(compact.performance(), fit.performance())
    with pytest.raises(bf.InputError, match="compact form"):
        compact.selection_rule("module")
    of_format_3 = bf.Fit(replace(fit.record, values=None, held_out=None))
    assert of_format_3.performance()["r2"].isna().all()


def test_a_gated_fit_is_judged_and_borrows_like_any_other(world):
    model, chance = bf.FMMR(gated=True), np.random.default_rng(1).random(len(world.X))
    depends = chance < 0.03 + 0.8 * world.X["BRAF_mut"]
    world = replace(world, Y=world.Y.assign(gated=world.Y["dense"] / 2 - 4 * depends))
    fit = world.sample(world.screen(["gated"], slice(300)), model)
    row = fit.performance().loc["gated"]
    assert row["lower"] < world.r2(fit)["gated"] < row["upper"]
    assert row["markers"] > 0.7
    assert fit.signature()["feature"][0] == fit.selection_rule("gated").weights.index[0] == "BRAF_mut"
    assert not fit.signature(world.sets)["confident"].any()
    few, reference = world.screen(["new"], slice(60)), world.screen(["alike", "marked"], slice(600))
    assert world.r2(world.sample(few, model, reference=reference))["new"] > 0.3
