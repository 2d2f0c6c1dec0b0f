"""From single readings to a response per line and drug: censoring, then the logarithm, then the average."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.censoring import at_caps, find_caps, report_bounds, report_caps
from bayes_fmmr.data.drugs import CONDITION
from bayes_fmmr.data.features import doubt_logarithm
from bayes_fmmr.data.measures import is_area, is_concentration, on_scale, scale_in
from bayes_fmmr.data.missing_codes import coded, is_code, report_codes
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.responses.readings import Responses

EXTRAPOLATED = ("keep", "censor", "clip")
_LISTED = 40  # drugs whose extrapolated share the account gives: as many as one fit may have


@dataclass(frozen=True)
class Treatment:
    """The user's options on the values."""

    log: bool
    censor_caps: bool
    extrapolated: str

    def __post_init__(self) -> None:
        if self.extrapolated not in EXTRAPOLATED:
            raise InputError(f"extrapolated must be 'keep', 'censor' or 'clip', not {self.extrapolated!r}.")


@dataclass
class _Readings:
    """Those of the chosen lines and drugs. `line` and `drug` are places in `lines` and `drugs`."""

    source: str
    lines: pd.Index
    drugs: pd.Index
    line: np.ndarray
    drug: np.ndarray
    values: np.ndarray
    censored: np.ndarray

    def name(self, reading: int, word: str = "line ") -> str:
        return f"{self.drugs[self.drug[reading]]} in {word}{self.lines[self.line[reading]]}"

    def per_drug(self, marked: np.ndarray) -> np.ndarray:
        return np.bincount(self.drug[marked], minlength=len(self.drugs))

    def share(self, marked: np.ndarray) -> np.ndarray:
        return self.per_drug(marked) / np.maximum(self.per_drug(~np.isnan(self.values)), 1)


def tabulate(
    read: Responses,
    line_of_row: np.ndarray,
    lines: pd.Index,
    drugs: pd.Index,
    treatment: Treatment,
    account: Account,
) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame]:
    """Y, its censoring and the drugs' details. `line_of_row` holds places in `lines`, or -1."""
    line = line_of_row[read.readings["row"]]
    drug = drugs.get_indexer(read.info.index)[read.readings["drug"]]
    chosen = (line >= 0) & (drug >= 0)
    table, info = read.readings if chosen.all() else read.readings[chosen], read.info.loc[drugs]
    values, censored = (table[name].to_numpy(copy=True) for name in ("value", "censored"))
    readings = _Readings(read.rows.name, lines, drugs, line[chosen], drug[chosen], values, censored)
    _check_numbers(readings, table["word"], read.measure, account)
    _drop_missing_codes(readings, account)
    report_bounds(drugs, readings.per_drug(censored != 0), account)
    top = None
    if info["max_conc"].notna().any() or ("top" in table and table["top"].notna().any()):
        top = info["max_conc"].to_numpy(float)[readings.drug]
        top = np.where(table["top"].isna(), top, table["top"]) if "top" in table else top
    scaled = None if top is None else _doses_on_scale(top, read, readings)
    capped = None
    if read.curves is None and read.noun == "drug" and not is_area(read.measure or ""):
        capped = _mark_caps(readings, None if scaled is None else scaled[0], treatment.censor_caps)
    info = info.drop(columns=["max_conc", CONDITION], errors="ignore")
    if scaled is not None:
        shares = _treat_extrapolated(readings, *scaled, treatment.extrapolated, account)
        highest = pd.Series(top).groupby(readings.drug).max().reindex(range(len(drugs))).to_numpy()
        info = info.assign(max_conc=highest, extrapolated=shares)
    elif treatment.extrapolated != "keep":
        raise InputError(
            "extrapolated needs each drug's highest dose. Give a column MAX_CONC in µM, in the responses or "
            "in a table of drugs."
            if top is None
            else f"extrapolated compares IC50s with doses, and {read.measure} is not on a scale that is "
            "known to match. Choose a measure such as IC50, LN_IC50 or log10_IC50."
        )
    if treatment.log:
        _take_logarithm(readings, account)
    Y, censored = _average(readings, account)
    if read.curves is None and read.noun == "drug":
        doubt_logarithm(Y.to_numpy(), drugs, account)
    if capped is not None:
        report_caps(drugs, *capped, treatment.censor_caps, account)
    return Y, censored, info


