"""Screens of genes, the scales of omics files, and files of gene sets."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bayes_fmmr import Screen, read_screen
from bayes_fmmr.data.account import Account
from bayes_fmmr.data.matching import gene_symbol
from bayes_fmmr.io.gene_sets import read_gene_sets
from bayes_fmmr.io.reading import read_features

pytestmark = pytest.mark.filterwarnings("error")
LINES = pd.Index([f"ACH-{i:06d}" for i in range(40)], name="ModelID")
GENES = ["KRAS (3845)", "C1orf43 (25912)", "HLA-A (3105)"]
EFFECTS = pd.DataFrame(np.random.default_rng(0).normal(-0.5, 0.4, (40, 3)), LINES, GENES)
EXPRESSION = pd.DataFrame(np.random.default_rng(1).normal(size=(40, 2)), LINES, ["KRAS", "TP53"])


@pytest.mark.parametrize("name", ["CRISPRGeneEffect.csv", "download.csv"])
def test_gene_effects_and_probabilities_each_have_their_direction(write, name):
    effects = read_screen(write(name, EFFECTS), EXPRESSION)
    chances = read_screen(write(name, 1 / (1 + np.exp(8 * (EFFECTS + 0.5)))), EXPRESSION)
    assert (effects.high_is_sensitive, effects.bounds) == (False, None)
    assert (chances.high_is_sensitive, chances.bounds) == (True, (0, 1))
    assert effects.Y.columns.tolist() == ["KRAS", "C1orf43", "HLA-A"] and effects.nouns.response == "gene"
    for spelling in ("kras", "KRAS (3845)", 3845):
        assert_allclose(effects.select(spelling).Y["KRAS"], EFFECTS[GENES[0]])
    part = Screen(chances.X[:9], chances.Y[:9])
    assert (part.nouns, part.bounds, part.high_is_sensitive) == (chances.nouns, (0, 1), True)


def test_a_long_table_of_genes():
    long = EFFECTS.melt(ignore_index=False, var_name="gene", value_name="dependency")
    screen = read_screen(long, EXPRESSION)
    assert screen.nouns.response == "gene" and not screen.high_is_sensitive
    assert_allclose(screen.Y["KRAS"], EFFECTS[GENES[0]])


def test_drugs_with_their_ids_are_no_genes():
    areas = (EFFECTS.rank() / 41).set_axis(["AZD6244 (1062)", "PLX4720 (1036)", "YM155 (268)"], axis=1)
    screen = read_screen(*(table.rename(index=lambda line: line[4:] + "x") for table in (areas, EXPRESSION)))
    assert screen.nouns.response == "drug" and not screen.high_is_sensitive


def test_mutations_and_copy_numbers_get_their_scales(write):
    calls = pd.DataFrame(np.random.default_rng(0).choice(3, (40, 3), p=[0.7, 0.2, 0.1]), LINES, GENES)
    assert_allclose(read_features(write("OmicsSomaticMutationsMatrixHotspot.csv", calls)), calls > 0)
    assert_allclose(read_features(write("genotypes.csv", calls)), calls)
    copies = np.exp(EFFECTS + 0.5)
    assert_allclose(read_features(write("OmicsCNGene.csv", copies)), np.log2(1 + copies))
    assert_allclose(read_features(write("OmicsCNGene.csv", copies), normalise=False), copies)


def test_counts_lose_their_depth_and_new_lines_get_the_same_scale():
    rng = np.random.default_rng(0)
    logs = rng.normal(7, 1.5, 500) + rng.normal(0, 0.5, (40, 500))
    counts = pd.DataFrame(rng.poisson(np.exp(logs + rng.normal(0, 1, (40, 1)))), LINES).add_prefix("G")
    X = read_screen(EFFECTS, counts.T.rename_axis("gene")).X
    assert np.median(X.corrwith(pd.DataFrame(logs, LINES, X.columns))) > 0.98
    assert abs((read_features(counts[:3]) - X[:3]).to_numpy().mean()) < 0.1
    tpm = 1e6 * counts.div(counts.sum(axis=1), axis=0)
    assert_allclose(read_features(tpm), np.log2(1 + tpm))
    for logged in (np.log2(1 + tpm), 100 * tpm.rank() / 40):
        assert_allclose(read_features(logged), logged)


SETS = {"A": ["G1", "G2", "G3"], "G9": ["G4", "G5", "other"]}
SAVED = {
    "plain.gmt": "A\tna\tG1\tG2\tG3\nG9\thttp://x\tG4\tG5\tother\n",
    "quoted.gmt": '"A"\t"about, it"\t"G1"\t"G2"\t"G3"\t""\n"G9"\t""\t"G4"\t"G5"\t"other"\n',
    "undescribed.gmt": "A\tG1\tG2\tG3\nG9\tG4\tG5\tother\n",
    "named twice.gmt": "A\tA\tG1\tG2\tG3\nG9\tG9\tG4\tG5\tother\nA\tA\tG3\tG2\tG1\n",
    "weights.gmt": "A\t\tG1,1.0\tG2,0.5\tG3,1\t\nG9\t\tG4,1.0\tG5,1.0\tother,1.0\t\n",
    "commas.csv": "A,na,G1,G2,G3\r\nG9,na,G4,G5,other\r\n",
    "columns.gmx": "A\tG9\nna\tna\nG1\tG4\nG2\tG5\nG3\tother\n",
    "columns.txt": "A\tG9\nG1\tG4\nG2\tG5\nG3\tother\n",
    "pairs.csv": "A,G1\nA,G2\nA,G3\nG9,G4\nG9,G5\nG9,other\n",
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", SAVED)
def test_gene_sets_are_the_same_however_they_were_saved(write, name, pack):
    known = {f"g{number}" for number in range(10)}
    assert read_gene_sets(write(name, pack(SAVED[name].encode())), known, Account()) == SETS


def test_a_gene_has_one_symbol():
    spellings = ["HLA-A", "hla.a", "HLA-A (3105)", "HLA.A..3105.", "HLA-A|3105", "HLA-A (3105) [expression]"]
    assert {gene_symbol(name) for name in spellings} == {gene_symbol("HLA-A")} != {gene_symbol("HLA-A_mut")}
