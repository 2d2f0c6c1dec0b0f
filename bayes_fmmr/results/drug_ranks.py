"""Drugs ranked for each new line.

Responses to different drugs are not comparable, so each counts by its place among the fitted lines'.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_fmmr.data.arms import untreated_among
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.new_lines import NewLines

_KEPT_DRAWS = 500  # of each drug, to compare it with the others


def rank_drugs(met: Iterable[tuple[Results, NewLines]], level: float) -> pd.DataFrame:
    """A row for each line and drug; each line's drugs from the one that it is most sensitive to."""
    ends, rng = [(1 - level) / 2, (1 + level) / 2], np.random.default_rng(0)
    found: list[dict[str, np.ndarray]] = []
    drugs, kept = [], []
    for fit, new in met:
        mean, draws = fit.predict(new).to_numpy(), fit.predict_draws(new).to_numpy()
        sign = -1 if fit.record.high_is_sensitive else 1
        # Every fit draws from the same seed, which must not pass for noise that their drugs share.
        order = rng.permutation(len(draws))[:_KEPT_DRAWS]
        for d, (drug, measured) in enumerate(fit.record.responses.items()):
            if untreated_among(pd.Index([drug])):
                continue
            seen = sign * measured.dropna().to_numpy()
            scores = _normal_scores(sign * draws[..., d], seen)
            lower, upper = np.quantile(draws[..., d], ends, axis=0)
            places = 100 * ndtr([scores.mean(axis=0), *np.quantile(scores, ends, axis=0)])
            columns = {"mean": mean[:, d], "lower": lower, "upper": upper}
            columns |= dict(zip(("percentile", "percentile_lower", "percentile_upper"), places, strict=True))
            found.append(columns | {"probability": np.mean(sign * draws[..., d] < np.median(seen), axis=0)})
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
        columns["relative_lower"], columns["relative_upper"] = np.quantile(relative, ends, axis=0)
        columns["relative_probability"] = np.mean(relative < 0, axis=0) * (1.0 if len(kept) > 1 else np.nan)
    values = {name: np.column_stack([columns[name] for columns in found]) for name in found[0]}
    drug = np.argsort(values["percentile"], axis=1, kind="stable").ravel()
    line, rank = np.indices(values["percentile"].shape).reshape(2, -1)
    labels = {"line": new.labels[line], "rank": 1 + rank, "drug": pd.Index(drugs)[drug]}
    return pd.DataFrame(labels | {name: each[line, drug] for name, each in values.items()})


def _normal_scores(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """By their ranks among those seen. A value beyond them ties with the last, as one at a cap does."""
    levels, counts = np.unique(seen, return_counts=True)
    return np.interp(values, levels, ndtri((np.cumsum(counts) - (counts - 1) / 2) / (len(seen) + 1)))
