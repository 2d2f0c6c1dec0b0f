"""Measured combinations, resistance among expected responders, named hypotheses, and their command."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

import bayes_fmmr as bf
from bayes_fmmr.cli import app
from bayes_fmmr.data.terms import described_lines

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
N, QUICK = 240, {"chains": 2, "draws": 150, "tune": 100, "cores": 1}


@pytest.fixture(scope="module")
def screen():
    """A + B is additive, and A + C gains from m3. Carriers of m0 fail A if they have m4, which D hits."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(1.0 * (rng.random((N, 10)) < 0.35)).add_prefix("m").rename(index="line{}".format)
    X["gene"] = rng.standard_normal(N)
    a, b, c = -3 * X["m0"] * (1 - X["m4"]), -3 * X["m1"], -2 * X["m2"]
    arms = {"A": a, "B": b, "C": c, "<b>D": -2 * X["m4"], "vehicle": 0.0, "A + B": a + b}
    Y = pd.DataFrame(arms | {"A + C": a + c - 2 * X["m3"]}).add(X["gene"] / 4, axis=0)
    return bf.Screen(X, Y + 0.5 * rng.standard_normal(Y.shape), tissues=np.resize(["lung", "skin"], N))


@pytest.fixture(scope="module")
def fit(screen):
    return bf.FMMR(1).sample(screen.select(screen.Y.columns[:5]), **QUICK)


def test_the_excess_is_students_test_of_the_measurements(screen, fit):
    table, Y = fit.measured_pairs(screen, "vehicle").set_index("combination"), screen.Y
    test = stats.ttest_1samp(Y["A"] + Y["C"] - Y["vehicle"] - Y["A + C"], 0)
    assert table.loc["A + C", ["lower", "upper"]].tolist() == pytest.approx(
        list(test.confidence_interval(0.9))
    )
    assert table["verdict"].to_dict() == {"A + C": "synergy", "A + B": ""}
    assert table.loc["A + B", "predicted"] == pytest.approx(Y["A + B"].mean(), abs=0.15)


def test_without_an_untreated_level_only_ranks_compare(screen, fit):
    table = fit.measured_pairs(screen)
    assert "excess" not in table and table["correlation"].min() > 0.6


def test_a_screen_of_the_other_direction_compares_only_by_ranks(screen, fit):
    turned = bf.Screen(screen.X, pd.DataFrame(-screen.Y.to_numpy(), *screen.Y.axes), high_is_sensitive=True)
    pd.testing.assert_frame_equal(fit.measured_pairs(turned), fit.measured_pairs(screen))
    with pytest.raises(bf.InputError, match="high_is_sensitive=True and the fit the opposite"):
        fit.measured_pairs(turned, "vehicle")


def test_combinations_that_cannot_be_judged_are_named(screen, fit):
    Y = screen.Y.assign(E=screen.Y["B"], **{"A + E": screen.Y["A + B"]})
    Y.loc[screen.tissues == "skin", "A + B"] = np.nan
    with pytest.warns(bf.InputWarning, match=r"(?s)A \+ E, as the fit lacks.*Left out A \+ B: none"):
        table = fit.measured_pairs(bf.Screen(screen.X, Y, tissues=screen.tissues), "vehicle", lines="skin")
    assert table["combination"].tolist() == ["A + C"]


def test_the_command_refuses_a_fit_of_the_other_direction(screen, fit, tmp_path):
    screen.Y.to_csv(tmp_path / "y.csv")
    screen.X.to_csv(tmp_path / "x.csv")
    bf.Fit(replace(fit.record, high_is_sensitive=True)).save(tmp_path / "fit.nc")
    y, x, saved, out = (str(tmp_path / name) for name in ("y.csv", "x.csv", "fit.nc", "out"))
    result = CliRunner().invoke(app, ["combine", y, x, "--fit", saved, "--out", out])
    assert result.exit_code == 1 and "--low-is-sensitive" in result.output


def test_only_the_marker_of_synergy_marks_the_excess(screen):
    called = bf.excess_markers(screen, "vehicle", **QUICK).query("called")
    assert called[["combination", "feature", "verdict"]].to_numpy().tolist() == [["A + C", "m3", "synergy"]]
    assert called["effect"].item() == pytest.approx(2, abs=0.4)


