import io
import re
import shutil
import warnings
from xml.etree import ElementTree

import pandas as pd
import pytest
from pypdf import PdfReader

import bayes_fmmr as bf
from bayes_fmmr.analysis.combine import Answers

pytestmark = pytest.mark.slow
PRINTED_WIDTH = 680  # pixels of A4 within its margins


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    found = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if found is None:
        pytest.skip("put chromium on the PATH to run the browser tests")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=found)


@pytest.fixture
def visit(browser):
    """Opens a report. Any console message, script error, dialog or request then fails the test."""
    page, faults = browser.new_page(), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on(
        "request", lambda r: re.match(r"data:|blob:|file:[^#]*\.(html|js)(#|$)", r.url) or faults.append(r)
    )

    def open_report(path, width=1280):
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert not faults


BROKEN_WORDS = """() => {
  const broken = [];
  for (const holder of document.querySelectorAll("th, td, figcaption, h2, #options b")) {
    const walker = document.createTreeWalker(holder, NodeFilter.SHOW_TEXT), range = new Range();
    while (walker.nextNode()) for (const word of walker.currentNode.data.matchAll(/[A-Za-z0-9]{2,25}/g)) {
      range.setStart(walker.currentNode, word.index);
      range.setEnd(walker.currentNode, word.index + word[0].length);
      if (new Set([...range.getClientRects()].map(box => box.top)).size > 1) broken.push(word[0]);
    }
  }
  return broken;
}"""


CUT_LABELS = """() => [...document.querySelectorAll("svg text")].filter(text => {
  const box = text.getBoundingClientRect(), frame = text.closest("svg").getBoundingClientRect();
  return box.width && Math.max(frame.left - box.left, box.right - frame.right, box.bottom - frame.bottom) > 2;
}).map(text => text.textContent)"""


def assert_readable(page, width):
    """Nothing is out of view sideways, no name breaks in the middle, and no figure cuts off a label."""
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    hidden = "boxes => boxes.filter(e => e.scrollWidth > e.clientWidth).map(e => e.parentNode.id)"
    assert page.locator(".scroll").evaluate_all(hidden) == []
    assert page.evaluate(BROKEN_WORDS) == []
    assert page.evaluate(CUT_LABELS) == []
    assert page.locator("nav a").count() == page.locator("section").count()


def column(page, heading, table="effects"):
    return page.locator(f'#{table} tbody tr:visible td[data-heading="{heading}"]').all_inner_texts()


def test_the_table_sorts_and_searches(visit, report_of, fit_of):
    page, table = visit(report_of("posterior")), fit_of("posterior").biomarkers().query("called")
    heading = page.locator("#effects").get_by_role("button", name="Effect")
    heading.click()
    assert list(map(float, column(page, "Effect"))) == pytest.approx(sorted(table["effect"]), rel=5e-3)
    heading.click()
    assert float(column(page, "Effect")[0]) == pytest.approx(table["effect"].max(), rel=5e-3)
    feature = table["feature"].iloc[0]
    n_rows = len(table.query("feature == @feature and cluster == 'overall'"))
    page.locator("#effects input").fill(f"{feature.upper()} overall")
    assert column(page, "Feature") == [feature] * n_rows
    assert page.locator("#effects output").inner_text() == f"{n_rows} of {len(table)} rows"
    for typed, finds in ((feature.replace("_", ""), True), ("ene", False), ("rug_1", False)):
        page.locator("#effects input").fill(typed)
        assert bool(column(page, "Feature")) == finds, typed


def test_a_filter_by_clusters_matches_no_other_digits(visit, report_of, fit_of):
    page, likeliest = visit(report_of("posterior")), fit_of("posterior").patterns().idxmax(axis=1)
    page.get_by_text("Look up a line").click()
    for typed, patterns in (("2", ["2", "1+2"]), ("1+2", ["1+2"])):
        page.locator("#lines input").fill(typed)
        assert column(page, "Line", "lines") == list(likeliest.index[likeliest.isin(patterns)])


