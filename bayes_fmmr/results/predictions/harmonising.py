"""Samples from another platform, put on the scale of the fitted lines."""

import json
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.align import HARMONISED, align_platform
from bayes_fmmr.data.carried import FIELDS, pack
from bayes_fmmr.data.features import warn_of_features
from bayes_fmmr.data.groups import levels_of_new_lines
from bayes_fmmr.data.labels import TISSUES, columns_named, plain, positions
from bayes_fmmr.data.matching import match_labels
from bayes_fmmr.data.scaling import BINARY, CATEGORY, CONTINUOUS, DISCRETE, Scaling
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.results import effects
from bayes_fmmr.results.predictions.domain import FEWEST_SAMPLES, column_range, column_spread
from bayes_fmmr.results.predictions.new_lines import COHORT
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.values import stored_features
from bayes_fmmr.statistics.ridge import impute

MIXED = "mixed"  # as `tissue`: the user vouches that the cohort is a mix like the fitted lines
_WELL_COVERED = 0.75
_LARGE_EFFECT = 0.2  # in noise SDs for one SD of the feature: its absence is named
_AVERAGE_LINES = 3  # a type's lines are joined by the weight of so many from the whole screen
_UNLIKE = 0.3  # the share of a cohort that would have to change type to be the screen's mix
_Fitted = tuple[np.ndarray, np.ndarray]  # as `stored_features` gives them


def harmonise(
    records: Iterable[Record], X: Any, tissue: Any, rescale: bool, min_covered: float
) -> pd.DataFrame:
    """X on the scale of the `records`, which share their lines and features."""
    account = Account()
    table = X.X if isinstance(X, Screen) else X
    records = iter(records)
    record = next(records)
    scaling, given = record.scaling, record.scaling.given
    if isinstance(table, pd.Series):
        table = table.to_frame(0 if table.name is None else table.name).T.infer_objects()
    frame = align_platform(table, scaling.columns[given], account)
    values = np.full((len(frame), len(scaling.columns)), np.nan)
    values[:, given] = frame.to_numpy()
    is_mixed = isinstance(tissue, str) and tissue == MIXED
    tissues = _tissues(record, table, frame.index, values, None if is_mixed else tissue, account)
    if scaling.types is not None:
        values[:, scaling.type_positions] = scaling.types.members(tissues)
    kinds = _kinds(scaling, values, account)
    lines = stored_features(record)
    attrs: dict[Any, Any] = {}
    if rescale:
        basis = _basis(record, tissues, is_mixed)
        moments = _moments_of_like_lines(record, lines, tissues[basis], account)
        _rescale(scaling, values, np.flatnonzero(kinds == CONTINUOUS), moments, basis, account)
        attrs[COHORT] = int(basis.sum())
    else:
        account.note("Kept the values as they are, which assumes the fit's platform and units.")
    constant = scaling.column_sd == 0
    values[:, constant] = scaling.column_mean[constant]
    _report_gaps(scaling, np.isnan(values), account)
    covered = _covered(chain([record], records), scaling.columns[np.isnan(values).all(axis=0)], account)
    if covered.max() < min_covered:
        raise InputError(
            f"X has only {covered.max():.0%} of the model, by the size of its effects. The fit has "
            f"{listing(scaling.features, 3)}; X has {listing(getattr(table, 'columns', ()), 3)}. Name the "
            "genes in the fit's system (symbols or Ensembl IDs), fit again on the features that both have, "
            "or lower min_covered."
        )
    spreads = _infer(record, lines, values)
    result = pd.DataFrame(values[:, given], frame.index, frame.columns)
    result.attrs = attrs | {
        HARMONISED: json.dumps(spreads),
        "account": account.close(),
        "covered": covered.to_dict(),
    }
    if tissues.notna().any():
        result.attrs[FIELDS] = json.dumps({"tissues": pack(tissues.to_frame("tissue"))}, default=str)
    return result