def test_a_capped_arm_withholds_the_excess(screen, fit):
    capped = pd.DataFrame(0, screen.Y.index, screen.Y.columns).assign(C=1 * (screen.Y["C"] > 0))
    with pytest.warns(bf.InputWarning, match=r"A \+ C has no excess"):
        table = fit.measured_pairs(bf.Screen(screen.X, screen.Y, censored=capped), "vehicle")
    assert table.set_index("combination")["excess"].isna().to_dict() == {"A + B": False, "A + C": True}


def test_failing_carriers_have_their_marker_and_their_alternative(screen):
    found = bf.resistance_among(screen, "a", "m0", **QUICK)
    assert found.markers.query("called and feature != 'gene'")[
        ["feature", "fails_if"]
    ].to_numpy().tolist() == [["m4", "present"]]
    assert np.mean(found.lines["fails"] == screen.X["m4"][found.lines.index]) > 0.9
    assert found.alternatives.query("confident")["drug"].tolist() == ["<b>D"]
    assert "Failure goes with m4 (present)" in repr(found)


def test_carriers_that_differ_by_noise_have_no_marker_of_failure(screen):
    found = bf.resistance_among(screen, "B", "m1", **QUICK)
    assert set(found.markers.query("called")["feature"]) <= {"gene"}


def test_a_named_hypothesis_is_least_squares_within_types(screen):
    table = bf.check_hypothesis(screen, "A", "m0 with m4").set_index("among")
    X, y = screen.X[screen.X["m0"] == 1], screen.Y["A"][screen.X["m0"] == 1]
    design = np.column_stack([X["m4"], pd.get_dummies(screen.tissues[X.index])]).astype(float)
    assert table.loc["m0", "effect"] == pytest.approx(np.linalg.lstsq(design, y)[0][0])
    assert table.loc["m0", "direction"] == "resistant" and table.loc["m0", "meeting"] == X["m4"].sum()
    assert table.loc["difference", "lower"] < 3 < table.loc["difference", "upper"]
    assert table.loc["the other lines", "p_value"] > 0.05


def test_false_hypotheses_pass_at_the_stated_rate(screen):
    X = pd.DataFrame(np.random.default_rng(1).standard_normal((N, 100)), screen.X.index).add_prefix("g")
    null = bf.Screen(X.assign(m0=screen.X["m0"]), screen.Y, tissues=screen.tissues)
    p_values = [bf.check_hypothesis(null, "A", f"m0 with low {gene}")["p_value"][0] for gene in X]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("words", "query"),
    [
        ("M0 and not m1", "m0 == 1 and m1 == 0"),
        ("m0 without m1", "m0 == 1 and m1 == 0"),
        ("Skin with low gene", "tissue == 'skin' and gene <= gene.median()"),
        ("gene >= -.5 with not lung", "gene >= -0.5 and tissue != 'lung'"),
    ],
)
def test_words_describe_lines(screen, words, query):
    assert (
        described_lines(screen, words).tolist() == screen.X.assign(tissue=screen.tissues).eval(query).tolist()
    )


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda s: bf.resistance_among(s, "A", "gene"), "gene is continuous"),
        (lambda s: bf.resistance_among(s, "A", "gene > 2"), "a search takes 10"),
        (lambda s: bf.resistance_among(s, "A", "gene > 9"), "No line of the screen fits"),
        (lambda s: bf.check_hypothesis(s, "A", "m0 with low gne"), "Did you mean 'gene'"),
        (lambda s: bf.check_hypothesis(s, "A", "m0 with m0"), "cannot be tested in m0"),
        (lambda s: bf.excess_markers(s, 0, combinations="A"), "A is no combination"),
        (lambda s: bf.excess_markers(s.Y, 0), "takes a Screen"),
    ],
)
def test_mistakes_are_named(screen, ask, words):
    with pytest.raises(bf.InputError, match=words):
        ask(screen)


def test_any_feature_is_plotted_among_chosen_lines(screen):
    ax = bf.plot.evidence(screen, "GENE", "A", Figure().add_subplot(), among="m0")
    drawn = np.concatenate([line.get_xdata() for line in ax.lines if line.get_marker() == "o"])
    np.testing.assert_allclose(np.sort(drawn), np.sort(screen.X.query("m0 == 1")["gene"]))


@pytest.mark.parametrize("names", [("drug_a", "drug_b"), ("Drug1", "Drug2"), ("drug_row", "drug_col")])
def test_two_columns_of_drugs_read_as_the_matrix(screen, names):
    arms = {"A": ("A", None), "B": ("DMSO", "B"), "A + B": ("B", "A"), "vehicle": ("DMSO", None)}
    parts = [
        pd.DataFrame({"line": screen.Y.index, **dict(zip(names, pair, strict=True)), "auc": screen.Y[arm]})
        for arm, pair in arms.items()
    ]
    read = bf.read_screen(pd.concat(parts, ignore_index=True), screen.X)
    expected = screen.Y[list(arms)].rename(columns={"vehicle": "untreated"})
    np.testing.assert_allclose(read.Y.loc[expected.index, expected.columns], expected)
    assert read.Y.shape[1] == 4


