"""The real screens that benchmarks and tests use, found through BAYES_FMMR_DATA."""

import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_fmmr as bf

DRUG_GROUPS = {
    "mek": ["RDEA119", "PD-0325901", "CI-1040", "AZD6244"],
    "abl": ["Nilotinib", "Axitinib", "Bosutinib"],
    "egfr": ["Gefitinib", "BIBW2992", "Erlotinib", "Lapatinib"],
    "dna": ["Camptothecin", "Cisplatin", "Cytarabine", "Gemcitabine", "AZD-2281"],
}


def release_5(group: str) -> tuple[bf.Screen, pd.Series]:
    """A group of drugs, and each line's fold: its row number in the feature table, modulo five."""
    if not os.environ.get("BAYES_FMMR_DATA"):
        raise SystemExit("Set BAYES_FMMR_DATA to the folder that holds gdsc-r5.")
    folder = Path(os.environ["BAYES_FMMR_DATA"], "gdsc-r5")
    X, Y = (pd.read_csv(folder / name, index_col=0) for name in ("features.csv", "ln_ic50.csv"))
    Y = Y.reindex(X.index)[DRUG_GROUPS[group]].dropna(how="all")
    return bf.Screen(X.loc[Y.index], Y), pd.Series(np.arange(len(X)) % 5, X.index)[Y.index]


# Drug IDs in v17, with established markers that only score the fits: -1 is sensitive and +1 resistant.
EXPRESSION_GROUPS: dict[tuple[int, ...], dict[str, int]] = {
    (1372, 1526, 1060): {"BRAF_mut": -1, "KRAS_mut": -1, "NRAS_mut": -1},
    (1377, 1010, 1032): {"ERBB2": -1},
    (1003, 1494, 135): {"SLFN11": -1},
    (1495, 1259, 1175): {"SLFN11": -1},
    (1026,): {"NQO1": -1, "ABCB1": 1},
    (1011,): {"BCL2": -1},
    (1047,): {"TP53_mut": 1},
    (268,): {"ABCB1": 1, "SLC35F2": -1},
    (1373, 1371): {"BRAF_mut": -1},
    (1375,): {"MGMT": 1},
}
GENOME_FILES = (
    "gdsc-v17/IC50_v17.csv.gz",
    "gdsc-v17/genomic_features_v17.csv.gz",
    "gdsc-rna/expression.csv.gz",
)


def genome_files() -> list[Path]:
    return [Path(os.environ["BAYES_FMMR_DATA"], name) for name in GENOME_FILES]


@cache
def genome() -> bf.Screen:
    """All of v17's drugs, with its 705 features and 6,163 genes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.InputWarning)  # 31 lines have no expression
        return bf.read_screen(*genome_files())


def shuffled(screen: bf.Screen, seed: int, n_features: int | None = None) -> bf.Screen:
    """The features' rows in a random order against the responses, and perhaps only some of the features."""
    rng, (n, p) = np.random.default_rng(seed), screen.X.shape
    rows, columns = rng.permutation(n), np.sort(rng.permutation(p)[:n_features])
    X = pd.DataFrame(screen.X.to_numpy()[np.ix_(rows, columns)], screen.X.index, screen.X.columns[columns])
    return bf.Screen(X, screen.Y)


def rows_within(tissues: pd.Series, rng: np.random.Generator) -> np.ndarray:
    """A random order of the lines that leaves each place with its tissue."""
    rows = np.arange(len(tissues))
    for members in tissues.groupby(tissues).indices.values():
        rows[members] = rng.permutation(members)
    return rows


def odd_noise(shape: str, seed: int) -> bf.Screen:
    """One regression of the paper's design, with "skewed", "t" or "two-humped" noise."""
    data, rng = bf.datasets.simulate(n_clusters=1, seed=seed), np.random.default_rng(seed)
    n, q = data.Y.shape
    noise = {
        "skewed": rng.exponential(size=(n, q)) + rng.exponential(size=(n, 1)),
        "t": rng.standard_t(3, size=(n, q)),
        "two-humped": rng.normal(size=(n, q)) + 4 * (rng.random((n, 1)) < 0.35),
    }[shape]
    return bf.Screen(data.X, pd.DataFrame(data.X.to_numpy() @ data.coefficients[0] + noise, *data.Y.axes))
