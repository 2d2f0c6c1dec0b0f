"""Gated clusters in a biologist's words: who is sensitive to what, what marks them, and who is in two."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.report.findings import leading_effects
from bayes_fmmr.report.words import Words, in_words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.checks.diagnostics import has_failed
from bayes_fmmr.results.clusters.gates import Dependency, find_dependencies, leading_gates
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.tables import cached

_GATES_TOLD = 3
_TYPES_TOLD = 2
_CLEARLY = 2.5  # standard errors above the screen's share: by chance, some type always leads
FEWEST_TOLD = 5  # fewer than this in an overlap or a type are not worth a sentence


@cached
def gates_of(fit: Results) -> tuple[pd.DataFrame, list[Dependency]]:
    """The leading rows of the table of gates, and the dependencies. A fit that failed its checks has none."""
    gates = leading_gates(fit.record)
    if has_failed(fit.record, fit.diagnostics()):
        return gates.assign(called=False), []
    return gates, find_dependencies(fit.record, gates, fit.cluster_effects())


def describe_dependencies(fit: Results) -> list[str]:
    """A paragraph for each gated cluster."""
    record, found = fit.record, gates_of(fit)[1]
    if not found:
        return []
    patterns = record.spec.patterns
    chances = fit.patterns().to_numpy() * record.screened[:, None]
    together = patterns.T * chances.sum(axis=0) @ patterns
    calls = leading_effects(fit)
    calls = calls[calls["cluster"] == OVERALL]
    told = []
    for place, one in enumerate(found):
        overlaps = [(together[one.position, other.position], other) for other in found[:place]]
        members = np.where(record.screened, chances @ patterns[:, one.position], np.nan)
        told.append(f"Cluster {one.cluster}: {story(one, members, overlaps, calls, record)}")
    return told


def story(
    dependency: Dependency,
    members: np.ndarray,
    overlaps: list[tuple[float, Dependency]],
    calls: pd.DataFrame,
    source: Record | Screen,
) -> str:
    """A dependency in a few sentences.

    `members` (line,) has the probabilities, and NaN for lines without responses. `overlaps` has other
    dependencies, each after the number of lines that are in both. `calls` has the overall calls.
    """
    words = Words.of(source)
    parts = [f"{dependency.size:,.0f} {words.lines} {acts(dependency.drugs, words, source.drug_info)}"]
    parts.append(marked_by(dependency.gates))
    for both, other in overlaps:
        if both >= FEWEST_TOLD and other.drugs:
            parts.append(f"{both:,.0f} of them {acts(other.drugs[:1], words)} too")
    types = _commonest_types(members, source.tissues, words)
    return " ".join([f"{'; '.join(parts)}.", *types, *_exceptions(dependency, calls, words)])


def acts(drugs: list[tuple[Any, str]], words: Words, info: pd.DataFrame | None = None) -> str:
    """What a cluster's lines do, from its drugs and their directions."""
    parts = [
        f"{words.verb(way)} {_with_target([drug for drug, direction in drugs if direction == way], info)}"
        for way in dict.fromkeys(direction for _, direction in drugs)
    ]
    return " but ".join(parts) or f"differ from the rest in no {words.drug} for sure"


def _with_target(drugs: list[Any], info: pd.DataFrame | None) -> str:
    """With the target that they all have, if it is known."""
    targets = [] if info is None else info["target"].reindex(drugs).fillna("")
    sets = [{part.strip() for part in str(each).split(",")} - {""} for each in targets]
    shared = sorted(set.intersection(*sets)) if sets else []
    return in_words(drugs, 4) + (f" (target: {', '.join(shared[:2])})" if shared else "")


def marked_by(gates: list[tuple[Any, bool, bool]]) -> str:
    """From each called gate's feature, whether it is 0/1, and whether more of it opens the gate."""
    if not gates:
        return "no single feature surely marks them"
    forms = {(True, True): "{}", (True, False): "the lack of {}", (False, True): "high {}"}
    # "The lack of A and high B" would read as a lack of both.
    ordered = sorted(gates[:_GATES_TOLD], key=lambda gate: gate[1] and not gate[2])
    names = [forms.get((binary, opens), "low {}").format(feature) for feature, binary, opens in ordered]
    return f"{in_words(names)} {'marks' if len(names) == 1 else 'mark'} them"


def _exceptions(dependency: Dependency, calls: pd.DataFrame, words: Words) -> list[str]:
    """Where a gate's feature marks some of the cluster's drugs, but not another or in the other direction."""
    called = dict(zip(zip(calls["feature"], calls["drug"], strict=True), calls["direction"], strict=True))
    sentences = []
    for feature, _, opens in dependency.gates[:_GATES_TOLD]:
        own = {drug: called.get((feature, drug), "") for drug, _ in dependency.drugs}
        if any(own.values()) and (unmarked := [drug for drug, direction in own.items() if not direction]):
            sentences.append(f"By itself, {feature} is not called for {in_words(unmarked)}.")
        for drug, direction in dependency.drugs:
            if own[drug] and (own[drug] == direction) != opens:
                trait = f"{words.trait(own[drug])} {words.to} it"
                sentences.append(f"{feature} also acts on {drug} directly, and in sum marks {trait}.")
    return sentences


def _commonest_types(chances: np.ndarray, tissues: pd.Series | None, words: Words) -> list[str]:
    """A sentence or none, from each line's probability of being a member."""
    if tissues is None:
        return []
    codes, names = pd.factorize(tissues[~np.isnan(chances)])
    chances = chances[~np.isnan(chances)]
    sizes = np.bincount(codes[codes >= 0])
    members = np.bincount(codes[codes >= 0], chances[codes >= 0])
    share = min(chances.mean(), 1.0)
    is_rich = members / sizes > share + _CLEARLY * np.sqrt(share * (1 - share) / sizes)
    rich = [
        t for t in np.argsort(-members / sizes, kind="stable") if is_rich[t] and members[t] >= FEWEST_TOLD
    ]
    told = [f"{names[t]} ({members[t]:,.0f} of {sizes[t]:,} {words.lines})" for t in rich[:_TYPES_TOLD]]
    return [f"They are commonest in {' and '.join(told)}."] if told else []
