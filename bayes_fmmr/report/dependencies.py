"""Gated clusters in a biologist's words: who responds to what, what marks them, and who is in two."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.report.words import in_words
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.gates import leading_drugs

_GATES_TOLD, _TYPES_TOLD, _GATES_LISTED = 3, 2, 8
_FEWEST_LINES = 5  # fewer than this in an overlap or a type are not worth a sentence


def describe_dependencies(fit: Results) -> list[str]:
    """A paragraph for each gated cluster."""
    record = fit.record
    if not record.spec.gated:
        return []
    patterns, effects, gates = record.spec.patterns, fit.cluster_effects(), fit.gates()
    together = patterns.T * fit.patterns().to_numpy()[record.screened].sum(axis=0) @ patterns
    drugs = [leading_drugs(effects[effects["cluster"] == name]) for name in record.clusters]
    acts = [_acts(rows, record.drug_info) for rows in drugs]
    told = []
    for k, name in enumerate(record.clusters):
        parts = [f"{together[k, k]:,.0f} lines {acts[k]}", _marks(gates[gates["cluster"] == name])]
        parts += [
            f"{together[k, m]:,.0f} of them also {_acts(drugs[m].head(1), None)} (cluster {m + 1})"
            for m in range(k)
            if together[k, m] >= _FEWEST_LINES and len(drugs[m])
        ]
        told.append(f"Cluster {name}: {'; '.join(parts)}.{_types(fit, name)}")
    return told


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


def _acts(rows: pd.DataFrame, info: pd.DataFrame | None) -> str:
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


def _marks(rows: pd.DataFrame) -> str:
    called = rows[rows["called"]].head(_GATES_TOLD)
    if called.empty:
        return "no single feature surely marks them"
    names = [
        {
            (True, True): "{}",
            (True, False): "the lack of {}",
            (False, True): "high {}",
            (False, False): "low {}",
        }[bool(row.binary), row.effect > 0].format(row.feature)
        for row in called.itertuples()
    ]
    return f"{in_words(names)} mark{'s' * (len(names) == 1)} them"


def _types(fit: Results, name: str) -> str:
    record = fit.record
    if record.tissues is None:
        return ""
    members = fit.memberships()[name][record.screened]
    by_type = members.groupby(record.tissues[record.screened]).agg(["sum", "size", "mean"])
    rich = by_type[(by_type["sum"] >= _FEWEST_LINES) & (by_type["mean"] > members.mean())].nlargest(
        _TYPES_TOLD, "mean"
    )
    told = [f"{tissue} ({row['sum']:,.0f} of {row['size']:,.0f} lines)" for tissue, row in rich.iterrows()]
    return f" They are commonest in {' and '.join(told)}." if told else ""
