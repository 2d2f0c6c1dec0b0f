"""What each cancer type does to the responses, apart from the markers."""

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.data.groups import tissues_named
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.effects import directions
from bayes_fmmr.results.mean import type_levels
from bayes_fmmr.results.pairs import measured_of
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.draws import is_sure, summary

LEVEL_COLUMNS = "tissue drug effect lower upper lfsr direction called lines measured".split()  # noqa: SIM905


def describe_adjustment(record: Record) -> str:
    if (types := record.scaling.types) is not None:
        return f"Effects are adjusted for the screen's {count(types.levels, 'cancer type')} (tissues)."
    risk = "a feature that is common in a sensitive type can pass for a marker"
    if record.tissues is None and (line := record.nouns[0]) != "line":
        return f"The {line}s are taken to have one disease. If not, give their tissues to read_screen."
    if record.tissues is None:
        return f"The screen has no tissues, so {risk}. Give them to read_screen, as a column or a file."
    if record.tissues.nunique() < 2:
        return "All lines of known tissue are of one cancer type, so there is none to adjust for."
    if any(tissues_named(name, record.tissues) is not None for name in record.spec.covariates):
        return (
            "The tissues are among the covariates, but this fit was saved without their table. Fit it again."
        )
    return f"This fit does not adjust for the screen's tissues, so {risk}. adjust_tissues=True does."


def level_table(record: Record, level: float, error_rate: float) -> pd.DataFrame:
    """A row for each cancer type and drug, the called ones first."""
    scaling, types = record.scaling, record.scaling.types
    if types is None or record.tissues is None:
        raise InputError(describe_adjustment(record))
    responses = record.responses.to_numpy()
    effect, lower, upper, lfsr = summary(type_levels(record), level)
    members = types.members(record.tissues).T.astype(float)
    lines = members @ ~np.isnan(responses)
    totals = members @ np.nan_to_num(responses - np.nanmean(responses, axis=0))
    direction = directions(effect, record.high_is_sensitive)
    supported = (lines > 1) & ((direction == "resistant") | (members @ measured_of(record).reached > 0))
    columns = {
        "effect": effect,
        "lower": lower,
        "upper": upper,
        "lfsr": lfsr,
        "direction": direction,
        "called": (effect != 0 if record.is_map else is_sure(lfsr, error_rate)) & supported,
        "lines": lines.astype(int),
        "measured": totals / np.where(lines > 0, lines, np.nan),
    }
    pairs = pd.MultiIndex.from_product([types.levels, scaling.drugs], names=["tissue", "drug"])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, pairs).reset_index()
    order = np.lexsort([-np.abs(effect / scaling.drug_scale).ravel(), ~table["called"]])
    return table.iloc[order][LEVEL_COLUMNS].reset_index(drop=True)
