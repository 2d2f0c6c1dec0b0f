"""The whole screens that the benchmarks analyse, found through BAYES_FMMR_DATA."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_fmmr as bf

KEPT = Path(tempfile.gettempdir(), "bayes-fmmr-screens")  # so that one benchmark can use another's fits


def data(*parts: str) -> Path:
    if not os.environ.get("BAYES_FMMR_DATA"):
        raise SystemExit("Set BAYES_FMMR_DATA to the folder that holds gdsc-r5, gdsc-v17 and the others.")
    return Path(os.environ["BAYES_FMMR_DATA"], *parts)


def release_5() -> bf.Screen:
    responses, features, drugs = (data("gdsc-r5", f"{name}.csv") for name in ("ln_ic50", "features", "drugs"))
    return bf.read_screen(responses, features, drug_info=drugs)


def v17() -> bf.Screen:
    data()
    return bf.datasets.load_gdsc()


def genome_files() -> list[Path]:
    files = ("IC50_v17.csv.gz", "genomic_features_v17.csv.gz", "screened_compounds_rel_8.4.csv")
    return [*(data("gdsc-v17", name) for name in files), data("gdsc-rna", "expression.csv.gz")]


def genome() -> bf.Screen:
    """v17's features and the expression of 6,163 genes."""
    return bf.read_screen(*genome_files())


def ctrp() -> bf.Screen:
    """CTRPv2's areas above the curve, with v17's features."""
    features = data("gdsc-v17", "genomic_features_v17.csv.gz")
    return bf.read_screen(data("ctrpv2", "aac.csv.gz"), features, high_is_sensitive=True)


def sites(screen: bf.Screen) -> pd.Series:
    """Where each drug was screened."""
    table = pd.read_csv(data("gdsc-v17", "screened_compounds_rel_8.4.csv"), index_col="DRUG_ID")
    return screen.drug_info["id"].astype(int).map(table["SCREENING_SITE"])


def some_lines(screen: bf.Screen, rows: Any) -> bf.Screen:
    """By position, or by a mask."""
    mask = np.zeros(len(screen.X), bool)
    mask[rows] = True
    return screen.select(lines=pd.Series(mask, screen.X.index))


def held_out_r2(fit: Any, train: bf.Screen, test: bf.Screen) -> pd.Series:
    """By drug, against the mean of the training lines."""
    return 1 - np.square(test.Y - fit.predict(test)).sum() / np.square(test.Y - train.Y.mean()).sum()


def split(screen: bf.Screen, first: int) -> tuple[bf.Screen, bf.Screen]:
    """The training lines, and every third from the `first`."""
    test = np.arange(len(screen.X)) % 3 == first
    return some_lines(screen, ~test), some_lines(screen, test)


def parts(*every: str) -> list[str]:
    """Those that the command line names, or all."""
    return [part for part in sys.argv[1:] if not part.startswith("-")] or list(every)
