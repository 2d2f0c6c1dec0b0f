"""Responses, wide and long, through read_screen."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayes_fmmr import InputError, InputWarning, read_screen


@pytest.fixture
def long(Y):
    long = Y.melt(ignore_index=False, var_name="DRUG_NAME", value_name="LN_IC50").dropna().reset_index()
    ids = long["DRUG_NAME"].map({"Axitinib": 1021, "Nilotinib": 1013})
    return long.assign(DRUG_ID=ids, PUTATIVE_TARGET="ABL", TCGA_DESC="LAML", AUC=long["LN_IC50"] / 9 + 0.5)


@pytest.mark.filterwarnings("error")
def test_wide_long_and_transposed_tables_agree(write, X, Y, long):
    for path in (
        write("wide.csv", Y),
        write("long.csv", long.sample(frac=1, random_state=0), index=False),
        write("numbered.csv", long),
        write("across.csv", Y.T),
        write("floats.csv", Y.set_axis(Y.index.astype(float))),
    ):
        screen = read_screen(path, write("x.csv", X))
        assert_frame_equal(screen.Y, Y, check_exact=True, check_names=False)
        assert_frame_equal(screen.X, X, check_exact=True, check_names=False)


def test_a_long_table_gives_measures_drug_details_and_tissues(X, Y, long):
    screen = read_screen(long, X, measure="auc", drugs=[1013])
    assert_frame_equal(screen.Y, Y[["Nilotinib"]] / 9 + 0.5)
    assert screen.drug_info.loc["Nilotinib", ["id", "target"]].tolist() == ["1013", "ABL"]
    assert set(screen.tissues.dropna()) == {"LAML"}
    assert not screen.high_is_sensitive


def test_columns_named_by_the_user(write, X, Y, long):
    table = long.iloc[:, :3].set_axis(["culture", "agent", "score"], axis=1).assign(slope=1.5).iloc[:, ::-1]
    path = write("long.csv", table, index=False)
    screen = read_screen(path, X, line_column="Culture", drug_column="agent", measure="score")
    assert_frame_equal(screen.Y, Y, check_names=False)
    with pytest.raises(InputError, match="line_column"):
        read_screen(path, X)
    with pytest.raises(InputError, match=r"slope, score\. Set measure"):
        read_screen(path, X, line_column="culture", drug_column="agent")
    with pytest.raises(InputError, match="Did you mean 'culture'"):
        read_screen(path, X, line_column="cultur")


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1.0])
def test_raw_ic50s_are_logged_whichever_drugs_are_chosen_and_other_measures_are_not(unit):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(80, 3)), [f"L{i}" for i in range(80)], list("abc"))
    logs = pd.DataFrame(rng.normal(6, [2, 2, 0.1], (80, 3)), X.index, ["wide", "wider", "inactive"])
    raw = unit * np.exp(logs)
    np.testing.assert_allclose(read_screen(raw, X).Y, logs + np.log(unit))
    np.testing.assert_allclose(read_screen(raw, X, drugs="inactive").Y, logs[["inactive"]] + np.log(unit))
    for kept in (logs, logs - 6, raw / raw.max()):
        np.testing.assert_allclose(read_screen(kept, X).Y, kept)
    long = raw.rename_axis(index="cell_line", columns="drug").stack()
    assert read_screen(long.rename("AUC").reset_index(), X).Y.max(axis=None) == long.max()
    long.iloc[0] = 0.0
    rounded = read_screen(long.rename("IC50").reset_index(), X)
    assert rounded.censored.loc["L0", "wide"] == -1 and rounded.censored.abs().sum().sum() == 1
    assert rounded.Y.loc["L0", "wide"] == pytest.approx(np.log(raw["wide"][1:].min()))


@pytest.fixture
def ln_ic50():
    """Of drugs whose lines differ as in GDSC, in µM, and the lines' features."""
    rng = np.random.default_rng(0)
    lines = pd.Index([f"L{i}" for i in range(80)], name="cell_line")
    logs = pd.DataFrame(rng.normal([3.5, 3, 1], [1.1, 1.1, 1.5], (80, 3)), lines, ["A", "B", "C"])
    return logs, pd.DataFrame(rng.normal(size=(80, 3)), lines, list("xyz"))


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
@pytest.mark.parametrize("name", ["screen.csv", "IC50 (oncology).csv"])
def test_a_matrix_of_raw_ic50s_is_logged_though_most_lie_beyond_a_limit(write, ln_ic50, name):
    logs, X = ln_ic50
    limited = np.exp(logs).astype(object).mask(logs > np.log(10), ">10")
    np.testing.assert_allclose(read_screen(write(name, limited), X).Y, logs.clip(upper=np.log(10)))
    np.testing.assert_allclose(read_screen(write(name, np.exp(logs)), X).Y, logs)
    in_ln_nm = logs + np.log(1000)
    np.testing.assert_allclose(read_screen(write(name, in_ln_nm), X).Y, in_ln_nm)


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
def test_skewed_values_that_are_no_ic50s_are_not_logged(write, ln_ic50):
    logs, X = ln_ic50
    skewed = np.exp(2 * logs - 6)
    for source in (write("dss.csv", skewed), skewed.add_suffix("_AAC"), skewed.rename(columns={"A": "DMSO"})):
        np.testing.assert_allclose(read_screen(source, X).Y, skewed)
    np.testing.assert_allclose(read_screen(skewed, X, high_is_sensitive=True).Y, skewed)


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
def test_a_long_tables_lines_are_the_column_whose_labels_the_features_have(ln_ic50):
    logs, X = ln_ic50
    long = logs.rename_axis(index="model", columns="treatment").stack().rename("response").reset_index()
    long["category"] = np.where(long["response"] > 2, "PD", "SD")
    long["aim"] = long["treatment"].map({"A": "x", "B": "y", "C": "z"})
    np.testing.assert_allclose(read_screen(long, X.rename_axis("model").reset_index()).Y, logs)


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
def test_a_stray_value_or_a_neighbouring_ic50_gets_no_other_measure_logged(ln_ic50):
    logs, X = ln_ic50
    shares = 1 / (1 + np.exp(2 * logs - 2))
    for kept, stray in ((shares, 1.8), ((logs + np.log(1000)).add_suffix(" IC50"), 25.0)):
        kept.iloc[0, 0] = stray
        np.testing.assert_allclose(read_screen(kept, X).Y, kept)
    percentages = 70 + 5 * logs
    limited = percentages.astype(object).mask(percentages > 90, ">90")
    np.testing.assert_allclose(read_screen(limited, X).Y, percentages.clip(upper=90))
    both = np.exp(logs).add_suffix("_IC50").assign(C_AUC=shares["C"])
    np.testing.assert_allclose(read_screen(both, X, drugs="C_AUC").Y, shares[["C"]])


