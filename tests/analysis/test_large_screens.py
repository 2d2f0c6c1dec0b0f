"""What lets a screen have thousands of responses gives the answers that the plain ways give."""

from dataclasses import replace

import numpy as np
import pandas as pd

import bayes_fmmr as bf
from bayes_fmmr.analysis import cancer_types, mechanisms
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


def test_a_marker_has_longer_odds_than_the_draws_and_far_responders_lend_none():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(1.0 * (rng.random((300, 200)) < 0.2)).add_prefix("g")
    X["rare"] = 1.0 * (X.index < 3)
    Y = pd.DataFrame({"drug": 2 * X["g0"] + 9 * (X.index < 2) + rng.standard_t(4, 300)})
    record = bf.FMMR(1).sample(X, Y).record
    log_odds = pd.Series(record.log_odds, record.scaling.features)
    assert log_odds["g0"] > np.log(1000) > log_odds.drop("g0").max()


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
    assert "can pass for a marker" not in full + result.report.read_text(encoding="utf-8")
