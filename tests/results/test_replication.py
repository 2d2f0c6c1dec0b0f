from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_fmmr as bf
from bayes_fmmr.analysis.folder import Folder, as_json
from bayes_fmmr.cli.commands import app
from bayes_fmmr.data.matching import match_labels
from bayes_fmmr.results.markers.replication import Calls, replicate


def make_screen(first, seed, n=200):
    """TP53 makes lines resist nutlin and BRAF sensitive to PLX. `marker` only goes with skin."""
    rng, lines = np.random.default_rng(seed), [f"HT-{i}" for i in range(first, first + n)]
    tissues = pd.Series(rng.choice(["skin", "lung", "blood"], n), lines, name="tissue")
    X = pd.DataFrame(1.0 * (rng.random((n, 3)) < 0.3), lines, ["TP53_mut", "BRAF_mut", "marker"])
    X["marker"] = 1.0 * (rng.random(n) < np.where(tissues == "skin", 0.9, 0.1))
    Y = pd.DataFrame(
        {"Nutlin-3a (-)": 2 * X["TP53_mut"], "PLX-4720": -2 * X["BRAF_mut"] - 3 * tissues.eq("skin")}
    )
    return bf.Screen(X, Y + rng.normal(size=(n, 2)), tissues=tissues)


@pytest.fixture(scope="module")
def fit():
    return bf.FMMR(1, adjust_tissues=False).fit_map(make_screen(0, 0), penalty_strength=0.0)


@pytest.fixture(scope="module")
def other():
    """Half of its lines are the first's. It spells everything differently, and high is sensitive."""
    screen = make_screen(100, 1)
    lines = screen.X.index.str.replace("-", "").str.lower()
    X = screen.X.set_axis(lines).rename(columns=lambda name: name.replace("_mut", ".MUT"))
    Y = (1 - screen.Y / 10).set_axis(lines).set_axis(["NUTLIN3A", "PLX4720"], axis=1)
    return bf.Screen(X, Y, high_is_sensitive=True, tissues=screen.tissues.set_axis(lines))


def test_true_calls_replicate_across_spellings_and_directions_and_a_confounded_one_does_not(fit, other):
    table = fit.replicate(other).set_index(["feature", "drug"])
    assert table.index[table["replicated"]].sort_values().tolist() == [
        ("BRAF_mut", "PLX-4720"),
        ("TP53_mut", "Nutlin-3a (-)"),
    ]
    assert table.at[("marker", "PLX-4720"), "effect"] < -1
    assert table.at[("TP53_mut", "Nutlin-3a (-)"), "other_effect"] == pytest.approx(-0.2, abs=0.04)


def test_the_slope_is_that_of_least_squares_with_tissue_indicators(fit, other):
    row = fit.replicate(other).set_index(["feature", "drug"]).loc["marker", "PLX-4720"]
    design = np.column_stack([other.X["marker"], pd.get_dummies(other.tissues, dtype=float)])
    assert row["other_effect"] == pytest.approx(np.linalg.lstsq(design, other.Y["PLX4720"].to_numpy())[0][0])


def test_a_cap_in_the_other_screen_does_not_shrink_the_effect(fit):
    screen = make_screen(1000, 3, 600)
    capped = replace(screen, Y=screen.Y.clip(upper=1), censored=1 * (screen.Y > 1))
    row = fit.replicate(capped).set_index(["feature", "drug"]).loc["TP53_mut", "Nutlin-3a (-)"]
    assert row["replicated"] and row["other_effect"] == pytest.approx(2, abs=0.3)


def test_the_calls_covariates_are_adjusted_for_or_missed_aloud(tmp_path):
    screen, rng = make_screen(0, 4), np.random.default_rng(4)
    X = screen.X.assign(Growth=2 * screen.X["BRAF_mut"] + rng.normal(size=200))
    Y = screen.Y[["Nutlin-3a (-)"]].add(X["Growth"], axis=0)
    table = pd.DataFrame({"feature": ["TP53_mut", "BRAF_mut"], "drug": Y.columns[0], "effect": 2.0})
    calls = Calls.of(table.assign(direction="resistant"), Y, None, screen.tissues, (), ["tissue", "growth"])
    (tmp_path / "fits").mkdir()
    folder = Folder(tmp_path)
    folder.calls_file.write_bytes(as_json(calls))
    calls, other = folder.calls(), bf.Screen(X, Y, tissues=screen.tissues)
    assert replicate(calls, other, error_rate=0.001)["replicated"].tolist() == [True, False]
    with pytest.warns(bf.InputWarning, match="adjusted for growth, which the other screen lacks"):
        assert replicate(calls, replace(other, X=screen.X), error_rate=0.001)["replicated"].all()
    folder.calls_file.write_bytes(as_json(replace(calls, covariates=())))  # as released versions wrote it
    assert b"covariates" not in (tmp_path / "fits" / "calls.json").read_bytes()
    assert folder.calls().covariates == ()


def test_the_error_rate_is_an_argument(fit, other):
    table = fit.replicate(other, error_rate=1e-200)
    assert not table["replicated"].any() and table.attrs["error_rate"] == 1e-200


