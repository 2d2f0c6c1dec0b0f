"""The calls of a whole screen: its groups' posteriors, under a prior that is learnt from all of them.

A new prior only changes the weights of a posterior's draws. So a call, its interval and its lfsr come from
one set of draws, by the functions that a single fit uses.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import norm

from bayes_fmmr.analysis.group_fit import Candidates, Summary
from bayes_fmmr.analysis.groups import nearest_groups
from bayes_fmmr.analysis.study import ERROR_RATE, Study, stacked, sure_of_sign
from bayes_fmmr.results.effects import OVERALL, directions
from bayes_fmmr.statistics.borrowing import screen_chances
from bayes_fmmr.statistics.draws import INTERVAL, is_sure, resampled, summary
from bayes_fmmr.statistics.regression import adjust, overall_slopes

_LISTED_LFSR = 0.5
_LONGEST_LOG_ODDS = 40.0  # which settle the matter in a screen of any size
_PAIR, _ESTIMATE = ["feature", "drug"], ["effect", "lower", "upper", "lfsr", "direction"]
_COLUMNS = (
    "feature drug group direction confident screen_lfsr z slope effect lower upper lfsr size carriers "
    "kind together_with"
)


def markers(study: Study, similarity: pd.DataFrame, error_rate: float) -> pd.DataFrame:
    """Effects that the screen or a group's fit speaks for, the calls first. `similarity` is of the drugs."""
    groups = study.groups
    alike = nearest_groups({name: list(each.drugs) for name, each in groups.items()}, similarity)
    chances = np.stack([each.candidates.chances for each in groups.values()], axis=1)
    # The fits have had the screen's word on their likely markers, which must not count twice.
    others = ~np.any([each.candidates.likely for each in groups.values()], axis=0)
    least_odds = sparse.csr_array(sparse.hstack([_beyond_draws(each.candidates) for each in groups.values()]))
    chances[others] = screen_chances(chances[others], study.kinds[others], alike, least_odds[others])
    parts = {name: _rows(study, each, chances[:, g]) for g, (name, each) in enumerate(groups.items())}
    table = stacked(parts, "group")
    sure = (table["screen_lfsr"] <= error_rate) & is_sure(table["lfsr"], error_rate)
    table["confident"] = sure & table["supported"]
    order = np.lexsort([-table["z"].abs(), table["kind"] == "tissue", ~table["confident"]])
    return table.iloc[order][_COLUMNS.split()].reset_index(drop=True)


def _beyond_draws(found: Candidates) -> sparse.coo_array:
    """(feature, 1) odds that are longer than the number of draws, as a call among many responses needs."""
    odds = np.exp(np.minimum(found.log_odds, _LONGEST_LOG_ODDS))
    return sparse.coo_array((odds, (found.features, np.zeros_like(found.features))), (len(found.chances), 1))


def _rows(study: Study, group: Summary, chances: np.ndarray) -> pd.DataFrame:
    """One group's, given (feature,) the screen's probability that each marks it."""
    found, drugs, X = group.candidates, np.array(list(group.drugs), object), study.screen.filled
    marker = found.marked.any(axis=2)
    chances = chances[found.features].astype(float)
    share = np.clip(marker.mean(axis=0), 1e-9, 1 - 1e-9)
    chosen = resampled(np.where(marker, chances / share, (1 - chances) / (1 - share)) + 1e-12)
    effect, lower, upper, lfsr = summary(np.take_along_axis(found.effects, chosen[:, :, None], 0), INTERVAL)
    right = np.mean(found.marked & (found.effects * effect > 0), axis=0) * (chances / share)[:, None]
    screen_lfsr = np.maximum(1 - right, lfsr)  # NaN for a MAP
    values = X.to_numpy()[:, found.features]
    slope, z = np.stack([_slopes(study, group, d, values, effect[:, i]) for i, d in enumerate(drugs)], axis=2)
    columns = {
        "direction": directions(effect, study.screen.high_is_sensitive),
        "screen_lfsr": screen_lfsr,
        "z": z,
        "slope": slope,
        "effect": effect,
        "lower": lower,
        "upper": upper,
        "lfsr": lfsr,
        "size": np.abs(effect) * values.std(axis=0)[:, None] / [study.spread[drug] for drug in drugs],
        "carriers": found.carriers,
        "supported": found.supported,
    }
    j, d = np.nonzero(found.called | (screen_lfsr <= _LISTED_LFSR))
    labels = {"feature": X.columns[found.features[j]], "drug": pd.Index(drugs.tolist())[d]}
    labels |= {"kind": study.kinds[found.features[j]], "together_with": found.together_with[j]}
    return pd.DataFrame(labels | {name: each[j, d] for name, each in columns.items()})


