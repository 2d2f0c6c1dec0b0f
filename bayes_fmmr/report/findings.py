"""What a fit found, in plain words: the top of the report, and the end of a command."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.report.words import Words, in_words, signed
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.checks.criteria import effects_differ
from bayes_fmmr.results.checks.diagnostics import has_failed
from bayes_fmmr.results.clusters.memberships import unstable
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.markers.biomarkers import collinear_with, stands_out
from bayes_fmmr.results.markers.tissues import has_tissue_effects
from bayes_fmmr.results.tables import cached
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL

SIMULATED = "Simulated screen:"  # an account that has such a sentence is shown under a banner
_FEW_CARRIERS = 10
_SETS_TOLD = 3
_PLACED = 0.9  # the probability above which a group is said to have a pattern
_UNCALLED = 500  # effects that are listed after the calls
_NAMED_TYPES, _TOLD = 3, 2


@dataclass(frozen=True)
class Finding:
    """A called feature or a credible set, told by its strongest effect."""

    feature: str
    direction: str
    trait: str
    detail: str
    pair: tuple[Any, Any]  # the labels of the feature and of the drug

    def __str__(self) -> str:
        return f"{self.feature} marks {self.trait} {self.detail}"


@cached
def ranked_effects(fit: Results) -> pd.DataFrame:
    """The calls and the next strongest effects, with one row for a set of collinear features.

    The `leading` rows come first: the calls of a posterior that passed its checks, or those of a MAP's
    effects that stand out. Zeros and unstable clusters are left out.
    """
    record, table = fit.record, fit.biomarkers()
    positions = record.features.get_indexer(pd.Index(table["feature"]))
    is_leader = record.collinear.leader[positions] == positions
    table = table[is_leader & table["cluster"].isin(reported_clusters(fit)) & (table["effect"] != 0)]
    table = table.head(table["called"].sum() + _UNCALLED)
    table = table.assign(leading=stands_out(record, table) & (not has_failed(record, fit.diagnostics())))
    return table.sort_values("leading", ascending=False, kind="stable")


@cached
def leading_effects(fit: Results) -> pd.DataFrame:
    table = ranked_effects(fit)
    return table.iloc[: table["leading"].sum()]


def reported_clusters(fit: Results) -> list[str]:
    """Where clusters differ only in level, each one's effects are a noisier copy of the overall ones."""
    record = fit.record
    return [OVERALL, *(record.clusters[~unstable(record)] if effects_differ(record) else ())]


@cached
def credible_sets(fit: Results) -> list[pd.DataFrame]:
    """The rows of each set of several features. A MAP has none, nor has a fit that failed its checks.

    A feature that is its own set is called, unless its direction is in doubt, as when it only opens a gate.
    """
    if fit.method == "map" or fit.record.kept is None or not fit.diagnostics().ok:
        return []
    return [rows for _, rows in fit.credible_sets().groupby("set") if len(rows) > 1]


def further_sets(fit: Results) -> list[pd.DataFrame]:
    """The sets that have none of the called features. Drugs that share one count once."""
    found, told = [], set(leading_effects(fit)["feature"])
    for rows in credible_sets(fit):
        if told.isdisjoint(rows["feature"]):
            found.append(rows)
            told.update(rows["feature"])
    return found


def set_name(rows: pd.DataFrame, limit: int = 3) -> str:
    *first, last = names = [str(name) for name in rows["feature"].head(limit)]
    if len(rows) > limit:
        return f"One of {', '.join(names)} or {len(rows) - limit:,} more"
    return f"One of {', '.join(first)} or {last}"


def headline(fit: Results) -> str:
    table = ranked_effects(fit)
    among = count(fit.record.features, "feature")
    leading = leading_effects(fit)["feature"].nunique()
    if fit.method == "map":
        text = f"{leading:,} of {among} {'stands' if leading == 1 else 'stand'} out."
        text = text if leading else f"Nothing stands out among {among}."
        if n_faint := table.loc[table["called"], "feature"].nunique() - leading:
            faint = count(n_faint, "other feature" if leading else "feature")
            text += f" The fit keeps {faint} with effects too faint to tell from chance."
        return text
    if not fit.diagnostics().ok:
        return "No biomarker is reported, because the fit did not pass its checks."
    sets = len(further_sets(fit))
    holding = f"{count(sets, 'credible set')} of correlated features {'holds' if sets == 1 else 'each hold'}"
    if sets and not leading:
        return f"No single feature was called among {among}, but {holding} a marker."
    if not leading:
        return f"No biomarker was called among {among}."
    called = "was called as a biomarker" if leading == 1 else "were called as biomarkers"
    return f"{leading:,} of {among} {called}{f', and {holding} another' if sets else ''}."


