import re
from dataclasses import replace
from html import escape, unescape

import pandas as pd
import pytest

import bayes_fmmr as bf
from tests.report.test_browser import assert_readable, browser, visit  # noqa: F401
from tests.report.test_fit_report import figures


def pages(folder):
    return {file: file.read_text(encoding="utf-8") for file in folder.rglob("*.html")}


def test_every_table_and_page_is_written_and_every_link_leads_to_a_file(analysis):
    for name, table in analysis.tables.items():
        assert pd.read_csv(analysis.folder / f"{name}.csv").shape == table.shape
    found = pages(analysis.folder)
    assert len(found) == 1 + analysis.groups["group"].nunique() + len(analysis.cancer_types)
    linked = {
        (file.parent / unescape(address).partition("#")[0]).resolve()
        for file, text in found.items()
        for address in re.findall(r'<a href="([^"#][^"]*)"', text)
    }
    assert linked >= set(found) and all(file.is_file() for file in linked)
    with_pairs = [text for text in found.values() if 'id="hypotheses"' in text or 'id="pairs"' in text]
    assert with_pairs and all("hypotheses from single-drug data" in text for text in with_pairs)
    assert "Overlaps suggest" in found[analysis.report]


def test_a_groups_page_has_the_papers_figures(analysis, planted):
    group = analysis.groups.set_index("drug").at[planted.combination[0], "group"]
    drawn = figures(pages(analysis.folder)[analysis.folder / f"groups/{group}.html"])
    resisted = analysis.tables["resistance"].query("confident and direction == 'resistant'")
    kinds = {description.partition(" and ")[0].partition(",")[0] for description in drawn}
    assert kinds >= {"The group", "Bubbles of cancer types", "Box plots of the responses by cluster"}
    assert ("Box plots of percentiles" in kinds) == (group in set(resisted["group"]))
    (hypotheses,) = [text for description, text in drawn.items() if "hypotheses" in description]
    assert analysis.combinations(drug=planted.combination[0])["partner"][0] in hypotheses


def test_only_a_type_with_a_confident_drug_has_the_figure_of_alternatives(analysis):
    sure = set(analysis.tables["resistance"].query("confident")["cancer_type"])
    drawn = {file.stem for file, text in pages(analysis.folder).items() if "Box plots of percentiles" in text}
    assert sure and drawn & set(analysis.cancer_types) == sure


@pytest.mark.parametrize(("n_clusters", "method"), [(1, "posterior"), (2, "map")])
def test_names_stay_text(small, tmp_path, n_clusters, method):
    odd = ["<b>$a_{</b>", "../up", "=1+1", "薬"]
    X, Y = small.X.add_prefix("<i>$"), small.Y.set_axis(odd, axis=1)
    screen = replace(small, X=X, Y=Y, tissues=small.tissues.replace("lung", "../<u>"))
    bf.analyze(
        screen, tmp_path / "out", model=bf.FMMR(n_clusters), method=method, groups={"../<s>": odd}, cores=1
    )
    assert [file.name for file in tmp_path.iterdir()] == ["out"]
    text = "".join(page.partition("<script")[0] for page in pages(tmp_path).values())
    assert escape(odd[0]) in text and not re.search(r"<b>\$|<i>|<u>|<s>", text)
    assert "'=1+1" in (tmp_path / "out" / "groups.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize("model", [bf.FMMR(1), bf.FMMR(2, overlap=False)])
def test_one_numbered_drug_without_cancer_types_has_a_report(small, tmp_path, model):
    screen = bf.Screen(small.X, small.Y.iloc[:, :1].fillna(0.0).set_axis([681640], axis=1))
    result = bf.analyze(screen, tmp_path, model=model)
    text = result.report.read_text(encoding="utf-8")
    assert "no cancer types" in text
    assert ("with no clusters" in text) == (model.n_clusters == 1)
    assert "Combinations from overlaps" not in text and "Overlaps suggest" not in text
    assert "<dt>penalty</dt>" not in text
    page = next(tmp_path.glob("groups/*.html")).read_text(encoding="utf-8")
    assert "false sign rate was at most 5%, after allowing" in page and "2.5%" not in page
    assert result.tables["resistance"].empty and "percentile" in result.tables["resistance"]
    assert len(result.resistance(screen.Y[681640] > screen.Y[681640].median())) == 1


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 800, 400])
@pytest.mark.parametrize("address", ["index.html", "groups/1a.html", "cancer-types/lung.html"])
def test_pages_fit_the_window_and_work_offline(visit, analysis, address, width):  # noqa: F811
    page = visit(analysis.folder / address, width)
    assert page.locator("svg").count()
    assert_readable(page, width)
