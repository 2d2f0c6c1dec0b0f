"""Gated clusters as users read them: what opens each gate, and what its cluster does to the drugs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.results import effects
from bayes_fmmr.results.clusters import memberships as clusters
from bayes_fmmr.results.markers.biomarkers import collinear_names, few_draws, might_be_called
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL, is_sure, summary

_ESTIMATE = ["effect", "lower", "upper", "lfsr"]
_SLIGHT = 1 / 3  # of a cluster's strongest effect
_BLOCK = 1000  # features whose draws are held at once
NAMED_GATES = 5


def gate_table(record: Record, level: float, error_rate: float) -> pd.DataFrame:
    """A row for each gated cluster and feature, the called ones first."""
    return _gate_rows(record, np.arange(len(record.scaling.features)), level, error_rate)


def leading_gates(record: Record) -> pd.DataFrame:
    """The rows of `gate_table` that are called or nearly so. A set of collinear features has one."""
    features = np.arange(0)
    if record.spec.gated:
        leaders = np.unique(record.twins.leader)
        features = leaders[might_be_called(_gate_draws(few_draws(record), leaders, joint=True))]
    return _gate_rows(record, features, INTERVAL, CALL_ERROR_RATE)


def _gate_rows(record: Record, features: np.ndarray, level: float, error_rate: float) -> pd.DataFrame:
    values = np.zeros((len(_ESTIMATE), 0, len(features)))
    if record.spec.gated:
        blocks = np.array_split(features, 1 + len(features) // _BLOCK)
        values = np.concatenate([summary(_gate_draws(record, j, joint=True), level) for j in blocks], axis=2)
    cluster, place = np.indices(values.shape[1:3]).reshape(2, -1)
    feature = features[place]
    table = pd.DataFrame({"cluster": record.clusters[cluster], "feature": record.scaling.features[feature]})
    table[_ESTIMATE] = values.reshape(len(_ESTIMATE), -1).T
    table["called"] = _called(record, table, cluster, error_rate)
    table["together_with"] = collinear_names(record, features)[place]
    table["binary"] = False if record.carriers is None else ~np.isnan(record.carriers[feature, 0])
    size = table["effect"].abs() * record.scaling.column_sd[record.scaling.n_covariates + feature]
    return table.iloc[np.lexsort([-size, table["lfsr"].fillna(0), ~table["called"]])].reset_index(drop=True)


def _gate_draws(record: Record, features: np.ndarray, joint: bool = False) -> np.ndarray:
    """(sample, cluster, feature, 1), for a unit of each feature; if `joint`, with its collinear ones."""
    if joint:
        return effects.with_twins(record, features, _gate_draws)
    units = (
        record.scaling.effect_units[record.scaling.n_covariates + features, :1] / record.scaling.drug_scale[0]
    )
    return record.pooled("gate_coefficients")[:, :, features, None] * units


def cluster_effect_table(record: Record, level: float, error_rate: float) -> pd.DataFrame:
    drugs, values = record.scaling.drugs, np.zeros((len(_ESTIMATE), 0, len(record.scaling.drugs)))
    if "cluster_intercepts" in record.variables:
        values = summary(record.pooled("cluster_intercepts") * record.scaling.drug_scale, level)
    cluster, drug = np.indices(values.shape[1:]).reshape(2, -1)
    table = pd.DataFrame({"cluster": record.clusters[cluster], "drug": drugs[drug]})
    table[_ESTIMATE] = values.reshape(len(_ESTIMATE), -1).T
    table["direction"] = effects.directions(table["effect"].to_numpy(), record.high_is_sensitive)
    table["called"] = _called(record, table, cluster, error_rate) & ~clusters.untested(record)[cluster, drug]
    return table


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
    found, sizes = [], clusters.memberships(record)[record.screened].sum(axis=0)
    for k in np.flatnonzero(~clusters.unstable(record)).tolist():
        drugs = moves[moves["called"] & (moves["cluster"] == record.clusters[k])]
        drugs = drugs.sort_values("effect", key=np.abs, ascending=False, kind="stable")
        drugs = drugs[drugs["effect"].abs() > _SLIGHT * drugs["effect"].abs().max()]
        called = gates[gates["called"] & (gates["cluster"] == record.clusters[k])].head(NAMED_GATES)
        directions = list(zip(drugs["drug"], drugs["direction"], strict=True))
        features = list(zip(called["feature"], called["binary"], called["effect"] > 0, strict=True))
        found.append(Dependency(k, sizes[k], directions, features))
    return found


def dependency_table(record: Record, gates: pd.DataFrame, moves: pd.DataFrame) -> pd.DataFrame:
    return as_table(find_dependencies(record, gates, moves))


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


def _called(record: Record, table: pd.DataFrame, cluster: np.ndarray, error_rate: float) -> np.ndarray:
    sure = table["effect"].to_numpy() != 0 if record.is_map else is_sure(table["lfsr"].to_numpy(), error_rate)
    return sure & ~clusters.unstable(record)[cluster] & (not record.run.get("unsettled"))
