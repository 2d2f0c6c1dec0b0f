"""The responses as measured, and what a combination did beyond its two drugs added.

Only that excess is called synergy. It is a difference of measurements, with no regression and no shrinkage:
either would leave a part of the single drugs' effects in it, and their markers would pass for its own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.arms import combinations_among, untreated_among, untreated_arm
from bayes_fmmr.data.line_sets import find_lines, type_masks
from bayes_fmmr.data.scaling import sample_group_codes
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.predictions.domain import LARGEST_LOGARITHM
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.regression import grouped_design_effect

RESPONDERS = 0.25  # the share of all lines that count as responding to a drug
FEWEST_LINES = 10  # tested with both drugs: fewer say too little of how lines like them vary
_LEAST_LOG_COUNT = 5.0  # an untreated response from here to LARGEST_LOGARITHM is a logarithm


@dataclass(frozen=True)
class Measured:
    """The responses that a fit or an analysis was given."""

    responses: pd.DataFrame
    sides: np.ndarray  # (line, drug) of the limits
    high_is_sensitive: bool
    tissues: pd.Series | None
    drug_info: pd.DataFrame | None
    groupings: tuple[np.ndarray, ...] = ()  # each (line,): the codes of patients or batches

    @property
    def sign(self) -> int:
        return 1 if self.high_is_sensitive else -1

    @cached_property
    def combinations(self) -> dict[Any, list[Any]]:
        return combinations_among(self.responses.columns, self.drug_info)

    @property
    def single_drugs(self) -> pd.Index:
        """The columns that are neither combinations nor named as an untreated arm."""
        columns = self.responses.columns
        return columns[~columns.isin([*self.combinations, *untreated_among(columns)])]

    @property
    def untreated(self) -> Any:
        """The column that is named as an untreated arm, which reports take for one; or None."""
        return next(iter(untreated_among(self.responses.columns)), None)

    @cached_property
    def reached(self) -> np.ndarray:
        """(line, drug) whether a response was reached within the doses, and is no limit or extrapolation."""
        reached = self.responses.notna().to_numpy() & (self.sides != -self.sign)
        if self.drug_info is None or "extrapolated" not in self.drug_info:
            return reached
        within = 1 - self.drug_info["extrapolated"].reindex(self.responses.columns).astype(float).fillna(0.0)
        ranks = (-self.sign * self.responses).rank(method="max") - 0.5
        return reached & (ranks <= within * self.responses.count()).to_numpy()

    def full_effect(self, untreated: Any) -> float | None:
        """The response of a complete kill, if the responses are shares or counts of cells. Otherwise None.

        Such effects cannot add, as they would pass that response. The surviving shares multiply instead.
        """
        return self.possible_full_effects(untreated)[0]

    def possible_full_effects(self, untreated: Any) -> list[float | None]:
        """The likeliest `full_effect`; then, if the values suit other scales too, the most unlike it."""
        column, level = untreated_arm(untreated, self.responses.columns, self.drug_info)
        controls = np.full(2, level) if column is None else self.responses[column].quantile([0.25, 0.75])
        low, high = np.nanquantile(self.responses, [0.02, 0.98])
        unit = 100.0 if max(-low, high) > LARGEST_LOGARITHM else 1.0
        if self.high_is_sensitive:
            is_inhibition = max(abs(controls)) < 0.5 * unit and -0.3 * unit < low and high < 1.1 * unit
            return [unit if is_inhibition else None]
        could_be_amount = low > -0.15 * min(controls)  # a blank may have been subtracted
        if could_be_amount and max(abs(controls / unit - 1)) < 0.15:  # a viability
            return [0.0]
        if unit > 1 and could_be_amount:  # a count, or else a percentage change in sizes that all grew
            return [0.0, -100.0]
        if unit > 1:
            return [-100.0 if low >= -100 else None]
        if low < -1 or not 0 < min(controls) < _LEAST_LOG_COUNT:
            return [None]
        if low >= 0:  # an absorbance or a relative size, or else a rate of growth
            return [0.0, None]
        return [None, 0.0 if could_be_amount else -1.0]  # -1 if it is a fractional change in size

    def fails(self, drug: Any, share: float) -> pd.Series:
        """By line: tested, and not among the most sensitive `share`. Tied lines take their mean rank."""
        return (-self.sign * self.responses[drug]).rank(pct=True) > share

    def lines(self, wanted: Any) -> np.ndarray:
        return find_lines(wanted, self.responses.index, type_masks(self.tissues), "screen")


SYNERGY, ANTAGONISM = "synergy", "antagonism"
_MOST_LIMITS = 0.05  # of the lines: those with a censored arm are left out, and more would tilt the rest
_SIGNIFICANT = 0.05


class Arms(NamedTuple):
    combination: Any
    drug: Any
    partner: Any


def measured_arms(measured: Measured, account: Account) -> list[Arms]:
    """The combinations of two drugs that were also given alone."""
    if not measured.combinations:
        raise InputError(
            "The responses have no measured combination. Name its column 'A + B', after the columns of its "
            "two drugs, or give a long table two columns of drugs."
        )
    found = measured.combinations
    whole = [Arms(name, *drugs) for name, drugs in found.items() if len(drugs) == 2 and None not in drugs]
    if lost := [name for name in found if name not in [arms.combination for arms in whole]]:
        account.warn(
            f"Left out {count(lost, 'combination')} of more than two drugs, or of a drug without a column "
            f"of its own: {listing(lost, 10)}."
        )
    return whole


def excess_by_line(measured: Measured, arms: Arms, untreated: Any, account: Account) -> pd.Series:
    """Positive where the combination did better than its drugs added. NaN where an arm is missing."""
    Y = measured.responses
    control, level = untreated_arm(untreated, Y.columns, measured.drug_info)
    base = level if control is None else Y[control]
    scales = measured.possible_full_effects(untreated)
    excess, *on_other_scales = (measured.sign * _beyond_independence(Y, arms, base, full) for full in scales)
    used = Y.columns.isin([*arms, control])
    limits = measured.sides[:, used].any(axis=1) & excess.notna().to_numpy()
    if limits.sum() > _MOST_LIMITS * excess.count():
        account.warn(
            f"{arms.combination} has no excess: in {limits.sum()} of {count(excess.count(), 'line')} an arm "
            "is only a limit. If those values are exact, read the screen with censor_caps=False."
        )
        return excess * np.nan
    if limits.any():
        account.warn(f"The excess of {arms.combination} leaves out {count(limits.sum(), 'censored line')}.")
    excess = excess.mask(limits)
    side = _significant_side(excess, measured)
    if side and any(_significant_side(other.mask(limits), measured) != side for other in on_other_scales):
        account.warn(
            f"{arms.combination} has no excess: the verdict depends on whether the responses are amounts, "
            "changes in size, or logarithms or rates. Take the logarithm of amounts and sizes; then subtract "
            "the untreated response from every arm."
        )
        return excess * np.nan
    return excess


def _beyond_independence(Y: pd.DataFrame, arms: Arms, base: Any, full: float | None) -> pd.Series:
    both, first, second = (Y[arm] for arm in arms)
    if full is None:
        return both - (first + second - base)
    # Bliss's rule, multiplied out: dividing by a line's noisy control would bias it.
    return ((both - full) * (base - full) - (first - full) * (second - full)) / np.mean(base - full)


def _significant_side(excess: pd.Series, measured: Measured) -> float:
    """The sign of the mean, or 0 if chance explains it."""
    test = mean_excess(excess, measured.groupings, 1 - _SIGNIFICANT)
    return np.sign(test["excess"]) if test["p_value"] <= _SIGNIFICANT else 0


def mean_excess(excess: pd.Series, groupings: tuple[np.ndarray, ...], level: float) -> dict[str, float]:
    """Student's interval and two-sided test, given enough lines. Those of one group count for fewer."""
    n = excess.count()
    independent = max(n / grouped_design_effect(np.ones(len(excess)), excess.to_numpy(), groupings), 2)
    row = {"excess": excess.mean(), "lower": np.nan, "upper": np.nan, "p_value": np.nan}
    if n >= FEWEST_LINES and (error := excess.std() / np.sqrt(independent)) > 1e-9:
        reach = stats.t.ppf((1 + level) / 2, independent - 1) * error
        row |= {"lower": row["excess"] - reach, "upper": row["excess"] + reach}
        row["p_value"] = 2 * stats.t.sf(abs(row["excess"]) / error, independent - 1)
    return row | {"complete": n}


def verdicts(excess: Any, sure: Any) -> np.ndarray:
    return np.where(sure, np.where(np.asarray(excess) > 0, SYNERGY, ANTAGONISM), "").astype(object)


def groupings_of(screen: Screen) -> tuple[np.ndarray, ...]:
    return () if screen.sample_groups is None else tuple(sample_group_codes(screen.sample_groups))


def measured_in(screen: Screen) -> Measured:
    if not isinstance(screen, Screen):
        raise InputError(
            f"This takes a Screen, not {type(screen).__name__}. Make one with "
            "bf.read_screen(responses, features), from files or DataFrames."
        )
    return Measured(
        screen.Y,
        screen.censored.to_numpy(),
        screen.high_is_sensitive,
        screen.tissues,
        screen.drug_info,
        groupings_of(screen),
    )


def measured_of(record: Record) -> Measured:
    groupings = () if record.sample_groups is None else tuple(record.sample_groups)
    return Measured(
        record.responses, record.sides, record.high_is_sensitive, record.tissues, record.drug_info, groupings
    )
