"""Cancer types: each one's own effect of the leading features, and each one's level of response."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.data.groups import tissues_named
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.effects import directions, estimates, overall_draws
from bayes_fmmr.results.markers.biomarkers import biomarker_table
from bayes_fmmr.results.pairs.measured import measured_of
from bayes_fmmr.results.predictions.mean import type_levels
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.tables import long_table, sorted_by
from bayes_fmmr.results.values import kept_columns, kept_features
from bayes_fmmr.statistics.draws import summary
from bayes_fmmr.statistics.kinds import is_binary
from bayes_fmmr.statistics.pooling import Family, Pooled, family_of
from bayes_fmmr.statistics.slopes import Slopes, type_slopes

_LEADING = 40  # features that are adjusted for and searched; a screen keeps as many for each drug
_COLLINEAR_LISTED = 3
LEVEL_COLUMNS = "tissue drug effect lower upper lfsr direction called lines measured".split()  # noqa: SIM905


def has_tissue_effects(record: Record) -> bool:
    return record.kept is not None and record.tissues is not None and bool(record.tissues.notna().any())


def tissue_table(
    record: Record, features: Any = None, *, level: float = 0.9, error_rate: float = 0.05
) -> pd.DataFrame:
    """Each cancer type's own effect, partially pooled, by default for the called features.

    A row stands for a feature, a drug and a type among whose lines the feature varies. `difference` is the
    effect less that in the other types. `specific` marks an effect that is surely stronger than theirs, and
    `weaker` one that is surely weaker. It is a regression within the types, so it needs neither clusters nor
    a posterior. Of features that are `together_with` each other, the default lists three.

    Args:
        features: Their names.
        level: The share of the posterior that an interval holds.
        error_rate: The chance of any false `specific`, and of any false `weaker`.
    """
    calls = biomarker_table(record).query("called") if features is None else None
    return tissue_rows(record, calls, features, level, error_rate)


def tissue_rows(record: Record, calls: Any, features: Any, level: float, error_rate: float) -> pd.DataFrame:
    """As `tissue_table`, by default for the features of these `calls`, which may be a whole screen's."""
    if record.tissues is None or record.tissues.isna().all():
        raise InputError("The screen has no tissues. Give them to read_screen, as a column or a file.")
    kept = kept_features(record)
    labels = record.features[kept.positions]
    leaders = pd.Series(record.collinear.leader[kept.positions])
    leading = np.flatnonzero(~leaders.duplicated())[:_LEADING]

    def turns(columns: np.ndarray) -> np.ndarray:
        """Each column's place among the ones before it that are collinear with it."""
        return leaders[columns].groupby(leaders).cumcount().to_numpy()

    if features is None:
        listed = labels.get_indexer(pd.Index(calls["feature"].unique()))
        listed = listed[np.isin(listed, leading) if record.is_map else listed >= 0]
        listed = listed[turns(listed) < _COLLINEAR_LISTED]
        wanted = pd.unique(np.concatenate([listed, leading]))
    else:
        listed = wanted = pd.unique(kept_columns(record, features))
        if not len(wanted):
            raise InputError("features is empty. Name at least one, or leave it out for the called features.")
    codes, names = pd.factorize(record.tissues)
    order = np.lexsort([names.astype(str), -np.bincount(codes[codes >= 0])])
    types = pd.DataFrame(codes[:, None] == order, columns=names[order])
    # Collinear features would share an effect out among them, so each is fitted without the others.
    batches = [wanted[turns(wanted) == turn] for turn in np.unique(turns(wanted))]
    parts = [
        (columns, d, slopes)
        for columns in batches
        for d, slopes in enumerate(_slopes(record, columns, leading, types.to_numpy()))
    ]
    # Features that the user names were not picked from the data.
    family = family_of([slopes for *_, slopes in parts], len(record.features if features is None else wanted))
    table = pd.concat([_rows(record, *part, types, family, level, error_rate) for part in parts])
    differing = table.loc[table["specific"] | table["weaker"], "feature"]
    table = table[table["feature"].isin([*labels[listed], *differing])]
    return sorted_by(table, labels[wanted].get_indexer(pd.Index(table["feature"])))


def _slopes(record: Record, wanted: np.ndarray, leading: np.ndarray, types: np.ndarray) -> Iterator[Slopes]:
    """For each drug, those of the `wanted` kept columns, adjusted for each other and the `leading` ones."""
    kept = kept_features(record)
    leaders = record.collinear.leader[kept.positions]
    columns = np.concatenate([wanted, leading[~np.isin(leaders[leading], leaders[wanted])]])
    effects = overall_draws(record, kept.positions[columns], joint=True).mean(axis=0)
    X = kept.values[:, columns]
    strata = record.strata
    for d, y in enumerate(record.responses.to_numpy().T):
        slopes = type_slopes(
            X, y, types, effects[:, d], record.sides[:, d], strata.covariates, strata.patients
        )
        yield Slopes(*(each[: len(wanted)] for each in slopes))


def _rows(
    record: Record,
    columns: np.ndarray,
    d: int,
    slopes: Slopes,
    types: pd.DataFrame,
    family: Family,
    level: float,
    error_rate: float,
) -> pd.DataFrame:
    kept = kept_features(record)
    pooled = Pooled(slopes)
    values = kept.values[:, columns]
    tested = types.to_numpy() & record.tested[:, [d]]
    specific, weaker = pooled.verdicts(family, error_rate)
    behind = np.full(specific.shape, "", object)
    for j, t in np.argwhere(specific):
        lfsr = np.where(pooled.informed[j], pooled.probability_of_no_lead(j, t), 1.0)
        surest = np.argsort(lfsr, kind="stable")[: np.count_nonzero(lfsr <= error_rate / 2)]
        behind[j, t] = "; ".join(map(str, types.columns[surest]))
    lower, upper = pooled.interval(level)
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
        "direction": directions(pooled.effect, record.high_is_sensitive),
        "lines": tested.sum(axis=0),
        "carriers": np.where(is_binary(values)[:, None], (values == 1).T.astype(float) @ tested, np.nan),
    }
    features = record.features[kept.positions[columns]]
    table = long_table({"drug": record.drugs[[d]], "feature": features, "tissue": types.columns}, measures)
    return table.loc[pooled.informed.ravel(), ["tissue", "feature", "drug", *measures]]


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


def level_table(record: Record, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
    """A row for each cancer type and drug: how its lines respond, beside the average line.

    `effect` is what the type adds with the features held fixed, and has an interval that holds `level` and a
    call at `error_rate`, as in `biomarkers`. `measured` is the plain difference of the means.
    """
    if (types := record.scaling.types) is None or record.tissues is None:
        raise InputError(describe_adjustment(record))
    columns = estimates(record, summary(type_levels(record), level), error_rate)
    members = types.members(record.tissues).T.astype(float)
    lines = members @ record.tested
    reached = members @ measured_of(record).reached > 0
    totals = members @ (record.responses - record.responses.mean()).fillna(0.0).to_numpy()
    columns["called"] &= (lines > 1) & ((columns["direction"] == "resistant") | reached)
    columns["lines"] = lines.astype(int)
    columns["measured"] = totals / np.where(lines > 0, lines, np.nan)
    table = long_table({"tissue": types.levels, "drug": record.drugs}, columns)
    return sorted_by(table, ~columns["called"], -np.abs(columns["effect"]) / record.scaling.drug_scale)
