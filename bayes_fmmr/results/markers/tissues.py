"""Each cancer type's own effect of a fit's leading features: a second stage that needs no clusters."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.data.groups import tissues_named
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.effects import directions, effect_draws
from bayes_fmmr.results.markers.biomarkers import few_twins
from bayes_fmmr.results.pairs.measured import measured_of
from bayes_fmmr.results.predictions.mean import type_levels
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.values import kept_columns, kept_features
from bayes_fmmr.statistics.draws import is_sure, summary
from bayes_fmmr.statistics.kinds import is_binary
from bayes_fmmr.statistics.pooling import Family, Pooled, family_of
from bayes_fmmr.statistics.slopes import Slopes, type_slopes

_LEADING = 40  # features that are adjusted for and searched; a screen keeps as many for each drug


def has_tissue_effects(record: Record) -> bool:
    return record.kept is not None and record.tissues is not None and bool(record.tissues.notna().any())


def tissue_table(
    record: Record, called: pd.DataFrame, features: Any, level: float, error_rate: float = 0.05
) -> pd.DataFrame:
    """A row for each feature, drug and type in which the feature varies. `called` has the fit's calls."""
    if record.tissues is None or record.tissues.isna().all():
        raise InputError("The screen has no tissues. Give them to read_screen, as a column or a file.")
    kept = kept_features(record)
    labels, groups = record.scaling.features[kept.positions], record.twins.leader[kept.positions]
    leading = np.flatnonzero(~pd.Index(groups).duplicated())[:_LEADING]
    if features is None:
        listed = labels.get_indexer(few_twins(record, called["feature"]))
        listed = listed[np.isin(listed, leading) if record.is_map else listed >= 0]
        wanted = pd.unique(np.concatenate([listed, leading]))
    else:
        listed = wanted = pd.unique(kept_columns(record, features))
        if not len(wanted):
            raise InputError("features is empty. Name at least one, or leave it out for the called features.")
    codes, names = pd.factorize(record.tissues)
    order = np.lexsort([names.astype(str), -np.bincount(codes[codes >= 0])])
    types, names = codes[:, None] == order, names[order]
    # Twins would share an effect out among them, so each is fitted without the others.
    turn = pd.Series(wanted).groupby(groups[wanted]).cumcount().to_numpy()
    parts = [
        (wanted[turn == t], d, slopes)
        for t in np.unique(turn)
        for d, slopes in enumerate(_slopes(record, wanted[turn == t], leading, types))
    ]
    # Features that the user names were not picked from the data.
    family = family_of(
        [part[2] for part in parts], len(record.scaling.features if features is None else wanted)
    )
    table = pd.concat(
        [
            _rows(record, columns, d, Pooled(slopes), types, names, family, level, error_rate)
            for columns, d, slopes in parts
        ]
    )
    differing = table.loc[table["specific"] | table["weaker"], "feature"]
    table = table[table["feature"].isin([*labels[listed], *differing])]
    place = labels[wanted].get_indexer(pd.Index(table["feature"]))
    return table.iloc[np.argsort(place, kind="stable")].reset_index(drop=True)


def _slopes(record: Record, wanted: np.ndarray, leading: np.ndarray, types: np.ndarray) -> list[Slopes]:
    """For each drug, those of the `wanted` kept columns, adjusted for each other and the `leading` ones."""
    kept, censored = kept_features(record), record.censored
    groups = record.twins.leader[kept.positions]
    columns = np.concatenate([wanted, leading[~np.isin(groups[leading], groups[wanted])]])
    effects = effect_draws(record, kept.positions[columns], joint=True)[:, 0].mean(axis=0)
    X, found = kept.values[:, columns], []
    for d, y in enumerate(record.responses.to_numpy().T):
        sides = None if censored is None else censored[:, d]
        slopes = type_slopes(X, y, types, effects[:, d], sides, record.covariates)
        found.append(Slopes(*(each[: len(wanted)] for each in slopes)))
    return found


def _rows(
    record: Record,
    columns: np.ndarray,
    d: int,
    pooled: Pooled,
    types: np.ndarray,
    names: pd.Index,
    family: Family,
    level: float,
    error_rate: float,
) -> pd.DataFrame:
    kept = kept_features(record)
    values, tested = kept.values[:, columns], types & record.responses.iloc[:, [d]].notna().to_numpy()
    binary = is_binary(values)
    specific, weaker = pooled.verdicts(family, error_rate)
    behind = np.full(specific.shape, "", object)
    for j, t in np.argwhere(specific):
        lfsr = np.where(pooled.informed[j], pooled.probability_of_no_lead(j, t), 1.0)
        surest = np.argsort(lfsr, kind="stable")[: np.count_nonzero(lfsr <= error_rate / 2)]
        behind[j, t] = "; ".join(map(str, names[surest]))
    lower, upper = pooled.interval(level)
    sensitive = (pooled.effect > 0) == record.high_is_sensitive
    measures = {
        "effect": pooled.effect,
        "lower": lower,
        "upper": upper,
        "lfsr": pooled.lfsr,
        "difference": pooled.difference,
        "specific": specific,
        "weaker": weaker,
        "p_value": pooled.p_value,
        "stronger_than": behind,
        "direction": np.where(sensitive, "sensitive", "resistant"),
        "lines": np.broadcast_to(tested.sum(axis=0), specific.shape),
        "carriers": np.where(binary[:, None], (values == 1).T.astype(float) @ tested, np.nan),
    }
    j, t = np.nonzero(pooled.informed)
    labels = {
        "tissue": names[t],
        "feature": record.scaling.features[kept.positions[columns[j]]],
        "drug": record.scaling.drugs[np.full(len(j), d)],
    }
    return pd.DataFrame(labels | {name: each[j, t] for name, each in measures.items()})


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
