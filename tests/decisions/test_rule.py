import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf


@pytest.mark.parametrize("drug", ["marked", "module", "dense"])
def test_stated_shares_hold_on_unseen_lines(world, fit, drug):
    rule = fit.selection_rule(drug, level=0.95)
    selected, responds = rule.select(world.unseen), world.Y[drug].iloc[600:] <= rule.responds_at
    for row, lines in (("inside", selected), ("outside", ~selected)):
        assert rule.shares["lower"][row] < responds[lines].mean() < rule.shares["upper"][row]
    assert selected.mean() == pytest.approx(0.2, abs=0.06)
    assert drug == "dense" or rule.enriches


def test_the_printed_rule_is_the_rule(world, fit):
    rule = fit.selection_rule("MODULE", 0.3, size=2, responds_at=-1)
    assert len(rule.weights) == 2
    assert rule.weights.index.isin(world.sets["M0"]).all()
    assert (rule.weights > 0).all()
    by_hand = world.X[rule.weights.index] @ rule.weights > rule.threshold
    assert by_hand.iloc[:400].sum() == 120
    pd.testing.assert_series_equal(rule.select(world.X[rule.weights.index]), by_hand, check_names=False)
    assert rule.select(world.X.to_numpy()).tolist() == by_hand.tolist()
    with pytest.raises(bf.InputError, match=f"X lacks 1 feature .*{rule.weights.index[0]}"):
        rule.select(world.X.drop(columns=rule.weights.index[0]))


def test_choosing_among_many_features_does_not_pass_for_enrichment(world):
    """On the fitted lines the same panels do far better than chance."""
    Y = pd.DataFrame({k: np.roll(world.Y["dense"], 200 * k) for k in range(1, 9)}, world.Y.index)
    fit = world.sample(screen := world.screen(Y, slice(80)))
    rules = [fit.selection_rule(drug) for drug in Y]
    assert sum(rule.enriches for rule in rules) <= 1
    assert np.mean([rule.shares["responders"]["inside"] for rule in rules]) < 0.28
    assert np.mean([(screen.Y[r.drug] <= r.responds_at)[r.select(screen)].mean() for r in rules]) > 0.35
    assert all(("does not surely" in repr(rule)) != rule.enriches for rule in rules)


def test_high_responses_can_be_the_sensitive_ones(fit):
    rule = bf.Fit(replace(fit.record, high_is_sensitive=True)).selection_rule("marked")
    assert rule.weights["BRAF_mut"] < 0 < fit.selection_rule("marked").weights["BRAF_mut"]
    assert rule.responds_at == pytest.approx(fit.record.responses["marked"].quantile(0.8))


def test_samples_that_the_rule_cannot_judge_are_refused_or_warned_of(world, fit):
    rule = fit.selection_rule("module", size=2)
    one = world.unseen[rule.weights.index][:1]
    assert rule.score(one).iloc[0] == pytest.approx(rule.weights @ one.iloc[0])
    for other in (world.X + 1, 2 ** (one + 8)):
        with pytest.raises(bf.InputError, match="harmonise"):
            rule.select(other)
    with pytest.warns(bf.InputWarning, match="lacks features with large effects"):
        samples = fit.harmonise(world.unseen[:50].drop(columns="BRAF_mut"))
    with pytest.warns(bf.InputWarning, match="BRAF_mut, which harmonise only inferred"):
        fit.selection_rule("marked").select(samples)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bar_beyond_a_limit_draws_a_warning(world, sign):
    Y = world.Y[["marked"]]
    limits = {"censored": sign * (Y > 0).to_numpy(int)[:150], "high_is_sensitive": sign < 0}
    fit = world.sample(world.screen(sign * Y.clip(upper=0), **limits))
    with pytest.warns(bf.InputWarning, match=f"limits of {(Y['marked'][:150] > 0).sum()} censored lines"):
        fit.selection_rule("marked", responds_at=sign)
    with warnings.catch_warnings(action="error"):
        fit.selection_rule("marked", responds_at=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"drug": "modul"}, "Did you mean 'module'"),
        ({"share": 20}, "share must be"),
        ({"size": 0}, "size must be"),
        ({"responds_at": -50}, "0 of 400 lines respond"),
        ({"responds_at": "low"}, "responds_at must be"),
    ],
)
def test_bad_arguments_are_refused(fit, arguments, message):
    with pytest.raises(bf.InputError, match=message):
        fit.selection_rule(**{"drug": "module"} | arguments)
