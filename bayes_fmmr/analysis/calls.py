"""The calls of a whole screen: one table of markers, and what it means for the other tables."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from bayes_fmmr.analysis.borrowing import sign_probabilities
from bayes_fmmr.analysis.evidence import KIND_NAMES, TISSUE, own_shares, tissue_codes
from bayes_fmmr.analysis.study import ERROR_RATE, LEVEL, Study, stacked, sure_of_sign
from bayes_fmmr.results.effects import OVERALL

MOST_DOUBT = 0.05  # of any one call: that the feature has no effect, or one of the other sign
_LISTED_DOUBT = 0.5
_PAIR = ["feature", "drug"]
_COLUMNS = (
    "feature drug group direction confident screen_lfsr z slope effect lower upper lfsr size carriers "
    "kind together_with"
)


def markers(study: Study, similarity: pd.DataFrame) -> pd.DataFrame:
    """Effects that the screen or a group's fit speaks for. The calls come first, and cancer types last."""
    X, drugs = study.screen.X, study.responses.columns
    table = stacked({name: summary.candidates for name, summary in study.groups.items()}, "group")
    j, d = X.columns.get_indexer(table["feature"]), drugs.get_indexer(table["drug"])
    evidence = [study.fit_of(drug)[1].evidence for drug in drugs]
    z, slopes, scores = (np.transpose(part) for part in zip(*evidence, strict=True))
    z = z * _discounts(study)
    signs = sign_probabilities(z, study.kinds, similarity.loc[drugs, drugs].to_numpy(), scores.T @ scores)
    # Of the sign that the group's posterior gives, so that a call never goes against its fit.
    doubt = np.maximum(1 - signs[(table["effect"] < 0).to_numpy(int), j, d], 0.0)
    spreads = X.to_numpy().std(axis=0)[j] / np.array([study.spread[drug] for drug in drugs])[d]
    table = table.assign(
        screen_lfsr=np.where(table["lfsr"].isna(), np.nan, doubt),
        kind=np.array(KIND_NAMES, object)[study.kinds[j]],
        z=z[j, d],
        slope=slopes[j, d],
        size=table["effect"].abs() * spreads,
    )
    table["confident"] = (table["screen_lfsr"] <= MOST_DOUBT) & ~table["lone"]
    table = table[table["called"] | (table["screen_lfsr"] <= _LISTED_DOUBT)]
    order = np.lexsort([-table["z"].abs(), table["kind"] == KIND_NAMES[TISSUE], ~table["confident"]])
    return table.iloc[order][_COLUMNS.split()].reset_index(drop=True)


def _discounts(study: Study) -> np.ndarray:
    """(feature, drug): z takes the other effects as known, and this allows for their being estimated."""
    X, tissues = study.screen.X.to_numpy(), tissue_codes(study.screen.tissues, len(study.screen.X))
    discounts = np.ones((X.shape[1], study.responses.shape[1]))
    for d, (drug, responses) in enumerate(study.responses.items()):
        (summary, fit), tested = study.fit_of(drug), responses.notna().to_numpy()
        sizes = summary.layer_shares(summary.screened).mean(axis=0) @ fit.effects.mean(axis=0) / fit.noise
        discounts[fit.features, d] = np.sqrt(own_shares(X[:, fit.features][tested], sizes, tissues[tested]))
    return discounts


def is_called(table: pd.DataFrame, calls: pd.DataFrame) -> np.ndarray:
    """Whether `calls` is confident of each row's feature, or a twin of it, for its drug and direction."""
    sure = calls[calls["confident"]]
    keys = {
        (name, drug, direction)
        for feature, drug, direction, twins in sure[[*_PAIR, "direction", "together_with"]].to_numpy(object)
        for name, direction in [(str(feature), direction), *((twin, None) for twin in twins.split("; "))]
    }
    rows = table[[*_PAIR, "direction"]].to_numpy(object)
    return np.array([(str(f), d, way) in keys or (str(f), d, None) in keys for f, d, way in rows], bool)


def in_all_lines(table: pd.DataFrame, calls: pd.DataFrame) -> pd.DataFrame:
    """Biomarkers averaged over all lines, with the screen's verdicts and every call that they lacked."""
    table = table.drop(columns="confident").merge(calls[[*_PAIR, "confident", "screen_lfsr"]], "left", _PAIR)
    table["confident"] = table["confident"].eq(True)
    return _surest_first(_completed(table, table, calls.assign(difference=0.0, specific=False)))


def in_some_lines(table: pd.DataFrame, by_group: pd.DataFrame) -> pd.DataFrame:
    """Biomarkers of some lines. A confident one must also stand out among all the screen's questions."""
    stands_out = is_called(table, by_group) | table["specific"]
    return _surest_first(table.assign(confident=table["confident"] & stands_out))


def in_groups(study: Study, calls: pd.DataFrame) -> pd.DataFrame:
    """What each group's fit calls, with the screen's verdicts and every call that the fits lacked."""
    table = stacked({name: summary.biomarkers for name, summary in study.groups.items()}, "group")
    overall = table["cluster"].eq(OVERALL).to_numpy(bool)
    single = np.array([study.groups[name].n_clusters == 1 for name in table["group"]], bool)
    called = is_called(table, calls)
    in_cluster = sure_of_sign(table["lfsr"]) & (called | _decisive(study, table))
    table = table.assign(confident=np.where(overall | single, called, in_cluster))
    return _completed(table, table[overall], calls.assign(cluster=OVERALL))


def _completed(table: pd.DataFrame, listed: pd.DataFrame, calls: pd.DataFrame) -> pd.DataFrame:
    """With the calls that are not among the `listed` rows."""
    pairs = set(listed[_PAIR].itertuples(index=False, name=None))
    absent = np.array([pair not in pairs for pair in calls[_PAIR].itertuples(index=False, name=None)], bool)
    lacking = calls.loc[calls["confident"] & absent, table.columns]
    parts = [part for part in (table, lacking) if len(part)]
    return pd.concat(parts, ignore_index=True) if parts else table


def _decisive(study: Study, table: pd.DataFrame) -> np.ndarray:
    """Effects of opposite signs in two clusters cancel overall. They must pass Bonferroni's bound alone."""
    clustered = np.array([study.fit_of(drug)[0].n_clusters > 1 for drug in table["drug"]], bool)
    errors = (table["upper"] - table["lower"]) / (2 * norm.ppf((1 + LEVEL) / 2))
    bound = norm.isf(ERROR_RATE / 2 / (study.screen.X.shape[1] * study.responses.shape[1]))
    return clustered & (table["effect"].abs() > bound * errors).to_numpy(bool)


def _surest_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["confident", "size"], ascending=False, kind="stable", ignore_index=True)