def _check_numbers(readings: _Readings, words: pd.Series, measure: str | None, account: Account) -> None:
    if len(wrong := np.flatnonzero(words.notna())):
        line, drug = readings.lines[readings.line[wrong[0]]], readings.drugs[readings.drug[wrong[0]]]
        raise InputError(
            f"{readings.source}: {drug!r} holds {words.iloc[wrong[0]]!r} at {readings.lines.name or 'line'} "
            f"{line}, which is not a number ({count(wrong, 'such cell')}). Write a plain number there, or a "
            "limit such as >10, or leave the cell empty."
        )
    if len(infinite := np.flatnonzero(np.isinf(readings.values))):
        if not is_concentration(measure or ""):
            raise InputError(
                f"{readings.source} holds infinity for {readings.name(infinite[0])}. Replace it with a "
                "number or a limit such as >10, or leave it missing; the logarithm of zero is a common cause."
            )
        readings.values[infinite], readings.censored[infinite] = np.nan, 0
        account.warn(
            f"{readings.source}: took {count(infinite, 'infinite value')} of {measure} as missing "
            f"({listing(list(map(readings.name, infinite.tolist())), 3)}). These are the extremes, so "
            "effects shrink. Write the dose that was reached, as in >10, or choose an area as the measure."
        )


def _drop_missing_codes(readings: _Readings, account: Account) -> None:
    marked = np.zeros(len(readings.values), bool)
    for drug in np.unique(readings.drug[is_code(readings.values)]):
        marked[readings.drug == drug] = coded(readings.values[readings.drug == drug])
    if (marked := marked & (readings.censored == 0)).any():
        report_codes(
            readings.values[marked], readings.drugs[readings.per_drug(marked) > 0], readings.source, account
        )
        readings.values[marked] = np.nan


def _doses_on_scale(top: np.ndarray, read: Responses, readings: _Readings) -> tuple[np.ndarray, str] | None:
    """The columns of a matrix may each name their own measure and unit."""
    values = read.readings["value"].to_numpy()
    values = values[~is_code(values)]
    scales = [(read.measure, read.unit) if read.measure else scale_in(str(drug)) for drug in readings.drugs]
    doses, words = np.empty(len(top)), []
    for scale in dict.fromkeys(scales):
        ours = np.array([other == scale for other in scales])[readings.drug]
        if (found := on_scale(top[ours], *scale, values)) is None:
            return None
        doses[ours] = found[0]
        words.append(found[1])
    return doses, " or ".join(dict.fromkeys(words))


def _mark_caps(readings: _Readings, top: np.ndarray | None, censor: bool) -> tuple[np.ndarray, np.ndarray]:
    """Gives each drug's share of values at a cap, and its caps. `top` is each reading's highest dose."""
    measured = np.where(readings.censored == 0, readings.values, np.nan)
    order = np.argsort(readings.drug, kind="stable")
    columns = np.split(
        measured[order], np.cumsum(np.bincount(readings.drug, minlength=len(readings.drugs)))[:-1]
    )
    caps = find_caps(columns)
    marks = at_caps(measured, caps[readings.drug])
    if top is not None:  # a value that is its highest dose is capped, however few share it
        highest = np.array([np.fmax.reduce(column, initial=-np.inf) for column in columns])
        at_top = np.isclose(measured, top, rtol=1e-9, atol=0)
        at_top &= (readings.per_drug(measured > top + 1e-9 * np.abs(top)) == 0)[readings.drug]
        marks[at_top] = 1
        caps[:, 1] = np.where(readings.per_drug(at_top), highest, caps[:, 1])
    if censor:
        readings.censored += marks
    return readings.share(marks != 0), caps


