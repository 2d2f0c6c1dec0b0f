"""What a fit found, in plain words: the top of the report, and the end of a command."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.report import by_type
from bayes_fmmr.report.sets import set_name, uncalled_sets
from bayes_fmmr.report.words import in_words, signed
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.clusters import unstable
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.heterogeneity import effects_differ
from bayes_fmmr.results.shortlist import stands_out
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL

SIMULATED = "Simulated screen:"  # an account that has such a sentence is shown under a banner
_FEW_CARRIERS, _SETS_TOLD = 10, 3
PLACED = 0.9  # the probability above which a group is said to have a pattern
_RANKED: WeakKeyDictionary[Results, pd.DataFrame] = WeakKeyDictionary()  # nearly every part of a report asks


@dataclass(frozen=True)
class Finding:
    """A called feature or a credible set, told by its strongest effect."""

    feature: str
    direction: str
    detail: str
    pair: tuple[Any, Any]  # the labels of the feature and of the drug

    @property
    def trait(self) -> str:
        return "sensitivity" if self.direction == "sensitive" else "resistance"

    def __str__(self) -> str:
        return f"{self.feature} marks {self.trait} {self.detail}"


def ranked_effects(fit: Results) -> pd.DataFrame:
    """The biomarker table without what tells nothing: zeros, unstable clusters, and a lone cluster's copy.

    The `leading` rows come first: a posterior's calls, or those of a MAP's effects that stand out.
    """
    if fit not in _RANKED:
        table = fit.biomarkers(level=INTERVAL, error_rate=CALL_ERROR_RATE)
        table = table[table["cluster"].isin(reported_clusters(fit)) & (table["effect"] != 0)]
        table = table.assign(leading=stands_out(fit.record, table))
        _RANKED[fit] = table.sort_values("leading", ascending=False, kind="stable")
    return _RANKED[fit]


def reported_clusters(fit: Results) -> list[str]:
    """Where clusters differ only in level, each one's effects are a noisier copy of the overall ones."""
    record = fit.record
    return [OVERALL, *(record.clusters[~unstable(record)] if effects_differ(record) else ())]


def further_sets(fit: Results) -> list[pd.DataFrame]:
    return uncalled_sets(fit, ranked_effects(fit).query("leading"))


def headline(fit: Results) -> str:
    table, among = ranked_effects(fit), count(fit.record.scaling.features, "feature")
    leading, kept = (table.loc[table[column], "feature"].nunique() for column in ("leading", "called"))
    if fit.method == "map":
        text = f"{leading:,} of {among} stand{'s' * (leading == 1)} out."
        text = text if leading else f"Nothing stands out among {among}."
        if kept > leading:
            faint = count(kept - leading, "other feature" if leading else "feature")
            text += f" The fit keeps {faint} with effects too faint to tell from chance."
        return text
    sets = len(further_sets(fit))
    holding = f"{count(sets, 'credible set')} of correlated features {'holds' if sets == 1 else 'each hold'}"
    if sets and not leading:
        return f"No single feature was called among {among}, but {holding} a marker."
    if not leading:
        return f"No biomarker was called among {among}."
    called = "was called as a biomarker" if leading == 1 else "were called as biomarkers"
    return f"{leading:,} of {among} {called}{f', and {holding} another' if sets else ''}."


def findings(fit: Results, top: int = 6) -> list[Finding]:
    called = ranked_effects(fit).query("leading")
    found, told = [], set()
    for feature, rows in called.groupby("feature", sort=False):
        group = frozenset([str(feature), *filter(None, rows["together_with"].iloc[0].split("; "))])
        if group not in told:  # twins have one effect between them
            told.add(group)
            found.append(_finding(fit, rows))
        if len(found) == top:
            break
    return found + [_set_finding(rows) for rows in further_sets(fit)[:_SETS_TOLD]]


def _set_finding(rows: pd.DataFrame) -> Finding:
    lead = rows.iloc[0]
    detail = f"to {lead['drug']} (probability {min(lead['set_probability'], 0.99):.0%})."
    if len(rows) > 1:
        detail += (
            f" The data cannot say which. The likeliest is {lead['feature']} "
            f"({lead['probability']:.0%}), whose effect would be {signed(lead['effect'])}."
        )
    if len(opposed := rows.loc[rows["direction"] != lead["direction"], "feature"]):
        detail += f" The direction is the opposite for {in_words(opposed)}."
    return Finding(set_name(rows), lead["direction"], detail, (lead["feature"], lead["drug"]))


