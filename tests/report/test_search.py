"""The search and the views of a screen's report, used in a browser."""

import re

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf
from tests.report.test_browser import assert_readable, browser, visit  # noqa: F401

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")]
GAIN = "gain_cnaPANCAN301_(CDK12,ERBB2,MED24)"
TARGETS = {"Dabrafenib": "BRAF", "Trametinib": "MEK1, MEK2", "Gefitinib": "EGFR", "SN-38": "TOP1"}
TARGETS |= {"Palbociclib": "CDK4, CDK6", "Crizotinib": "MET, ALK", "Temozolomide": "DNA alkylating agent"}


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    """Simulated, under names that lie within each other. TWIN1 and TWIN2 can stand in for each other."""
    rng, n = np.random.default_rng(0), 400
    tissues = pd.Series(
        np.resize(["skin", "breast", "large_intestine", "lung_NSCLC", "lung_SCLC"], n),
        name="tissue",
        dtype=object,
    )
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=["CASKIN2", "EGFR", "BRAF", "SLFN11"])
    X[["BRAF_mut", GAIN]] = 1.0 * (rng.random((n, 2)) < 0.3)
    X[["TWIN1", "TWIN2"]] = rng.normal(size=(n, 1)) + 0.2 * rng.normal(size=(n, 2))
    X["TISSUE_FACTOR=breast"] = 1.0 * (tissues == "breast")
    Y = pd.DataFrame(rng.normal(size=(n, 7)), columns=list(TARGETS))
    Y["Dabrafenib"] -= 3 * X["BRAF_mut"] + 2 * (tissues == "skin")
    Y["Gefitinib"] -= 2 * X[GAIN]
    Y["Trametinib"] -= 0.2 * (X["TWIN1"] + X["TWIN2"])
    apart = X["TWIN1"] / X["TWIN1"].std() - X["TWIN2"] / X["TWIN2"].std()
    Y["Trametinib"] -= apart * apart.cov(Y["Trametinib"]) / apart.var()  # so that chance favours neither
    Y["SN-38"] = (Y["SN-38"] - X["SLFN11"]).clip(upper=1.5)
    info = pd.DataFrame(
        {
            "id": ["1373", "1372", "1010", "1494", "1054", "37", "1375"],
            "target": TARGETS.values(),
            "pathway": "",
        },
        Y.columns,
    )
    screen = bf.Screen(X, Y, tissues=tissues, drug_info=info, censored=1 * (Y == 1.5))
    out, short = tmp_path_factory.mktemp("named"), {"chains": 2}
    return bf.analyze(screen, out, model=bf.FMMR(1), method="posterior", fit_arguments=short, cores=1)


def options(page, typed):
    page.get_by_label("Search the screen").fill(typed)
    return page.locator("#options b").all_inner_texts()


def enter(page, title):
    page.get_by_label("Search the screen").press("Enter")
    page.get_by_role("heading", name=title, exact=True).wait_for()
    assert page.title().partition(" · ")[0] == title


@pytest.fixture
def open_page(visit, named):  # noqa: F811
    return lambda address="index.html", width=1280: visit(named.folder / address, width)


def test_enter_opens_what_was_meant_and_back_returns_to_the_results(open_page):
    page = open_page()
    meant = {
        "skin": "skin",
        "breast": "breast",
        "Breast cancer": "breast",
        "large intestine": "large_intestine",
        "BRAF": "BRAF",
        "egfr": "EGFR",
        "slfn11": "SLFN11",
        "sn38": "SN-38",
        "BRAF mutation": "BRAF_mut",
        "BRAF inhibitors": "Dabrafenib",
        "MEK inhibitor": "Trametinib",
        "ERBB2 amplification": GAIN,
        "skin dabrafenib": "Dabrafenib in skin",
        "BRAF mutation in skin cancer": "BRAF_mut in skin",
        "gefitinib slfn11": "SLFN11 and Gefitinib",
        "metinib": "Trametinib",
        "melanoma": "skin",
        "colon cancer": "large_intestine",
        "HER2 amplification": GAIN,
        "BRAF V600E mutation": "BRAF_mut",
        "1373": "Dabrafenib",
        "ALK inhibitor": "Crizotinib",
        "CDK4/6 inhibitor": "Palbociclib",
        "small cell lung cancer": "lung_SCLC",
        "non-small cell lung cancer": "lung_NSCLC",
        "dabrafinib": "Dabrafenib",
        "BRAF dabrafenib": "BRAF and Dabrafenib",
    }
    for typed, title in meant.items():
        found = options(page, typed)
        assert page.locator("[aria-selected=true] b").all_inner_texts() == [title], typed
        enter(page, title)
        page.go_back()
        page.locator("#options").wait_for()
        assert page.locator("#search").input_value() == typed
        assert page.locator("#options b").all_inner_texts() == found
    assert options(page, "skin") == ["skin"] and options(page, "ALK inhibitor") == ["Crizotinib"]