def findings(fit: Results, top: int = 6) -> list[Finding]:
    """The `top` called features, then the leading credible sets without a call."""
    called = leading_effects(fit)
    words = Words.of(fit.record)
    features = called["feature"].unique()[:top]
    found = [_finding(fit, called[called["feature"] == feature], words) for feature in features]
    return found + [_set_finding(rows, words) for rows in further_sets(fit)[:_SETS_TOLD]]


def _set_finding(rows: pd.DataFrame, words: Words) -> Finding:
    lead = rows.iloc[0]
    detail = f"{words.to} {lead['drug']} (probability {min(lead['set_probability'], 0.99):.0%})."
    detail += (
        f" The data cannot say which. The likeliest is {lead['feature']} "
        f"({lead['probability']:.0%}), whose effect would be {signed(lead['effect'])}."
    )
    if len(opposed := rows.loc[rows["direction"] != lead["direction"], "feature"]):
        detail += f" The direction is the opposite for {in_words(opposed)}."
    pair = lead["feature"], lead["drug"]
    return Finding(set_name(rows), lead["direction"], words.trait(lead["direction"]), detail, pair)


def _finding(fit: Results, table: pd.DataFrame, words: Words) -> Finding:
    """Of one feature's called rows."""
    rows: list[Any] = list(table.itertuples())
    lead, spec = rows[0], fit.specification
    alike = [row for row in rows if (row.drug, row.direction) == (lead.drug, lead.direction)]
    within = [row for row in alike if row.cluster != OVERALL]
    if len(within) in (0, spec.n_clusters) and len(within) < len(alike):
        lead = next(row for row in alike if row.cluster == OVERALL)
        scope = " in every cluster and on average" if within else f" on average over the {words.lines}"
        where = "" if spec.n_clusters == 1 or spec.gated else scope
    else:
        lead = within[0]
        where = f" in cluster {lead.cluster}"
    detail = f"{words.to} {lead.drug}{where} ({_estimate(lead)})"
    others = [row for row in rows if row.cluster == lead.cluster and row.drug != lead.drug]
    if same := [row.drug for row in others if row.direction == lead.direction]:
        detail += f", and also {words.to} {in_words(same)}"
    if opposed := [row for row in others if row.direction != lead.direction]:
        names = in_words([row.drug for row in opposed])
        detail += f", but {words.trait(opposed[0].direction)} {words.to} {names}"
    if lead.carriers <= _FEW_CARRIERS:
        detail += f". It rests on only {count(int(lead.carriers), words.line)} with this feature"
    if collinear := collinear_with(fit.record, lead.feature):
        detail += f". The data cannot tell it from {in_words(collinear, 2)}"
    pair = lead.feature, lead.drug
    if lead.cluster == OVERALL and fails_within_types(fit, *pair, lead.direction):
        detail += (
            f". No cancer type shows it within its own {words.lines}, so it may only tell the types apart"
        )
    detail = f"{detail}. {differences(fit, *pair)}".rstrip()
    return Finding(str(lead.feature), lead.direction, words.trait(lead.direction), detail, pair)


def _estimate(row: Any) -> str:
    interval = f", {INTERVAL:.0%} interval {signed(row.lower)} to {signed(row.upper)}"
    return f"effect {signed(row.effect)}{'' if np.isnan(row.lower) else interval}"


def count_clusters(spec: Specification) -> str:
    """Such as "no clusters" for one regression, or "one gated cluster"."""
    if not spec.is_mixture:
        return "no clusters"
    noun = "gated cluster" if spec.gated else "cluster"
    return f"one {noun}" if spec.n_clusters == 1 else count(spec.n_clusters, noun)


def describe_clusters(fit: Results) -> str:
    record, lines = fit.record, Words.of(fit.record).lines
    reason = f" {record.run['reason']}" if "reason" in record.run else ""
    if not record.spec.is_mixture:
        return f"The fit has no clusters: it is one regression for all {lines}.{reason}"
    patterns = fit.patterns().to_numpy()[record.screened]
    if record.spec.gated:
        return f"About {patterns[:, 0].sum():,.0f} {lines} are in no cluster.{reason}"
    sizes = [f"{size:,.0f}" for size in patterns.sum(axis=0) @ record.spec.patterns]
    text = f"The {count_clusters(record.spec)} hold about {in_words(sizes, len(sizes))} {lines}"
    if record.spec.overlap:
        text += f"; {np.mean(patterns @ (record.spec.patterns.sum(axis=1) > 1)):.0%} are in more than one"
    return " ".join([f"{text}.{reason}", *_describe_groups(fit)])


