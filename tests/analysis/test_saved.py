import shutil

import pandas as pd
import pytest

import bayes_fmmr as bf


@pytest.fixture
def copy(analysis, tmp_path):
    return shutil.copytree(analysis.folder, tmp_path / "moved")


def test_a_moved_folder_opens_with_the_same_answers(analysis, copy):
    opened = bf.load(copy)
    assert isinstance(opened, type(analysis))
    assert "Opened from" in repr(opened)
    assert (opened.model, opened.settings) == (analysis.model, analysis.settings)
    assert opened.account == analysis.account
    for name, table in analysis.tables.items():
        pd.testing.assert_frame_equal(opened.tables[name], table, obj=name, check_dtype=not table.empty)
    pd.testing.assert_frame_equal(opened.resistance("lung"), analysis.resistance("lung"))


def test_a_folder_without_its_screen_gives_its_tables_and_fits(analysis, planted, copy):
    (copy / "fits" / "analysis.npz").unlink()
    opened, drug = bf.load(copy), planted.screen.Y.columns[0]
    pd.testing.assert_frame_equal(opened.groups, analysis.groups, check_dtype=False)
    assert opened.cancer_types == analysis.cancer_types
    assert opened.markers()["effect"].tolist() == pytest.approx(analysis.markers()["effect"].tolist())
    assert opened.fit(drug).biomarkers().equals(analysis.fit(drug).biomarkers())
    X = planted.screen.X[:3]
    pd.testing.assert_frame_equal(opened.predict(X), analysis.predict(X), check_like=True)
    assert opened.replicate(planted.screen)["replicated"].any()
    with pytest.raises(bf.InputError, match="did not keep the screen"):
        opened.resistance("lung")


@pytest.mark.parametrize(
    ("name", "message"),
    [("fits/analysis.npz", "truncated or damaged"), ("fits.csv", "does not list the fits")],
)
def test_a_damaged_folder_is_named(copy, name, message):
    (copy / name).write_bytes((copy / name).read_bytes()[:20])
    with pytest.raises(bf.InputError, match=message):
        bf.load(copy)


def test_a_folder_of_a_fit_opens_and_an_empty_one_is_refused(analysis, tmp_path):
    with pytest.raises(bf.InputError, match="nor an analysis"):
        bf.load(tmp_path)
    analysis.fit(analysis.groups["group"][0]).save(tmp_path / "fit.nc")
    assert isinstance(bf.load(tmp_path), bf.Fit)
