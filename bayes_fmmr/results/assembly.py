"""From an engine's draws to a record: evaluate the lines, relabel the clusters, and keep the features."""

import platform
from dataclasses import replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from bayes_fmmr import __version__
from bayes_fmmr.data.scaling import Arrays, Scaling, sample_group_codes
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.model.components import draw_gate_marks, draw_marks
from bayes_fmmr.model.gates import acts, gate_prior, gate_slopes
from bayes_fmmr.model.marker_prior import column_prior, set_marker_prior
from bayes_fmmr.model.observed import group_leaders
from bayes_fmmr.model.outputs import Drawn, Optimisation
from bayes_fmmr.model.parameters import (
    GATE_MARKS,
    GATE_SUMS,
    MARKS,
    SUMS,
    Variables,
    add_absent_slopes,
    dimensions,
)
from bayes_fmmr.model.priors import response_spread
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.results.checks.criteria import line_gains
from bayes_fmmr.results.clusters.relabel import cluster_orders, relabel
from bayes_fmmr.results.likelihood import draw_patterns, evaluate_draws
from bayes_fmmr.results.markers.biomarkers import find_lone_lines
from bayes_fmmr.results.markers.collinear import find_collinear, share_among_copies
from bayes_fmmr.results.predictions.held_out import split_held_out
from bayes_fmmr.results.record import CollinearGroups, LineResults, Record, evenly, pool
from bayes_fmmr.results.values import pack_fitted, with_values
from bayes_fmmr.statistics.copies import find_originals

_REPLICATES = 25  # for each chain


def assemble(
    spec: Specification,
    screen: Screen,
    scaling: Scaling,
    arrays: Arrays,
    drawn: Drawn,
    run: dict[str, Any],
    optimisation: Optimisation | None = None,
    single: np.ndarray | None = None,
) -> Record:
    """The draws are relabelled in place. `single` spares rounding the design to single precision again."""
    variables, extras = drawn.variables, drawn.extras
    marks = variables.pop(MARKS, None)
    add_absent_slopes(variables, spec)
    if variables["shared_coefficients" if spec.gated else "coefficients"].dtype == np.float32:
        arrays = replace(arrays, design=arrays.design.astype(np.float32) if single is None else single)
    gate_marks = variables.pop(GATE_MARKS, None)
    tested = ~np.isnan(arrays.responses).all(axis=0)
    screened = arrays if tested.all() else arrays.screened()
    if marks is None and any(name.endswith("marker_shares") for name in variables):
        marks, gate_marks = _drawn_marks(spec, screened, variables)
    originals = find_originals(screened.features)
    if marks is not None:
        share_among_copies(screened.features, originals, variables, marks, gate_marks)
    _complete_sums(variables, arrays)
    if spec.gated:
        _add_gate_slopes(screened, tested, variables, marks, gate_marks)
    lines, orders = _evaluate_lines(spec, scaling, arrays, variables, is_map=optimisation is not None)
    for name, values in variables.items():
        if values.flags.writeable:
            relabel(values, dimensions(name, spec), orders, spec.patterns)
    for extra in () if extras is None else extras.values():
        relabel(extra.values, extra.dims[2:], orders, spec.patterns)
    if optimisation is not None:
        optimisation = _relabelled(optimisation, np.concatenate([[0], 1 + orders[0, 0]]))
    arrays = _set_levels_apart(scaling, arrays, variables)
    record = Record(
        spec=spec,
        scaling=scaling,
        responses=screen.Y.copy(),
        account=screen.account,
        high_is_sensitive=screen.high_is_sensitive,
        tissues=screen.tissues,
        drug_info=screen.drug_info,
        run=run,
        versions=dict(_versions()),
        variables=variables,
        lines=lines,
        collinear=CollinearGroups(np.arange(len(originals)), np.ones(len(originals))),
        optimisation=optimisation,
        sample_stats=drawn.stats,
        extras=extras,
        censored=None if arrays.censored is None else arrays.censored.T.copy(),
        ties=arrays.ties,
        sample_groups=None if screen.sample_groups is None else sample_group_codes(screen.sample_groups),
        line_names=screen.line_names,
        nouns=(screen.nouns.line, screen.nouns.response),
        bounds=screen.bounds,
        curves=screen.curves,
        marks=None if marks is None else _positions(pool(marks)),
        carriers=_count_carriers(screen)[scaling.column_positions[scaling.n_covariates :]],
    )
    fitted = pack_fitted(record, arrays)
    for name in (SUMS, GATE_SUMS):
        variables.pop(name, None)
    record = replace(record, fitted=fitted, collinear=find_collinear(record, screened.features, originals))
    record = with_values(record, screen.filled)
    lone = None if record.is_map else find_lone_lines(record)
    gains = line_gains(record, arrays) if spec.n_clusters > 1 and not spec.gated else None
    held_out = None if drawn.held_out is None else split_held_out(record, arrays, drawn.held_out)
    return replace(record, lone_lines=lone, gains=gains, held_out=held_out, log_odds=drawn.log_odds)