def _slopes(study: Study, group: Summary, drug: object, X: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """(2, feature): each one's slope without shrinkage, given the others, and its statistic. For display."""
    y = study.responses[drug].to_numpy()
    sides = study.screen.censored[drug].to_numpy()
    tested, codes = ~np.isnan(y), study.type_codes
    T = 1.0 * (codes[tested, None] == np.unique(codes[tested]))
    covariates = None if group.covariates is None else group.covariates[tested]
    free = adjust(X[tested], y[tested], T, effects.astype(float), sides[tested], covariates)
    if free is None:
        return np.zeros((2, len(effects)))
    # With a feature shrunk among the others, both sides lose the same part of it. This puts that back.
    kept = np.maximum(1 - free.prior * np.sum(free.weights * free.centred * free.X, axis=0), 1e-12)
    X = free.X / kept
    Y = free.y + X * free.prior * np.sum(free.weights * free.centred * free.y, axis=0)
    slopes, errors = overall_slopes(X, Y, T, free.weights, free.residual_df)
    return np.array([slopes, slopes / np.maximum(errors, 1e-300)])


def is_called(table: pd.DataFrame, calls: pd.DataFrame) -> np.ndarray:
    """Whether `calls` is confident of each row's feature, or a collinear one, for its drug and direction."""
    sure = calls[calls["confident"]]
    keys = {
        (name, drug, direction)
        for feature, drug, direction, others in sure[[*_PAIR, "direction", "together_with"]].to_numpy(object)
        for name, direction in [(str(feature), direction), *((other, None) for other in others.split("; "))]
    }
    rows = table[[*_PAIR, "direction"]].to_numpy(object)
    return np.array([(str(f), d, way) in keys or (str(f), d, None) in keys for f, d, way in rows], bool)


def in_all_lines(table: pd.DataFrame, calls: pd.DataFrame) -> pd.DataFrame:
    """Biomarkers averaged over all lines: the screen's own rows, and the smaller effects that it lacks."""
    table = table.assign(confident=False, screen_lfsr=np.nan)
    return _surest_first(
        _overlaid(table, calls.assign(difference=0.0, specific=False), np.ones(len(table), bool))
    )


def in_some_lines(table: pd.DataFrame, by_group: pd.DataFrame) -> pd.DataFrame:
    """Biomarkers of some lines. A confident one must also stand out among all the screen's questions."""
    stands_out = is_called(table, by_group) | table["specific"]
    return _surest_first(table.assign(confident=table["confident"] & stands_out))


def in_groups(study: Study, calls: pd.DataFrame) -> pd.DataFrame:
    """What each group's fit calls, where the screen's own rows stand for the overall effects."""
    table = stacked({name: summary.biomarkers for name, summary in study.groups.items()}, "group")
    overall = table["cluster"].eq(OVERALL).to_numpy(bool)
    single = np.array([len(study.groups[name].patterns) == 1 for name in table["group"]], bool)
    called = is_called(table, calls)
    in_cluster = sure_of_sign(table["lfsr"]) & (called | _decisive(study, table))
    table = table.assign(confident=np.where(overall | single, called, in_cluster))
    return _overlaid(table, calls.assign(cluster=OVERALL), overall | single)


def _overlaid(table: pd.DataFrame, calls: pd.DataFrame, overall: np.ndarray) -> pd.DataFrame:
    """The rows of `table` that are `overall` take the screen's numbers, and calls that it lacks follow."""
    keys = {pair: row for row, pair in enumerate(calls[_PAIR].itertuples(index=False, name=None))}
    rows = np.array([keys.get(pair, -1) for pair in table[_PAIR].itertuples(index=False, name=None)], int)
    rows = np.where(overall, rows, -1)
    table = table.copy()
    for name in table.columns.intersection([*_ESTIMATE, "size", "screen_lfsr", "confident"]):
        table.loc[rows >= 0, name] = calls[name].to_numpy()[rows[rows >= 0]]
    lacking = calls.loc[calls["confident"] & ~np.isin(np.arange(len(calls)), rows), table.columns]
    parts = [part for part in (table, lacking) if len(part)]
    return pd.concat(parts, ignore_index=True) if parts else table


def _decisive(study: Study, table: pd.DataFrame) -> np.ndarray:
    """Effects of opposite signs in two clusters cancel overall. They must pass Bonferroni's bound alone."""
    clustered = np.array([len(study.fit_of(drug)[0].patterns) > 1 for drug in table["drug"]], bool)
    errors = (table["upper"] - table["lower"]) / (2 * norm.ppf((1 + INTERVAL) / 2))
    bound = norm.isf(ERROR_RATE / 2 / (study.screen.X.shape[1] * study.responses.shape[1]))
    return clustered & (table["effect"].abs() > bound * errors).to_numpy(bool)


def _surest_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["confident", "size"], ascending=False, kind="stable", ignore_index=True)
