import base64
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
from bayes_fmmr.report.page import drawing, embed, new_figure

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
    page.on("request", lambda r: re.match(r"data:|file:[^#]*\.html(#|$)", r.url) or faults.append(r))

    def open_report(path, width=1280):
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert not faults


BROKEN_WORDS = """() => {
  const broken = [];
  for (const holder of document.querySelectorAll("td, figcaption, h2, #options b")) {
    const walker = document.createTreeWalker(holder, NodeFilter.SHOW_TEXT), range = new Range();
    while (walker.nextNode()) for (const word of walker.currentNode.data.matchAll(/[A-Za-z0-9]{2,25}/g)) {
      range.setStart(walker.currentNode, word.index);
      range.setEnd(walker.currentNode, word.index + word[0].length);
      if (new Set([...range.getClientRects()].map(box => box.top)).size > 1) broken.push(word[0]);
    }
  }
  return broken;
}"""


def assert_readable(page, width):
    """Nothing is out of view sideways, no name breaks in the middle, and every figure loads."""
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    hidden = "boxes => boxes.filter(e => e.scrollWidth > e.clientWidth).map(e => e.parentNode.id)"
    assert page.locator(".scroll").evaluate_all(hidden) == []
    assert page.evaluate(BROKEN_WORDS) == []
    assert page.evaluate("[...document.images].every(i => i.naturalWidth > 0)")
    assert page.locator("nav a").count() == page.locator("section").count()


def column(page, number):
    return page.locator(f"#effects tbody tr:visible td:nth-child({number})").all_inner_texts()


def test_the_table_sorts_and_searches(visit, report_of, fit_of):
    page, table = visit(report_of("posterior")), fit_of("posterior").biomarkers()
    heading = page.locator("#effects").get_by_role("button", name="Effect")
    heading.click()
    assert list(map(float, column(page, 4))) == pytest.approx(sorted(table["effect"]), rel=5e-3)
    heading.click()
    assert float(column(page, 4)[0]) == pytest.approx(table["effect"].max(), rel=5e-3)
    page.locator("#effects input").fill("GENE_03 overall")
    assert column(page, 1) == ["gene_03"] * 3
    assert sorted(column(page, 2)) == ["drug_1", "drug_2", "drug_3"]
    assert page.locator("#effects output").inner_text() == f"3 of {len(table)} rows"


def test_a_filter_matches_from_the_start_of_a_word(visit, report_of):
    page = visit(report_of("posterior"))
    for typed, finds in (("gene03", True), ("Gene 03", True), ("ene", False), ("rug_1", False)):
        page.locator("#effects input").fill(typed)
        assert bool(column(page, 1)) == finds, typed


def test_a_printed_table_has_its_headings_on_every_page(visit, report_of):
    page = visit(report_of("posterior"))
    pdf = PdfReader(io.BytesIO(page.pdf(width="210mm", height="120mm")))
    texts = [each.extract_text() for each in pdf.pages]
    with_rows = [text for text in texts if re.search(r"gene_\d+ drug_\d overall", text)]
    assert len(with_rows) > 1 and all("Feature Drug Cluster" in text for text in with_rows)


@pytest.mark.parametrize("width", [1280, 800, 400])
@pytest.mark.parametrize("case", ["posterior", "awkward", "twelve_drugs"])
def test_the_page_fits_the_window_and_every_figure_loads(visit, report_of, case, width):
    page = visit(report_of(case), width)
    assert_readable(page, width)
    assert page.evaluate("document.images.length") > 5


ODD = "<u>&'$x$\""  # markup in a page, and mathtext in a figure


@pytest.fixture(scope="module")
def every_section(tmp_path_factory):
    """A gated analysis of capped responses with a replication, and the other pages of its one fit.

    The chains are too short to pass their checks. Every drug and feature, and one type, has an odd name.
    """
    folder, data = tmp_path_factory.mktemp("sections"), bf.datasets.simulate_gated(300, 20)
    data.X.columns, data.Y.columns = ODD + data.X.columns, ODD + data.Y.columns
    tissues, cap = pd.Series([ODD, "skin"] * 150, data.X.index, object, "tissue"), data.Y.quantile(0.85)
    screen = bf.Screen(data.X, data.Y.clip(upper=cap, axis=1), tissues=tissues, censored=1 * data.Y.gt(cap))
    short = {"chains": 2, "draws": 40, "tune": 150, "thin": 1}
    options = {"groups": {"all": list(data.Y)}, "method": "posterior", "fit_arguments": short, "cores": 1}
    with warnings.catch_warnings(action="ignore", category=bf.FitWarning):
        result = bf.analyze(screen, folder, model=bf.FMMR(2, gated=True), **options)
    result.replicate(screen)
    fit = result.fit("all")
    fit.report(folder / "fit.html", replication=fit.replicate(screen))
    fit.report_samples(data.X[:2].assign(tissue="skin").set_axis([ODD, "other"]), folder / "samples.html")
    answers = Answers(screen, None, data.Y.columns[0], short | {"cores": 1})
    answers.hypotheses(["skin"])
    with warnings.catch_warnings(action="ignore", category=bf.FitWarning):
        answers.resistance("skin", "skin")
    answers.pairs(fit, None)
    answers.write(folder / "combine")
    return folder


