"""Responses that no dose reached make no cancer type sensitive."""

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning", "ignore::bayes_fmmr.InputWarning")


def test_a_type_is_confidently_sensitive_only_where_an_ic50_was_reached():
    """Skin is two units lower for every drug. The highest dose reaches it for only one of them."""
    rng, lines = np.random.default_rng(0), pd.Index([f"L{i}" for i in range(90)], name="cell_line")
    X = pd.DataFrame(rng.normal(size=(90, 3)), lines).add_prefix("g")
    X["tissue"] = np.resize(["skin", "lung", "blood"], 90)
    doses = {"reached": np.exp(4), "extrapolated": 0.1}
    rows = [
        pd.DataFrame(
            {"drug": drug, "LN_IC50": rng.normal(5, 0.5, 90) - 2 * (X["tissue"] == "skin"), "MAX_CONC": top}
        )
        for drug, top in doses.items()
    ]
    screen = bf.read_screen(pd.concat(rows).reset_index(), X)
    short = {"chains": 2, "draws": 100}
    result = bf.analyze(screen, model=bf.FMMR(1), method="posterior", fit_arguments=short, cores=1)
    expected = {"reached": True, "extrapolated": False}
    assert result.alternatives("skin").set_index("drug")["confident"].to_dict() == expected
    assert result.tissue_levels().query("tissue == 'skin'").set_index("drug")["called"].to_dict() == expected
