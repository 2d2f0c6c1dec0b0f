"""How well a posterior predicts lines that it did not see, and from what."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_fmmr.data.account import listing
from bayes_fmmr.results.predictions.held_out import (
    DEPENDENCE,
    PARTS,
    held_out_parts,
)
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.censored import as_recorded
from bayes_fmmr.statistics.regression import group_sums

COLUMNS = ["r2", "lower", "upper", "tissue", "markers", "background", "covariates", "tissue_r2", "lines"]
_DRUGS_TOLD = 4


def performance_table(record: Record, *, level: float = 0.9) -> pd.DataFrame:
    """By drug: `r2`, the R² from features alone on lines left out in turn. Nothing is refitted.

    `lower` and `upper` are its interval, which holds `level`. `tissue`, `markers`, `background` and any
    `covariates` are the shares of what is predicted, and add up to one; they are NaN unless `r2` is positive.
    `tissue_r2` is the R² of the cancer types' means alone. All are NaN for a MAP, which needs
    `bf.cross_validate`, and for a file of an earlier version that lacks the features' values.
    """
    table = pd.DataFrame(np.nan, record.drugs.rename("drug"), COLUMNS).assign(lines=record.responses.count())
    if (held_out := held_out_parts(record)) is not None:
        for d, responses in enumerate(record.scaling.scaled_responses(record.responses.to_numpy())):
            lines = record.tested[:, d]
            y = responses[lines]
            units = record.units[lines]
            parts = held_out[:, d, lines].astype(float)
            r2, error = _r2(y, as_recorded(parts.sum(axis=0), y, record.sides[lines, d]), units)
            reach = ndtri((1 + level) / 2) * np.sqrt(DEPENDENCE) * error
            shares = _shares(parts) if r2 > 0 else np.full(len(PARTS), np.nan)
            by_type = _type_means(y, record.strata.types[lines].argmax(axis=1), units)
            tissue_r2 = np.nan if record.tissues is None else _r2(y, by_type, units)[0]
            table.iloc[d, :-1] = [r2, r2 - reach, min(r2 + reach, 1.0), *shares, tissue_r2]
    return table if len(record.scaling.other_covariates) else table.drop(columns="covariates")


def describe_performance(table: pd.DataFrame) -> str:
    """The sentence that a summary leads with. Empty if no drug has an R²."""
    table = table.dropna(subset="r2").sort_values("r2", ascending=False, kind="stable")
    if table.empty:
        return ""
    named = [f"{_two_places(r2)} for {str(drug)[:60]}" for drug, r2 in table["r2"].items()]
    if len(table) == 1:
        told = f"{named[0]} (interval {' to '.join(map(_two_places, table.iloc[0][['lower', 'upper']]))})"
    elif len(table) <= _DRUGS_TOLD:
        told = f"{', '.join(named[:-1])} and {named[-1]}"
    else:
        told = f"{_two_places(table['r2'].median())} at the median, from {named[-1]} to {named[0]}"
    sure = table[predicts(table)]
    if sure.empty:
        return f"Held-out R² is {told}: the features do not surely predict new lines."
    shares = sure[table.columns.intersection(PARTS)].mul(sure["r2"], axis=0).sum() / sure["r2"].sum()
    sources = ", ".join(f"{share:.0%} {part}" for part, share in shares.items() if share >= 0.005)
    return f"Held-out R² is {told}. What is predicted is {sources}."


def describe_borrowing(record: Record) -> str:
    """Empty without a reference."""
    if (borrowed := record.borrowed) is None:
        return ""
    drugs = record.drugs
    sentences = []
    for lent, verb in ((borrowed.lent, "Borrowed"), (~borrowed.lent, "Found nothing to borrow")):
        if lent.any():
            sentences.append(f"{verb} for {listing(drugs[lent], 3)} from {record.run['reference']}.")
    for drug in drugs[borrowed.lent][:_DRUGS_TOLD]:
        rows = borrowed.nearest[(borrowed.nearest["drug"] == drug) & (borrowed.nearest["lower"] > 0)].head(3)
        names = [
            f"{name}{'' if pd.isna(target) else f' ({target})'}"
            for name, target in zip(rows["reference_drug"], rows["target"], strict=True)
        ]
        sentences += [f"Nearest to {drug}: {listing(names)}."] if names else []
    return " ".join(sentences)


def predicts(table: pd.DataFrame) -> pd.Series:
    """By drug: whether the features surely do better than the mean."""
    return table["lower"] > 0


def _two_places(value: float) -> str:
    return f"{round(value, 2) + 0.0:.2f}"


def _type_means(y: np.ndarray, types: np.ndarray, units: np.ndarray) -> np.ndarray:
    """(line,) the mean of its type's other units, where the mean of all other lines counts as one more."""
    values = np.column_stack([y, np.ones(len(y))])
    totals, counts = (group_sums(values, types) - group_sums(values, units * (types.max() + 1) + types)).T
    return (totals + (y.sum() - y) / max(len(y) - 1, 1)) / (counts + 1)


def _r2(y: np.ndarray, predictions: np.ndarray, units: np.ndarray) -> tuple[float, float]:
    """Against the mean of the other lines, with its standard error over `units` by the delta method."""
    errors = np.square(y - predictions)
    totals = np.square((y - y.mean()) * len(y) / max(len(y) - 1, 1))
    if not totals.any():
        return np.nan, np.nan
    unexplained = errors.sum() / totals.sum()
    influence = errors - unexplained * totals
    return 1 - unexplained, np.sqrt(influence @ group_sums(influence, units)) / totals.sum()


def _shares(parts: np.ndarray) -> np.ndarray:
    """Each part's covariance with the prediction, as a share. One that works against the rest has none."""
    centred = parts - parts.mean(axis=1, keepdims=True)
    covariances = np.maximum(centred @ centred.sum(axis=0), 0.0)
    return covariances / covariances.sum()
