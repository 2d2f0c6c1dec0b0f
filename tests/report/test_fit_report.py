import html
import re
import warnings
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf
from bayes_fmmr.report.dependencies import marked_by, story
from bayes_fmmr.report.findings import findings, headline
from bayes_fmmr.report.samples import within_types
from bayes_fmmr.results.clusters.gates import Dependency
from bayes_fmmr.results.pairs.measured import measured_in
from tests.report.conftest import planted, with_tissues


def figures(page):
    """The text in each figure, by its description. Each must be well-formed SVG."""
    texts = {}
    for svg in map(ElementTree.fromstring, re.findall(r"<svg xmlns.*?</svg>", page, re.S)):
        texts[svg.get("aria-label")] = texts.get(svg.get("aria-label"), "") + " ".join(svg.itertext())
    return texts


def words(page):
    main = page.partition("<body>")[2].partition("<script>")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", "", main)).split())


def test_every_kind_of_fit_has_a_self_contained_report(fit_of, report_of, case):
    page = report_of(case).read_text()
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert headline(fit_of(case)) in words(page)
    assert all(message in words(page) for message in fit_of(case).diagnostics().messages)
    assert ("The fit passed its checks" in page) == fit_of(case).diagnostics().ok
    assert figures(page)


def test_a_posterior_and_a_map_show_their_own_checks(report_of):
    posterior, point = (report_of(case).read_text() for case in ("posterior", "map"))
    assert {alt.split()[0] for alt in figures(posterior)} >= {"Forest", "Heat", "UpSet", "Trace,", "Observed"}
    assert "90% interval" in posterior and "no uncertainty" not in posterior
    assert "no uncertainty" in point and "90% interval" not in point
    assert "Held-out score" in figures(point)["The objective by iteration, and the tuning of the penalty"]


def test_the_choice_of_k_is_explained(fit_of, report_of):
    assert "cross-validated deviance" in words(page := report_of("chosen").read_text())
    assert "Held-out deviance" in figures(page)["The criterion for each number of clusters"]
    assert "The fit has 2 clusters. That was given" in words(report_of("map").read_text())
    assert (
        "no clusters" in report_of("by_type").read_text() and "K = 1" not in report_of("by_type").read_text()
    )


def test_no_call_is_said_plainly(report_of):
    assert "No biomarker was called among 12 features." in report_of("nothing_called").read_text()
    assert "Every effect is zero" in report_of("all_zero").read_text()


def test_findings_name_the_planted_cluster_and_direction(fit_of):
    truth = bf.datasets.simulate_planted(150, 12, 3, 2, n_biomarkers=3, missing=0.05, seed=1)
    fit = fit_of("posterior")
    assert len(findings(fit)) == 6
    for finding in findings(fit):
        drug, cluster = re.match(r"to (\w+) in cluster (\d)", finding.detail).groups()
        k = (fit.memberships()[cluster].to_numpy() @ truth.memberships).argmax()
        effect = truth.coefficients[
            k, truth.X.columns.get_loc(finding.feature), truth.Y.columns.get_loc(drug)
        ]
        assert effect < 0 if finding.direction == "sensitive" else effect > 0


def test_the_report_says_where_a_marker_holds_and_where_it_does_not(fit_of, report_of):
    page = report_of("by_type").read_text()
    told = {finding.feature: finding.detail for finding in findings(fit_of("by_type"))}
    assert set(told) == {"mutation", "gene_0", "gene_1"} and told["mutation"] in words(page)
    assert re.search(r"stronger in skin .* weaker in lung .* may be absent there", told["mutation"])
    assert "type" not in told["gene_0"] and "may only tell the types apart" in told["gene_1"]
    assert "<b>" not in page and "mutation on drug is stronger in skin" in repr(fit_of("by_type"))
    drawn = figures(page)
    assert "weaker in lung" in drawn["Forest plot of the strongest effects"]
    assert {f"Responses against {name}" for name in told} < set(drawn)
    assert drawn["The leading markers' effects in each cancer type"].count("▲") == 1
    assert "No cancer type surely differs" in report_of("posterior").read_text()


def test_a_map_leads_with_the_few_features_that_stand_out():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 400))).add_prefix("gene_")
    y = X.to_numpy() @ rng.normal(0, 0.05, 400) + X["gene_7"] + rng.normal(size=300)
    fit = bf.FMMR(1, adaptive=False).fit_map(X, y.rename("drug"))
    assert fit.biomarkers().query("called")["feature"].nunique() > 20
    assert [finding.feature for finding in findings(fit)] == ["gene_7"]
    assert headline(fit).startswith("1 of 400 features stands out.") and "biomarker" not in headline(fit)
    assert "standing out: gene_7" in repr(fit) and fit._repr_html_().count("<td>gene_") <= 2


