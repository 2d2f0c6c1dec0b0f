"""Question 2: the drugs that a set of lines resists, and the alternatives.

Raw IC50s of different drugs are not comparable, so a response counts by its place among the drug's own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import norm

from bayes_fmmr.analysis.study import ERROR_RATE, Study, called_rows
from bayes_fmmr.results.pairs.measured import Measured, measured_in
from bayes_fmmr.statistics.censored import normal_scores
from bayes_fmmr.statistics.chance import q_values
from bayes_fmmr.statistics.draws import INTERVAL
from bayes_fmmr.statistics.regression import grouped_design_effect

_PRIOR_LINES = 4  # the prior on a set's mean score weighs as much as this many lines: its SD is a half
FEWEST_TESTED = 5  # for a confident row: two or three lines can be odd without speaking for their type
_NAMED = 3  # biomarkers for each drug


@dataclass(frozen=True)
class Scores:
    """Lines x drugs: normal scores of the responses within each drug. High is resistant."""

    measured: pd.DataFrame  # NaN where the line was not tested
    predicted: pd.DataFrame  # the fit's prediction for the lines that were not, and NaN for the others
    reached: pd.DataFrame  # as `Measured.reached`
    groupings: tuple[np.ndarray, ...] = ()  # as `Measured.groupings`

    @cached_property
    def relative(self) -> pd.DataFrame:
        """Each measured score less the mean of the line's scores for the other drugs: its general level."""
        scores = self.measured
        others = scores.count(axis=1).to_numpy()[:, None] - 1
        total = scores.sum(axis=1).to_numpy()[:, None]
        return scores - (total - scores) / np.where(others > 0, others, np.nan)

    @classmethod
    def of(cls, study: Study) -> "Scores":
        scores = cls.as_measured(measured_in(study.screen), study.responses.columns)
        sign, predicted = study.towards_resistance, scores.predicted.to_numpy(copy=True)
        for d, (drug, responses) in enumerate(study.responses.items()):
            if (gaps := responses.isna().to_numpy()).any():
                expected = pd.Series(study.fit_of(drug)[1].expected[gaps])
                predicted[gaps, d] = ndtri(percentiles(sign * responses, sign * expected) / 100)
        return replace(scores, predicted=pd.DataFrame(predicted, *study.responses.axes, copy=False))

    @classmethod
    def as_measured(cls, measured: Measured, drugs: pd.Index) -> "Scores":
        """Without a fit, and so with no predictions. A limit has the mean score of the lines beyond it."""
        axes = measured.responses.axes
        values = -measured.sign * measured.responses.to_numpy()
        scores = np.full(values.shape, np.nan)
        for d, tested in enumerate(~np.isnan(values.T)):
            sides = -measured.sign * measured.sides[tested, d]
            scores[tested, d] = normal_scores(values[tested, d, None], sides)[:, 0]
        table = pd.DataFrame(scores, *axes)[drugs]
        return cls(table, table * np.nan, pd.DataFrame(measured.reached, *axes)[drugs], measured.groupings)


