"""What a fit found, in plain words: the top of the report, and the end of a command."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count, listing
from bayes_fmmr.report.page import show
from bayes_fmmr.results.clusters import unstable
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.summaries import Results

SIMULATED = "Simulated screen:"  # an account that has such a sentence is shown under a banner
LEVEL, ERROR_RATE = 0.9, 0.05
_FEW_CARRIERS = 10


@dataclass(frozen=True)
class Finding:
    """A called feature, told by its strongest effect."""

    feature: str
    direction: str
    detail: str

    @property
    def trait(self) -> str:
        return "sensitivity" if self.direction == "sensitive" else "resistance"

    def __str__(self) -> str:
        return f"{self.feature} marks {self.trait} {self.detail}"


def ranked_effects(fit: Results) -> pd.DataFrame:
    """The biomarker table without what tells nothing: zeros, unstable clusters, and a lone cluster's copy."""
    table = fit.biomarkers(level=LEVEL, error_rate=ERROR_RATE)
    return table[table["cluster"].isin(reported_clusters(fit)) & (table["effect"] != 0)]


def reported_clusters(fit: Results) -> list[str]:
    record = fit.record
    return [OVERALL, *(record.clusters[~unstable(record)] if record.spec.n_clusters > 1 else ())]


def headline(fit: Results) -> str:
    called, features = ranked_effects(fit).query("called")["feature"].nunique(), fit.record.scaling.features
    verb = "selected" if fit.method == "map" else "called"
    if not called:
        return f"No biomarker was {verb} among {count(features, 'feature')}."
    tense, noun = ("was", "a biomarker") if called == 1 else ("were", "biomarkers")
    return f"{called:,} of {count(features, 'feature')} {tense} {verb} as {noun}."


def findings(fit: Results, top: int = 6) -> list[Finding]:
    called = ranked_effects(fit).query("called")
    found, told = [], set()
    for feature, rows in called.groupby("feature", sort=False):
        group = frozenset([str(feature), *filter(None, rows["together_with"].iloc[0].split("; "))])
        if group not in told:  # twins have one effect between them
            told.add(group)
            found.append(_finding(fit, rows))
        if len(found) == top:
            break
    return found


def _finding(fit: Results, rows: pd.DataFrame) -> Finding:
    lead, n_clusters = rows.iloc[0], fit.specification.n_clusters
    if fit.method == "map":  # a penalty leaves slight effects beside a strong one, and they are not news
        rows = rows[rows["effect"].abs() > abs(lead["effect"]) / 3]
    alike = rows[(rows["drug"] == lead["drug"]) & (rows["direction"] == lead["direction"])]
    within = alike[alike["cluster"] != OVERALL]
    if len(within) in (0, n_clusters) and len(within) < len(alike):
        lead = alike[alike["cluster"] == OVERALL].iloc[0]
        scope = " in every cluster and on average" if len(within) else " on average over the lines"
        where = "" if n_clusters == 1 else scope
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
    return Finding(str(lead["feature"]), lead["direction"], f"{detail}.")


def describe_withheld(fit: Results) -> str:
    """The effects that would be called but for resting on one line. Empty if there are none."""
    rows = ranked_effects(fit).query("rests_on != ''").drop_duplicates(["feature", "rests_on"])
    told = [f"{row.feature} for {row.drug} (line {row.rests_on})" for row in rows.itertuples()]
    if not told:
        return ""
    return f"Not called, because a single line accounts for the effect: {in_words(told)}."


def in_words(names: Any, limit: int = 3) -> str:
    """As `listing`, with "and" before the last name."""
    *first, last = names
    return (
        f"{listing(first, limit)} and {listing([last])}" if 0 < len(first) < limit else listing(names, limit)
    )


def _estimate(row: Any) -> str:
    effect, lower, upper = (show(row[name]).replace("-", "−") for name in ("effect", "lower", "upper"))
    return f"effect {effect}" + (f", {LEVEL:.0%} interval {lower} to {upper}" if lower else "")


def describe_clusters(fit: Results) -> str:
    record = fit.record
    reason = f" {record.run['reason']}" if "reason" in record.run else ""
    if record.spec.n_clusters == 1:
        return f"All lines were fitted as one cluster, so each effect is taken to be the same in all.{reason}"
    sizes = [f"{size:,.0f}" for size in fit.memberships()[record.screened].sum()]
    text = f"The {record.spec.n_clusters} clusters hold about {in_words(sizes, len(sizes))} lines"
    if record.spec.overlap:
        several = fit.patterns().to_numpy()[record.screened] @ (record.spec.patterns.sum(axis=1) > 1)
        text += f"; {np.mean(several):.0%} of lines are in more than one"
    return f"{text}.{reason}"