def test_a_credible_set_without_a_call_is_a_finding(fit_of, report_of):
    fit, page = fit_of("sets"), report_of("sets").read_text()
    assert not fit.biomarkers()["called"].any()
    assert headline(fit).endswith("but 1 credible set of correlated features holds a marker.")
    (finding,) = findings(fit)
    assert finding.feature.startswith("One of ") and finding.direction == "sensitive"
    assert str(finding) in words(page) and "No effect stands out" not in page and "<i>" not in page
    assert "One of" in figures(page)["Forest plot of the strongest effects"]
    assert 'id="sets"' in page and "1 credible set" in repr(fit)


def test_censoring_and_the_end_of_sampling_are_told(fit_of, report_of):
    record, text = fit_of("sets").record, words(report_of("sets").read_text())
    assert f"censored: {(record.responses == 1).sum().sum()} above their limit and 0 below" in text
    assert record.run["ended"] in text
    assert "censored" not in words(report_of("posterior").read_text())


def test_the_report_names_the_types_that_go_together(report_of):
    text = words(report_of("groups").read_text())
    assert re.search(r"In cluster \d: bone and skin\.", text)
    assert re.search(r"In cluster \d: blood, colon and lung\.", text)
    assert "depend on the features in the same way" in text


def test_clusters_of_levels_are_not_given_biomarkers_of_their_own(report_of):
    text = words(report_of("levels").read_text())
    assert "differ only in level" in text and "gene_0 marks resistance to drug on average" in text
    assert "in the same way" not in text and "in cluster" not in text


def test_a_fit_without_its_features_values_says_what_it_cannot_show(fit_of, tmp_path):
    earlier = bf.Fit(replace(fit_of("by_type").record, kept=None))
    assert "Fit the screen again" in words(earlier.report(tmp_path / "report.html").read_text())


def test_identical_features_make_one_finding():
    simulation = bf.datasets.simulate_planted(100, 2, 1, 1, n_biomarkers=1)
    gene = simulation.X.columns[simulation.coefficients.any(axis=(0, 2))][0]
    fit = bf.FMMR(1).fit_map(simulation.X.assign(copy=simulation.X[gene]), simulation.Y)
    (told,) = [str(finding) for finding in findings(fit) if gene in str(finding)]
    assert "copy" in told and "cannot tell it from" in told


def test_a_fit_that_fails_its_checks_shows_no_call_as_a_finding(fit_of, report_of):
    fit, page = fit_of("one_of_each"), report_of("one_of_each").read_text()
    assert not fit.diagnostics().ok and findings(fit) == []
    assert "No biomarker is reported" in page and 'id="effects"' not in page and "Forest" not in page


def test_copies_of_one_column_are_one_row_after_the_calls(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 3)), columns=["marker", "copied", "idle"])
    X = X.join(pd.DataFrame({f"copy_{i}": X["copied"] for i in range(40)}))
    y = 2 * X["marker"] + X["copied"] + rng.normal(size=200)
    page = bf.FMMR(1).sample(X, y.rename("drug"), cores=1).report(tmp_path / "report.html").read_text()
    rows = re.findall(r"<tr><td>(\w+)</td>", page.partition('id="effects"')[2].partition("</table>")[0])
    assert len(rows) == 2 and rows[0] == "marker"
    assert "<summary>and 37 more</summary>" in page


def test_a_missed_tail_reaches_the_summary_and_normal_noise_raises_no_alarm(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(600, 3))).add_prefix("gene_")
    noise = {"skewed": rng.exponential(size=600), "normal": rng.normal(size=600)}
    fit = bf.FMMR(1).sample(X, pd.DataFrame(noise).add(X["gene_0"] / 4, axis=0), cores=1)
    summary = words(fit.report(tmp_path / "report.html").read_text().partition('id="biomarkers"')[0])
    assert "It misses skewed (" in summary and "normal (" not in summary.partition("It misses")[2]


def test_the_engine_and_what_it_approximates_are_told(fit_of, tmp_path):
    record = fit_of("sets").record
    run = record.run | {"engine": "ep", "approximation": "The memberships are approximate."}
    text = words(bf.Fit(replace(record, run=run)).report(tmp_path / "report.html").read_text())
    assert "It was made by expectation propagation." in text
    assert "approximatesThe memberships are approximate." in text
    assert "The traces should overlap" not in text


def test_a_story_says_where_a_gates_feature_does_not_mark_a_drug(fit_of):
    drugs = [(drug, "sensitive") for drug in "ABC"]
    calls = pd.DataFrame({"feature": "ERBB2", "drug": ["A", "B"], "direction": ["sensitive", "resistant"]})
    dependency = Dependency(0, 50.0, drugs, [("ERBB2", False, True)])
    told = story(dependency, np.full(200, 0.25), [], calls, fit_of("sets").record)
    assert "not called for C." in told and "acts on B directly, and in sum marks resistance" in told
    assert "on A" not in told


