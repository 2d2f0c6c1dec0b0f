"""Which rows of a list, and which cells of a matrix, count as alterations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bayes_fmmr import InputWarning, read_screen
from bayes_fmmr.data.align import align_features
from bayes_fmmr.data.screen import as_screen
from bayes_fmmr.io.reading import read_features

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
LINES = pd.Index([f"L{i}" for i in range(6)], name="cell_line")
WILD = ["WT", "wild type", "Not mutated", "no mutation detected", "unmutated", "Not detected", "non mutant"]
WILD += ["Wild-type (WT)", "ＷＴ"]
CHANGES = ["p.V600E", "V600K", "p.Val600Glu", "E746_A750del", "p.R213*", "K120fs*3", "X125_splice", "p.?"]
CODING = [
    *("Missense_Mutation", "Nonsense_Mutation", "Frame_Shift_Del", "In_Frame_Ins", "Splice_Site", "stopgain"),
    *(
        "Nonstop_Mutation",
        "Translation_Start_Site",
        "nonsynonymous SNV",
        "splice_donor_variant",
        "ess_splice",
    ),
    *("missense_variant&splice_region_variant", "intron_variant,stop_gained", "other non-conserving"),
]
SILENT = [
    *("Silent", "Intron", "3'UTR", "5'Flank", "IGR", "RNA", "Splice_Region", "Targeted_Region", "lincRNA"),
    *("synonymous SNV", "3_prime_UTR_variant", "upstream_gene_variant", "intergenic_variant", "ncRNA_exonic"),
    *("splice_region_variant&intron_variant", "non_coding_transcript_exon_variant", "stop_retained_variant"),
    *("Substitution - coding silent", "intron_variant,NMD_transcript_variant", "other conserving"),
]


def respelled(words):
    """In any letter case, with any mark between the words."""
    cases, marks = st.sampled_from([str, str.lower, str.upper, str.title]), st.sampled_from(" _-")
    return st.builds(
        lambda word, case, mark: case(word.replace(" ", mark).replace("_", mark)),
        st.sampled_from(words),
        cases,
        marks,
    )


def carriers(**columns):
    """BRAF_mut of the lines, of which each has one row. The columns' cells repeat."""
    cells = {name: np.resize(np.array(values, object), 6) for name, values in columns.items()}
    table = pd.DataFrame({"cell_line": LINES, "gene": "BRAF", **cells}).infer_objects()
    return read_features(table)["BRAF_mut"].tolist()


@given(
    respelled(
        ["status", "mutation status", "mutated", "is mutated", "call", "genotype", "result", "mutation"]
    ),
    respelled(["mutant", "MUT", "mutated", "Y", "yes", "true", "1", "positive", "detected"]),
    respelled([*WILD, "N", "no", "false", "0", "negative", ""]),
)
def test_a_status_says_which_rows_are_wild_type(name, mutant, wild):
    assert carriers(**{name: [mutant, wild]}) == [1, 0] * 3


@given(
    respelled(["protein change", "AA change", "HGVSp Short", "variant", "mutation"]),
    st.sampled_from(CHANGES),
    respelled(WILD) | st.sampled_from(["", "-", "p.T125T", "p.Thr125=", "p.(=)", "L858L", "c.375+40G>A"]),
)
def test_only_a_changed_protein_counts(name, changed, same):
    assert carriers(**{name: [changed, same]}) == [1, 0] * 3


