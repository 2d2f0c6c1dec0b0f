from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_fmmr as bf
from bayes_fmmr.results.storage.compact import Rounded, Sketch

FIXTURES = Path(__file__).parent / "fixtures"
TABLES = [
    "biomarkers",
    "memberships",
    "patterns",
    "differences",
    "intercepts",
    "shared_coefficients",
    "co_membership",
]


def test_a_saved_fit_loads_whole(fitted, tmp_path):
    fit, X, Y = fitted
    fit.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    for table in TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)(), check_exact=True)
    pd.testing.assert_frame_equal(
        loaded.predict_interval(X[:9], Y[:9]), fit.predict_interval(X[:9], Y[:9]), check_exact=True
    )
    xr.testing.assert_identical(loaded.idata, fit.idata)
    assert loaded.specification.settings() == fit.specification.settings()
    assert repr(loaded) == repr(fit)


@pytest.mark.parametrize("labels", [[101, 7, 3], ["a/b", "=SUM(A1)", "é <i>"], [5, "5x", 2.5]])
@pytest.mark.filterwarnings("ignore:.*have the name or the values of a drug")
def test_labels_keep_their_type(data, labels, tmp_path):
    X, Y = data.X.iloc[:, :3].set_axis(labels, axis=1), data.Y.set_axis(labels, axis=1)
    fit = bf.FMMR(1).fit_map(X.reset_index(drop=True), Y.reset_index(drop=True))
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bf.load(tmp_path / "fit.nc").biomarkers(), fit.biomarkers())


@pytest.mark.parametrize("method", ["map", "posterior"])
def test_version_1_files_open(method, tmp_path):
    """The fixtures were written on Python 3.12, with the tables that they gave then. Never remake them."""
    fit = bf.load(FIXTURES / f"version-1-{method}.nc")
    expected = pd.read_csv(FIXTURES / f"version-1-{method}.csv", index_col=0)
    X, Y = expected.filter(regex="^(gene|tissue)"), expected.filter(regex="^drug")
    np.testing.assert_allclose(fit.predict(X), expected.filter(like="predicted"), rtol=1e-9)
    np.testing.assert_allclose(fit.log_density(X, Y), expected["log_density"], rtol=1e-9)
    np.testing.assert_allclose(fit.memberships(), expected.filter(like="cluster"), rtol=1e-9)
    assert fit.method == method
    assert fit.biomarkers()["called"].any()
    assert "<html" in fit.report(tmp_path / "report.html").read_text()


