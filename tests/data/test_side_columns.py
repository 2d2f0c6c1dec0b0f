"""The columns beside a long table's values: metrics, units, relations, doses, times and screens."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bayes_fmmr import InputError, InputWarning, read_screen

pytestmark = pytest.mark.filterwarnings("error")
LINES = pd.Index([f"L{i}" for i in range(8)], name="cell_line")
FEATURES = pd.DataFrame({"g": np.arange(8.0)}, LINES)
IC50 = np.linspace(1.1, 4.7, 8)  # µM
MICRO = st.sampled_from(["uM", "µM", "μM", "UM", "umol/L", "micromolar"])
OTHER = st.sampled_from(
    [("nM", 1e3), ("nm", 1e3), ("nmol/l", 1e3), ("nanomolar", 1e3), ("M", 1e-6), ("mM", 1e-3), ("pM", 1e6)]
)


def long(**columns):
    cells = {name: np.resize(np.array(values, object), 8) for name, values in columns.items()}
    return pd.DataFrame({"cell_line": LINES, "drug": "A", **cells}).infer_objects()


def read(*tables, **options):
    return read_screen(pd.concat(tables, ignore_index=True), FEATURES, **options)


@given(
    st.sampled_from(["unit", "Units", "IC50_unit", "standard_units", "conc unit", "UOM", "in"]), MICRO, OTHER
)
def test_mixed_units_become_micromolar(name, micro, other):
    values, units = IC50 * np.resize([1, other[1]], 8), {name: [micro, other[0]], "time_unit": ["h", "days"]}
    with pytest.warns(InputWarning, match="differ in time_unit"):
        assert_allclose(read(long(IC50=values, **units)).Y["A"], IC50)
    del units["time_unit"]
    assert_allclose(read(long(log10_IC50=np.log10(values), **units)).Y["A"], np.log10(IC50))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"IC50": IC50, "unit": ["uM", "ug/mL"]}, "units that cannot be converted: µM, ug/ml"),
        ({"IC50": IC50, "unit": ["uM", "nM", None]}, "an empty cell"),
        ({"logIC50": IC50, "unit": ["uM", "nM"]}, "cannot be converted"),
        ({"IC50": IC50 - 2, "unit": ["uM", "nM"]}, "has negative values"),
        ({"viability": IC50, "unit": ["%", "fraction"]}, "cannot be converted"),
        ({"IC50": IC50, "relation": ["=", ">", "about"]}, "'about', which is no relation"),
    ],
)
def test_what_cannot_be_put_on_one_scale_is_refused(columns, cause):
    with pytest.raises(InputError, match=cause):
        read(long(**columns))


def test_another_columns_unit_and_relation_change_nothing():
    table = long(AUC=IC50 / 5, IC50=IC50, unit=["uM", "nM"], IC50_relation=["=", ">"])
    screen = read(table, measure="AUC")
    assert_allclose(screen.Y["A"], IC50 / 5)
    assert not screen.censored.any(axis=None)


@given(
    st.sampled_from(["IC50{}", "IC50_{}", "IC50 ({})", "ic50.{}.", "IC50 [{}]", "IC50 in {}", None]), OTHER
)
def test_the_highest_dose_is_put_in_the_measures_unit(pattern, other):
    unit, factor = other
    columns = (
        {"IC50": IC50 * factor, "unit": unit} if pattern is None else {pattern.format(unit): IC50 * factor}
    )
    screen = read(long(**columns, MAX_CONC=3), extrapolated="censor", log=False)
    assert_allclose(screen.Y["A"], np.minimum(IC50, 3) * factor)
    assert_array_equal(screen.censored["A"], IC50 > 3)


def test_each_column_of_a_matrix_may_have_its_unit():
    matrix = pd.DataFrame({"A IC50 (nM)": 1000 * IC50, "B (uM)": IC50, "PM-01": IC50}, LINES)
    doses = pd.DataFrame({"DRUG_NAME": matrix.columns, "MAX_CONC": 3})
    screen = read_screen(matrix, FEATURES, drug_info=doses, extrapolated="censor")
    assert_array_equal(screen.censored, np.tile(IC50 > 3, (3, 1)).T)


@given(
    st.sampled_from(["relation", "Standard Relation", "qualifier", "IC50_modifier", "operator", "censored"]),
    st.sampled_from(
        [
            ("=", ">", "<"),
            ("'='", "'>'", "'<'"),
            (None, ">=", "≤"),
            ("~", "GT", "lt"),
            ("no", "right", "left"),
        ]
    ),
)
def test_a_column_of_relations_censors(name, signs):
    screen = read(long(IC50=IC50, **{name: signs}))
    assert_array_equal(screen.censored["A"], np.resize([0, 1, -1], 8))
    assert_allclose(screen.Y["A"], IC50)


def test_relations_are_known_by_their_signs_and_flags_are_assumed():
    assert_array_equal(read(long(IC50=IC50, op=[None, ">"])).censored["A"], [0, 1] * 4)
    with pytest.warns(InputWarning, match="assumed that the truth is above"):
        assert_array_equal(read(long(IC50=IC50, is_censored=[False, True])).censored["A"], [0, 1] * 4)


@pytest.mark.parametrize(
    ("metric", "value"),
    [("dose_response_metric", "dose_response_value"), ("Standard Type", "Standard Value"), ("what", "x")],
)
def test_a_column_of_metrics_names_the_measure(metric, value):
    tables = [
        long(**{metric: name, value: values}, time=72)
        for name, values in (("aac", 1 - IC50 / 5), ("IC50", IC50))
    ]
    for screen, high in (
        (read(tables[0]), True),
        (read(*tables), False),
        (read(*tables, measure="AAC"), True),
    ):
        assert screen.high_is_sensitive == high
        assert_allclose(screen.Y["A"], 1 - IC50 / 5 if high else IC50)
    with pytest.raises(InputError, match="Did you mean 'aac'"):
        read(*tables, measure="aacc")


@given(
    st.sampled_from(
        [
            "dose",
            "Dose (µM)",
            "concentration_nM",
            "time",
            "Timepoint (h)",
            "day",
            "screen_id",
            "DATASET",
            "study",
            "metric",
        ]
    ),
    st.sampled_from([(1, 10), ("a", "b")]),
    st.booleans(),
)
def test_rows_of_other_conditions_are_kept_apart(name, levels, average):
    tables = [
        long(viability=IC50 + shift, **{name: level}) for level, shift in zip(levels, (0, 9), strict=True)
    ]
    with pytest.warns(InputWarning, match="so they are no replicates"):
        Y = read(*tables, tables[0].assign(drug="B"), average_replicates=average).Y
    assert Y.columns.tolist() == [*(f"A [{name} {level}]" for level in levels), "B"]
    assert_allclose(Y, np.c_[IC50, IC50 + 9, IC50])


def test_replicates_are_still_averaged_and_unknown_differences_are_named():
    tables = [long(IC50=IC50 + n, replicate=n, time=72, hill=IC50 * n) for n in (0, 2)]
    with pytest.warns(InputWarning, match="averaged") as caught:
        assert_allclose(read(*tables).Y["A"], IC50 + 1)
    assert "differ" not in str(caught[0].message)
    with pytest.warns(InputWarning, match="rows that differ in matrigel for replicates"):
        read(tables[0].assign(matrigel="with"), tables[1].assign(matrigel="without"))


def test_a_curves_summary_may_stand_beside_each_of_its_doses():
    assert_allclose(read(long(IC50=IC50, dose=1), long(IC50=IC50, dose=10)).Y["A"], IC50)


def test_lines_tested_differently_are_warned_of():
    with pytest.warns(InputWarning, match=r"lines of A differ in dose \(1, 10\)"):
        read(long(viability=IC50, dose=[1, 10]))


@pytest.mark.parametrize(
    ("name", "cells"),
    [("QC", ["PASS", "FAIL"]), ("qc_pass", [True, False]), ("flag", [None, "failed"]), ("exclude", [0, 1])],
)
def test_failed_rows_are_not_used(name, cells):
    tables = [long(IC50=IC50 + 9 * failed, **{name: cell}) for failed, cell in enumerate(cells)]
    with pytest.warns(InputWarning, match=f"left out 8 rows that {name} marks as failed"):
        assert_allclose(read(*tables).Y["A"], IC50)


def test_every_column_is_accounted_for():
    account = repr(read(long(IC50=IC50, unit="nM", relation="=", time=72, hill=IC50[::-1], note="fine")))
    assert "heeding relation, unit, time. Did not use hill, note." in account


def test_conditions_count_in_matrices_too():
    wide = pd.concat([pd.DataFrame({"dose": dose, "A": IC50 / dose}, LINES) for dose in (1, 2)])
    with pytest.raises(InputError, match="differ in dose"):
        read_screen(wide, FEATURES, average_replicates=True)
    turned = pd.DataFrame([IC50, IC50 / 2], columns=LINES).assign(drug="A", dose=[1, 2])
    with pytest.warns(InputWarning, match="no replicates"):
        Y = read_screen(turned, FEATURES, average_replicates=True).Y
    assert Y.to_dict("list") == {"A [dose 1]": IC50.tolist(), "A [dose 2]": (IC50 / 2).tolist()}


def test_features_of_several_kinds_are_not_averaged():
    kinds = [
        long(gene="MYC", data_type=kind, value=IC50 + n).drop(columns="drug")
        for n, kind in enumerate(["cn", "rna"])
    ]
    with pytest.warns(InputWarning, match="differ in data_type"):
        X = read_screen(long(AUC=IC50[::-1]), pd.concat(kinds, ignore_index=True)).X
    assert X.to_dict("list") == {
        "MYC (data_type cn)": IC50.tolist(),
        "MYC (data_type rna)": (IC50 + 1).tolist(),
    }


def test_units_may_stand_in_the_cells_or_beside_the_highest_dose():
    screen = read(long(IC50=["1.5 uM", "2500 nM", ">3µM", "4e-6 M"]))
    assert_allclose(screen.Y["A"], [1.5, 2.5, 3, 4] * 2)
    assert_array_equal(screen.censored["A"], [0, 0, 1, 0] * 2)
    for dose in ({"max_conc_nM": 3000}, {"MAX_CONC": 3000, "MAX_CONC_unit": "nM"}):
        assert_allclose(read(long(IC50=IC50, **dose), extrapolated="clip").Y["A"], np.minimum(IC50, 3))


def test_a_metric_describes_its_own_column_and_drugs_that_lack_it_are_named():
    table = long(
        standard_type="IC50", standard_relation=["=", ">"], standard_value=IC50, pchembl_value=9 - IC50
    )
    with pytest.warns(InputWarning, match="left out B, for which it gives no IC50"):
        screen = read(table, table.assign(drug="B", standard_type="AAC"))
    assert_allclose(screen.Y, IC50[:, None])
    assert screen.censored.sum(axis=0).tolist() == [4]
    other = read(table, measure="pchembl_value")
    assert other.high_is_sensitive and not other.censored.any(axis=None)