def _finding(fit: Results, rows: pd.DataFrame) -> Finding:
    lead, n_clusters = rows.iloc[0], fit.specification.n_clusters
    alike = rows[(rows["drug"] == lead["drug"]) & (rows["direction"] == lead["direction"])]
    within = alike[alike["cluster"] != OVERALL]
    if len(within) in (0, n_clusters) and len(within) < len(alike):
        lead = alike[alike["cluster"] == OVERALL].iloc[0]
        scope = " in every cluster and on average" if len(within) else " on average over the lines"
        where = "" if n_clusters == 1 or fit.specification.gated else scope
    else:
        lead = within.iloc[0]
        where = f" in cluster {lead['cluster']}"
    detail = f"to {lead['drug']}{where} ({_estimate(lead)})"
    others = rows[(rows["cluster"] == lead["cluster"]) & (rows["drug"] != lead["drug"])]
    same = others["direction"] == lead["direction"]
    if same.any():
        detail += f", and also to {in_words(others['drug'][same])}"
    if not same.all():
        opposite = "resistance" if lead["direction"] == "sensitive" else "sensitivity"
        detail += f", but {opposite} to {in_words(others['drug'][~same])}"
    if lead["carriers"] <= _FEW_CARRIERS:
        detail += f". It rests on only {count(int(lead['carriers']), 'line')} with this feature"
    if lead["together_with"]:
        detail += f". The data cannot tell it from {in_words(lead['together_with'].split('; '), 2)}"
    pair = lead["feature"], lead["drug"]
    if lead["cluster"] == OVERALL and by_type.fails_within_types(fit, *pair, lead["direction"]):
        detail += ". No cancer type shows it within its own lines, so it may only tell the types apart"
    detail = f"{detail}. {by_type.differences(fit, *pair)}".rstrip()
    return Finding(str(lead["feature"]), lead["direction"], detail, pair)


def describe_withheld(fit: Results) -> str:
    """The effects that would be called but for resting on one line. Empty if there are none."""
    rows = ranked_effects(fit).query("rests_on != ''").drop_duplicates(["feature", "rests_on"])
    told = [f"{row.feature} for {row.drug} (line {row.rests_on})" for row in rows.itertuples()]
    if not told:
        return ""
    return f"Not called, because a single line accounts for the effect: {in_words(told)}."


def _estimate(row: Any) -> str:
    effect, lower, upper = (signed(row[name]) for name in ("effect", "lower", "upper"))
    return f"effect {effect}" + (f", {INTERVAL:.0%} interval {lower} to {upper}" if lower else "")


def describe_clusters(fit: Results) -> str:
    record = fit.record
    reason = f" {record.run['reason']}" if "reason" in record.run else ""
    if record.spec.gated:
        outside = fit.patterns()[record.screened].iloc[:, 0].sum()
        return f"About {outside:,.0f} lines are in no cluster.{reason}"
    if record.spec.n_clusters == 1:
        return f"All lines were fitted as one cluster.{reason}"
    sizes = [f"{size:,.0f}" for size in fit.memberships()[record.screened].sum()]
    text = f"The {record.spec.n_clusters} clusters hold about {in_words(sizes, len(sizes))} lines"
    if record.spec.overlap:
        several = fit.patterns().to_numpy()[record.screened] @ (record.spec.patterns.sum(axis=1) > 1)
        text += f"; {np.mean(several):.0%} of lines are in more than one"
    return " ".join(filter(None, [f"{text}.{reason}", _describe_groups(fit)]))


def _describe_groups(fit: Results) -> str:
    """Which of the groups of `clusters_by` go together."""
    if fit.specification.clusters_by is None:
        return ""
    chances = fit.group_patterns()
    likeliest, placed = chances.idxmax(axis=1), chances.max(axis=1) >= PLACED
    sentences = [
        f"In cluster{'s' * ('+' in pattern)} {pattern.replace('+', ' and ')}: {in_words(groups, 8)}."
        for pattern in chances.columns
        if len(groups := chances.index[placed & (likeliest == pattern)])
    ]
    if not placed.all():
        sentences.append(f"Not surely placed: {in_words(chances.index[~placed], 8)}.")
    return " ".join([f"All lines of one {fit.specification.clusters_by} share their clusters.", *sentences])


def describe_censoring(fit: Results) -> str:
    """Empty if no response is censored."""
    if (sides := fit.record.censored) is None:
        return ""
    above, below = np.count_nonzero(sides > 0), np.count_nonzero(sides < 0)
    return (
        f"{(above + below) / fit.record.responses.count().sum():.0%} of responses are censored: {above:,} "
        f"above their limit and {below:,} below it. Each counts by its probability of lying beyond."
    )
