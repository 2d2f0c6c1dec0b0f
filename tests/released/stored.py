"""What released versions stored, and the questions that are put to it.

On commit 3861c98, `answers` of each gave answers.json. Never remake that file, the fits or the folders.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bayes_fmmr as bf

HERE = Path(__file__).parent
FITS = ["1-map", "1-posterior", "2-whole", "2-compact", "3", "4"]  # by format
FOLDERS = ["0.2.0", "0.3.0"]  # written by commits a3525a2 and 3861c98
ROWS = 12
OF_A_FIT = """coefficients shared_coefficients intercepts noise_covariance pattern_weights stability criteria
    memberships patterns differences credible_sets marker_probabilities tissue_levels gates cluster_effects
    performance"""
OF_AN_ANALYSIS = "markers credible_sets dependencies tissue_levels performance make_up"


def unpack(version, into):
    shutil.unpack_archive(HERE / f"{version}.zip", into)
    return Path(into, "analysis")


def saved_fit(name):
    return HERE.parent / "results" / "fixtures" / f"version-{name}.nc"


def made_up_lines(fit):
    """Features and responses of four new lines."""
    scaling, lines = fit.record.scaling, pd.Index(list("abcd"))
    columns = [name for name in scaling.columns if not name.startswith("tissue=")]
    X = pd.DataFrame(np.sin(np.outer(np.arange(1, 5), np.arange(len(columns)))), lines, columns)
    X = X.assign(tissue=["lung", "skin", "blood", "skin"])
    if "TP53_mut" in X:
        X["TP53_mut"] = [0, 1, 1, 0]
    Y = np.cos(np.outer(np.arange(4), np.arange(1, 1 + len(scaling.drugs))))
    return X, pd.DataFrame(Y, lines, scaling.drugs)


def questions_for_a_fit(fit):
    X, Y = made_up_lines(fit)
    return {name: getattr(fit, name) for name in OF_A_FIT.split()} | {
        "biomarkers": lambda: fit.biomarkers().query("cluster == 'overall'").reset_index(drop=True),
        "predict": lambda: fit.predict(X),
        "predict given": lambda: fit.predict(X, Y.iloc[:, :1]),
        "predict_interval": lambda: fit.predict_interval(X),
        "predict_memberships": lambda: fit.predict_memberships(X),
        "log_density": lambda: fit.log_density(X, Y),
    }


def questions_for_an_analysis(analysis):
    X, _ = made_up_lines(analysis.fit("drug_1"))
    questions = {name: getattr(analysis, name) for name in OF_AN_ANALYSIS.split()} | {
        "groups": lambda: analysis.groups,
        "biomarkers of a type": lambda: analysis.biomarkers("skin"),
        "resistance of a type": lambda: analysis.resistance("skin"),
        "predict": lambda: analysis.predict(X),
        "predict_interval": lambda: analysis.predict_interval(X),
    }
    for group in analysis.groups["group"].unique():
        questions |= {
            f"{group}: {name}": ask for name, ask in questions_for_a_fit(analysis.fit(group)).items()
        }
    return questions


def questions(name, scratch):
    if name in FOLDERS:
        return questions_for_an_analysis(bf.load(unpack(name, scratch)))
    return questions_for_a_fit(bf.load(saved_fit(name)))


def as_columns(answer):
    """The first rows of a table, as a list of values for each column."""
    table = answer.to_dataframe("value") if isinstance(answer, xr.DataArray) else pd.DataFrame(answer)
    table = table[:ROWS].reset_index(drop=isinstance(table.index, pd.RangeIndex))
    columns = json.loads(table.to_json(orient="columns", double_precision=9))
    return {column: list(cells.values()) for column, cells in columns.items()}