def test_a_figure_and_a_table_can_be_saved(visit, report_of):
    page = visit(report_of("posterior"))
    with page.expect_download() as saving:
        page.locator("#biomarkers").get_by_role("button", name="Save as SVG").first.click()
    assert "Effect per SD" in "".join(ElementTree.parse(saving.value.path()).getroot().itertext())
    with page.expect_download() as saving:
        page.locator("#effects").get_by_role("button", name="Save as CSV").click()
    assert pd.read_csv(saving.value.path())["Feature"].tolist() == column(page, "Feature")


def test_a_printed_table_has_its_headings_on_every_page(visit, report_of):
    page = visit(report_of("posterior"))
    pdf = PdfReader(io.BytesIO(page.pdf(width="210mm", height="70mm")))
    texts = [each.extract_text() for each in pdf.pages]
    with_rows = [text for text in texts if re.search(r"gene_\d+ drug_\d (overall|\d) [sr]", text)]
    assert len(with_rows) > 1 and all("Feature Drug Cluster" in text for text in with_rows)


@pytest.mark.parametrize("width", [1280, 800, 400])
@pytest.mark.parametrize("case", ["posterior", "awkward", "twelve_drugs"])
def test_the_page_fits_the_window_and_every_figure_loads(visit, report_of, case, width):
    page = visit(report_of(case), width)
    assert_readable(page, width)
    assert page.locator("svg").count() > 5


ODD = "<u>&'$x$\""  # markup in a page, and mathtext in a figure


@pytest.fixture(scope="module")
def every_section(tmp_path_factory):
    """A gated analysis of capped responses with a replication, the other pages of its fit, and a failed one.

    Every drug and feature, and one type, has an odd name.
    """
    folder, data = tmp_path_factory.mktemp("sections"), bf.datasets.simulate_gated(300, 20)
    data.X.columns, data.Y.columns = ODD + data.X.columns, ODD + data.Y.columns
    tissues, cap = pd.Series([ODD, "skin"] * 150, data.X.index, object, "tissue"), data.Y.quantile(0.85)
    names = pd.Series([f"A-{300 + i}" for i in range(300)], data.X.index)
    capped = {"censored": 1 * data.Y.gt(cap), "tissues": tissues, "line_names": names}
    screen = bf.Screen(data.X, data.Y.clip(upper=cap, axis=1), **capped)
    options = {"groups": {"all": list(data.Y)}, "method": "posterior", "cores": 1}
    result = bf.analyze(screen, folder, model=bf.FMMR(2, gated=True), **options)
    result.replicate(screen)
    fit = result.fit("all")
    fit.report(folder / "fit.html", replication=fit.replicate(screen))
    fit.report_samples(
        data.X[:22].assign(tissue="skin").rename(index={data.X.index[0]: ODD}), folder / "samples.html"
    )
    answers = Answers(screen, None, data.Y.columns[0], {"cores": 1})
    answers.hypotheses(["skin"])
    answers.resistance("skin", "skin")
    answers.pairs(fit, None)
    answers.write(folder / "combine")
    short = {"engine": "gibbs", "chains": 2, "draws": 10, "tune": 20, "thin": 1, "rounds": 1}
    with warnings.catch_warnings(action="ignore", category=bf.FitWarning):
        bf.analyze(screen, folder / "failed", model=bf.FMMR(1), fit_arguments=short, **options)
    return folder


SECTIONS = {
    "fit.html": ["#clusters svg", "#pairs", "#replication td", "#rule", "text=beyond its limit"],
    "index.html": ["#dependencies svg", "#pairs", "#replication td", "#leading svg", "#model"],
    "groups/all.html": ["#members-of-1 td", "#effects td", "#checks svg", "#checks dd"],
    "cancer-types/skin.html": ["#pairs"],
    "samples.html": ["#sample-22 svg", "#overview td"],
    "combine/combine.html": [
        "#pair-markers td",
        "#failing-lines td",
        "#alike-pairs td",
        "#named-hypotheses b",
    ],
    "failed/index.html": ["#findings .warning"],
    "failed/groups/all.html": ["#summary .warning", "text=No biomarker is reported"],
}


@pytest.mark.parametrize("address", SECTIONS)
def test_gates_pairs_a_failed_check_limits_and_a_replication_can_be_read(visit, every_section, address):
    for width in (1280, 400):
        page = visit(every_section / address, width)
        assert_readable(page, width)
        assert [part for part in SECTIONS[address] if not page.locator(part).first.is_visible()] == []
    page.set_viewport_size({"width": PRINTED_WIDTH, "height": 900})
    page.emulate_media(media="print")
    assert_readable(page, PRINTED_WIDTH)
    assert all(page.locator(part).first.is_visible() for part in SECTIONS[address])