def test_the_search_says_when_it_reads_the_words_otherwise(open_page):
    page = open_page()
    for typed, note in (("dabrafinib", "Did you mean"), ("SLFN11 xyz", "all the words. For “slfn11”")):
        options(page, typed)
        assert note in page.locator("#found > p").first.inner_text()
    assert options(page, "gastric") == [] and "Nothing in this screen" in page.locator("#found").inner_text()


def test_a_types_figure_counts_the_carriers(open_page, named):
    page, rows = open_page("cancer-types/skin.html"), named.biomarkers("skin").set_index(["feature", "drug"])
    cells = page.locator("#resistance svg").last.locator("text").all_text_contents()
    assert f"{rows.at[('BRAF_mut', 'Dabrafenib'), 'carriers']:.0f}" in cells
    assert "have a 0/1 feature" in page.locator("#resistance figcaption").inner_text()


def test_correlations_say_when_general_sensitivity_is_taken_out(visit, tmp_path):  # noqa: F811
    rng = np.random.default_rng(0)
    Y = pd.DataFrame(rng.normal(size=(100, 16)) + 2 * rng.normal(size=(100, 1))).add_prefix("drug_")
    Y["drug_1"] = Y["drug_0"] + rng.normal(size=100)
    screen = bf.Screen(pd.DataFrame(rng.normal(size=(100, 2))).add_prefix("gene_"), Y)
    page = visit(bf.analyze(screen, tmp_path, model=bf.FMMR(1), groups=[list(Y)], cores=1).report)
    options(page, "drug_0")
    enter(page, "drug_0")
    told = page.get_by_text("such as general sensitivity").inner_text()
    left, measured = map(float, re.search(r"drug_1 \((.+?); as measured, (.+?)\)", told).groups())
    assert left < measured == pytest.approx(Y["drug_0"].corr(Y["drug_1"]), abs=0.006)


def test_the_arrow_keys_choose(open_page):
    page = open_page()
    assert options(page, "braf") == ["BRAF", "BRAF_mut", "Dabrafenib"]
    for key in ("ArrowUp", "ArrowDown", "ArrowDown"):
        page.get_by_label("Search the screen").press(key)
    enter(page, "BRAF_mut")


def test_a_gene_opens_one_view_of_all_its_features(open_page):
    page = open_page()
    options(page, "BRAF")
    enter(page, "BRAF")
    assert page.locator("#view p:not(.aside) a").all_inner_texts() == ["BRAF", "BRAF_mut", "Dabrafenib"]
    assert page.locator("#view td").all_inner_texts()[:3] == ["BRAF_mut", "Dabrafenib", "sensitive"]
    options(page, "BRAF dabrafenib")
    enter(page, "BRAF and Dabrafenib")
    assert page.locator("#view .lead").all_inner_texts() == ["BRAF_mut marks sensitivity to Dabrafenib."]
    assert page.locator("#view svg").count() == 1


def test_a_gene_that_is_only_in_a_credible_set_has_rows(open_page, named):
    uncalled = set(named.credible_sets()["feature"]) - set(named.markers().query("confident")["feature"])
    page, gene = open_page(), min(uncalled)
    options(page, gene)
    enter(page, gene)
    whole = page.locator('#view td[data-heading="Features (probability)"] a').all_inner_texts()
    assert sorted(whole) == ["TWIN1", "TWIN2"]