def _drawn_marks(
    spec: Specification, arrays: Arrays, variables: Variables
) -> tuple[np.ndarray, np.ndarray | None]:
    """The marks of the drugs and of any gates, for an engine that sums them out."""
    columns = column_prior(arrays)
    prior = set_marker_prior(spec, arrays, columns)
    marks = draw_marks(prior, arrays.first_feature, variables)
    if not spec.gated:
        return marks, None
    of_gates = gate_prior(prior, columns, spec.expected_biomarkers)
    return marks, draw_gate_marks(of_gates, arrays.first_feature, variables)


def _complete_sums(variables: Variables, arrays: Arrays) -> None:
    """An engine's sums over the features are NaN for the lines that it did not see."""
    slopes = variables.get("shared_coefficients", variables["coefficients"][:, :, 0]).swapaxes(2, 3)
    for name, weights in ((SUMS, slopes), (GATE_SUMS, variables.get("gate_coefficients", slopes))):
        if name in variables and (lines := np.isnan(variables[name][0, 0, 0])).any():
            variables[name][..., lines] = np.tensordot(weights, arrays.features[:, lines], 1)


def _positions(marks: np.ndarray) -> np.ndarray:
    """As `np.argwhere`, which is many times slower on an array that is large, sparse and transposed."""
    layout = np.argsort([-stride for stride in marks.strides], kind="stable")
    found = np.unravel_index(np.flatnonzero(marks.transpose(layout)), np.take(marks.shape, layout))
    return np.transpose(found)[:, np.argsort(layout)].astype(np.int32)


def _add_gate_slopes(
    arrays: Arrays,
    screened: np.ndarray,
    variables: Variables,
    marks: np.ndarray | None,
    gate_marks: np.ndarray | None,
) -> None:
    """Add what each feature does by way of the gates, whose markers mark the drugs that the cluster moves."""
    pooled = {name: pool(values) for name, values in variables.items() if "gate" in name}
    if GATE_SUMS in pooled:
        pooled[GATE_SUMS] = pooled[GATE_SUMS][..., screened]
    variables["gate_slopes"] = gate_slopes(pooled, arrays).reshape(variables["gate_coefficients"].shape)
    if marks is not None and gate_marks is not None:
        moved = acts(variables["cluster_intercepts"] / response_spread(arrays))
        chain, draw, cluster, feature = _positions(gate_marks).T
        np.logical_or.at(marks, (chain, draw, feature), moved[chain, draw, cluster])


def _set_levels_apart(scaling: Scaling, arrays: Arrays, variables: Variables) -> Arrays:
    """Engines take patients and batches for covariates. New lines have none of them, so they are kept apart.

    Gives the arrays without their columns.
    """
    if not scaling.sample_groups:
        return arrays
    for prefix, axis in (("", 2), ("gate_", 3)):
        for kind in ("parts", "effects"):
            if (name := f"{prefix}covariate_{kind}") in variables:
                own, variables[f"{prefix}group_levels"] = np.split(
                    variables.pop(name), [scaling.n_covariates], axis
                )
                variables |= {name: own} if scaling.n_covariates else {}
    columns = np.r_[: 1 + scaling.n_covariates, arrays.first_feature : len(arrays.design)]
    arrays = arrays.take(np.arange(arrays.shape[0]), columns, np.arange(arrays.shape[2]))
    return replace(arrays, n_covariates=scaling.n_covariates)


