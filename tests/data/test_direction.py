"""Whether high or low responses mean sensitive."""

from dataclasses import replace

import pandas as pd
import pytest

from bayes_fmmr import InputError, InputWarning, Screen, read_screen
from bayes_fmmr.data.screen import as_screen

pytestmark = pytest.mark.filterwarnings("error")

HIGH = [
    *("GR_AOC", "GRaoc", "AOC", "area over the curve", "AreaAboveCurve", "aac_recomputed", "ActArea", "DSS3"),
    *("pIC50", "pGI50", "mean pEC50", "% inhibition", "-logIC50", "-log10(IC50)", "−log10 GI50", "- ln IC50"),
    *("neg_log_ic50", "negLogIC50", "NLOGGI50", "negative log IC50", "minus_ln_ic50", "IC50 (-log10 M)"),
    *("1-AUC", "1 - AUC", "(1-AUC)", "one_minus_auc", "100-viability", "log(1/IC50)", "ln_ic50_negated"),
    *("X.log10.IC50.", "X1.AUC", "inverse AUC", "-LFC", "mean -logIC50"),
    *("TGI (%)", "%TGI", "tgi_percent", "Inhibition (% of negative control)", "-log10 TGI (M)"),
]
LOW = [
    *("IC50", "LN_IC50", "ln-IC50", "log-IC50", "IC50 - log10", "IC50 (nM)", "GR50", "GI50", "AUC"),
    *(
        "AUC (0-1)",
        "area_under_curve",
        "meanviability",
        "IC50 of inhibition",
        "1-AAC",
        "-pIC50",
        "Amax",
        "LFC",
    ),
    *("Viability (% of negative control)", "viability_vs_neg_ctrl", "Viability minus blank", "% of control"),
    *("Viability -DMSO", "TGI (uM)", "log10_TGI", "IC50nM", "inhibitor_viability", "IC50 triple negative"),
]


def long(Y, measure):
    return Y.melt(ignore_index=False, var_name="drug", value_name=measure)


def said(screen):
    return [sentence for sentence in screen.account if "values" in sentence and "mean sensitive" in sentence][
        -1
    ]


@pytest.mark.parametrize("measure", HIGH + LOW)
def test_the_measures_name_gives_the_direction(X, Y, measure):
    screen = read_screen(long(Y, measure), X)
    assert screen.high_is_sensitive == (measure in HIGH)
    assert said(screen) == f"{'High' if measure in HIGH else 'Low'} values of {measure} mean sensitive."


def test_a_measure_is_not_taken_for_its_negative(X, Y):
    table = long(Y, "logIC50").assign(**{"-logIC50": lambda table: -table["logIC50"]})
    for measure, sign in ((None, 1), ("logic50", 1), ("-logic50", -1)):
        screen = read_screen(table, X, measure=measure)
        assert screen.Y.equals(sign * Y) and screen.high_is_sensitive == (sign < 0)


def test_an_assumed_direction_is_said_with_its_option(X, Y):
    for screen in (read_screen(Y, X), read_screen(long(Y, "score"), X), as_screen(X, Y)):
        assert not screen.high_is_sensitive
        assert said(screen).startswith("Assumed that low") and "high_is_sensitive=True" in said(screen)
    assert "Assumed" not in repr(read_screen(Y, X, high_is_sensitive=False))
    assert "Assumed" not in repr(replace(read_screen(Y, X), high_is_sensitive=True))


def test_the_names_of_a_file_or_its_columns_are_a_reason_to_assume(write, X, Y):
    for source in (write("aac_recomputed.csv", Y), write("neg_log_ic50.csv", Y), Y.add_suffix(" pIC50")):
        with pytest.warns(InputWarning, match="Assumed that high.*high_is_sensitive=False"):
            assert read_screen(source, X).high_is_sensitive
    for name in ("isaac.csv", "1-auc.csv", "gdsc-ln-ic50.csv"):
        assert not read_screen(write(name, Y), X).high_is_sensitive