def test_a_drug_in_a_type_gives_the_tables_numbers(open_page, named):
    page, row = open_page(), named.alternatives("skin").set_index("drug").loc["Dabrafenib"]
    options(page, "dabrafenib skin")
    enter(page, "Dabrafenib in skin")
    cells = page.locator("#view table").first.locator("td").all_inner_texts()
    assert cells[:3] == ["skin", "sensitive", "80"]
    assert float(cells[3].split()[0]) == pytest.approx(row["percentile"], abs=0.6)


@pytest.mark.parametrize("address", ["cancer-types/skin.html", "groups/1a.html"])
def test_other_pages_search_too(open_page, address):
    page = open_page(address)
    page.get_by_label("Search the screen").fill("gefitinib")
    enter(page, "Gefitinib")
    page.go_back()
    assert page.url.endswith(address)


def test_a_gene_screen_of_patients_is_told_in_its_own_words(visit, tmp_path):  # noqa: F811
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"KRAS_mut": 1.0 * (rng.random(200) < 0.3), "EGFR": rng.normal(size=200)})
    Y = pd.DataFrame({"KRAS": rng.normal(size=200) - 3 * X["KRAS_mut"], "MDM2": rng.normal(size=200)})
    screen = bf.Screen(X, Y, nouns=("patient", "gene"))
    result = bf.analyze(
        screen, tmp_path, model=bf.FMMR(1), method="posterior", groups={"a": list(Y)}, cores=1
    )
    page = visit(result.report)
    texts = [page.locator("#markers").inner_text() + page.locator("#findings").inner_text()]
    options(page, "kras")
    enter(page, "KRAS")
    texts.append(page.locator("#view").inner_text())
    texts.append(visit(tmp_path / "groups/a.html").locator("#summary").inner_text())
    for text in texts:
        assert "dependence on KRAS" in text and not re.search("drug|resist|cell line|sensitivity to", text)


def test_pages_of_one_cluster_do_not_explain_clusters_and_markers_are_called(open_page):
    for address in ("index.html", "groups/1a.html", "cancer-types/skin.html"):
        page = open_page(address)
        assert "Clusters" not in page.locator("h2, h3, th").all_inner_texts()
        assert "Confident" not in page.locator("#biomarkers th").all_inner_texts()
    assert "Called" in page.locator("#biomarkers th").all_inner_texts()


@pytest.mark.parametrize("width", [1280, 400])
def test_results_and_views_fit_the_window(open_page, width):
    page = open_page(width=width)
    for typed, title in (
        ("erbb2 gain", GAIN),
        ("gefitinib", "Gefitinib"),
        ("skin dabraf", "Dabrafenib in skin"),
    ):
        options(page, typed)
        assert_readable(page, width)
        enter(page, title)
        assert_readable(page, width)


def test_odd_names_stay_text_in_the_search_and_the_views(visit, tmp_path):  # noqa: F811
    odd, data = ["</script><b>a", "50% & #1+", "__proto__", "薬", "+"], bf.datasets.simulate(80, 3, 5, 1)
    screen = bf.Screen(data.X.add_prefix("<i>"), data.Y.set_axis(odd, axis=1))
    page = visit(bf.analyze(screen, tmp_path, model=bf.FMMR(1), method="map", cores=1).report)
    for name in odd:
        options(page, name)
        enter(page, name)
        assert page.locator("#view svg").count() and not page.locator("#view b, #view i").count()
    page.get_by_role("link", name="Drug groups").click()
    page.locator("#groups").wait_for()
    assert page.locator("#view").is_hidden()


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
def test_nutlins_marker_is_found_by_either_name(visit, data_dir, tmp_path):  # noqa: F811
    screen = bf.datasets.load_gdsc([1047, 1373])
    result = bf.analyze(screen, tmp_path, model=bf.FMMR(1), method="posterior", cores=1)
    page, pair = visit(result.report), ["TP53_mut", "Nutlin-3a (-)"]
    assert page.locator("#marker-list tbody tr").first.locator("a").all_inner_texts() == pair
    for typed, title in (("nutlin 3a", pair[1]), ("p53", "TP53"), ("TP53 nutlin", f"TP53 and {pair[1]}")):
        options(page, typed)
        enter(page, title)
        assert (
            page.locator("#view figcaption").first.inner_text() == "TP53_mut and resistance to Nutlin-3a (-)"
        )