def test_a_gate_that_is_lacking_is_told_last():
    assert (
        marked_by([("TP53_mut", True, False), ("MDM2", False, True)])
        == "high MDM2 and the lack of TP53_mut mark them"
    )


def test_markers_that_do_all_the_predicting_are_not_padded_with_a_signature(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 120))).add_prefix("gene_")
    fit = bf.FMMR(1).sample(X, (3 * X["gene_0"] + rng.normal(size=200)).rename("drug"), cores=1)
    page = fit.report(tmp_path / "report.html").read_text()
    assert 'id="performance"' in page and 'id="signature"' not in page
    assert repr(fit.selection_rule("drug")) in html.unescape(page)


def test_the_page_of_samples_leads_with_the_performance(fit_of, tmp_path):
    page = fit_of("posterior").report_samples(planted().X[:1], tmp_path / "samples.html").read_text()
    assert re.search(r'class="lead">(.{11})', page)[1] == "Held-out R²"


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sample_is_also_ranked_within_its_own_type(tmp_path, sign):
    """All skin lines are sensitive to `typical`. This sample is an ordinary one, but for its gene."""
    rng, tissues = np.random.default_rng(0), np.resize(["skin", "lung", "blood", "bone", "colon"], 250)
    X = pd.DataFrame(rng.normal(size=(250, 2))).add_prefix("gene_")
    Y = pd.DataFrame({"typical": -5.0 * (tissues == "skin"), "own": X["gene_0"]}) + rng.normal(
        0, 0.3, (250, 2)
    )
    fit = bf.FMMR(1).sample(bf.Screen(X, sign * Y, high_is_sensitive=sign < 0, tissues=tissues), cores=1)
    new = pd.DataFrame({"gene_0": -0.8, "gene_1": 0.0, "tissue": "skin"}, ["new"])
    assert fit.rank_drugs(new)["drug"].tolist() == ["typical", "own"]
    page = fit.report_samples(new, tmp_path / "samples.html").read_text()
    assert "Within skin, it stands lowest for own, typical." in words(page)
    assert "Percentile within skin" in figures(page)["The leading drugs, with intervals"]


def test_a_sample_that_ties_with_its_type_at_a_cap_is_in_the_middle_of_it():
    """Its mean percentile lies in the gap between the few lines that respond and the many at the cap."""
    responses = pd.DataFrame({"drug": np.minimum(np.arange(100.0), 20)})
    screen = bf.Screen(
        responses.index.to_frame(name="gene"), responses, tissues=np.resize(["skin", "lung"], 100)
    )
    at_cap = 100 * 60.5 / 101
    ranks = pd.DataFrame({"line": ["new"], "drug": "drug", "percentile": 50.0, "percentile_lower": 10.0})
    ranks["percentile_upper"] = at_cap - 1e-9
    row = within_types(ranks, pd.Series({"new": "skin"}), measured_in(screen)).iloc[0]
    assert row["type_percentile"] == pytest.approx(50, abs=1)
    assert row["type_percentile_upper"] == pytest.approx(60)


def test_names_stay_text(report_of, awkward_names):
    page = report_of("awkward").read_text()
    assert page.count("<script>") == 1
    assert all(name in words(page) for name in awkward_names)
    forest = figures(page)["Forest plot of the strongest effects"]
    assert all(name in forest for name in awkward_names if len(name) < 30)


@pytest.mark.parametrize("case", ["posterior", "chosen"])
def test_the_code_in_the_report_repeats_the_fit(fit_of, report_of, case):
    code = re.search(r'<pre id="code">(.*?)</pre>', report_of(case).read_text(), re.S)[1]
    namespace = {"bf": bf, "screen": with_tissues(planted())}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.FitWarning)
        exec(html.unescape(code), namespace)
    pd.testing.assert_frame_equal(namespace["fit"].biomarkers(), fit_of(case).biomarkers())


def test_a_saved_fit_gives_the_same_page_whatever_the_users_style(fit_of, report_of, tmp_path):
    fit_of("chosen").save(tmp_path / "fit.nc")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        again = bf.load(tmp_path / "fit.nc").report(tmp_path / "again.html")
        assert matplotlib.rcParams["font.size"] == 30
    assert again.read_text() == report_of("chosen").read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
def test_a_genome_wide_report_stays_small(tmp_path):
    simulation = bf.datasets.simulate_planted()
    fit = bf.FMMR(3).sample(simulation.X, simulation.Y, draws=20, tune=10, chains=2)
    assert simulation.X.shape[1] == 13_831
    assert fit.report(tmp_path / "report.html").stat().st_size < 5e6