def test_bad_files_get_a_clear_error(fits, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(bf.InputError, match="no file"):
        bf.load(path)
    fits[0]["map"].save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(bf.InputError, match=r"newer.*Upgrade"):
        bf.load(path)
    for damaged in (whole[: len(whole) // 2], whole[:-10], b"", b"line,drug\n"):
        path.write_bytes(damaged)
        with pytest.raises(bf.InputError, match="truncated"):
            bf.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(bf.InputError, match="not a saved fit"):
        bf.load(path)


def test_a_compact_file_is_small_and_keeps_the_calls_and_predictions(tmp_path):
    data = bf.datasets.simulate_planted(150, 2000, 2, 1)
    fit = bf.FMMR(1).sample(data.X, data.Y)
    fit.save(whole := tmp_path / "whole.nc")
    fit.save(small := tmp_path / "small.nc", compact=True)
    loaded = bf.load(small)
    assert small.stat().st_size < whole.stat().st_size / 4
    for table in (
        lambda each: each.biomarkers().query("called and cluster == 'overall'"),
        bf.Fit.credible_sets,
    ):
        assert len(table(fit)) == 10
        pd.testing.assert_frame_equal(table(loaded), table(fit), atol=1e-5)
    np.testing.assert_allclose(loaded.predict(data.X), fit.predict(data.X), atol=1e-3)
    assert loaded.criteria()["waic"] == pytest.approx(fit.criteria()["waic"], abs=0.05)


@pytest.mark.parametrize("steps", [30, 254, 65534])
def test_rounded_draws_keep_their_signs_and_are_within_half_a_step(steps):
    values = np.random.default_rng(0).standard_t(2, size=(2, 200, 4)) * [1.0, 1e-6, 0.0, 0.01] + [
        0,
        0,
        3,
        -50,
    ]
    found = Rounded.of(values, steps).values()
    assert (np.sign(found) == np.sign(values)).all()
    assert (np.abs(found - values) <= 0.5001 * np.ptp(values, axis=(0, 1)) / steps).all()


def test_a_sketch_keeps_the_draws_in_which_a_feature_is_a_marker_and_the_spread_of_the_rest():
    rng = np.random.default_rng(0)
    values = rng.normal(0.0, 0.01, size=(2, 160, 500, 2))
    samples = np.arange(0, 320, 10)
    values.reshape(320, 500, 2)[samples, 7] = rng.normal(1.0, 0.1, size=(32, 2))
    sketch = Sketch.of(values, np.array([samples, np.full(32, 7)]), 16)
    found = replace(sketch, whole=values[:, :, :0]).draws()
    np.testing.assert_allclose(found[:, ::10, 7], values[:, ::10, 7], rtol=1e-6)
    np.testing.assert_allclose(found.mean(axis=(0, 1)), values.mean(axis=(0, 1)), atol=1e-3)
    assert found[:, :, 8:].std() == pytest.approx(0.01, rel=0.03)
    assert np.abs(found[:, 1::10, 7]).max() < 0.05


@pytest.mark.parametrize("kind", ["whole", "compact"])
def test_version_2_files_open(kind):
    """Of markers, clusters of tissues and censored responses. Never remake the fixtures."""
    fit, expected = (
        bf.load(FIXTURES / f"version-2-{kind}.nc"),
        pd.read_csv(FIXTURES / "version-2.csv", index_col=0),
    )
    features = fit.coefficients()["feature"].values
    X = pd.DataFrame(np.sin(np.outer(np.arange(40), np.arange(len(features)))), expected.index, features)
    np.testing.assert_allclose(fit.predict(X)["drug_1"], expected[kind], atol=1e-5)
    np.testing.assert_allclose(fit.memberships()["1"], expected["cluster_1"], rtol=1e-9)
    assert fit.credible_sets()["feature"].tolist() == expected["in_a_set"].dropna().tolist()
    assert np.count_nonzero(fit.record.censored) == 4


def test_a_version_3_file_opens():
    """Of markers by drug, cancer types that were no features, and a covariate. Never remake the fixture."""
    fit, expected = bf.load(FIXTURES / "version-3.nc"), pd.read_csv(FIXTURES / "version-3.csv", index_col=0)
    X = pd.DataFrame(
        np.sin(np.outer(np.arange(4), np.arange(1, 6))), expected.index, [*expected.index, "growth"]
    )
    found = [fit.predict(X.assign(tissue=["lung", "skin", "blood", "skin"])), fit.marker_probabilities()]
    np.testing.assert_allclose(np.hstack(found), expected, atol=1e-5)
    assert fit.tissue_levels()["tissue"].iloc[0] == "skin"


def test_a_version_4_file_opens():
    """Of a gated cluster, with cancer types in its gate. Never remake the fixture."""
    fit, expected = bf.load(FIXTURES / "version-4.nc"), pd.read_csv(FIXTURES / "version-4.csv", index_col=0)
    X = pd.DataFrame(np.sin(np.outer(np.arange(4), np.arange(1, 5))), expected.index, expected.index)
    X = X.assign(tissue=["lung", "skin", "blood", "skin"])
    found = [
        fit.predict(X),
        fit.predict_memberships(X),
        fit.gates().set_index("feature").loc[X.index, ["effect"]],
    ]
    np.testing.assert_allclose(np.hstack(found), expected, atol=1e-5)
    assert len(fit.pairs()) and fit.performance().notna().any(axis=None)


def test_a_version_5_file_opens():
    """Compact and wide, of a gated cluster by the quick engine. Never remake the fixture."""
    fit = bf.load(FIXTURES / "version-5-compact.nc")
    expected = pd.read_csv(FIXTURES / "version-5.csv", index_col=0)
    X = pd.DataFrame(np.sin(np.outer(np.arange(1, 5), np.arange(1, 402)))).add_prefix("gene_")
    np.testing.assert_allclose(np.hstack([fit.predict(X), fit.predict_memberships(X)]), expected, atol=1e-5)
    assert fit.gates().query("called")["feature"].tolist() == ["gene_0"]


def test_an_earlier_fit_does_not_claim_to_adjust_for_tissues():
    fit = bf.load(FIXTURES / "version-2-whole.nc")
    assert fit.specification.adjust_tissues is False and "does not adjust" in fit.diagnostics().notes[-1]


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("version-*.nc")), ids=lambda path: path.stem)
def test_an_earlier_file_can_be_saved_again(path, tmp_path):
    fit = bf.load(path)
    fit.save(tmp_path / "again.nc")
    again = bf.load(tmp_path / "again.nc")
    pd.testing.assert_frame_equal(again.biomarkers(), fit.biomarkers())
    assert set(again.idata.posterior) == set(fit.idata.posterior)
