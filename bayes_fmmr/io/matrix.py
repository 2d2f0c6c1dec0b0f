"""From single readings to a response per line and drug: censoring, then the logarithm, then the average."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count, listing
from bayes_fmmr.data.measures import direction_of, is_area, is_concentration, log_base, micromolars, unit_in
from bayes_fmmr.data.responses import at_caps, report_caps, report_limits, warn_of_unlogged
from bayes_fmmr.data.values import is_code, like_code, report_codes
from bayes_fmmr.io.logarithm import LOGGED
from bayes_fmmr.io.responses import Responses

_LISTED = 40  # drugs whose extrapolated share the account gives: as many as one fit may have
EXTRAPOLATED = {
    "keep": "They are taken as measured; to stop them there, set extrapolated to 'censor' or 'clip'.",
    "censor": "They were censored at that dose.",
    "clip": "They were clipped to that dose.",
}


class Readings:
    """Those of the chosen lines and drugs, as arrays."""

    def __init__(self, read: Responses, line_of_row: np.ndarray, lines: pd.Index, drugs: pd.Index) -> None:
        """`line_of_row` holds places in `lines`, or -1."""
        line = line_of_row[read.readings["row"]]
        drug = drugs.get_indexer(read.info.index)[read.readings["drug"]]
        chosen = (line >= 0) & (drug >= 0)
        table = read.readings if chosen.all() else read.readings[chosen]
        self.read = read
        self.account = read.rows.account
        self.lines = lines
        self.info = read.info.loc[drugs].drop(columns="condition", errors="ignore")
        self.drugs = pd.Index(drugs.tolist())
        self.line = line[chosen]
        self.drug = drug[chosen]
        self.words = table["word"]
        self.values = table["value"].to_numpy(copy=True)
        self.censored = table["censored"].to_numpy(copy=True)
        self.top = self.info.pop("max_conc").to_numpy(float)[self.drug]  # the highest dose in µM
        if "top" in table:
            self.top = np.where(table["top"].isna(), self.top, table["top"])

    def censor_zeros(self) -> None:
        """A concentration of zero was rounded: it lies below its drug's least other value."""
        if (zero := self.values == 0).any():
            positive = pd.Series(self.values).where(self.values > 0)
            self.values[zero] = positive.groupby(self.drug).transform("min")[zero]
            self.censored[zero] = -1
            self.account.note(
                f"took {count(zero.sum(), 'value')} of 0 as below the drug's least other value."
            )

    def tabulate(self, censor_caps: bool, extrapolated: str, log: bool) -> tuple[pd.DataFrame, np.ndarray]:
        """Y and its censoring, by the stages in their order."""
        of_drugs = self.read.curves is None and self.read.noun == "drug"
        self._check_numbers()
        top, scale = self._highest_doses()
        self._censor_infinities(top)
        if of_drugs and not is_area(self.read.measure):
            self._treat_caps(top, censor_caps)
        if scale:
            self._treat_extrapolated(top, scale, extrapolated)
        elif extrapolated != "keep" and np.isnan(self.top).all():
            raise self.account.error(
                "extrapolated needs each drug's highest dose. Give a column MAX_CONC in µM, in the responses "
                "or in a table of drugs."
            )
        elif extrapolated != "keep":
            raise self.account.error(
                f"extrapolated compares IC50s with doses, and {self.read.measure} is not on a scale that is "
                "known to match. Choose a measure such as IC50, LN_IC50 or log10_IC50."
            )
        if log:
            self._take_logarithm()
        Y, censored = self._average()
        if of_drugs:
            warn_of_unlogged(Y, self.account.about(""))
        return Y, censored

    def _name(self, reading: Any, word: str = "line ") -> str:
        return f"{self.drugs[self.drug[reading]]} in {word}{self.lines[self.line[reading]]}"

    def _per_drug(self, counted: np.ndarray) -> np.ndarray:
        return np.bincount(self.drug[counted], minlength=len(self.drugs))

    def _check_numbers(self) -> None:
        """Refuse words. Codes such as -999 are missing."""
        if len(wrong := np.flatnonzero(self.words.notna())):
            raise self.account.error(
                f"{self.drugs[self.drug[wrong[0]]]!r} holds {self.words.iloc[wrong[0]]!r} at "
                f"{self.lines.name or 'line'} {self.lines[self.line[wrong[0]]]}, which is not a number "
                f"({count(wrong, 'such cell')}). Write a plain number there, or a limit such as >10, or "
                "leave the cell empty."
            )
        coded = np.zeros(len(self.values), bool)
        for drug in np.unique(self.drug[like_code(self.values)]):
            coded[self.drug == drug] = is_code(self.values[self.drug == drug])
        if (coded := coded & (self.censored == 0)).any():
            report_codes(self.values[coded], self.drugs[self._per_drug(coded) > 0], self.account)
            self.values[coded] = np.nan
        self.censored[np.isnan(self.values)] = 0
        report_limits(self.drugs, self._per_drug(self.censored != 0), self.account.about(""))

    def _censor_infinities(self, top: np.ndarray) -> None:
        """An infinite concentration was not reached: it is above `top`, or else beyond its drug's values."""
        if not len(infinite := np.flatnonzero(np.isinf(self.values))):
            return
        if not is_concentration(self.read.measure):
            raise self.account.error(
                f"holds infinity for {self._name(infinite[0])}. Replace it with a number or a limit such "
                "as >10, or leave it missing; the logarithm of zero is a common cause."
            )
        finite = pd.Series(self.values).mask(np.isinf(self.values)).groupby(self.drug)
        highest = np.where(np.isnan(top), finite.transform("max"), top)
        limits = np.where(self.values > 0, highest, finite.transform("min"))[infinite]
        self.censored[infinite] = np.sign(self.values[infinite]) * np.isfinite(limits)
        self.values[infinite] = limits
        self.account.note(
            f"took {count(infinite, 'infinite value')} of {self.read.measure} as censored, at the highest "
            "dose or else at the drug's most extreme value."
        )

    def _highest_doses(self) -> tuple[np.ndarray, str]:
        """Each reading's, as the measure writes it, and that scale in words; or else NaN and "".

        Where the name shows no logarithm, negative values do: GDSC calls its ln IC50 'IC50'.
        """
        if np.isnan(self.top).all():
            return self.top, ""
        values = self.read.readings["value"].to_numpy()
        is_logged = (values[~like_code(values) & np.isfinite(values)] < 0).any()
        # The columns of a matrix may each name their own measure and unit.
        named = [_measure_in(str(label), self.read) for label in self.drugs]
        doses = np.full(len(self.top), np.nan)
        scales = []
        for measure, unit in dict.fromkeys(named):
            base = log_base(measure) or (math.e if is_logged else 0)
            is_dose = is_concentration(measure) and not direction_of(measure) and unit_in(unit) == unit
            if not is_dose or np.isnan(base):
                return np.full(len(self.top), np.nan), ""
            ours = np.array([pair == (measure, unit) for pair in named])[self.drug]
            doses[ours] = self.top[ours] / micromolars(unit)
            if base:
                doses[ours] = np.log(doses[ours]) / np.log(base)
            logarithm = "ln" if math.isclose(base, math.e) else f"log{base:g}"
            scales.append(f"{logarithm} {unit}" if base else unit)
        return doses, " or ".join(dict.fromkeys(scales))

    def _treat_caps(self, top: np.ndarray, censor: bool) -> None:
        measured = np.where(self.censored == 0, self.values, np.nan)
        capped = at_caps(measured, self.drug, len(self.drugs))
        # A value that is its highest dose is capped, however few share it, if none lies beyond.
        stops = self._per_drug(measured > top + 1e-9 * np.abs(top)) == 0
        capped[(np.abs(measured - top) <= 1e-9 * np.abs(top)) & stops[self.drug]] = 1
        report_caps(self.values, self.drug, capped != 0, self.drugs, censor, self.account.about(""))
        if censor:
            self.censored += capped

    def _treat_extrapolated(self, top: np.ndarray, scale: str, action: str) -> None:
        """Of the values above the highest dose, which `top` has on their scale."""
        above = (self.values > top + 1e-9 * np.abs(top)) & (self.censored == 0)
        dosed = self._per_drug(~np.isnan(top)) > 0
        shares = self._per_drug(above) / np.maximum(self._per_drug(~np.isnan(self.values)), 1)
        highest = pd.Series(self.top).groupby(self.drug).max()
        self.info["max_conc"] = highest.reindex(range(len(dosed))).to_numpy()
        self.info["extrapolated"] = np.where(dosed, shares, np.nan)
        if not above.any():
            return
        each = [f"{drug} {share:.0%}" for drug, share in self.info["extrapolated"].dropna().items()]
        self.account.note(
            f"{above.sum() / np.sum(~np.isnan(top + self.values)):.0%} of the responses, read as {scale}, "
            f"are extrapolated above the highest dose tested: {listing(each, _LISTED)} (see drug_info). "
            f"{EXTRAPOLATED[action]}"
        )
        if action != "keep":
            self.values[above] = top[above]
            self.censored[above] = action == "censor"
            if not dosed.all():
                self.account.warn(
                    f"the highest dose of {listing(self.drugs[~dosed])} is unknown, so all their values stay."
                )

    def _take_logarithm(self) -> None:
        if len(wrong := np.flatnonzero(self.values <= 0)):
            raise self.account.error(
                f"cannot take the logarithm of {self.values[wrong[0]]:.4g} ({self._name(wrong[0])}). Write a "
                "limit such as <0.01 there. If the values are logarithms already, set log=False (--no-log)."
            )
        self.values = np.log(self.values)
        self.account.note(LOGGED)

    def _average(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Y and its censoring. If one replicate is above its value, so is their mean."""
        shape = len(self.lines), len(self.drugs)
        size = len(self.lines) * len(self.drugs)
        cell = np.ravel_multi_index((self.line, self.drug), shape)
        above, below = (np.bincount(cell[self.censored == side], minlength=size) > 0 for side in (1, -1))
        clash = (above & below)[cell] & (self.censored != 0)  # limits on opposite sides bound no mean
        if pairs := dict.fromkeys(map(self._name, np.flatnonzero(clash))):
            self.account.warn(f"left out limits that replicates give on both sides: {listing(pairs, 3)}.")
        used = ~np.isnan(self.values) & ~clash
        repeats = np.bincount(cell[used], minlength=size)
        means = np.bincount(cell[used], self.values[used], size) / np.where(repeats, repeats, np.nan)
        repeated = np.flatnonzero(used & (repeats > 1)[cell])
        differing = repeated[~np.isclose(self.values[repeated], means[cell[repeated]], rtol=1e-12, atol=0)]
        firsts = differing[np.unique(cell[differing], return_index=True)[1]]
        if names := [self._name(reading, "") for reading in firsts]:
            self.account.warn(f"averaged the repeated values of {count(names, 'pair')}: {listing(names, 3)}.")
        Y = pd.DataFrame(means.reshape(shape), self.lines, self.drugs, copy=False)
        return Y, (above.astype(np.int8) - below).reshape(shape)


def _measure_in(label: str, read: Responses) -> tuple[str, str]:
    """A drug's measure and unit: the table's, or as in `Axitinib IC50 (nM)`. PM-01183 has no unit."""
    if read.measure:
        return read.measure, read.unit or "µM"
    if direction_of(label, whole_words=True) is not None:
        return label, unit_in(label) or "µM"
    return "IC50", unit_in(" ".join(re.split(r"[\s_(\[]", label)[1:])) or "µM"
