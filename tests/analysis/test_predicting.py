import warnings

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_fmmr as bf
from bayes_fmmr.cli.commands import app


@pytest.fixture(scope="module")
def opened(analysis):
    return bf.load(analysis.folder)


def test_every_drug_is_predicted_by_its_groups_fit(opened, planted):
    X, Y = planted.screen.X[:4], planted.screen.Y[:4].iloc[:, :1]
    means, intervals = opened.predict(X, Y), opened.predict_interval(X, drugs=planted.resisted)
    assert means.columns.equals(planted.screen.Y.columns)
    for group in opened.groups["group"].unique():
        fit = opened.fit(group)
        own = fit.predict(X, Y if Y.columns[0] in fit.record.scaling.drugs else None)
        np.testing.assert_array_equal(means[own.columns], own)
    expected = opened.fit(planted.resisted).predict_interval(X).query("drug == @planted.resisted")
    pd.testing.assert_frame_equal(intervals, expected.reset_index(drop=True))
    sums = opened.explain(X).pivot_table("contribution", "line", "drug", "sum")
    np.testing.assert_allclose(sums[means.columns], opened.predict(X), atol=1e-6)
    with pytest.raises(bf.InputError, match="'aspirin'"):
        opened.predict(X, Y.set_axis(["aspirin"], axis=1))


def test_all_the_groups_warn_once(opened, planted):
    X = planted.screen.X[:5].copy()
    X.iloc[0, 0] = np.nan
    with warnings.catch_warnings(record=True, action="always") as caught:
        opened.predict(X)
    assert [str(each.message).count("missing feature value") for each in caught] == [1]
    with pytest.raises(bf.InputError, match="harmonise"):
        opened.predict(planted.screen.X[:5] + 30)


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
def test_the_command_harmonises_and_writes_ranks_and_a_page(opened, planted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X = (2 * planted.screen.X[:40] + 7).iloc[:, 1:].rename(columns=str.upper, index={"line_2": "<b>two"})
    X.T.rename_axis("gene").to_csv("tumours.csv")
    command = ["predict", str(opened.folder), "tumours.csv", "--out=p.csv", "--tissue=skin"]
    assert "belong to --harmonise" in CliRunner().invoke(app, command).output
    more = ["--harmonise", "--ranks=r.csv", "--report=page.html", "--sample=<b>two"]
    done = CliRunner().invoke(app, command + more, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert "X has 39 of the fit's 40 features" in done.output
    one = opened.harmonise(X, tissue="skin").loc[["<b>two"]]
    np.testing.assert_allclose(pd.read_csv("p.csv", index_col=0), opened.predict(one))
    ranks, page = opened.rank_drugs(one), (tmp_path / "page.html").read_text(encoding="utf-8")
    np.testing.assert_allclose(pd.read_csv("r.csv")["relative"], ranks["relative"], atol=1e-6)
    assert all(text in page for text in ("&lt;b&gt;two", "For research", "39 of the fit", *ranks["drug"]))
    assert "<b>two" not in page
