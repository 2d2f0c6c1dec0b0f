"""Tables of doses and raw plates become one area for each line and drug; combinations keep their arms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bayes_fmmr import InputError, InputWarning, read_screen

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
LINES = pd.Index([f"L{i:02d}" for i in range(20)], name="cell_line")
FEATURES = pd.DataFrame({"g": np.arange(20.0)}, LINES)
DOSES = np.array([0.01, 0.1, 1, 10, 100])
VIABILITY = 1 / (1 + DOSES / np.geomspace(0.05, 20, 20)[:, None])
AREAS = VIABILITY.mean(axis=1)


def curves(drug="A"):
    table = pd.DataFrame(VIABILITY, LINES, pd.Index(DOSES, name="dose")).stack().rename("viability")
    return table.reset_index().assign(drug=drug)


def plates():
    """Two plates a line, whose gains and backgrounds all differ."""
    vehicle = pd.DataFrame({"cell_line": LINES.repeat(4), "drug": "DMSO", "dose": 0.0, "viability": 1.0})
    wells = pd.concat([curves(), vehicle, vehicle.assign(drug="blank", viability=0.0)])
    wells = pd.concat([wells.assign(plate=wells["cell_line"] + copy) for copy in "ab"], ignore_index=True)
    number = pd.factorize(wells["plate"])[0]
    return wells.assign(luminescence=50 * number + wells.pop("viability") * 1e4 * (1 + number))


def read(table, **options):
    return read_screen(table, FEATURES, **options)


def spelled_with_units(table):
    small = table["dose"] < 1
    return table.assign(
        dose=table["dose"].mask(small, 1000 * table["dose"]), unit=np.where(small, "nM", "uM")
    )


WAYS = {
    "plain": lambda t: t,
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "a unit in the name": lambda t: t.rename(columns={"dose": "Concentration (µM)"}),
    "a column of units": spelled_with_units,
    "units in the cells": lambda t: t.assign(
        dose=[f"{1000 * d:g} nM" if d < 1 else f"{d:g}uM" for d in t["dose"]]
    ),
    "logarithms": lambda t: t.assign(log10_conc=np.log10(t.pop("dose")) - 6),
    "numbered": lambda t: t.assign(dose_level=np.log10(t.pop("dose")).round() + 3),
    "lettered": lambda t: t.assign(dose=[f"D{3 + np.log10(dose):.0f}" for dose in t["dose"]]),
    "a bare unit": lambda t: t.rename(columns={"dose": "µM"}),
    "replicates": lambda t: pd.concat(
        [t.assign(rep=n, viability=t["viability"] * (1 + n / 50)) for n in (-1, 1)]
    ),
    "with controls": lambda t: pd.concat([t, t.assign(drug="DMSO", dose=0, viability=1.0)]),
    "a column per dose": lambda t: t.pivot(
        index=["cell_line", "drug"], columns="dose", values="viability"
    ).reset_index(),
    "a column per drug": lambda t: t.drop(columns="drug").rename(columns={"viability": "A"}),
    "a column per line": lambda t: t.pivot(
        index=["drug", "dose"], columns="cell_line", values="viability"
    ).reset_index(),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_curve_becomes_its_area(way):
    screen = read(WAYS[way](curves()))
    assert screen.Y.columns.tolist() == ["A"] and not screen.high_is_sensitive
    assert_allclose(screen.Y["A"], AREAS)
    assert_allclose(screen.curves.T, VIABILITY, rtol=1e-6)


def test_the_curves_and_bounds_stay_with_the_screen():
    screen = read(pd.concat([curves("A"), curves("B")])).select("B", LINES[5:])
    assert screen.curves.index.tolist() == [("B", dose) for dose in DOSES]
    assert_allclose(screen.curves.T, VIABILITY[5:], rtol=1e-6)
    assert screen.bounds == (0, 1)


def test_doses_stay_apart_on_request_or_if_they_are_few():
    assert read(curves(), doses="apart").Y.columns.tolist() == [f"A [dose {dose:g}]" for dose in DOSES]
    both = pd.concat([curves("A"), curves("B").query("dose > 1")])
    assert read(both).Y.columns.tolist() == ["A", "B [dose 10]", "B [dose 100]"]


def test_a_dose_that_cannot_be_read_is_named():
    table = curves().astype({"dose": object})
    table.loc[2, "dose"] = "about 1"
    with pytest.raises(InputError, match="dose holds 'about 1'"):
        read(table)
    table.loc[2, "dose"] = None
    with pytest.warns(InputWarning, match="left out 1 reading without a dose"):
        read(table)


@pytest.mark.parametrize("dose", ["10 ug/mL", "2 Gy"])
def test_one_drug_among_many_may_have_a_unit_of_its_own(dose):
    other = curves("D").query("dose == 1").assign(dose=dose)
    assert_allclose(read(pd.concat([*map(curves, "ABC"), other])).Y["D"], VIABILITY[:, 2])


def test_each_time_has_its_own_curve():
    screen = read(
        pd.concat([curves().assign(time=24, viability=lambda t: t.viability**0.5), curves().assign(time=72)])
    )
    assert screen.Y.columns.tolist() == ["A [time 24]", "A [time 72]"]
    assert_allclose(screen.Y["A [time 72]"], AREAS)


def test_lines_are_compared_over_the_doses_that_they_share():
    table = curves()
    shifted = table[table["dose"] != np.where(table["cell_line"] < "L10", 0.01, 100)]
    assert_allclose(read(shifted).Y["A"], VIABILITY[:, 1:4].mean(axis=1))
    with pytest.warns(InputWarning, match="left out 1 curve .*: A in L00"):
        areas = read(table.drop(index=[4, 7])).Y["A"]
    assert np.isnan(areas["L00"]) and areas["L01"] == pytest.approx(VIABILITY[1] @ [1, 1.5, 0, 1.5, 1] / 5)
    assert_allclose(areas[2:], AREAS[2:])


@pytest.mark.parametrize("name", ["inhibition", "response"])
def test_an_inhibition_is_sensitive_when_high(name):
    table = curves()
    screen = read(table.assign(**{name: 100 * (1 - table.pop("viability"))}))
    assert screen.high_is_sensitive
    assert_allclose(screen.Y["A"], 100 * (1 - AREAS))


def as_gdsc(wells):
    tags = wells["drug"].map({"DMSO": "NC-1", "blank": "B", "A": "L1-D1-S"})
    columns = {
        "BARCODE": wells["plate"],
        "CELL_LINE_NAME": wells["cell_line"],
        "POSITION": wells.index,
        "TAG": tags,
    }
    table = pd.DataFrame(
        columns
        | {"DRUG_ID": wells["drug"].map({"A": 7}), "CONC": wells["dose"], "INTENSITY": wells["luminescence"]}
    )
    treated = table[tags == "L1-D1-S"]
    failed = treated.assign(POSITION=treated["POSITION"] + 1000, INTENSITY=0)
    return pd.concat([table, treated.assign(TAG="DMSO", DRUG_ID=None), failed, failed.assign(TAG="FAIL")])


PLATES = {
    "plain": lambda t: t,
    "an unknown name": lambda t: t.rename(columns={"luminescence": "value"}),
    "controls without a line": lambda t: t.assign(cell_line=t["cell_line"].where(t["drug"] == "A")),
    "a dose of zero": lambda t: t.replace({"drug": {"DMSO": "A"}}),
    "a column of roles": lambda t: t.assign(
        well_type=t["drug"].map({"A": "sample", "DMSO": "neg", "blank": "blank"}),
        drug=t["drug"].where(t["drug"] == "A"),
    ),
    "numbers reused on each date": lambda t: t.assign(date=t["plate"].str[-1], plate=t["cell_line"].str[1:]),
    "a dead vehicle well": lambda t: pd.concat([t, t[t["drug"] == "DMSO"][::4].assign(luminescence=0)]),
    "GDSC": as_gdsc,
}


@pytest.mark.parametrize("way", PLATES)
def test_a_raw_signal_is_divided_by_its_plates_controls(way):
    screen = read(PLATES[way](plates()))
    assert screen.Y.shape[1] == 1 and not screen.high_is_sensitive
    assert_allclose(screen.Y.iloc[:, 0], AREAS)


def test_poor_plates_are_left_out_by_name():
    wells = plates()
    vehicle = wells["drug"] == "DMSO"
    wells.loc[vehicle & (wells["plate"] == "L03a"), "luminescence"] *= [0.2, 0.6, 1.5, 2.5]
    with pytest.warns(InputWarning, match=r"(?s)without vehicle wells: L05b.*too scattered.*: L03a"):
        assert_allclose(read(wells[~(vehicle & (wells["plate"] == "L05b"))]).Y["A"], AREAS)
    with pytest.raises(InputError, match="raw signal, but no well is a vehicle"):
        read(wells[~vehicle])


def test_ccle_has_its_doses_in_one_cell(write):
    table = pd.DataFrame({"CCLE Cell Line Name": LINES, "Compound": "A", "Doses (uM)": ".01,.1,1,10,100"})
    table["Activity Data (median)"] = [",".join(map(str, 100 * (row - 1))) for row in VIABILITY]
    assert_allclose(read(write("a.csv", table, index=False)).Y["A"], AREAS)
    path = write("b.csv", table.assign(**{"IC50 (uM)": np.arange(1, 21)}), index=False)
    assert_allclose(read(path, measure="Activity Data").Y["A"], AREAS)
    assert_allclose(read(path).Y["A"], np.log(np.arange(1, 21)))


def test_gdsc_plates_agree_with_the_published_areas(data_dir):
    screen = read_screen(
        data_dir / "gdsc-wells/wells.csv.gz", data_dir / "gdsc-v17/genomic_features_v17.csv.gz"
    )
    published = pd.read_csv(data_dir / "gdsc2/GDSC2_fitted_dose_response_all.csv.gz")
    published = published.pivot_table("AUC", "COSMIC_ID", "DRUG_ID").rename(columns=str)
    assert (screen.Y.corrwith(published[screen.Y.columns]) > 0.73).sum() == 6


def arms(columns, *rows):
    """Each row ends with its level."""
    tables = [pd.DataFrame([row] * 20, LINES, [*columns, "response"]) for row in rows]
    return pd.concat(
        [t.assign(response=t["response"] + np.linspace(-1, 1, 20)) for t in tables]
    ).reset_index()


@pytest.mark.parametrize(
    ("table", "levels"),
    [
        (
            arms(
                ["drug1", "drug2", "conc1", "conc2", "conc_unit"],
                ["A", "B", 9, 9, "nM", 30],
                ["C", "D", 2, 0, "uM", 80],
            ),
            {"A + B": 30, "C": 80},
        ),
        (
            arms(
                ["drugA_name", "drugA Conc (µM)", "drugB_name", "drugB Conc (µM)"],
                ["A", 1, "B", 5, 50],
                ["A", 2, "B", 5, 20],
            ),
            {"A [dose 1] + B": 50, "A [dose 2] + B": 20},
        ),
        (
            arms(["NSC1", "CONC1", "NSC2", "CONC2"], [7, 1e-6, None, None, 80], [7, 1e-6, 9, 1e-6, 30]),
            {"7": 80, "7 + 9": 30},
        ),
        (
            arms(["drug1", "drug2", "drug3"], ["A", "B", None, 56], ["C", "B", "A", 10]),
            {"A + B": 56, "A + B + C": 10},
        ),
        (
            arms(["drug", "given with"], ["A", None, 80], ["B", None, 70], ["A", "B", 30]),
            {"A": 80, "A + B": 30, "B": 70},
        ),
    ],
)
def test_each_arm_of_a_combination_keeps_its_level(table, levels):
    assert read(table).Y.mean().to_dict() == pytest.approx(levels)


@pytest.mark.parametrize("word", ["about 1", "ten", "1O", "inf", "1-2"])
@pytest.mark.parametrize("column", ["conc1", "conc2"])
def test_a_word_among_a_combinations_doses_is_refused(column, word):
    table = arms(["drug1", "drug2", "conc1", "conc2"], ["A", "B", 1, 0, 80], ["A", "B", 1, 5, 30])
    table = table.astype({column: object})
    table.loc[3, column] = word
    with pytest.raises(InputError, match=f"{column} holds '{word}', which is no dose"):
        read(table)


def test_a_combinations_doses_may_be_named_levels_or_controls_but_a_gap_is_reported():
    table = arms(
        ["drug1", "drug2", "conc1", "conc2"], ["A", "B", "low", "DMSO", 80], ["A", "B", "high", 5, 30]
    )
    assert read(table).Y.mean().to_dict() == pytest.approx({"A [dose low]": 80, "A [dose high] + B": 30})
    with pytest.warns(InputWarning, match="conc1 holds the words high among its doses"):
        read(table.replace({"conc1": {"low": "1"}}))
    table.loc[25, "conc2"] = None
    with pytest.warns(InputWarning, match="1 drug without a dose"):
        read(table)


@pytest.mark.parametrize(("untreated", "high"), [(0, True), (100, False)])
def test_the_untreated_arm_shows_the_direction(untreated, high):
    table = arms(["drug1", "drug2"], ["DMSO", None, untreated], ["A", None, 40], ["A", "B", 50])
    assert read(table).high_is_sensitive == high
