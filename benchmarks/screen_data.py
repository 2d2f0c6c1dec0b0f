"""The whole screens that the benchmarks analyse, found through BAYES_FMMR_DATA."""

import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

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


def genome() -> bf.Screen:
    """v17's features and the expression of 6,163 genes."""
    files = ("IC50_v17.csv.gz", "genomic_features_v17.csv.gz", "screened_compounds_rel_8.4.csv")
    return bf.read_screen(*(data("gdsc-v17", name) for name in files), data("gdsc-rna", "expression.csv.gz"))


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
    return replace(screen, X=screen.X.iloc[rows], Y=screen.Y.iloc[rows], tissues=screen.tissues.iloc[rows])


def analyse(screen: bf.Screen, out: Path | None = None, **arguments: Any) -> Any:
    """By posterior. Unless `--defaults` is given, with one cluster and one round of two chains.

    The defaults also wait for every check to pass and search for clusters, which takes ten times as long.
    """
    if "--defaults" not in sys.argv:
        arguments |= {"model": bf.FMMR(1), "fit_arguments": {"chains": 2, "rounds": 1}}
    return bf.analyze(screen, out, method="posterior", cores=1, **arguments)
