"""From a model to its point estimate: the paper's penalised EM, or for gated clusters the quick engine's."""

from dataclasses import replace

import numpy as np

from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.design import Task
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.inference.em.map import find_map
from bayes_fmmr.inference.ep.engine import sparse_estimate
from bayes_fmmr.model.outputs import Drawn, Optimisation
from bayes_fmmr.model.parameters import Variables
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.results.assembly import assemble
from bayes_fmmr.results.checks.diagnostics import MAX_LAST_CHANGE
from bayes_fmmr.system.progress import Report


def optimise(
    spec: Specification,
    task: Task,
    seed: int,
    strengths: np.ndarray | None,
    start: np.ndarray | None,
    n_starts: int | None,
    cores: int,
    report: Report,
) -> Fit:
    """`start` (pattern, line) holds responsibilities, and `strengths` (layer,) the penalty's."""
    (screen, scaling, arrays), ordering = task.prepared, task.ordering
    rng = np.random.default_rng(seed)
    given = None if start is None else start.take(ordering.lines, axis=1)
    if spec.gated:
        if strengths is not None or spec.own_slopes:
            raise InputError(
                "The point estimate of gated clusters takes neither penalty_strength nor own_slopes. "
                "Leave them out, or use sample."
            )
        estimate, optimisation = _gated(spec, task, given, rng)
    else:
        estimate, optimisation = find_map(
            spec,
            ordering.apply(arrays),
            rng,
            strengths=strengths,
            start=given,
            n_starts=n_starts,
            cores=cores,
            report=report,
        )
    variables = {name: np.array(values[None, None]) for name, values in estimate.items()}
    ordering.restore(variables, spec)
    optimisation = replace(optimisation, penalty=ordering.restore_penalty(optimisation.penalty))
    run = {
        "engine": "ep" if spec.gated else "em",
        "seed": seed,
        "penalty_strength": None if strengths is None else tuple(strengths[1:].tolist()),
        "n_starts": n_starts,
        "start_given": start is not None,
    }
    return Fit(assemble(spec, screen, scaling, arrays, Drawn(variables), run, optimisation))


def _gated(
    spec: Specification, task: Task, start: np.ndarray | None, rng: np.random.Generator
) -> tuple[Variables, Optimisation]:
    """Its objective is the lines' left-out log density, and its gap the last round's change."""
    members = None if start is None else np.round(spec.patterns.T @ start)
    estimate, approximation = sparse_estimate(task.quick.problem, members, rng)
    q, weights = (
        task.ordered.shape[2],
        np.zeros((1 + spec.n_clusters, len(task.ordered.design), task.ordered.shape[2])),
    )
    none = Penalty(
        weights[:, 0, 0], weights, 0.0, False, np.eye(q), np.zeros(len(spec.patterns)), False, 0.0, np.eye(q)
    )
    history, change = np.array(approximation.log_densities), approximation.changes[-1]
    size = sum(np.count_nonzero(values) for name, values in estimate.items() if name != "noise_covariance")
    return estimate, Optimisation(
        penalty=none,
        history=history,
        converged=change <= MAX_LAST_CHANGE,
        gap=change,
        start_objectives=history[-1:],
        n_best_starts=1,
        n_parameters=float(size),
        curve=np.empty((0, 6)),
    )