def _treat_extrapolated(
    readings: _Readings, top: np.ndarray, scale: str, action: str, account: Account
) -> np.ndarray:
    """Gives each drug's share of values above the highest dose, which `top` has on their scale."""
    above = (readings.values > top + 1e-9 * np.abs(top)) & (readings.censored == 0)
    shares = np.where(readings.per_drug(~np.isnan(top)), readings.share(above), np.nan)
    dosed = ~np.isnan(shares)
    if not above.any():
        return shares
    each = [f"{drug} {share:.0%}" for drug, share in zip(readings.drugs[dosed], shares[dosed], strict=True)]
    done = {
        "keep": "They are taken as measured; to stop them there, set extrapolated to 'censor' or 'clip'.",
        "censor": "They were censored at that dose.",
        "clip": "They were clipped to that dose.",
    }
    account.note(
        f"{above.sum() / (~np.isnan(top + readings.values)).sum():.0%} of the responses, read as {scale}, "
        f"are extrapolated above the highest dose tested: {listing(each, _LISTED)}"
        f"{' (all are in drug_info)' if len(each) > _LISTED else ''}. {done[action]}"
    )
    if action != "keep":
        readings.values[above], readings.censored[above] = top[above], action == "censor"
        if not dosed.all():
            account.warn(
                f"The highest dose of {listing(readings.drugs[~dosed])} is unknown, so all their values stay."
            )
    return shares


def _take_logarithm(readings: _Readings, account: Account) -> None:
    if len(wrong := np.flatnonzero(readings.values <= 0)):
        raise InputError(
            f"{readings.source}: cannot take the logarithm of {readings.values[wrong[0]]:.4g} "
            f"({readings.name(wrong[0])}). If the values are logarithms already, leave out log."
        )
    readings.values = np.log(readings.values)
    account.note("Took the natural logarithm of the responses.")


def _average(readings: _Readings, account: Account) -> tuple[pd.DataFrame, np.ndarray]:
    """If one replicate is above its value, so is their mean. Limits on opposite sides bound no mean."""
    shape = len(readings.lines), len(readings.drugs)
    cell, seen = np.ravel_multi_index((readings.line, readings.drug), shape), ~np.isnan(readings.values)

    def total(marked: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(cell[marked], None if weights is None else weights[marked], shape[0] * shape[1])

    if np.bincount(cell, minlength=1).max() <= 1:
        values, marks = np.full(shape, np.nan), np.zeros(shape, np.int8)
        values.flat[cell], marks.flat[cell] = readings.values, readings.censored
        return pd.DataFrame(values, readings.lines, pd.Index(readings.drugs.tolist()), copy=False), marks
    above, below = (total(readings.censored == side) > 0 for side in (1, -1))
    if (clash := (above & below)[cell] & (readings.censored != 0)).any():
        pairs = list(dict.fromkeys(map(readings.name, np.flatnonzero(clash).tolist())))
        account.warn(
            f"{readings.source}: left out limits that replicates give on both sides: {listing(pairs, 3)}."
        )
    seen &= ~clash
    repeats = total(seen)
    means = np.divide(
        total(seen, readings.values), repeats, out=np.full(len(repeats), np.nan), where=repeats > 0
    )
    differing = np.flatnonzero(seen & ~np.isclose(readings.values, means[cell], rtol=1e-12, atol=0))
    if len(differing):
        first = differing[np.unique(cell[differing], return_index=True)[1]]
        pairs = [readings.name(reading, "") for reading in first]
        account.warn(
            f"{readings.source}: averaged the repeated values of {count(pairs, 'pair')}: {listing(pairs, 3)}."
        )
    Y = pd.DataFrame(means.reshape(shape), readings.lines, pd.Index(readings.drugs.tolist()))
    return Y, (above.astype(np.int8) - below.astype(np.int8)).reshape(shape)
