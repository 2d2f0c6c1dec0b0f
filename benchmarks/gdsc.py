"""The real screens that benchmarks and tests use, found through BAYES_FMMR_DATA."""

import os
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