def _evaluate_lines(
    spec: Specification, scaling: Scaling, arrays: Arrays, variables: Variables, is_map: bool
) -> tuple[LineResults, np.ndarray]:
    """The results under the new labels, and the orders (chain, draw, cluster) that gave those."""
    shape = variables["coefficients"].shape[:2]
    n, _, q = arrays.shape
    patterns = spec.patterns
    rng = np.random.default_rng(0)
    precision = np.float64 if is_map else np.float32
    responsibilities = np.empty((*shape, len(patterns), n), precision)
    log_likelihood = np.empty((*shape, n))
    simulated = np.empty((*shape, n, q), np.float32)
    for block in evaluate_draws(spec, variables, arrays):
        pool(responsibilities)[block.draws] = block.evaluation.responsibilities
        # A MAP's criteria need the joint density; a posterior's leave one line out of its group.
        pool(log_likelihood)[block.draws] = (
            block.evaluation.log_density + is_map * block.evaluation.dependence
        )
        pool(simulated)[block.draws] = scaling.responses(block.simulate(rng))
    if arrays.ties is not None:
        variables["group_patterns"] = _group_patterns(responsibilities, arrays.ties, scaling, variables)
    screened = ~np.isnan(arrays.responses).all(axis=0)
    if spec.gated:
        variables["pattern_weights"] = responsibilities.compress(screened, axis=3).mean(axis=3, dtype=float)
    memberships = (patterns.T.astype(precision) @ responsibilities).compress(screened, axis=3)
    orders = cluster_orders(memberships)
    relabel(responsibilities, ["pattern"], orders, patterns)
    chains = np.array_split(responsibilities[0], min(2, shape[1])) if shape[0] == 1 else responsibilities
    parts = np.array([chain.mean(axis=0, dtype=float) for chain in chains])
    leaders = slice(None) if arrays.ties is None else group_leaders(arrays.ties)
    lines = LineResults(
        responsibilities=(parts / parts.sum(axis=1, keepdims=True)).transpose(0, 2, 1),
        pattern_draws=np.array([draw_patterns(chain, rng) for chain in responsibilities])[..., leaders],
        shares=np.take_along_axis(memberships.mean(axis=3, dtype=float), orders, axis=2),
        log_likelihood=log_likelihood - scaling.log_jacobian(arrays),
        replicates=simulated[:, evenly(shape[1], _REPLICATES)],
        simulated=simulated,
    )
    return lines, orders


def _group_patterns(
    responsibilities: np.ndarray, ties: np.ndarray, scaling: Scaling, variables: Variables
) -> np.ndarray:
    """(chain, draw, group, pattern): the responsibilities of any line of each group."""
    found = np.repeat(variables["pattern_weights"][:, :, None], len(scaling.group_columns), axis=2)
    groups, first = np.unique(ties, return_index=True)
    found[:, :, groups[groups >= 0]] = np.swapaxes(responsibilities[..., first[groups >= 0]], 2, 3)
    return found


def _relabelled(optimisation: Optimisation, layers: np.ndarray) -> Optimisation:
    penalty, curve = optimisation.penalty, optimisation.curve.copy()
    curve[:, 0] = np.argsort(layers)[curve[:, 0].astype(int)]
    penalty = penalty._replace(strengths=penalty.strengths[layers], weights=penalty.weights[layers])
    return replace(optimisation, penalty=penalty, curve=curve)


def _count_carriers(screen: Screen) -> np.ndarray:
    """(column, drug) the screened lines that have a 0/1 feature, and NaN for any other feature."""
    binary = screen.kinds.isin(["binary", "category"]).to_numpy()
    counts = np.full((len(binary), screen.Y.shape[1]), np.nan, np.float32)
    counts[binary] = (screen.X.to_numpy()[:, binary] == 1).T.astype(np.float32) @ screen.Y.notna().to_numpy()
    return counts


@cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "pandas", "numba", "xarray", "pymc", "pytensor", "nutpie", "arviz-stats")
    versions = {name: metadata.version(name) for name in libraries}
    return {"bayes-fmmr": __version__, "python": platform.python_version(), **versions}