def _basis(record: Record, tissues: pd.Series, is_mixed: bool) -> pd.Series:
    """By sample: whether it helps to find the platform's scale, which takes knowing what lines it is like."""
    if len(tissues) < FEWEST_SAMPLES:
        raise InputError(
            f"X has {count(tissues, 'sample')}, and a gene's mean and SD take at least {FEWEST_SAMPLES}. "
            "Harmonise the whole cohort of that platform, and then pick your samples from the result. If "
            "they are on the fit's own scale, give rescale=False (--no-rescale)."
        )
    basis = tissues.notna() | (is_mixed or record.tissues is None or record.tissues.nunique() < 2)
    if basis.sum() < FEWEST_SAMPLES:
        raise InputError(
            f"X has {count(basis.sum(), 'sample')} of a cancer type that the fit knows, and it takes "
            f"{FEWEST_SAMPLES} to tell the platform from what is typical of a type. Give tissue (--tissue): "
            f"their type, the nearest that the fit has, or '{MIXED}' for a mix like the fitted lines."
        )
    return basis


def _tissues(
    record: Record, X: Any, samples: pd.Index, values: np.ndarray, tissue: Any, account: Account
) -> pd.Series:
    """Each sample's, as the fit spells it. None where it is not given, or is new to the fit."""
    if record.tissues is None:
        if tissue is not None:
            account.warn("The fitted lines have no cancer types, so tissue was not used.")
        return pd.Series(None, samples, object)
    if isinstance(tissue, Mapping | pd.Series):
        by_sample = pd.Series(tissue)
        by_sample = by_sample[~by_sample.index.duplicated()]
        given = np.append(by_sample.to_numpy(object), [None])[positions(samples, by_sample.index)]
    elif isinstance(tissue, str) or np.shape(tissue) == (len(samples),):
        given = np.broadcast_to(np.asarray(tissue, object), len(samples))
    elif tissue is None:
        named = columns_named(getattr(X, "columns", ()), [plain(record.tissues.name), *TISSUES])
        given = levels_of_new_lines(X, samples, named[0] if named else "tissue", None).to_numpy(object)
        if (types := record.scaling.types) is not None:
            marked = values[:, record.scaling.type_positions] == 1
            given = np.where(marked.any(axis=1), types.levels.to_numpy(object)[marked.argmax(axis=1)], given)
    else:
        raise InputError(
            f"tissue must be one cancer type, or a Series with that of each sample, not {tissue!r}."
        )
    known = pd.Index(record.tissues.dropna().unique())
    codes, names = pd.factorize(given)
    # One at a time, since two spellings may stand for one type.
    found = [match_labels(pd.Index([name]), known)[0] for name in names]
    tissues = pd.Series(
        np.append(known.to_numpy(object), [None])[np.append(found, -1).astype(int)[codes]], samples, object
    )
    if strange := list(dict.fromkeys(given[pd.notna(given) & tissues.isna().to_numpy()])):
        message = f"The fit has no cancer type {listing(strange)}. {suggestion(strange[0], known)}"
        if isinstance(tissue, str):
            raise InputError(message)
        account.warn(message)
    if len(unknown := samples[tissues.isna()]):
        account.note(
            f"Predictions average over the cancer types for {count(unknown, 'sample')} of no known one "
            f"({listing(unknown, 3)})."
        )
    return tissues


