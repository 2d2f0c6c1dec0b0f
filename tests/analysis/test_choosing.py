"""Without a model, a posterior lets the data choose each group's clusters."""

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf


@pytest.mark.parametrize(("flipped", "expected"), [(0, [1, ""]), (4, [2, "tissue"])])
def test_clusters_of_cancer_types_are_chosen_only_if_effects_differ(flipped, expected):
    rng, types = np.random.default_rng(0), np.arange(160) % 8
    X = pd.DataFrame(rng.normal(size=(160, 110))).add_prefix("gene_")
    y = np.where(types < flipped, -1.0, 1.0) * X["gene_0"] + rng.exponential(1.0, 160)
    screen = bf.Screen(X, y.to_frame("drug"), tissues=pd.Series(types, name="tissue").map("type_{}".format))
    result = bf.analyze(screen, cores=1)
    assert result.tables["fits"].loc[0, ["clusters", "clusters_by", "ok"]].tolist() == [*expected, True]
    assert result.fit("drug").record.choice["chosen"].idxmax() == expected[0]
    assert result.biomarkers("type_7").query("confident")["feature"].tolist() == ["gene_0"]
