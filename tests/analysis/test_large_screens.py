"""What lets a screen have thousands of responses gives the answers that the plain ways give."""

from dataclasses import replace

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from bayes_fmmr.analysis import calls, cancer_types, mechanisms
from bayes_fmmr.analysis.groups import name_family, nearest_groups


def test_correlations_in_blocks_are_those_of_pandas():
    rng = np.random.default_rng(0)
    Y = pd.DataFrame(rng.normal(size=(40, 300))).mask(rng.random((40, 300)) < 0.3)
    Y[0], Y[1] = 1.0, Y[1].head(4)
    measured, common = mechanisms._in_common_lines(Y.to_numpy().T[:9], Y.to_numpy().T)
    np.testing.assert_allclose(measured, Y.corr(min_periods=5).fillna(0.0)[:9], atol=1e-9)
    assert common[2, 3] == Y[[2, 3]].notna().all(axis=1).sum()
    complete = pd.DataFrame(rng.normal(size=(40, 300)))
    np.testing.assert_allclose(mechanisms._correlations(complete), complete.corr(), atol=1e-6)


def test_a_group_keeps_the_mean_likeness_of_its_hundred_nearest():
    similarity = pd.DataFrame(np.corrcoef(np.random.default_rng(0).normal(size=(240, 30))))
    members = np.random.default_rng(1).permutation(240).reshape(120, 2)
    found = nearest_groups({str(g): drugs.tolist() for g, drugs in enumerate(members)}, similarity).toarray()
    means = similarity.to_numpy()[members][:, :, members].mean(axis=(1, 3))
    np.testing.assert_allclose(found, np.where(means >= np.sort(means, axis=0)[-100], means, 0.0))


def test_a_thousand_groups_have_short_and_distinct_names():
    names = list(name_family(1, list(np.arange(1000)[:, None]), pd.RangeIndex(1000)))
    assert names[25:28] == ["1z", "1aa", "1ab"] and len(names) == 1000 and names[-1] == "1all"


def test_rank_statistics_are_standard_normal_despite_long_tails_and_types():
    rng = np.random.default_rng(0)
    types = np.arange(300) % 3
    X = 1.0 * (rng.random((300, 4000)) < np.array([0.01, 0.05, 0.3])[types, None])
    y = 5 * types + rng.standard_cauchy(300) + 4 * X[:, 0]
    z = calls._rank_statistics(X, y, np.zeros(300, int), types)
    assert z[0] > 5 > np.abs(z[1:]).max() and abs(z[1:].std() - 1) < 0.05


def test_all_types_at_once_have_the_biomarkers_of_each_alone(analysis):
    study = analysis._study
    for name, table in cancer_types.biomarkers_by_type(study).items():
        pd.testing.assert_frame_equal(table, cancer_types.biomarkers(study, study.cancer_types[name]))


def test_among_many_groups_one_without_findings_has_a_short_page(tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_fmmr.report.screen.pages._MOST_FULL_PAGES", 1)
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(120, 20))).add_prefix("g").rename_axis("patient")
    Y = pd.DataFrame({"marked": 2 * X["g0"], "idle": 0.0}) + rng.normal(size=(120, 2))
    screen = replace(bf.Screen(X, Y), nouns=("patient", "drug"))
    result = bf.analyze(screen, tmp_path, groups={"a": ["marked"], "b": ["idle"]}, cores=1)
    full, short = ((tmp_path / f"groups/{name}.html").read_text(encoding="utf-8") for name in "ab")
    assert 'id="evidence"' in full and "<svg" not in short.partition("<script")[0]
    assert "No biomarker was called" in short and "Held-out R²" in short
    assert result.tables["memberships"].empty
    assert "can pass for a marker" not in full + result.report.read_text(encoding="utf-8")