def test_a_matrix_of_numbered_drugs_has_no_combinations(screen):
    Y = screen.Y[["A", "B"]].set_axis(["drug_1", "drug_2"], axis=1)
    assert bf.read_screen(Y, screen.X).Y.columns.tolist() == ["drug_1", "drug_2"]


def test_each_dose_of_a_drug_is_an_arm(screen):
    doses = {"A": (1, 0), "B": (0, 2), "C": (3, 0), "A + B": (1, 2)}
    parts = [
        pd.DataFrame(
            {"line": screen.Y.index, "drug1": "X", "drug2": "Y", "conc1": a, "conc2": b, "auc": screen.Y[arm]}
        )
        for arm, (a, b) in doses.items()
    ]
    read = bf.read_screen(pd.concat(parts, ignore_index=True), screen.X)
    assert sorted(read.Y) == ["X [dose 1]", "X [dose 1] + Y", "X [dose 3]", "Y"]


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
@pytest.mark.parametrize(
    ("rows", "arms"),
    [
        (["Foo,,1.5,", "FOO,,1.50,", "Foo,,3,"], ["Foo [dose 1.5]", "Foo [dose 3]"]),
        (["Foo,Bar,1 uM,0 uM", "Foo,Bar,0.0 uM,0.5 uM", "Foo,Bar,1 uM,0.5 uM"], ["Bar", "Bar + Foo", "Foo"]),
        (["Foo,Foo,1,", "Foo,Foo,1,1"], ["Foo", "Foo + Foo"]),
        (["Foo,,1,", ",681640,,2", "Foo,681640,1,2"], ["681640", "681640 + Foo", "Foo"]),
    ],
)
def test_arms_are_told_apart_however_they_are_typed(screen, tmp_path, rows, arms):
    text = [f"{line},{row},{y}" for row in rows for line, y in screen.Y["A"].head(20).items()]
    (tmp_path / "y.csv").write_text("\n".join(["line,drug1,drug2,conc1,conc2,ln_ic50", *text]))
    assert sorted(bf.read_screen(tmp_path / "y.csv", screen.X).Y) == arms


def test_two_columns_of_ids_are_read_once_the_first_is_named(screen):
    rows = [(line, a, b, y) for a, b in ((7, 0), (0, 9), (7, 9)) for line, y in screen.Y["A"].items()]
    table = pd.DataFrame(rows, columns=["line", "drug1", "drug2", "ln_ic50"])
    assert sorted(bf.read_screen(table, screen.X, drug_column="drug1").Y) == ["7", "7 + 9", "9"]


@pytest.mark.slow
def test_the_command_answers_each_question(screen, fit, tmp_path):
    screen.Y.to_csv(tmp_path / "y.csv")
    screen.X.assign(tissue=screen.tissues).to_csv(tmp_path / "x.csv")
    fit.save(tmp_path / "fit.nc")
    files = [str(tmp_path / "y.csv"), str(tmp_path / "x.csv"), "--out", str(tmp_path / "out")]
    asked = ["--for-drug", "A", "--expected", "m0", "--hypothesis", "m0 with m4", "--hypothesis", "skin"]
    quick = ["--fit", str(tmp_path / "fit.nc"), "--chains", "2", "--draws", "100", "--cores", "1"]
    result = CliRunner().invoke(app, ["combine", *files, *asked, *quick])
    assert result.exit_code == 0, result.output
    page = (tmp_path / "out" / "combine.html").read_text(encoding="utf-8")
    assert "<b>D" not in page and "&lt;b&gt;D" in page and "Failure goes with m4" in page
    assert pd.read_csv(tmp_path / "out" / "excess_markers.csv").query("called")["feature"].tolist() == ["m3"]
    assert CliRunner().invoke(app, ["combine", *files, "--no-pairs", *asked[:2], *asked[4:6]]).exit_code == 0
    assert sorted(file.name for file in (tmp_path / "out").iterdir()) == ["combine.html", "hypotheses.csv"]
    assert "--for-drug" in CliRunner().invoke(app, ["combine", *files, "--expected", "m0"]).output
