from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cbook import is_math_text
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text

import bayes_fmmr as bf
from bayes_fmmr.report.axes import draw
from bayes_fmmr.report.chart import Axis, Chart
from bayes_fmmr.report.style import INK, labels


def axes():
    return Figure().add_subplot()


def texts(labels):
    return [label.get_text() for label in labels]


def drawn_text(figure):
    """The box of each piece of text that is really drawn: ticks beyond the limits exist, but are not."""
    canvas, drawn = FigureCanvasAgg(figure), set()
    canvas.draw()
    figure.set_layout_engine("none")
    for text in figure.findobj(Text):
        text.draw = lambda renderer, text=text: drawn.add(text)
    canvas.draw()
    return {text: text.get_window_extent() for text in drawn if text.get_visible() and text.get_text()}


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("case", ["posterior", "awkward", "twelve_drugs", "chosen"])
def test_no_label_is_clipped_or_overlaps_another(fit_of, case):
    fit = fit_of(case)
    for name in bf.plot.__all__:
        pair = fit.biomarkers().loc[0, ["feature", "drug"]] if name in ("evidence", "dose_curves") else ()
        ax = getattr(bf.plot, name)(fit, *pair)
        boxes = drawn_text(ax.figure)
        pyplot.close(ax.figure)
        page = ax.figure.bbox.padded(1)
        assert boxes, name
        assert not [t for t, box in boxes.items() if page.count_contains(box.corners()) < 4], name
        upright = [(t, box.padded(-1.5)) for t, box in boxes.items() if t.get_rotation() % 90 == 0]
        assert not [(a, b) for (a, one), (b, other) in combinations(upright, 2) if one.overlaps(other)], name


def test_the_users_axes_keep_their_size_and_new_ones_come_from_pyplot(fit_of):
    ax = Figure(figsize=(3, 2)).add_subplot()
    bf.plot.forest(fit_of("map"), ax)
    assert tuple(ax.figure.get_size_inches()) == (3, 2)
    own = bf.plot.forest(fit_of("map"))
    assert own.figure is pyplot.gcf()
    pyplot.close(own.figure)


def test_forest_shows_the_tables_intervals_for_one_sd(fit_of):
    fit = fit_of("posterior")
    ax = bf.plot.forest(fit, axes())
    X = bf.datasets.simulate_planted(150, 12, 3, 2, n_biomarkers=3, missing=0.05, seed=1).X
    table = fit.biomarkers().set_index(["cluster", "feature", "drug"])
    features, drugs = texts(ax.get_yticklabels()), texts(ax.child_axes[0].get_yticklabels())
    assert set(features) == set(fit.biomarkers().query("called")["feature"])
    overall = [each for each in ax.collections if to_hex(each.get_color()[0]) == INK]
    assert len(overall) == len(features)
    for (low, y), (high, _) in (each.get_segments()[0] for each in overall):
        feature, drug = features[round(y)], drugs[round(y)]
        expected = table.loc["overall", feature, drug][["lower", "upper"]] * X[feature].std(ddof=0)
        assert [low, high] == pytest.approx(expected.tolist(), rel=1e-6)


@pytest.mark.parametrize("high_is_sensitive", [False, True])
def test_red_is_sensitive_and_a_mutation_is_shown_per_unit(high_is_sensitive):
    simulation = bf.datasets.simulate_planted(200, 3, 1, 1, n_biomarkers=1)
    X = (simulation.X > 1).astype(float)
    Y = 0.1 * simulation.Y.sample(frac=1, random_state=0).set_axis(X.index).sub(30 * X["gene_2"], axis=0)
    fit = bf.FMMR(1).fit_map(bf.read_screen(Y, X, high_is_sensitive=high_is_sensitive))
    ax = bf.plot.heatmap(fit, axes())
    effect = ax.images[0].get_array()[0, 0]
    red, _, blue, _ = ax.images[0].to_rgba(effect)
    assert texts(ax.get_yticklabels())[0] == "gene_2"
    assert effect == pytest.approx(-3, abs=0.15)
    assert (red > blue) != high_is_sensitive
    assert bf.plot.forest(fit, axes()).get_xlabel().startswith("← sensitive") != high_is_sensitive


