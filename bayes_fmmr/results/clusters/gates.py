"""Gated clusters as users read them: what opens each gate, and what its cluster does to the drugs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.results import effects
from bayes_fmmr.results.clusters import memberships as clusters
from bayes_fmmr.results.markers.biomarkers import collinear_names, few_draws, might_be_called
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.tables import cached, long_table, sorted_by
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL, summary

_SLIGHT = 1 / 3  # of a cluster's strongest effect
NAMED_GATES = 5


@cached
def gate_table(record: Record, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
    """A row for each gated cluster and feature, the called ones first. Without gates it has none.

    `effect` is what a unit of the feature adds to the gate's probit score, so a positive one opens it.
    `binary` marks a 0/1 feature. The arguments and the other columns are as in `biomarkers`.
    """
    return _gate_rows(record, record.positions, level, error_rate)


@cached
def leading_gates(record: Record) -> pd.DataFrame:
    """The rows of `gate_table` that are called or nearly so. A set of collinear features has one."""
    leaders = np.unique(record.collinear.leader)
    draws = effects.with_collinear(few_draws(record), leaders, _gate_draws)
    return _gate_rows(record, leaders[might_be_called(draws)], INTERVAL, CALL_ERROR_RATE)


def _gate_rows(record: Record, features: np.ndarray, level: float, error_rate: float) -> pd.DataFrame:
    def summarise(block: np.ndarray) -> np.ndarray:
        return summary(effects.with_collinear(record, block, _gate_draws), level)

    gates = record.clusters[: record.spec.n_gates]
    columns = effects.estimates(
        record, effects.by_block(record, summarise, features).swapaxes(1, 2), error_rate
    )
    del columns["direction"]
    columns["called"] &= ~clusters.unstable(record)[: len(gates), None]
    columns["together_with"] = collinear_names(record, features)
    columns["binary"] = ~np.isnan(record.carriers[features, 0])
    table = long_table({"cluster": gates, "feature": record.features[features]}, columns)
    sizes = np.abs(columns["effect"]) * record.feature_sd[features]
    return sorted_by(table, ~columns["called"], np.nan_to_num(columns["lfsr"]), -sizes)


def _gate_draws(record: Record, features: np.ndarray) -> np.ndarray:
    """(sample, feature, gate), for a unit of each feature."""
    if not record.spec.gated:
        return np.zeros((record.n_draws, len(features), 0))
    units = record.feature_units[features, :1] / record.scaling.drug_scale[0]
    return record.pooled("gate_coefficients").swapaxes(1, 2)[:, features] * units


def cluster_effect_table(record: Record, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
    """A row for each cluster and drug: what membership adds to the response of the average line.

    The arguments and columns are as in `biomarkers`. A single regression has no rows.
    """
    draws = np.zeros((1, 0, len(record.drugs)))
    if "cluster_intercepts" in record.variables:
        draws = record.pooled("cluster_intercepts")
    columns = effects.estimates(record, summary(draws * record.scaling.drug_scale, level), error_rate)
    present = slice(draws.shape[1])
    columns["called"] &= ~(clusters.unstable(record)[:, None] | clusters.untested(record))[present]
    return long_table({"cluster": record.clusters[present], "drug": record.drugs}, columns)


@dataclass(frozen=True)
class Dependency:
    """A gated cluster that the chains agree on."""

    position: int  # among the fit's clusters
    size: float  # the expected number of members among the screened lines
    drugs: list[tuple[Any, str]]  # those that tell what it is, with their directions, the strongest first
    gates: list[tuple[Any, bool, bool]]  # each called feature, whether it is 0/1, and whether more opens it

    @property
    def cluster(self) -> str:
        return str(self.position + 1)


def find_dependencies(record: Record, gates: pd.DataFrame, moves: pd.DataFrame) -> list[Dependency]:
    """From the table of `gates`, and that of what each cluster `moves`."""
    if not record.spec.gated:
        return []
    found = []
    for k in np.flatnonzero(~clusters.unstable(record)).tolist():
        drugs = moves[moves["called"] & (moves["cluster"] == record.clusters[k])]
        drugs = drugs.sort_values("effect", key=np.abs, ascending=False, kind="stable")
        drugs = drugs[drugs["effect"].abs() > _SLIGHT * drugs["effect"].abs().max()]
        called = gates[gates["called"] & (gates["cluster"] == record.clusters[k])].head(NAMED_GATES)
        directions = list(zip(drugs["drug"], drugs["direction"], strict=True))
        features = list(zip(called["feature"], called["binary"], called["effect"] > 0, strict=True))
        found.append(Dependency(k, clusters.sizes(record)[k], directions, features))
    return found


def as_table(dependencies: list[Dependency]) -> pd.DataFrame:
    """A row for each, whose cells are names joined by semicolons."""
    rows = [
        (
            each.cluster,
            round(each.size),
            "; ".join(str(drug) for drug, direction in each.drugs if direction == "sensitive"),
            "; ".join(str(drug) for drug, direction in each.drugs if direction == "resistant"),
            "; ".join(f"{'+' if opens else '−'}{feature}" for feature, _, opens in each.gates),
        )
        for each in dependencies
    ]
    return pd.DataFrame(rows, columns=["cluster", "lines", "sensitive_to", "resistant_to", "gates"])