def test_drugs_with_batches_of_their_own_get_a_grouping_each(ln_ic50):
    logs, X = ln_ic50
    late = pd.DataFrame(np.random.default_rng(1).random(logs.shape) < 0.5, logs.index, logs.columns)
    long = logs.rename_axis(columns="drug").stack().rename("ln_ic50").reset_index()
    long["batch"] = np.where(late.stack(), "June", "May")
    groups = read_screen(long, X).sample_groups
    assert groups.columns.tolist() == ["batch of A", "batch of B", "batch of C"]
    assert (groups == "June").to_numpy().tolist() == late.to_numpy().tolist()
    assert (read_screen(long, X, drugs="B").sample_groups["batch"] == "June").tolist() == late["B"].tolist()


def test_ccle_measures_logs_and_directions(write, X):
    names = [f"L{i}_LUNG" for i in range(12)]
    ic50 = np.minimum(np.geomspace(0.01, 900, 12), 8)
    columns = {"CCLE Cell Line Name": names, "Compound": "AEW541", "Doses (uM)": ".0025,.0080,.025"}
    path = write(
        "np24.csv", pd.DataFrame(columns | {"IC50 (uM)": ic50, "ActArea": np.arange(12) / 4}), index=False
    )
    X = X.set_axis(names)
    with pytest.warns(InputWarning, match=r"(?s)never logged.*pile up at a cap for AEW541 \(42% at 8\)"):
        assert read_screen(path, X).Y["AEW541"].tolist() == np.log(ic50).tolist()
    with pytest.warns(InputWarning, match="never logged"):
        assert read_screen(path, X, measure="IC50", log=False).Y["AEW541"].tolist() == ic50.tolist()
    assert read_screen(path, X, measure="ActArea").high_is_sensitive
    assert not read_screen(path, X, measure="ActArea", high_is_sensitive=False).high_is_sensitive
    with pytest.raises(InputError, match=r"logarithm of 0 \(AEW541 in line L0_LUNG"):
        read_screen(path, X, measure="ActArea", log=True)


def test_one_name_under_two_ids_stays_two_drugs(X, Y, long):
    long["DRUG_NAME"] = "Afatinib"
    assert read_screen(long, X).Y.columns.tolist() == ["Afatinib (1013)", "Afatinib (1021)"]
    assert read_screen(long, X, drugs="1021").Y.iloc[:, 0].equals(Y["Axitinib"])
    with pytest.raises(InputError, match=r"2 drugs.*Afatinib \(1013\)"):
        read_screen(long, X, drugs="afatinib")


