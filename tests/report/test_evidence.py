from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import linregress

import bayes_fmmr as bf
from bayes_fmmr.report.style import RESISTANT, SENSITIVE

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")


def axes():
    return Figure().add_subplot()


def draw(lines, feature, typed=True, **fields):
    tissues = lines["tissue"] if typed else None
    screen = bf.Screen(lines[["mutation", "gene"]], lines[["y"]], tissues=tissues, **fields)
    return bf.plot.evidence(screen, feature, "y", axes())


@pytest.fixture
def lines():
    rng = np.random.default_rng(0)
    tissue = np.repeat(np.array(["skin", "$lung$", "blood", None], object), 30)
    mutation = np.concatenate([np.arange(30) < n for n in (15, 4, 0, 2)]).astype(float)
    response = rng.normal(size=120) - 3 * mutation
    response[0] = np.nan
    return pd.DataFrame({"tissue": tissue, "mutation": mutation, "gene": rng.normal(size=120), "y": response})


@pytest.mark.parametrize(("high_is_sensitive", "ink"), [(False, SENSITIVE), (True, RESISTANT)])
def test_a_mutation_has_a_row_for_each_type_with_carriers(lines, high_is_sensitive, ink):
    ax = draw(lines, "mutation", high_is_sensitive=high_is_sensitive)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["skin (14 of 29)", r"\$lung\$ (4 of 30)", "Other lines (2 of 60)"]
    carriers, others = ax.lines
    assert sorted(carriers.get_xdata()) == sorted(lines.y[lines.mutation == 1].dropna())
    assert len(others.get_xdata()) == 99
    assert carriers.get_color() == ink
    assert ax.collections[0].get_segments()[0][0, 0] == np.median(lines.y[1:15])


def test_a_continuous_feature_has_each_types_least_squares_line(lines):
    ax = draw(lines, "gene")
    slopes = [np.polyfit(*each.get_segments()[0].T, 1)[0] for each in ax.collections]
    expected = [linregress(part.gene, part.y).slope for _, part in lines.dropna().groupby("tissue")]
    assert sorted(slopes) == pytest.approx(sorted(expected))


def test_without_tissues_all_lines_stand_together_and_censored_ones_are_arrowheads(lines):
    ax = draw(lines, "mutation", typed=False, censored=1 * (lines[["y"]] > 1))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["All lines (20 of 119)"]
    assert sum(len(line.get_xdata()) for line in ax.lines if line.get_marker() == ">") == (lines.y > 1).sum()


def test_a_fit_shows_its_own_measurements_and_names_what_it_lacks(fit_of):
    fit = fit_of("map")
    data = bf.datasets.simulate_planted(150, 12, 3, 2, n_biomarkers=3, missing=0.05, seed=1)
    ax = bf.plot.evidence(fit, "gene_03", "DRUG_2", axes())
    drawn = np.concatenate([line.get_xydata() for line in ax.lines if line.get_ls() == "None"])
    expected = np.column_stack([data.X["gene_03"], data.Y["drug_2"]])[data.Y["drug_2"].notna()]
    np.testing.assert_allclose(drawn[drawn[:, 1].argsort()], expected[expected[:, 1].argsort()], rtol=1e-6)
    with pytest.raises(bf.InputError, match="Did you mean 'gene_03'"):
        bf.plot.evidence(fit, "gene3", "drug_2", axes())
    with pytest.raises(bf.InputError, match="Fit the screen again"):
        bf.plot.evidence(bf.Fit(replace(fit.record, kept=None)), "gene_03", "drug_2", axes())


def test_dose_curves_are_the_medians_of_carriers_and_of_the_rest(lines):
    doses = pd.MultiIndex.from_product([["y"], [0.1, 1.0, 10.0]], names=["drug", "dose"])
    curves = pd.DataFrame(1 / (1 + np.outer([0.1, 1, 10], np.exp(-lines.y))), doses)
    screen = bf.Screen(lines[["mutation"]], lines[["y"]], curves=curves)
    drawn = {
        each.get_label(): each for each in bf.plot.dose_curves(screen, "mutation", "y", axes()).collections
    }
    for key, value in (("With mutation (20)", 1), ("Without (99)", 0)):
        expected = np.column_stack([[-1, 0, 1], curves.loc[:, lines.mutation == value].median(axis=1)])
        np.testing.assert_allclose(drawn[key].get_segments()[0], expected)
    without = bf.Screen(lines[["mutation"]], lines[["y"]])
    assert "no dose curves" in bf.plot.dose_curves(without, "mutation", "y", axes()).texts[0].get_text()
