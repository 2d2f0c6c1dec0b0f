import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf


def test_features_are_ranked_by_their_effect_for_one_sd(world, fit):
    table = fit.signature()
    assert table.query("drug == 'marked' and rank == 1")[["feature", "direction"]].to_numpy().tolist() == [
        ["BRAF_mut", "sensitive"]
    ]
    module = table.query("drug == 'module'").set_index("feature")
    assert module["rank"][world.sets["M0"]].median() < 60  # of 601
    effects = fit.coefficients().sel(drug="module", cluster="1").to_series()
    np.testing.assert_allclose(module["effect"][effects.index], effects, atol=1e-6)


def test_only_the_true_set_is_confident_among_correlated_ones(world, fit):
    table = fit.signature(world.sets)
    sure = table.query("confident")
    assert sure[["drug", "gene_set", "direction"]].to_numpy().tolist() == [["module", "M0", "sensitive"]]
    assert set(sure["leading"].iloc[0].split("; ")) <= set(world.sets["M0"])
    assert 0.7 < table.query("drug != 'module'")["z"].std() < 1.15


def test_a_gmt_file_is_read_in_any_case(world, fit, tmp_path):
    rows = [f"{name}\t\t" + "\t".join(genes).lower() + "\t" for name, genes in world.sets.items()]
    (tmp_path / "sets.gmt").write_text("\r\n".join([*rows, "", "tiny\tabout\tG1\tnone"]), encoding="utf-16")
    with pytest.warns(bf.InputWarning, match="Left out 1 gene set .* tiny"):
        table = fit.signature(tmp_path / "sets.gmt")
    pd.testing.assert_frame_equal(table, fit.signature(world.sets))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("A\t\tG1\nA\t\tG2", "'A' twice"),
        ("A\t\t7157\t673", "The sets name 7157, 673; the fit has G0"),
        ("", "The sets name nothing"),
        ({"A": "G1"}, "must be a list of genes"),
        (["G1"], "GMT file or a dict"),
    ],
)
def test_bad_sets_are_refused(fit, tmp_path, given, message):
    if isinstance(given, str):
        (tmp_path / "sets.gmt").write_text(given)
    with pytest.raises(bf.InputError, match=message):
        fit.signature(tmp_path / "sets.gmt" if isinstance(given, str) else given)