def _kinds(scaling: Scaling, values: np.ndarray, account: Account) -> np.ndarray:
    """(column,) CONTINUOUS for those to rescale. What cannot be a two-valued feature's value becomes NaN."""
    mean, sources = scaling.column_mean, scaling.column_sources
    if sources is None:  # format 1
        kinds = np.where(np.isclose(column_spread(scaling) ** 2, mean * (1 - mean)), BINARY, CONTINUOUS)
    else:  # a gene that few lines express has few values too, but not whole numbers as copies are
        kinds = np.where((sources == DISCRETE) & (values % 1 > 0).any(axis=0), CONTINUOUS, sources)
        low, high = column_range(scaling)
        if (odd := (kinds <= BINARY) & (high > low) & ((values < low) | (values > high)).any(axis=0)).any():
            account.warn(
                f"Left out {count(odd.sum(), 'feature')} with two values in the fit, such as 0 and 1, and "
                f"others in X: {listing(scaling.columns[odd])}."
            )
            values[:, odd] = np.nan
    is_feature = (np.arange(len(kinds)) >= scaling.n_covariates) & (scaling.column_sd > 0)
    return np.where(is_feature, kinds, BINARY)


def _moments_of_like_lines(
    record: Record, lines: _Fitted, tissues: pd.Series, account: Account
) -> np.ndarray:
    """(2, column): the mean and SD of the fitted lines, weighted to the samples' mix of cancer types."""
    scaling, n = record.scaling, len(record.responses)
    moments = np.array([scaling.column_mean, column_spread(scaling)])
    if record.tissues is None or tissues.isna().all():
        return moments
    weights = np.full(n, tissues.isna().mean() / n)
    for name, share in (tissues.value_counts() / len(tissues)).items():
        members = (record.tissues == name).to_numpy()
        weights += share * (members + _AVERAGE_LINES / n) / (members.sum() + _AVERAGE_LINES)
    columns, values = lines
    moments[0, columns] = weights @ values
    moments[1, columns] = np.sqrt(weights @ (values - moments[0, columns]) ** 2)
    account.note(f"Took the means and SDs from the fitted lines of {listing(tissues.value_counts().index)}.")
    if len(columns) < len(scaling.features) and np.abs(weights - 1 / n).sum() / 2 > _UNLIKE:
        account.warn(
            f"This saved fit has the values of only {count(columns, 'feature')}. The others were matched to "
            "all the fitted lines, which loses part of what is typical of these cancer types. Fit the screen "
            "again."
        )
    return moments


def _infer(record: Record, lines: _Fitted, values: np.ndarray) -> dict[str, float]:
    """In place: the features that no sample has, from the others and the types. Gives their errors' SDs."""
    scaling, (columns, fitted), gaps = record.scaling, lines, np.isnan(values)
    known = np.where(gaps, scaling.column_mean, values)
    absent = gaps.all(axis=0)
    if scaling.types is not None and record.tissues is not None:
        types = scaling.type_positions
        known[np.ix_(~values[:, types].any(axis=1), types)] = scaling.column_mean[types]
        columns = np.append(columns, types)
        fitted = np.hstack([fitted, scaling.types.members(record.tissues)])
    spread, wanted = column_spread(scaling), absent[columns]
    if wanted.any() and not wanted.all():
        found = impute(fitted[:, ~wanted], fitted[:, wanted], known[:, columns[~wanted]])
        known[:, columns[wanted]], spread[columns[wanted]] = found
    if scaling.column_sources is not None:  # a category's levels are drawn together, when predicting
        absent &= scaling.column_sources != CATEGORY
    values[:, absent] = known[:, absent]
    return dict(zip(map(str, scaling.columns[absent]), spread[absent].tolist(), strict=True))