@given(
    respelled(
        ["Variant Classification", "Consequence", "effect", "ExonicFunc.refGene", "mutation type", "type"]
    ),
    respelled(CODING),
    respelled(SILENT),
)
def test_silent_and_non_coding_variants_do_not_count(name, coding, silent):
    assert carriers(**{name: [coding, silent]}) == [1, 0] * 3


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"effect": "missense", "cancer_driver": [True, False], "is_hotspot": ["Y", "N"]}, [1, 1]),
        (
            {"effect": "missense", "Mutation_Status": ["Somatic", None], "Validation_Status": "Untested"},
            [1, 1],
        ),
        ({"Variant_Classification": ["Splice_Site", "Intron"], "HGVSp": ["p.T125T", "p.V600E"]}, [1, 0]),
        (
            {"Variant_Classification": ["Splice_Site", "Missense_Mutation"], "HGVSp": [None, "p.V600E"]},
            [1, 1],
        ),
        ({"type": "mutation", "protein": ["p.V600E", "p.V600V"]}, [1, 0]),
        ({"status": "mutant", "protein": ["p.V600E", None]}, [1, 1]),
        (
            {"protein_change": [None, None, "p.V600E"], "cDNA_change": ["c.375+1G>A", "c.*40C>T", None]},
            [1, 0, 1],
        ),
        ({"ref": "N", "alt": "T", "coding": [True, False]}, [1, 0]),
        ({"status": ["Somatic", None]}, [1, 0]),
        ({"protein_change": "p.V600E", "VAF": [0.4, 0.0]}, [1, 0]),
        ({"finding": ["V600E", "WT"]}, [1, 0]),
        ({"effect": "missense", "FILTER": ["PASS", "low_depth", "."]}, [1, 0, 1]),
        ({"effect": "missense", "filter": ["panel", "exome"]}, [1, 1]),
        ({"mutated": [1, 0], "vaf": 0.4}, [1, 0]),
        ({"status": ["MUT", "WT", "not tested"]}, [1, 0, np.nan]),
    ],
)
def test_the_columns_are_read_together(columns, expected):
    np.testing.assert_array_equal(carriers(**columns), np.resize(expected, 6))


def test_a_status_of_the_line_or_of_another_gene_leaves_out_nothing():
    table = pd.DataFrame({"cell_line": LINES.repeat(2), "gene": ["BRAF", "TP53"] * 6, "effect": "missense"})
    assert read_features(table.assign(TP53_status="WT", parental="wild type")).all(axis=None)


def test_guesses_about_rows_are_warned_of():
    for columns, message in (
        ({"protein_change": ["p.V600E", None]}, "3 rows did not count, being empty in protein_change"),
        ({"status": ["MUT", "WT", "odd"]}, "whose status is odd as altered"),
    ):
        with pytest.warns(InputWarning, match=message):
            carriers(**columns)


@pytest.fixture
def hits(X):
    return (X > 0).add_suffix("_mut").astype(float)


def as_calls(hits, mutant, wild):
    return hits.map(lambda hit: mutant if hit else wild).rename(
        columns=lambda name: name.removesuffix("_mut")
    )


@pytest.mark.parametrize(
    "words",
    [
        ("MUT", "WT"),
        ("Mutant", ""),
        ("p.V600E", "wt"),
        ("V600E", "0"),
        ("Missense_Mutation;", "Silent"),
        ("Y", "N"),
        ("+", "-"),
    ],
)
def test_a_row_of_calls_per_gene_gives_a_feature_per_gene(write, Y, hits, words):
    calls = as_calls(hits, *words).T.rename_axis("gene")
    for source in (
        calls,
        write("calls.csv", calls),
        write("calls.tsv", calls.assign(pathway="MAPK"), sep="\t"),
    ):
        assert_frame_equal(read_screen(Y, source).X, hits)


@pytest.mark.parametrize("wild", ["WT", None])
def test_a_column_of_protein_changes_per_gene_does_too(write, Y, hits, wild):
    calls = as_calls(hits, "p.V600E", wild)
    calls.loc[hits["KRAS_mut"] == 1, "KRAS"] = [f"G{12 + i}D" for i in range(int(hits["KRAS_mut"].sum()))]
    for screen in (read_screen(Y, write("calls.csv", calls)), as_screen(calls, Y)):
        assert_frame_equal(screen.X, hits)
    for new in (calls, as_calls(hits, "MUT", "WT")):
        assert_frame_equal(align_features(new, hits.columns, np.full(3, 0.5)), hits)


def test_a_cell_may_hold_several_kinds_and_is_unknown_if_wild_types_are_written():
    calls = pd.DataFrame(
        [["V600E;AMP", "AMP", "WT", None, "not profiled", "WT"]], pd.Index(["BRAF"], name="gene"), LINES
    )
    expected = {"BRAF_mut": [1, 0, 0, np.nan, np.nan, 0], "BRAF_amp": [1, 1, 0, np.nan, np.nan, 0]}
    assert_frame_equal(read_features(calls), pd.DataFrame(expected, LINES), check_names=False)


def test_other_text_stays_a_category(Y, hits):
    X = pd.DataFrame({"KRAS": ["WT", "MUT"] * 6, "stage": ["T1A", "T2C"] * 6}, Y.index)
    assert as_screen(X, Y).X.columns.tolist() == ["KRAS=MUT", "KRAS=WT", "stage=T1A", "stage=T2C"]