SECTIONS = {
    "fit.html": ["#clusters img", "#pairs", "#replication td", "#summary .warning", "text=beyond its limit"],
    "index.html": [
        "#dependencies img",
        "#pairs",
        "#replication td",
        "#findings .warning",
        "text=hollow point",
    ],
    "groups/all.html": ["#dependencies td", ".warning"],
    "cancer-types/skin.html": ["#pairs"],
    "samples.html": ["#sample-1 img", "#overview td"],
    "combine/combine.html": ["#pair-markers td", "#failure-markers td", "#named-hypotheses b"],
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


@pytest.mark.parametrize("address", SECTIONS)
def test_odd_names_stay_text_in_pages_and_figures(visit, every_section, address):
    page = visit(every_section / address)
    assert page.locator("u").count() == 0 and ODD in page.locator("main").inner_text()
    sources = page.evaluate("[...document.images].map(image => image.src.split(',')[1])")
    drawn = ["".join(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for svg in sources]
    assert any(ODD in text for text in drawn) and not any("\\$" in text for text in drawn)


def test_a_fit_and_its_screen_tell_the_same_story_of_each_cluster(visit, every_section):
    page = visit(every_section / "fit.html")
    assert page.locator("#summary > *").nth(1).inner_text().startswith("Held-out R²")
    assert page.locator("nav a").all_inner_texts()[:3] == ["Summary", "Prediction", "Clusters"]
    told = [
        re.sub(r"^Cluster \d: | \(cluster \d\)", "", t) for t in page.locator("#story li").all_inner_texts()
    ]
    assert len(told) == 2 and "of them also respond to" in told[1]
    for address in ("index.html", "groups/all.html"):
        stories = visit(every_section / address).locator("#dependencies li").all_inner_texts()
        assert all(
            any(story.startswith(each.partition(". ")[0].rstrip(".")) for story in stories) for each in told
        )
    page = visit(every_section / "index.html")
    page.get_by_label("Search the screen").fill(f"{ODD}drug_1")
    page.keyboard.press("Enter")
    assert page.locator("#view .lead").inner_text().startswith("Held-out R² is")
    assert f"lines respond to {ODD}drug" in page.locator("#view li").first.inner_text()


def test_captions_explain_only_what_is_there(visit, every_section):
    page = visit(every_section / "index.html")
    assert all(page.locator("#dependency-list td:last-child").all_inner_texts())
    assert "Where no feature is named" not in page.locator("#dependencies").inner_text()
    assert "commonest" not in page.locator("#dependencies").inner_text()  # the types were dealt out in turn
    assert not re.search(r"\b0 cases|leaves the family|are named", page.locator("#overview").inner_text())
    assert "not measured" not in visit(every_section / "samples.html").locator("main").inner_text()
    page = visit(every_section / "combine/combine.html")
    is_called = page.locator("#failure-markers td[data-heading=Called]").first.inner_text() == "yes"
    assert page.locator("#resistance img").count() == is_called


def test_a_fitted_line_stays_in_its_panel(visit, every_section):
    spans = """svg => [...svg.querySelectorAll("line")].map(line => {
      const panel = svg.querySelector("rect").getBBox(), box = line.getBBox();
      return box.y >= panel.y && box.y + box.height <= panel.y + panel.height;
    })"""
    assert visit(every_section / "index.html").locator("#leading svg").first.evaluate(spans) == [True, True]


def test_a_wide_figure_can_be_enlarged_on_a_phone(visit, report_of):
    page = visit(report_of("posterior"), 400)
    image, button = page.get_by_alt_text("Forest plot"), page.locator("#biomarkers .enlarge").first
    assert image.bounding_box()["width"] < 400
    button.click()
    assert image.bounding_box()["width"] > 800
    assert_readable(page, 400)
    button.click()
    assert image.bounding_box()["width"] < 400
    assert visit(report_of("posterior")).locator(".enlarge:visible").count() == 0


def test_no_label_is_cut_off_at_the_edge_of_a_figure(visit, tmp_path):
    with drawing():
        figure = new_figure(2.0)
        figure.add_subplot().set_yticks([0], ["PD0325901 + PLX-4720 (1371) + PD0325901"])
    svg = base64.b64decode(embed(figure).source.partition(",")[2]).decode()
    (tmp_path / "figure.html").write_text(f'<link rel="icon" href="data:,">{svg[svg.index("<svg") :]}')
    page = visit(tmp_path / "figure.html")
    assert page.get_by_text("PD0325901").bounding_box()["x"] >= page.locator("svg").bounding_box()["x"]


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