def _describe_groups(fit: Results) -> list[str]:
    """Which of the groups of `clusters_by` go together."""
    if (name := fit.specification.clusters_by) is None:
        return []
    chances = fit.group_patterns()
    likeliest = chances.idxmax(axis=1)
    placed = chances.max(axis=1) >= _PLACED
    sentences = [f"All {Words.of(fit.record).lines} of one {name} share their clusters."]
    for pattern in chances.columns:
        if len(groups := chances.index[placed & (likeliest == pattern)]):
            noun = "clusters" if "+" in pattern else "cluster"
            sentences.append(f"In {noun} {pattern.replace('+', ' and ')}: {in_words(groups, 8)}.")
    if not placed.all():
        sentences.append(f"Not surely placed: {in_words(chances.index[~placed], 8)}.")
    return sentences


def describe_censoring(fit: Results) -> str:
    """Empty if no response is censored."""
    if (sides := fit.record.censored) is None:
        return ""
    above = np.count_nonzero(sides > 0)
    below = np.count_nonzero(sides < 0)
    return (
        f"{(above + below) / fit.record.responses.count().sum():.0%} of responses are censored: {above:,} "
        f"above their limit and {below:,} below it. Each counts by its probability of lying beyond."
    )


@cached
def type_effects(fit: Results) -> pd.DataFrame | None:
    """`tissue_effects` with a column `differs`. None if the fit cannot give it, or failed its checks."""
    if not has_tissue_effects(fit.record) or has_failed(fit.record, fit.diagnostics()):
        return None
    table = fit.tissue_effects(level=INTERVAL)
    return table.assign(differs=table["specific"] | table["weaker"])


def differences(fit: Results, feature: Any, drug: Any) -> str:
    """The surest differences between types for a feature, those on `drug` first. Empty if there are none."""
    if (table := type_effects(fit)) is None:
        return ""
    rows = table[table["feature"] == feature]
    marked = rows[rows["differs"]].assign(other=lambda marked: marked["drug"] != drug)
    marked = marked.sort_values(["other", "weaker", "p_value"], kind="stable").head(_TOLD)
    return " ".join(_difference(row, rows) for row in marked.itertuples())


def _difference(row: Any, rows: pd.DataFrame) -> str:
    rest = f"the other types together ({signed(row.effect - row.difference)})"
    start = f"The effect of {row.feature} on {row.drug} is"
    own = f"{row.tissue} ({signed(row.effect)})"
    if row.weaker:
        absent = ", and may be absent there" if row.lfsr > CALL_ERROR_RATE / 2 else ""
        return f"{start} weaker in {own} than in {rest}{absent}."
    behind = left_behind(row, rows)
    names = [f"{each.tissue} ({signed(each.effect)})" for each in behind.head(_NAMED_TYPES).itertuples()]
    if len(behind) > len(names):
        names.append(count(len(behind) - len(names), "other type"))
    return f"{start} stronger in {own} than in {in_words(names, len(names)) if names else rest}."


def left_behind(row: Any, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the types that a row's type is surely stronger than, the best measured first."""
    rows = table[(table["feature"] == row.feature) & (table["drug"] == row.drug)]
    rows = rows[[f"; {name}; " in f"; {row.stronger_than}; " for name in rows["tissue"]]]
    return rows.iloc[(rows["upper"] - rows["lower"]).argsort(kind="stable")]


def fails_within_types(fit: Results, feature: Any, drug: Any, direction: str) -> bool:
    """Whether a feature varies within types, and no type shows its effect."""
    if (table := type_effects(fit)) is None:
        return False
    rows = table[(table["feature"] == feature) & (table["drug"] == drug)]
    return len(rows) > 0 and not ((rows["lfsr"] <= CALL_ERROR_RATE) & (rows["direction"] == direction)).any()


def describe_types(fit: Results, told: list[str]) -> str:
    """The differences of features other than those `told` already, or that there are none at all."""
    if (table := type_effects(fit)) is None or table.empty or table["tissue"].nunique() < 2:
        return ""
    marked = table[table["differs"]].sort_values("p_value", kind="stable").drop_duplicates("feature")
    if marked.empty:
        return "No cancer type surely differs from the others in these effects; small types could, unseen."
    others = marked[~marked["feature"].astype(str).isin(told)].head(_TOLD)
    return " ".join(differences(fit, row.feature, row.drug) for row in others.itertuples())
