"""Judging whether the responses are IC50s that were never logged, when the user does not say."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_fmmr.data.arms import untreated_among
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.measures import direction_of, is_concentration
from bayes_fmmr.data.values import like_code
from bayes_fmmr.io.responses import Responses

LOGGED = "took the natural logarithm of the responses."
_NO_MEASURE = ("", "response", "value", "readout")
_LOGARITHM = re.compile(r"(?i)(?<![a-z])(ln|log)")
_LARGEST_LOGARITHM = 20
# The range of a table's high values, if it holds areas or viabilities. Molarities lie below it.
_LEAST_SHARE, _LARGEST_SHARE, _LARGEST_PERCENTAGE = 0.01, 1.5, 300
# The SD of a drug's natural logarithms is about 1.3 for raw IC50s, and 0.2 for IC50s that are logged
# already. For viabilities it seldom reaches 1.
_WIDER_THAN_LOGARITHMS, _WIDER_THAN_PERCENTAGES = 0.7, 1.0


def were_logged(account: Iterable[str]) -> bool:
    """Whether reading took the logarithm, so that results are not in the file's units."""
    return any(sentence.endswith(LOGGED) for sentence in account)


def are_raw_concentrations(read: Responses, chosen: pd.Index) -> bool:
    """Judged by all the drugs of the file, so that the choice of drugs does not change their scale."""
    if read.curves is not None or read.noun != "drug" or untreated_among(read.info.index):
        return False
    name = _measure_name(read, chosen)
    if name and not is_concentration(name):
        return False
    readings = read.readings[
        np.isfinite(read.readings["value"]) & ~like_code(read.readings["value"].to_numpy())
    ]
    # Of the usual measures, it is mostly concentrations that are written with limits such as >10.
    is_named = bool(name) or readings["censored"].any()
    if is_named:  # a concentration of zero was rounded, and says nothing of the scale
        readings = readings[readings["value"] != 0]
    if readings.empty or readings["value"].min() <= 0:
        return False

    high = readings["value"].quantile(0.98)  # a stray well or a failed curve does not decide
    if name and high > _LARGEST_LOGARITHM:
        return True
    if _LOGARITHM.search(name):
        return False
    if is_named or not _LEAST_SHARE < high < _LARGEST_PERCENTAGE:
        least_spread = _WIDER_THAN_LOGARITHMS
    elif high < _LARGEST_SHARE:
        return False
    else:
        least_spread = _WIDER_THAN_PERCENTAGES
    return bool(readings.groupby("drug")["value"].agg(_spread).median() > least_spread)


def _measure_name(read: Responses, chosen: pd.Index) -> str:
    """The table's own name for its values, or else that in most columns' names, or else in the file's."""
    if plain(read.measure) not in _NO_MEASURE:
        return read.measure
    columns = list(filter(_names_measure, map(str, read.info.index)))
    if others := [name for name in columns if name in chosen and not is_concentration(name)]:
        return others[0]  # areas may stand beside IC50s
    if len(columns) > len(read.info) / 2:
        return columns[0]
    return read.rows.name if _names_measure(read.rows.name) else ""


def _names_measure(name: str) -> bool:
    return direction_of(name, whole_words=True) is not None


def _spread(values: np.ndarray) -> float:
    """The SD of one drug's logarithms, as the slope of their normal quantile plot, which caps leave alone."""
    logs = np.log(np.sort(values))
    quantiles = ndtri((np.arange(len(logs)) + 0.5) / len(logs))
    uncapped = (logs > logs[0]) & (logs < logs[-1])
    return np.polyfit(quantiles[uncapped], logs[uncapped], 1)[0] if uncapped.sum() >= 3 else np.nan