def test_replicates_are_averaged_aloud(X, Y, long):
    with pytest.warns(InputWarning, match="averaged.*Axitinib in 101"):
        screen = read_screen(pd.concat([long, long[:1].assign(LN_IC50=3.0)], ignore_index=True), X)
    assert screen.Y.iloc[0, 0] == pytest.approx((Y.iloc[0, 0] + 3) / 2)


def test_a_drug_table_names_the_columns_of_gdscs_matrix(write, X, Y):
    matrix = write(
        "ic50.csv",
        Y.set_axis(["Drug_1021_IC50", "Drug_1013_IC50"], axis=1).assign(Drug_1013_AUC=Y.iloc[:, 0]),
    )
    table = write("drugs.csv", "DRUG_ID,DRUG_NAME,TARGET\n1013,Nilotinib,ABL\n1021,Axitinib,KIT\n5,Other,\n")
    for screen in (read_screen(matrix, table, X), read_screen(matrix, X, drug_info=table)):
        assert_frame_equal(screen.Y, Y)
        assert screen.drug_info["target"].tolist() == ["KIT", "ABL"]
        assert screen.select("drug_1013_ic50").Y.columns.tolist() == ["Nilotinib"]
    assert read_screen(matrix, X, drugs=1013).Y.columns.tolist() == ["Drug_1013_IC50"]
    assert read_screen(matrix, X, measure="AUC").Y.columns.tolist() == ["Drug_1013_AUC"]


def test_drugs_come_in_the_order_asked_and_a_miss_gets_a_suggestion(X, Y):
    assert read_screen(Y, X, drugs=["NILOTINIB", " axitinib"]).Y.columns.tolist() == ["Nilotinib", "Axitinib"]
    with pytest.raises(InputError, match="Did you mean 'Nilotinib'"):
        read_screen(Y, X, drugs="Nilotnib")


def test_a_mistyped_value_is_named_but_stops_no_other_drug(write, X, Y):
    mistyped = Y.astype(object)
    mistyped.iloc[2:, 0] = "~10"
    path = write("y.csv", mistyped)
    with pytest.raises(InputError, match="'Axitinib' holds '~10' at COSMIC_ID 103"):
        read_screen(path, X)
    assert_frame_equal(read_screen(path, X, drugs="Nilotinib").Y, Y[["Nilotinib"]])


def test_a_measure_that_holds_words_does_not_yield_to_another_column(X, long):
    with pytest.raises(InputError, match="holds 'not tested'"):
        read_screen(long.assign(LN_IC50="not tested"), X)


def test_a_long_tables_lines_are_its_one_unexplained_column_of_words(X, Y, long):
    table = long.drop(columns="PUTATIVE_TARGET").rename(columns={"COSMIC_ID": "culture"}).assign(plate="P1")
    screen = read_screen(
        table.assign(culture=table["culture"].map("C{}".format)), X.rename(index="C{}".format)
    )
    np.testing.assert_array_equal(screen.Y, Y)


def test_text_and_empty_drugs_are_left_out_aloud(write, X, Y):
    path = write("y.csv", Y.assign(tissue="lung", Untested=np.nan))
    with pytest.warns(InputWarning, match=r"(?s)left out tissue.*no values: Untested"):
        screen = read_screen(path, X)
    assert_frame_equal(screen.Y, Y)
    assert set(screen.tissues) == {"lung"}
    with pytest.raises(InputError, match="no values: Untested"):
        read_screen(path, X, drugs="Untested")


def test_a_line_may_be_pasted_twice_but_not_differ(X, Y):
    assert_frame_equal(read_screen(pd.concat([Y, Y[2:4]]), X).Y, Y)
    with pytest.raises(InputError, match="same line more than once, with different values: 103"):
        read_screen(pd.concat([Y, Y[2:3] + 1]), X)


def test_a_name_typed_in_another_case_is_the_same_drug(X, Y, long):
    long.loc[0, "DRUG_NAME"] = "AXITINIB"
    with pytest.warns(InputWarning, match="AXITINIB = Axitinib"):
        assert_frame_equal(read_screen(long.drop(columns="DRUG_ID"), X).Y, Y)


def test_an_area_in_percent_ends_at_100(X):
    rows = pd.DataFrame({"drug": "A", "AUC": np.linspace(40, 99, len(X))}, X.index).reset_index()
    assert read_screen(rows, X).bounds == (0, 100)