def percentiles(measured: pd.Series, values: pd.Series | None = None) -> pd.Series:
    """Where the `values`, or else the measured ones, stand among those."""
    ordered = np.sort(measured.dropna())
    values = measured if values is None else values
    ranks = (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right") + 1) / 2
    return pd.Series(100 * ranks / (len(ordered) + 1), values.index).where(values.notna())


def places(scores: Scores, lines: np.ndarray) -> pd.DataFrame:
    """A row for each drug, from the one that these lines (a mask) are most sensitive to.

    The test is van der Waerden's, against the other lines. Lines of one patient or batch count for fewer.
    """
    measured, inside = scores.measured, scores.measured[lines]
    n, relative = inside.count().to_numpy(), scores.relative[lines]
    prior = scores.predicted[lines].sum().to_numpy() / max(lines.sum(), 1)
    relative_repeats = _design_effects(scores.relative, lines, scores.groupings)
    repeats = _design_effects(measured, lines, scores.groupings)
    variance = 1 / (n / repeats + _PRIOR_LINES)
    mean = (inside.sum().to_numpy() / repeats + _PRIOR_LINES * prior) * variance
    margin = norm.ppf((1 + INTERVAL) / 2) * np.sqrt(variance)
    table = pd.DataFrame(
        {
            "drug": measured.columns,
            "tested": n,
            "reached": scores.reached[lines].sum().to_numpy(),
            "percentile": 100 * norm.cdf(mean),
            "lower": 100 * norm.cdf(mean - margin),
            "upper": 100 * norm.cdf(mean + margin),
            "probability": norm.cdf(-mean / np.sqrt(1 + variance)),
            "direction": np.where(mean > 0, "resistant", "sensitive"),
            "p_value": 2 * norm.sf(np.abs(_statistic(measured, lines)) / np.sqrt(repeats)),
            "general_percentile": 100 * norm.cdf((inside - relative).mean().to_numpy()),
            "relative": relative.sum().to_numpy() / (relative.count().to_numpy() + _PRIOR_LINES),
            "relative_p_value": 2
            * norm.sf(np.abs(_statistic(scores.relative, lines)) / np.sqrt(relative_repeats)),
        }
    )
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def standings(study: Study, scores: Scores, lines: np.ndarray, markers: pd.DataFrame) -> pd.DataFrame:
    """`places`, with each drug's group and the names of its `markers`, which are those of the lines."""
    table = places(scores, lines)
    table.insert(1, "group", [study.group_of[drug] for drug in table["drug"]])
    for direction, column in (("resistant", "resistance"), ("sensitive", "sensitivity")):
        named = _named(markers[markers["direction"] == direction], table["drug"])
        table.insert(len(table.columns) - 3, f"{column}_biomarkers", named)
    return table


def _statistic(scores: pd.DataFrame, lines: np.ndarray) -> np.ndarray:
    """(drug,) the sum of these lines' scores, in standard deviations of that of as many random lines."""
    n = scores[lines].count().to_numpy()
    total = scores.count().to_numpy()
    chance = np.sqrt(n * (total - n) / np.maximum(total, 1)) * scores.std().to_numpy()
    return (scores[lines] - scores.mean()).sum().to_numpy() / np.where(chance > 0, chance, np.nan)


def _design_effects(scores: pd.DataFrame, lines: np.ndarray, groupings: tuple[np.ndarray, ...]) -> np.ndarray:
    """(drug,) the factor by which patients and batches raise the variance of `_statistic`."""
    if not groupings:
        return np.ones(scores.shape[1])
    return np.array([grouped_design_effect(lines - lines.mean(), y, groupings) for y in scores.to_numpy().T])


def judged(table: pd.DataFrame, error_rate: float = ERROR_RATE) -> pd.DataFrame:
    """With the false discovery rate over all the rows of `standings`, for one set of lines or for many."""
    table, position = table.copy(), table.columns.get_loc("p_value") + 1
    table.insert(position, "q_value", q_values(table["p_value"]))
    # An order among responses that no dose reached is an order of extrapolations.
    is_reached = (table["direction"] == "resistant") | (table["reached"] > 0)
    supported = is_reached & (table["tested"] >= FEWEST_TESTED)
    table.insert(position + 1, "confident", (table["q_value"] <= error_rate) & supported)
    same_side = (table["relative"] > 0) == (table["direction"] == "resistant")
    table["specific"] = table["confident"] & same_side & (q_values(table["relative_p_value"]) <= error_rate)
    return table


def resisted(table: pd.DataFrame) -> pd.DataFrame:
    """The drugs on the resistant side: the confident ones first, and the most resisted first among those."""
    rows = table[table["direction"] == "resistant"].iloc[::-1]
    rows = rows.assign(probability=1 - rows["probability"])
    return _confident_first(rows.drop(columns=["direction", "sensitivity_biomarkers"]))


def alternatives(table: pd.DataFrame) -> pd.DataFrame:
    """The drugs on the sensitive side: the confident ones first, and the most promising first among those."""
    return _confident_first(table[table["direction"] == "sensitive"].drop(columns="direction"))


def _confident_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("confident", ascending=False, kind="stable", ignore_index=True)


def _named(markers: pd.DataFrame, drugs: pd.Series) -> list[str]:
    names: dict[object, list[str]] = {}
    for drug, feature in called_rows(markers)[["drug", "feature"]].itertuples(index=False):
        names.setdefault(drug, []).append(str(feature))
    return ["; ".join(names.get(drug, [])[:_NAMED]) for drug in drugs]