def _rescale(
    scaling: Scaling,
    values: np.ndarray,
    columns: np.ndarray,
    moments: np.ndarray,
    basis: pd.Series,
    account: Account,
) -> None:
    """In place. The samples of the `basis` get the `moments` (2, column), and the others move with them."""
    cohort = values[np.ix_(basis.to_numpy(), columns)]
    known = ~np.isnan(cohort)
    usable = (np.fmax.reduce(cohort) > np.fmin.reduce(cohort)) & (known.sum(axis=0) >= FEWEST_SAMPLES)
    if len(useless := columns[~usable & ~np.isnan(values[:, columns]).all(axis=0)]):
        account.note(
            f"Left out {count(useless, 'feature')} with one value in all samples, or measured in under "
            f"{FEWEST_SAMPLES}: {listing(scaling.columns[useless])}."
        )
        values[:, useless] = np.nan
    if not len(columns := columns[usable]):
        return
    given, (low, high) = values[:, columns], column_range(scaling)[:, columns]
    mean = np.nanmean(cohort[:, usable], axis=0)
    sd = np.nanstd(cohort[:, usable], axis=0, ddof=1)
    if np.median(high) < 30:  # a fit on counts takes counts
        warn_of_features(
            pd.DataFrame(np.where(np.isnan(given), mean, given), columns=scaling.columns[columns]), account
        )
    squares = np.nan_to_num(given - mean) ** 2
    if len(odd := basis.index[np.median(squares / squares.sum(axis=0), axis=1) > 0.5]):
        account.warn(
            f"The sample {listing(odd)} varies more than all the others together in most features, and so "
            "flattens their predictions. Remove it if it is a total, or on another scale."
        )
    moved = moments[0, columns] + moments[1, columns] * (given - mean) / sd
    values[:, columns] = moved.clip(low, high)
    account.note(
        f"Gave {count(columns, 'continuous feature')} the mean and SD of the fitted lines, and cut "
        f"{np.mean((moved < low) | (moved > high)):.1%} of the values to the fitted range. This assumes that "
        "the cohort is like those lines on average: only differences between its samples are measured. "
        f"The intervals allow for a scale that was taken from {count(basis.sum(), 'sample')}."
    )


def _report_gaps(scaling: Scaling, gaps: np.ndarray, account: Account) -> None:
    counted = scaling.column_sd > 0
    counted[scaling.type_positions] = False
    absent = gaps.all(axis=0) & counted
    account.sentences.insert(
        0, f"X has {np.sum(counted & ~absent):,} of the fit's {count(counted.sum(), 'feature')}."
    )
    if absent.any():
        account.note(
            f"Inferred the {count(absent.sum(), 'absent feature')} ({listing(scaling.columns[absent])}) from "
            "the others, as they go together in the fitted lines. What stays unknown widens the intervals."
        )
    if (some := gaps & counted & ~absent).any():
        account.note(
            f"Also missing, and widening their samples' intervals: {count(some.sum(), 'value')} of "
            f"{listing(scaling.columns[some.any(axis=0)])}."
        )


def _covered(records: Iterable[Record], absent: pd.Index, account: Account) -> pd.Series:
    """By drug: the share of the effects' sizes that lies on the features that the samples have."""
    shares, missed = dict[Any, float](), []
    for record in records:
        features, drugs = record.features, record.drugs
        sizes = np.abs(effects.mean_effects(record)).max(axis=0) / effects.standard_effect(record)
        lacking = features.isin(absent)
        lost = sizes[lacking].sum(axis=0)
        total = sizes.sum(axis=0)
        shares |= dict(
            zip(drugs, np.where(total > 0, 1 - lost / (total + 1e-300), 1 - lacking.mean()), strict=True)
        )
        large = np.argwhere(lacking[:, None] & (sizes >= _LARGE_EFFECT))
        missed += [(sizes[j, d], f"{features[j]} for {drugs[d]}") for j, d in large]
    covered = pd.Series(shares, dtype=float)
    if len(poor := covered[covered < _WELL_COVERED].sort_values()):
        account.warn(
            f"X has under {_WELL_COVERED:.0%} of the model of {count(poor, 'drug')}, by the size of its "
            f"effects: {listing([f'{drug} ({share:.0%})' for drug, share in poor.items()])}. Expect weaker "
            "predictions."
        )
    if missed:
        names = [name for _, name in sorted(missed, reverse=True)]
        account.warn(
            f"X lacks features with large effects: {listing(names)}. Add them if they were measured."
        )
    return covered