@pytest.mark.parametrize("address", list(SECTIONS)[:6])
def test_odd_names_stay_text_in_pages_and_figures(visit, every_section, address):
    page = visit(every_section / address)
    assert page.locator("u").count() == 0 and ODD in page.locator("main").inner_text()
    assert any(ODD in text for text in page.locator("svg").all_text_contents())


def test_every_call_is_on_its_groups_page_and_a_failed_fit_has_none(visit, every_section):
    calls = pd.read_csv(every_section / "markers.csv").query("confident")
    page = visit(every_section / "groups/all.html")
    shown = zip(
        column(page, "Feature"), column(page, "Drug"), map(float, column(page, "Effect")), strict=True
    )
    expected = calls.set_index(["feature", "drug"])["effect"].to_dict()
    assert expected and {(feature, drug): effect for feature, drug, effect in shown} == pytest.approx(
        expected, rel=5e-3
    )
    assert visit(every_section / "failed/groups/all.html").locator("#effects, #findings").count() == 0
    assert visit(every_section / "failed/index.html").locator("#marker-list").count() == 0


def test_a_dependency_leads_to_its_named_members(visit, every_section):
    page = visit(every_section / "index.html")
    page.get_by_role("link", name="The members").first.click()
    page.wait_for_url("**/all.html#members-*")
    members = bf.load(every_section).members("all", cluster := page.url[-1])
    assert column(page, "Line", f"members-of-{cluster}") == members["line"].tolist()
    assert column(page, "Name", f"members-of-{cluster}") == members["name"].tolist()
    name = members["name"][0]
    page.get_by_label("Search the screen").fill(name.replace("-", ""))
    page.keyboard.press("Enter")
    page.get_by_role("heading", name=name).wait_for()
    assert "lines are more" in page.locator("#view li").first.inner_text()
    assert column(visit(every_section / "combine/combine.html"), "Name", "failing-lines")[0].startswith("A-")


def test_a_fit_and_its_screen_tell_the_same_story_of_each_cluster(visit, every_section):
    page = visit(every_section / "fit.html")
    assert page.locator("#summary > *").nth(1).inner_text().startswith("Held-out R²")
    told = page.locator("#story li").all_inner_texts()
    assert len(told) == 2 and "of them are more sensitive to" in told[1]
    assert visit(every_section / "groups/all.html").locator("#story li").all_inner_texts() == told
    page = visit(every_section / "index.html")
    stories = page.locator("#dependencies li").all_inner_texts()
    assert {story.partition(";")[0] for story in stories} == {re.split(": |;", each)[1] for each in told}
    assert not re.search(r"\brespond\b|Slope|\b0 cases", page.locator("#overview").inner_text())
    assert "2 gated clusters in 1 group" in page.locator("#model").inner_text()


def test_a_wide_figure_can_be_enlarged_on_a_phone(visit, report_of):
    page = visit(report_of("posterior"), 400)
    image, button = page.get_by_label("Forest plot"), page.locator("#biomarkers .enlarge").first
    assert image.bounding_box()["width"] < 400
    button.click()
    assert image.bounding_box()["width"] > 500
    assert_readable(page, 400)
    assert visit(report_of("posterior")).locator(".enlarge:visible").count() == 0


def test_a_short_table_hides_no_row(visit, report_of):
    heights = (
        "boxes => boxes.map(e => [e.querySelector('tbody').rows.length, e.scrollHeight > e.clientHeight])"
    )
    boxes = visit(report_of("twelve_drugs"), 400).locator(".scroll:visible").evaluate_all(heights)
    assert any(rows == 12 for rows, _ in boxes) and all(hides == (rows > 20) for rows, hides in boxes)


def test_a_maps_page_says_that_it_has_no_uncertainty_and_shows_no_verdict(visit, report_of):
    page = visit(report_of("twelve_drugs"), 400)
    assert page.get_by_text("This is a MAP estimate, and it has no uncertainty.").is_visible()
    assert not {"Called", "lfsr"} & set(page.locator("#effects th").all_inner_texts())
