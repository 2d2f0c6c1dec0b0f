"""Second-stage results on screens whose samples come from a few patients or batches."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf
from bayes_fmmr.analysis.resistance import Scores, places
from bayes_fmmr.fitting.validation import assign_folds
from bayes_fmmr.results.pairs.measured import measured_in
from bayes_fmmr.statistics.pooling import Pooled
from bayes_fmmr.statistics.ridge import Ridge
from bayes_fmmr.statistics.slopes import type_slopes

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
QUICK = {"chains": 2, "draws": 50, "cores": 1}


def grouped(size, n=240, p=200, q=6):
    """No feature has any effect, but each group has its own features and its own level."""
    rng, groups = np.random.default_rng(0), np.arange(n) // size
    X = pd.DataFrame(rng.normal(size=(n, p))[groups] + 0.4 * rng.normal(size=(n, p))).add_prefix("g")
    Y = pd.DataFrame(rng.normal(size=(n, q))[groups] + 0.4 * rng.normal(size=(n, q))).add_prefix("d")
    tissues = pd.Series(np.array(["skin", "lung"])[groups % 2 if size < 10 else np.arange(n) % 2])
    return bf.Screen(X, Y, tissues=tissues, sample_groups=pd.DataFrame({"group": groups}))


@pytest.fixture(scope="module", params=[4, 40], ids=["patients", "batches"])
def fit(request):
    return bf.FMMR(1).sample(grouped(request.param), **QUICK)


def test_types_do_not_differ_by_what_a_group_shares(fit):
    table = fit.tissue_effects(fit.record.features[:30])
    assert np.mean(table["p_value"] < 0.05) < 0.09
    assert np.mean((table["lower"] > 0) | (table["upper"] < 0)) < 0.14


def test_gene_sets_do_not_lean_by_what_a_group_shares(fit):
    table = fit.signature({k: fit.record.features[k::40] for k in range(40)})
    assert table["z"].std() < 1.15
    assert not table["confident"].any()


def test_a_rule_counts_a_group_for_less_than_its_samples(fit):
    rules = [fit.selection_rule(drug) for drug in fit.record.drugs]
    assert sum(rule.enriches for rule in rules) <= 1


def test_a_patients_samples_give_wider_intervals_than_as_many_strangers():
    fit = bf.FMMR(1).sample(grouped(4, p=20, q=1), **QUICK)
    strangers = bf.Fit(replace(fit.record, sample_groups=None))
    wide, narrow = (each.selection_rule("d0").shares.eval("upper - lower") for each in (fit, strangers))
    assert wide["difference"] > 1.2 * narrow["difference"]


def test_copies_of_every_sample_add_no_certainty():
    rng = np.random.default_rng(0)
    X, y, types = rng.normal(size=(200, 1)), rng.normal(size=200), np.eye(2, dtype=bool)[np.arange(200) % 2]
    thrice = np.arange(600) // 3
    once = Pooled(type_slopes(X, y, types, np.ones(1)))
    copied = Pooled(type_slopes(X[thrice], y[thrice], types[thrice], np.ones(1), patients=thrice))
    np.testing.assert_allclose(copied.interval(0.9), once.interval(0.9), atol=0.01)


def test_a_unit_is_held_out_as_by_refitting():
    rng, units = np.random.default_rng(0), np.arange(12) // 3
    X, y = rng.normal(size=(12, 5)), rng.normal(size=12)
    refitted = Ridge(X, 1.0 * (units != 1)).fitted(y)
    np.testing.assert_allclose(Ridge(X, np.ones(12)).held_out(y, units)[3:6], refitted[3:6])


def test_a_compound_with_groups_borrows():
    screen = grouped(4, p=20, q=2)
    screen = replace(screen, Y=screen.Y.add(2 * screen.X["g0"], axis=0))
    fit = bf.FMMR(1).sample(screen.select(["d0"]), reference=screen.select(["d1"]), **QUICK)
    assert fit.record.borrowed.lent.all()
    assert fit.biomarkers().query("called")["feature"].tolist() == ["g0"]


def once_and_thrice(error=0.0):
    """A screen of 80 patients, and the same with every sample measured three times with this `error`."""
    rng, thrice = np.random.default_rng(0), np.arange(240) // 3
    X = pd.DataFrame(1.0 * (rng.random((80, 4)) < 0.4)).add_prefix("g")
    Y = pd.DataFrame(rng.normal(0, 0.2, (80, 3)), columns=["A", "B", "A + B"])
    Y[["A", "B"]] -= 3 * X[["g0", "g1"]].to_numpy()
    copied = bf.Screen(
        X.iloc[thrice].reset_index(drop=True),
        Y.iloc[thrice].reset_index(drop=True) + rng.normal(0, error, (240, 3)),
        sample_groups={"patient": thrice},
    )
    return bf.Screen(X, Y), copied


def test_copies_of_every_sample_do_not_make_a_set_of_lines_resistant():
    once, copied = (
        places(Scores.as_measured(measured_in(screen), screen.Y.columns), screen.X["g2"].to_numpy() == 1)
        for screen in once_and_thrice()
    )
    for column in ("p_value", "relative_p_value"):
        np.testing.assert_allclose(copied[column], once[column], atol=0.04)
    np.testing.assert_allclose(copied[["lower", "upper"]], once[["lower", "upper"]], atol=1)


def test_copies_of_every_sample_narrow_no_interval_of_a_pair():
    def widths(screen):
        fit = bf.FMMR(1).sample(screen.select(["A", "B"]), **QUICK)
        similar = bf.similar_drugs(screen.select("A"), screen.select("B"))
        tables = fit.measured_pairs(screen, 0), similar, fit.pairs(untreated=0)
        return [table.eval("upper - lower").item() for table in tables]

    once, copied = map(widths, once_and_thrice(0.1))
    np.testing.assert_allclose(copied, once, rtol=0.2)


def test_patients_are_held_out_whole_beside_a_finer_grouping():
    screen, patients = grouped(4, p=20, q=1), np.arange(240) // 4
    screen = bf.Screen(screen.X, screen.Y, sample_groups={"date": np.arange(240) % 120, "patient": patients})
    for units in (assign_folds(screen, 5, 0), bf.FMMR(1).sample(screen, **QUICK).record.units):
        assert pd.Series(units).groupby(patients).nunique().max() == 1


def test_a_grouping_that_nearly_repeats_another_leaves_the_held_out_r2_alone():
    rng = np.random.default_rng(1)
    batch = rng.integers(15, size=300)
    date = np.where(rng.random(300) < 0.1, rng.integers(12, size=300), batch % 12)
    X = pd.DataFrame(rng.normal(size=(300, 50)))
    Y = (X[0] + rng.normal(size=15)[batch] + rng.normal(size=300)).to_frame("drug")
    groups = pd.DataFrame({"batch": batch, "date": date})
    one, both = (
        bf.FMMR(1).sample(bf.Screen(X, Y, sample_groups=groups.iloc[:, :k]), **QUICK) for k in (1, 2)
    )
    assert both.performance()["r2"].item() == pytest.approx(one.performance()["r2"].item(), abs=0.01)


def test_one_response_copied_to_all_of_a_patients_samples_keeps_the_effect():
    rng, patient = np.random.default_rng(0), np.arange(240) // 3
    X = pd.DataFrame(rng.normal(size=(80, 100))[patient] + 0.3 * rng.normal(size=(240, 100))).add_prefix("g")
    X["g0"] = 1.0 * (rng.random(80) < 0.4)[patient]
    Y = (rng.normal(size=80)[patient] - 2 * X["g0"]).to_frame("drug")
    fit = bf.FMMR().sample(bf.Screen(X, Y, sample_groups=pd.DataFrame({"patient": patient})))
    (call,) = fit.biomarkers().query("called").itertuples()
    assert call.feature == "g0" and call.lower < -2 < call.upper and fit.diagnostics().ok
