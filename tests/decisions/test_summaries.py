import re

import pytest
from matplotlib.figure import Figure

import bayes_fmmr as bf
from bayes_fmmr.report.decisions import methods


def test_a_fit_that_predicts_without_markers_says_so_and_draws_no_noise(world, tmp_path):
    fit = world.sample(world.screen(["dense"], slice(300)))
    assert not fit.biomarkers()["called"].any()
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search(r'class="lead">(.{11})', page)[1] == "Held-out R²"
    assert "together they predict" in page
    assert "Forest plot" not in page
    assert fit.signature()["feature"][0] in page.partition('id="signature"')[2]
    for draw in (bf.plot.forest, bf.plot.heatmap):
        ax = draw(fit, Figure().add_subplot())
        assert not ax.has_data()
        assert "No effect stands out" in ax.texts[0].get_text()


def test_figures_show_a_marker_only_where_it_acts(fit):
    ax = bf.plot.heatmap(fit, Figure().add_subplot())
    rows = [label.get_text() for label in ax.get_yticklabels()]
    assert set(rows) == set(fit.biomarkers().query("called")["feature"])
    assert (ax.images[0].get_array()[rows.index("BRAF_mut")] != 0).tolist() == [
        False,
        True,
        False,
        False,
        False,
    ]


def test_the_methods_are_those_of_the_fit(fit):
    text = methods(fit)
    for fact in ("400 cell lines", "1,866 values", "601 features", "4 cancer types", "300 draws"):
        assert fact in text
    assert "Missing responses" in text
    assert "censored" not in text


@pytest.mark.parametrize(
    "name", ["forest", "heatmap", "tissue_effects", "correlations", "predictive", "evidence"]
)
@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_figure_is_whole_in_a_journals_column(fit, name, layout):
    ax = Figure(figsize=(85 / 25.4, 3), layout=layout).add_subplot()
    getattr(bf.plot, name)(fit, *["BRAF_mut", "marked"] * (name == "evidence"), ax)
    ax.figure.draw_without_rendering()
    assert ax.figure.bbox.padded(1).count_contains(ax.get_tightbbox().corners()) == 4
    assert ax.get_position().width > 0.3


@pytest.mark.slow
def test_an_analysis_leads_with_it_and_its_fits_make_rules(world, tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_fmmr.results.values._ALL_KEPT_CELLS", 0)
    arguments = {"chains": 2, "draws": 100, "tune": 100}
    screen = world.screen(["marked", "typed"])
    result = bf.analyze(
        screen, tmp_path, model=bf.FMMR(), method="posterior", fit_arguments=arguments, cores=1
    )
    table = result.performance()
    assert table["markers"]["marked"] > 0.8 < table["tissue"]["typed"]
    for each in (result, bf.load(tmp_path)):
        assert repr(each).splitlines()[1].startswith(f"Held-out R² is {table['r2'].max():.2f}")
        assert each.fit("marked").selection_rule("marked").weights.index[0] == "BRAF_mut"
    for page in (result.report, *tmp_path.glob("groups/*.html")):
        assert 'class="lead">Held-out R² is' in page.read_text(encoding="utf-8")