@pytest.mark.parametrize("measure", ["AAC", "AUC"])
def test_reversed_responses_reverse_the_direction(X, Y, measure):
    screen = read_screen(long(Y, measure), X)
    for make in (as_screen, lambda X, Y: replace(screen, X=X, Y=Y), lambda X, Y: read_screen(Y, X)):
        with pytest.warns(InputWarning, match="were reversed after they were read"):
            turned = make(screen.X[:9], 1 - screen.Y[:9])
        assert turned.high_is_sensitive == (measure == "AUC")
        assert f"values of {measure} mean" not in repr(turned)
        assert make(screen.X, 100 * screen.Y).high_is_sensitive == (measure == "AAC")
    assert replace(screen, Y=1 - screen.Y, high_is_sensitive=measure == "AUC").high_is_sensitive == (
        measure == "AUC"
    )


def test_reversing_responses_of_unknown_direction_leaves_the_assumption_aloud(X, Y):
    screen = as_screen(X, Y)
    with pytest.warns(InputWarning, match="Low values are still taken"):
        assert not as_screen(screen.X, -screen.Y).high_is_sensitive


def test_reversing_some_drugs_is_warned_of(X, Y):
    screen = read_screen(long(Y, "AAC"), X)
    with pytest.warns(InputWarning, match="responses of Nilotinib were changed"):
        as_screen(screen.X, screen.Y.assign(Nilotinib=-Y["Nilotinib"]))


def test_the_features_bring_no_direction_to_other_responses(X, Y):
    screen = read_screen(long(Y, "AAC"), X)
    fresh = as_screen(screen.X, pd.DataFrame(Y.to_numpy(), Y.index, Y.columns))
    assert not fresh.high_is_sensitive and "High values" not in repr(fresh)


def test_a_measures_name_outweighs_what_the_frame_carries(X, Y):
    assert read_screen(long(as_screen(X, Y).Y, "AAC"), X).high_is_sensitive


@pytest.mark.parametrize(
    ("measure", "high"),
    [
        ("GR_AUC", True),
        ("TGI", False),
        ("auc_recomputed", False),
        ("AUC of inhibition", True),
        ("survival_days", True),
    ],
)
def test_an_ambiguous_name_is_assumed_aloud_and_checked_against_other_measures(X, Y, measure, high):
    table = long(Y, measure)
    with pytest.warns(InputWarning, match=f"Assumed that {'high' if high else 'low'}.*although"):
        assert read_screen(table, X).high_is_sensitive == high
    for sign in (1, -1):
        with pytest.warns(InputWarning, match=f"Assumed.*by how {measure} runs with ln_GR50"):
            screen = read_screen(table.assign(ln_GR50=sign * table[measure]), X, measure=measure)
        assert screen.high_is_sensitive == (sign < 0)


def test_a_plain_name_that_the_data_contradict_is_doubted(X, Y):
    table = long(Y, "AUC")
    read_screen(table.assign(LN_IC50=table["AUC"]), X, measure="AUC")
    with pytest.warns(InputWarning, match="although LN_IC50 suggests the opposite"):
        assert not read_screen(table.assign(LN_IC50=-table["AUC"]), X, measure="AUC").high_is_sensitive


def test_a_matrix_of_opposite_measures_gives_one_of_them(X, Y):
    both = Y.add_suffix("_IC50").join(-Y.add_suffix("_AAC"))
    with pytest.raises(InputError, match=r"high values .* Axitinib_AAC.*measure or drugs"):
        read_screen(both, X)
    assert read_screen(both, X, measure="ic50").Y.equals(Y.add_suffix("_IC50"))
    for options in ({"measure": "AAC"}, {"drugs": "Axitinib_AAC"}):
        with pytest.warns(InputWarning, match="Assumed that high"):
            assert read_screen(both, X, **options).high_is_sensitive
    for make in (as_screen, Screen, lambda X, Y: read_screen(Y, X, high_is_sensitive=False)):
        with pytest.warns(InputWarning, match="Axitinib_AAC, Nilotinib_AAC are sensitive at high values"):
            make(X, both)


def test_a_screen_made_from_anothers_responses_keeps_their_direction(X, Y):
    screen = read_screen(long(Y, "AAC"), X)
    assert Screen(X, screen.Y).high_is_sensitive
    assert Screen(X, screen.Y, high_is_sensitive=False).high_is_sensitive is False
