"""Question 2: the drugs that a set of lines resists, and the alternatives.

Raw IC50s of different drugs are not comparable, so a response counts by its place among the drug's own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import norm

from bayes_fmmr.analysis.study import ERROR_RATE, Study, trusted
from bayes_fmmr.statistics.chance import q_values
from bayes_fmmr.statistics.draws import INTERVAL

_PRIOR_LINES = 4  # the prior on a set's mean score weighs as much as this many lines: its SD is a half
_NAMED = 3  # biomarkers for each drug


@dataclass(frozen=True)
class Scores:
    """Lines x drugs: normal scores of the responses within each drug. High is resistant."""

    measured: pd.DataFrame  # NaN where the line was not tested
    predicted: pd.DataFrame  # the fit's prediction for the lines that were not, and NaN for the others

    @cached_property
    def relative(self) -> pd.DataFrame:
        """Each measured score less the mean of the line's scores for the other drugs: its general level."""
        scores = self.measured
        others = scores.count(axis=1).to_numpy()[:, None] - 1
        total = scores.sum(axis=1).to_numpy()[:, None]
        return scores - (total - scores) / np.where(others > 0, others, np.nan)

    @classmethod
    def of(cls, study: Study) -> "Scores":
        measured, predicted = {}, {}
        for drug, column in study.responses.items():
            values, tested = study.towards_resistance * column.to_numpy(), column.notna().to_numpy()
            seen = np.sort(values[tested])
            values = np.where(tested, values, study.towards_resistance * study.fit_of(drug)[1].expected)
            ranks = (np.searchsorted(seen, values, "left") + np.searchsorted(seen, values, "right") + 1) / 2
            scores = norm.ppf(ranks / (len(seen) + 1))
            measured[drug], predicted[drug] = (
                np.where(tested, scores, np.nan),
                np.where(tested, np.nan, scores),
            )
        return cls(
            pd.DataFrame(measured, study.responses.index), pd.DataFrame(predicted, study.responses.index)
        )


def standings(study: Study, scores: Scores, lines: np.ndarray, markers: pd.DataFrame) -> pd.DataFrame:
    """A row for each drug, from the one that these lines (a mask) are most sensitive to.

    `markers` are the lines' biomarkers. The test is van der Waerden's, against the other lines.
    """
    measured, inside = scores.measured, scores.measured[lines]
    n, relative = inside.count().to_numpy(), scores.relative[lines]
    prior = scores.predicted[lines].sum().to_numpy() / lines.sum()
    mean = (inside.sum().to_numpy() + _PRIOR_LINES * prior) / (n + _PRIOR_LINES)
    variance = 1 / (n + _PRIOR_LINES)
    margin = norm.ppf((1 + INTERVAL) / 2) * np.sqrt(variance)
    table = pd.DataFrame(
        {
            "drug": measured.columns,
            "group": [study.group_of[drug] for drug in measured.columns],
            "tested": n,
            "percentile": 100 * norm.cdf(mean),
            "lower": 100 * norm.cdf(mean - margin),
            "upper": 100 * norm.cdf(mean + margin),
            "probability": norm.cdf(-mean / np.sqrt(1 + variance)),
            "direction": np.where(mean > 0, "resistant", "sensitive"),
            "p_value": 2 * norm.sf(np.abs(_statistic(measured, lines))),
        }
    )
    for direction, column in (
        ("resistant", "resistance_biomarkers"),
        ("sensitive", "sensitivity_biomarkers"),
    ):
        table[column] = _named(markers[markers["direction"] == direction], table["drug"])
    table["general_percentile"] = 100 * norm.cdf((inside - relative).mean().to_numpy())
    table["relative"] = relative.sum().to_numpy() / (relative.count().to_numpy() + _PRIOR_LINES)
    table["relative_p_value"] = 2 * norm.sf(np.abs(_statistic(scores.relative, lines)))
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def _statistic(scores: pd.DataFrame, lines: np.ndarray) -> np.ndarray:
    """(drug,) the sum of these lines' scores, in standard deviations of that of as many random lines."""
    n, total = scores[lines].count().to_numpy(), scores.count().to_numpy()
    chance = np.sqrt(n * (total - n) / np.maximum(total, 1)) * scores.std().to_numpy()
    return (scores[lines] - scores.mean()).sum().to_numpy() / np.where(chance > 0, chance, np.nan)


def judged(table: pd.DataFrame, error_rate: float = ERROR_RATE) -> pd.DataFrame:
    """With the false discovery rate over all the rows of `standings`, for one set of lines or for many."""
    table, position = table.copy(), table.columns.get_loc("p_value") + 1
    table.insert(position, "q_value", q_values(table["p_value"]))
    table.insert(position + 1, "confident", table["q_value"] <= error_rate)
    same_side = (table["relative"] > 0) == (table["direction"] == "resistant")
    table["specific"] = table["confident"] & same_side & (q_values(table["relative_p_value"]) <= error_rate)
    return table


def resisted(table: pd.DataFrame) -> pd.DataFrame:
    """The drugs on the resistant side, the most resisted first."""
    rows = table[table["direction"] == "resistant"].iloc[::-1]
    rows = rows.assign(probability=1 - rows["probability"])
    return rows.drop(columns=["direction", "sensitivity_biomarkers"]).reset_index(drop=True)


def alternatives(table: pd.DataFrame) -> pd.DataFrame:
    """The drugs on the sensitive side, the most promising first."""
    return table[table["direction"] == "sensitive"].drop(columns="direction").reset_index(drop=True)


def _named(markers: pd.DataFrame, drugs: pd.Series) -> list[str]:
    names: dict[object, list[str]] = {}
    for drug, feature in trusted(markers)[["drug", "feature"]].itertuples(index=False):
        names.setdefault(drug, []).append(str(feature))
    return ["; ".join(names.get(drug, [])[:_NAMED]) for drug in drugs]
