import shutil

import pytest

pytestmark = pytest.mark.slow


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

    def open_report(path, width=1280):
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda fault: faults.append(fault))
        page.on("request", lambda r: r.url == path.as_uri() or r.url.startswith("data:") or faults.append(r))
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert not faults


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


@pytest.mark.parametrize("width", [1280, 800])
@pytest.mark.parametrize("case", ["posterior", "awkward", "twelve_drugs"])
def test_the_page_fits_the_window_and_every_figure_loads(visit, report_of, case, width):
    page = visit(report_of(case), width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(
        "[...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)"
    )
    assert page.evaluate("document.images.length > 5 && [...document.images].every(i => i.naturalWidth > 0)")
    assert page.locator("nav a").count() == page.locator("section").count()
