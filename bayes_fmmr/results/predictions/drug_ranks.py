"""Drugs ranked for each new line.

Responses to different drugs are not comparable, so each counts by its place among the fitted lines'.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_fmmr.data.arms import untreated_among
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.predictions.mean import line_means
from bayes_fmmr.results.predictions.new_lines import NewLines
from bayes_fmmr.results.predictions.predictive import central_interval, predictive_draws
from bayes_fmmr.results.record import Record

_KEPT_DRAWS = 500  # of each drug, to compare it with the others


def rank_drugs(met: Iterable[tuple[Record, NewLines]], level: float) -> pd.DataFrame:
    """A row for each line and drug; each line's drugs from the one that it is most sensitive to."""
    rng = np.random.default_rng(0)
    found: list[dict[str, np.ndarray]] = []
    drugs, kept = [], []
    for record, new in met:
        mean = line_means(record, new)
        draws = predictive_draws(record, new)
        sign = -record.sign
        # Every fit draws from the same seed, which must not pass for noise that their drugs share.
        order = rng.permutation(len(draws))[:_KEPT_DRAWS]
        for d, (drug, measured) in enumerate(record.responses.items()):
            if untreated_among(pd.Index([drug])):
                continue
            fitted = sign * measured.dropna().to_numpy()
            scores = _normal_scores(sign * draws[..., d], fitted)
            lower, upper = central_interval(draws[..., d], level)
            places = 100 * ndtr([scores.mean(axis=0), *central_interval(scores, level)])
            columns = {"mean": mean[:, d], "lower": lower, "upper": upper}
            columns |= dict(zip(("percentile", "percentile_lower", "percentile_upper"), places, strict=True))
            found.append(columns | {"probability": np.mean(sign * draws[..., d] < np.median(fitted), axis=0)})
            drugs.append(drug)
            kept.append(scores[order].astype(np.float16))
    if not drugs:
        raise InputError("The only response is an untreated arm, so there is no drug to rank. Fit the drugs.")
    total = sum(scores.astype(np.float32) for scores in kept)
    for columns, scores in zip(found, kept, strict=True):
        others = (total - scores) / (len(kept) - 1 or np.nan)
        relative = scores - others
        columns["general_percentile"] = 100 * ndtr(others.mean(axis=0, dtype=float))
        columns["relative"] = relative.mean(axis=0, dtype=float)
        columns["relative_lower"], columns["relative_upper"] = central_interval(relative, level)
        columns["relative_probability"] = np.mean(relative < 0, axis=0) * (1.0 if len(kept) > 1 else np.nan)
    values = {name: np.column_stack([columns[name] for columns in found]) for name in found[0]}
    drug = np.argsort(values["percentile"], axis=1, kind="stable").ravel()
    line, rank = np.indices(values["percentile"].shape).reshape(2, -1)
    labels = {"line": new.labels[line], "rank": 1 + rank, "drug": pd.Index(drugs)[drug]}
    return pd.DataFrame(labels | {name: each[line, drug] for name, each in values.items()})


def _normal_scores(values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """By their ranks among those fitted. A value beyond them ties with the last, as one at a cap does."""
    levels, counts = np.unique(fitted, return_counts=True)
    return np.interp(values, levels, ndtri((np.cumsum(counts) - (counts - 1) / 2) / (len(fitted) + 1)))