def test_shared_lines_are_counted_and_can_be_left_out(fit, other):
    both, apart = fit.replicate(other), fit.replicate(other, shared_lines=False)
    assert set(both["lines"]) == {200} and set(apart["lines"]) == set(apart["shared_lines"]) == {100}
    assert "share 100 of the other's 200 lines" in " ".join(both.attrs["account"])
    with pytest.warns(bf.InputWarning, match="No call could be tested"):
        assert fit.replicate(make_screen(0, 0), shared_lines=False)["replicated"].isna().all()


def test_calls_that_cannot_be_tested_stay_with_the_reason(fit, other):
    lacking = bf.Screen(other.X.drop(columns="marker"), other.Y.rename(columns={"PLX4720": "Plexxikon"}))
    with pytest.warns(bf.InputWarning, match="no cancer types"):
        table = fit.replicate(
            replace(lacking, X=lacking.X.rename("x{}".format), Y=lacking.Y.rename("x{}".format))
        )
    assert table["untested"].value_counts().to_dict() == {"no such drug": 3, "": 2, "no such feature": 1}
    assert table["replicated"].isna().sum() == 4
    paired = fit.replicate(replace(lacking, high_is_sensitive=True), same_drugs={"plx4720": "plexxikon"})
    assert paired.query("feature == 'BRAF_mut' and other_drug == 'Plexxikon'")["replicated"].tolist() == [
        True
    ]


def test_a_misread_direction_is_noticed(other):
    table = pd.DataFrame(
        {"feature": ["TP53_mut", "BRAF_mut"], "drug": ["NUTLIN3A", "PLX4720"], "effect": [2, -2]}
    )
    calls = Calls.of(table.assign(direction=["resistant", "sensitive"]), other.Y, None, None)
    with pytest.warns(bf.InputWarning, match="high_is_sensitive"):
        assert not replicate(calls, replace(other, high_is_sensitive=False))["replicated"].any()


def test_about_one_false_call_in_twenty_replicates_on_real_noise(data_dir):
    screen = bf.datasets.load_gdsc([1047, 1373, 1013, 1003, 1377])
    genes = screen.X.filter(like="_mut")
    X = genes.sample(frac=1, random_state=0).set_axis(genes.index)
    pairs = pd.MultiIndex.from_product(
        [X, screen.Y, ["sensitive", "resistant"]], names=["feature", "drug", "direction"]
    )
    calls = Calls.of(pairs.to_frame(index=False).assign(effect=1.0), screen.Y, None, None)
    table = replicate(calls, replace(screen, X=X))
    assert 0.03 < table["replicated"].mean() < 0.07
    assert 0.03 < table.query("carriers >= 10")["replicated"].mean() < 0.07
    assert table.query("carriers < 10")["replicated"].mean() < 0.05  # doubt about their spread costs some


def test_spellings_that_stand_for_two_lines_match_neither():
    found = match_labels(
        pd.Index(["tt", "T-T", "ht29", "1-2", "7"]), pd.Index(["T.T", "TT", "HT-29", "12", 7])
    )
    assert found.tolist() == [-1, -1, 2, -1, 4]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit, s: fit.replicate(s.Y), "takes a Screen, not DataFrame"),
        (lambda fit, s: fit.replicate(replace(s, Y=s.Y.add_prefix("x"))), "no drug in common"),
        (lambda fit, s: fit.replicate(replace(s, X=s.X.add_prefix("x"))), "none of the called features"),
        (lambda fit, s: fit.replicate(s, same_drugs={"PLX-4720": "PLX472"}), "Did you mean"),
        (lambda fit, s: fit.report("unused.html", replication=s.Y), "the table that `replicate` returns"),
    ],
)
def test_bad_input_is_explained(fit, other, ask, message):
    with pytest.raises(bf.InputError, match=message):
        ask(fit, other)


def test_the_command_tests_a_fit_or_an_analysis_and_adds_to_its_report(fit, other, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    other.Y.rename(columns={"PLX4720": "<b>"}).to_csv("aac.csv")
    other.X.join(other.tissues).to_csv("features.csv")
    fit.save("fit/fit.nc")
    fit.report("fit/report.html", replication=fit.replicate(other))
    analysis = bf.analyze(make_screen(0, 0), "screen", model=bf.FMMR(1), cores=1)
    for folder, report in (("fit", "report.html"), ("screen", "index.html")):
        flags = ["--out", folder, "--high-is-sensitive", "--no-shared-lines", "--same-drug", "PLX-4720=<b>"]
        done = CliRunner().invoke(app, ["replicate", folder, "aac.csv", "features.csv", *flags])
        assert done.exit_code == 0 and "which were left out" in done.output
        table = pd.read_csv(tmp_path / folder / "replication.csv")
        assert {"TP53_mut", "BRAF_mut"} <= set(table.query("replicated")["feature"])
        for page in (report, "replication.html"):
            text = (tmp_path / folder / page).read_text(encoding="utf-8")
            assert text.count('<section id="replication">') == 1 and "<td>&lt;b&gt;</td>" in text
    for seed, kept in ((0, True), (2, False)):  # the section lasts as long as the calls
        bf.analyze(make_screen(0, seed), "screen", model=bf.FMMR(1), cores=1)
        assert ('id="replication"' in analysis.report.read_text(encoding="utf-8")) == kept
    with pytest.warns(bf.InputWarning, match="no longer holds this analysis"):
        assert analysis.replicate(other)["replicated"].any()