def test_the_map_by_type_has_one_scale_and_a_colour_bar(fit_of):
    ax = bf.plot.tissue_effects(fit_of("by_type"), axes())
    image = ax.images[0]
    assert image.colorbar is not None
    for text in ax.texts:
        column, row = map(int, text.get_position())
        written = float(text.get_text().split()[0].replace("−", "-"))
        assert image.get_array()[row, column] in (0, pytest.approx(written, rel=0.06))


def test_upset_bars_are_the_lines_in_each_pattern(fit_of):
    fit = fit_of("posterior")
    heights = [bar.vertices[:, 1].max() for bar in bf.plot.upset(fit, axes()).collections[0].get_paths()]
    assert heights == pytest.approx(sorted(fit.patterns().sum(), reverse=True))


def test_tissue_rows_are_mean_memberships(fit_of):
    fit = fit_of("posterior")
    ax = bf.plot.tissues(fit, axes())
    rows = dict(zip(texts(ax.get_yticklabels()), ax.images[0].get_array().data, strict=True))
    assert rows["skin (38)"] == pytest.approx(fit.memberships().iloc[1::4].mean().to_numpy())
    assert rows["Other or unknown (37)"] == pytest.approx(fit.memberships().iloc[3::4].mean().to_numpy())


def test_correlations_have_responses_below_and_noise_above(fit_of):
    fit = fit_of("posterior")
    values, S = bf.plot.correlations(fit, axes()).images[0].get_array(), fit.noise_covariance().to_numpy()
    assert values[2, 0] == pytest.approx(fit.idata["observed_data"]["Y"].to_pandas().corr().iloc[2, 0])
    assert values[0, 2] == pytest.approx(S[0, 2] / np.sqrt(S[0, 0] * S[2, 2]))


def test_trace_draws_each_chain(fit_of):
    fit = fit_of("posterior")
    ax = bf.plot.trace(fit, axes(), quantity="the log-likelihood")
    expected = fit.idata["log_likelihood"]["Y"].sum("line").to_numpy()
    np.testing.assert_allclose([each.get_segments()[0][:, 1] for each in ax.collections], expected)


def test_a_wrong_name_gets_a_suggestion(fit_of):
    with pytest.raises(bf.InputError, match="Did you mean 'the log-likelihood'"):
        bf.plot.rank(fit_of("posterior"), axes(), quantity="log-likelihood")
    with pytest.raises(bf.InputError, match="drug_1"):
        bf.plot.predictive(fit_of("posterior"), axes(), drug="drug1x")


@settings(max_examples=25, deadline=None)
@given(st.lists(st.text("$\\_x{ \n", min_size=1, max_size=60), max_size=4, unique=True), st.integers(1, 2))
def test_labels_are_never_mathtext_and_stay_distinct(names, lines):
    shown = texts(
        draw(Chart.of_rows(100, 20, labels([*names, "a"], 12, lines), Axis()), axes()).get_yticklabels()
    )[:-1]
    assert len(set(shown)) == len(names)
    assert not any(is_math_text(row) for text in shown for row in text.split("\n"))


def test_rows_do_not_overlap_on_short_axes():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"gene": rng.normal(size=250)})
    Y = (2 * X["gene"] + rng.normal(size=250)).to_frame("drug")
    screen = bf.Screen(X, Y, tissues=[f"type {i % 25}" for i in range(250)])
    figure = Figure((8, 3), layout="constrained")
    ax = bf.plot.tissue_effects(bf.FMMR(1).sample(screen, cores=1), figure.add_subplot())
    figure.draw_without_rendering()
    boxes = [name.get_window_extent() for name in ax.get_yticklabels()]
    assert len(boxes) == 25 and not any(one.overlaps(other) for one, other in combinations(boxes, 2))
