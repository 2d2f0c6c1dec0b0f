"""Gated clusters in a biologist's words: who responds to what, what marks them, and who is in two."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.report.words import in_words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.gates import leading_drugs

_GATES_TOLD, _TYPES_TOLD, _GATES_LISTED = 3, 2, 8
_CLEARLY = 2.5  # standard errors above the screen's share: by chance, some type always leads
FEWEST_TOLD = 5  # fewer than this in an overlap or a type are not worth a sentence


def describe_dependencies(fit: Results) -> list[str]:
    """A paragraph for each gated cluster."""
    record = fit.record
    if not record.spec.gated:
        return []
    patterns, effects, gates = record.spec.patterns, fit.cluster_effects(), fit.gates()
    together = patterns.T * fit.patterns().to_numpy()[record.screened].sum(axis=0) @ patterns
    drugs = [leading_drugs(effects[effects["cluster"] == name]) for name in record.clusters]
    told, tissues = [], None if record.tissues is None else record.tissues[record.screened]
    for k, name in enumerate(record.clusters):
        called = gates.loc[gates["called"] & (gates["cluster"] == name)]
        marked = marks([(row.feature, bool(row.binary), row.effect > 0) for row in called.itertuples()])
        parts = [f"{together[k, k]:,.0f} lines {acts(drugs[k], record.drug_info)}", marked]
        parts += [
            f"{together[k, m]:,.0f} of them also {acts(drugs[m].head(1))} (cluster {m + 1})"
            for m in range(k)
            if together[k, m] >= FEWEST_TOLD and len(drugs[m])
        ]
        types = commonest_types(fit.memberships()[name][record.screened], tissues)
        told.append(f"Cluster {name}: {'; '.join(parts)}.{types}")
    return told


def leading_acts(fit: Results) -> list[str]:
    """A few words for each gated cluster, such as "respond to dabrafenib". Empty if no drug is sure."""
    effects = fit.cluster_effects()
    drugs = [leading_drugs(effects[effects["cluster"] == name]) for name in fit.record.clusters]
    return [acts(rows.head(1)) if len(rows) else "" for rows in drugs]


def gate_rows(fit: Results) -> pd.DataFrame:
    """The called features of each gate, and the next few."""
    table = fit.gates().query("effect != 0").sort_values("cluster", kind="stable")
    table = table[
        (table["called"] & (fit.method != "map")) | (table.groupby("cluster").cumcount() < _GATES_LISTED)
    ]
    shown = {
        "Cluster": table["cluster"],
        "Feature": table["feature"].astype(str),
        "Called": np.where(table["called"], "yes", ""),
        "Members have": np.where(table["effect"] > 0, "more", "less"),
        "Weight": table["effect"],
        "Lower": table["lower"],
        "Upper": table["upper"],
        "lfsr": table["lfsr"],
    }
    return pd.DataFrame(shown).dropna(axis=1, how="all")


def acts(rows: pd.DataFrame, info: pd.DataFrame | None = None) -> str:
    """What a cluster's lines do, from rows of a drug and a direction."""
    verbs = {"sensitive": "respond to", "resistant": "resist"}
    parts = [
        f"{verbs[str(way)]} {_drugs(own['drug'], info)}" for way, own in rows.groupby("direction", sort=False)
    ]
    return " but ".join(parts) or "differ from the rest in no drug for sure"


def _drugs(drugs: Any, info: pd.DataFrame | None) -> str:
    """With the target that they all have, if it is known."""
    targets = [] if info is None or "target" not in info else info["target"].reindex(drugs).fillna("")
    sets = [{part.strip() for part in str(each).split(",")} - {""} for each in targets]
    shared = sorted(set.intersection(*sets)) if sets else []
    return in_words(list(drugs), 4) + (f" (target: {', '.join(shared[:2])})" if shared else "")


def marks(gates: list[tuple[Any, bool, bool]]) -> str:
    """From each called gate's feature, whether it is 0/1, and whether more of it opens the gate."""
    if not gates:
        return "no single feature surely marks them"
    forms = {(True, True): "{}", (True, False): "the lack of {}", (False, True): "high {}"}
    # "The lack of A and high B" would read as a lack of both.
    ordered = sorted(gates[:_GATES_TOLD], key=lambda gate: gate[1] and not gate[2])
    names = [forms.get((binary, opens), "low {}").format(feature) for feature, binary, opens in ordered]
    return f"{in_words(names)} mark{'s' * (len(names) == 1)} them"


def commonest_types(members: pd.Series, tissues: pd.Series | None) -> str:
    """A further sentence, or nothing, from each line's probability of being a member."""
    if tissues is None:
        return ""
    by_type = members.groupby(tissues.to_numpy()).agg(["sum", "size", "mean"])
    share = members.mean()
    above = by_type["mean"] > share + _CLEARLY * np.sqrt(share * (1 - share) / by_type["size"])
    rich = by_type[(by_type["sum"] >= FEWEST_TOLD) & above].nlargest(_TYPES_TOLD, "mean")
    told = [f"{tissue} ({row['sum']:,.0f} of {row['size']:,.0f} lines)" for tissue, row in rich.iterrows()]
    return f" They are commonest in {' and '.join(told)}." if told else ""
