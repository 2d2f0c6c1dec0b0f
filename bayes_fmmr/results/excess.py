"""What a measured combination does beyond its two drugs added: the only thing here that is called synergy.

The excess is a difference of measurements, with no regression and no shrinkage. Either would leave a part of
the single drugs' effects in it, and their markers would pass for markers of synergy.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.arms import untreated_arm
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.singles import FEWEST_LINES, Measured

SYNERGY, ANTAGONISM = "synergy", "antagonism"
_MOST_LIMITS = 0.05  # of the lines: those with a censored arm are left out, and more would tilt the rest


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
    both, first, second = (Y[arm] for arm in arms)
    base = level if control is None else Y[control]
    if (full := measured.full_effect(untreated)) is None:
        difference = both - (first + second - base)
    else:  # Bliss's rule, multiplied out: dividing by a line's noisy control would bias it
        difference = ((both - full) * (base - full) - (first - full) * (second - full)) / np.mean(base - full)
    excess = measured.sign * difference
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
    return excess.mask(limits)


def mean_excess(excess: pd.Series, level: float) -> dict[str, float]:
    """Student's interval and two-sided test, given enough lines."""
    n, row = excess.count(), {"excess": excess.mean(), "lower": np.nan, "upper": np.nan, "p_value": np.nan}
    if n >= FEWEST_LINES and (error := excess.std() / np.sqrt(n)) > 1e-9:
        reach = stats.t.ppf((1 + level) / 2, n - 1) * error
        row |= {"lower": row["excess"] - reach, "upper": row["excess"] + reach}
        row["p_value"] = 2 * stats.t.sf(abs(row["excess"]) / error, n - 1)
    return row | {"complete": n}


def verdicts(excess: Any, sure: Any) -> np.ndarray:
    return np.where(sure, np.where(np.asarray(excess) > 0, SYNERGY, ANTAGONISM), "").astype(object)
