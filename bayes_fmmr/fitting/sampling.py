"""From a model to a posterior: the choice of gates and of an engine, and rounds of draws until they pass."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.arguments import LINES_PER_CLUSTER, has_grades
from bayes_fmmr.fitting.design import Task
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.inference.gibbs.rounds import gibbs_rounds
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.specification import MAX_GATED, Specification
from bayes_fmmr.results.assembly import assemble
from bayes_fmmr.results.checks.criteria import effects_differ
from bayes_fmmr.results.checks.diagnostics import MAX_R_HAT, monitored_effects
from bayes_fmmr.system.progress import Report

Model = TypeVar("Model", bound=Specification)
_IDLE_CLUSTERS = (
    "The chains agree on the effects, and none surely differs between the clusters, so the rest of the "
    "budget was not spent. Use fewer clusters."
)
NO_GATES = "No cluster has a gate that surely predicts its members."


def with_chosen_gates(spec: Model, task: Task) -> tuple[Model, pd.DataFrame]:
    """The model with as many gated clusters as have sure gates, and what each candidate's gate gains."""
    candidates = [] if has_grades(task.prepared[0]) else task.quick.candidates
    most = min(MAX_GATED, len(task.quick.problem.lines) // LINES_PER_CLUSTER)
    n_gates = min(sum(each.sure for each in candidates), most)
    gains = [(0.0, 0.0), *((each.gain, each.error) for each in candidates)]
    table = pd.DataFrame(gains, columns=["gate_gain", "gate_gain_se"]).rename_axis("k")
    table["chosen"] = table.index == n_gates
    return spec.replace(n_clusters=max(n_gates, 1), gated=n_gates > 0), table


def describe_gates(n_gates: int) -> str:
    return f"The features surely predict the members of {count(n_gates, 'cluster')}." if n_gates else NO_GATES


def with_choice(fit: Fit, table: pd.DataFrame, criterion: str, reason: str) -> Fit:
    """The fit, with a record of how its clusters were chosen. It keeps what it has worked out."""
    run = fit.record.run | {"criterion": criterion, "reason": reason}
    chosen = Fit(replace(fit.record, choice=table, run=run))
    vars(chosen).update(vars(fit) | vars(chosen))
    return chosen


def choose_engine(spec: Specification, wanted: str) -> str:
    """With "auto" settled: the quick engine for the models that it knows, and otherwise Gibbs."""
    quick = spec.has_markers and (not spec.own_slopes if spec.gated else spec.n_clusters == 1)
    if wanted == "ep" and not quick:
        raise InputError(
            "engine='ep' fits one regression, or gated clusters without slopes of their own, under the "
            "marker prior. Leave engine out, or use engine='gibbs'."
        )
    if wanted == "auto":
        return "ep" if quick else "gibbs"
    return wanted


def sample_in_rounds(
    spec: Specification,
    task: Task,
    plan: Plan,
    run: dict[str, Any],
    cores: int,
    report: Report,
    most_r_hat: float,
    extended: Any = None,
) -> Fit:
    """Go on until the draws pass their checks, their R-hat is above `most_r_hat`, or the budget ends.

    `extended` is a PyMC model with deterministics of the user's own.
    """
    screen, scaling, arrays = task.prepared
    fit = None
    try:
        for number, drawn in enumerate(_rounds(spec, task, plan, run, cores, report), 1):
            report("Summarising", None)
            drawn = task.ordering.restored(drawn, spec, len(screen.X))
            if extended is not None:
                from bayes_fmmr.inference.nuts import added_deterministics

                drawn = replace(drawn, extras=added_deterministics(extended, drawn.variables))
            notes = (
                run | plan.arguments() | drawn.notes | {"rounds": number, "interrupted": drawn.interrupted}
            )
            fit = Fit(assemble(spec, screen, scaling, arrays, drawn, notes, single=task.design.single))
            if drawn.interrupted:
                return fit
            checks = fit.diagnostics()
            if checks.converged:
                notes["ended"] = f"The chains passed their checks after {plan.sweeps(number):,} sweeps each."
                return fit
            notes["ended"] = (
                f"The budget ended after {plan.sweeps(number):,} sweeps each, before the chains passed their "
                "checks."
            )
            if checks.measures["max_r_hat"] > most_r_hat:
                break
            if plan.by_default and _only_idle_clusters_disagree(fit):
                return Fit(replace(fit.record, run=notes | {"ended": _IDLE_CLUSTERS}))
            if run["engine"] == "ep" and number < plan.rounds:  # its rounds are too short to keep for Ctrl-C
                fit = None
                drawn.variables.clear()
    except KeyboardInterrupt:
        if fit is None:
            raise
        return Fit(replace(fit.record, run=fit.record.run | {"interrupted": True}))
    assert fit is not None
    # Whoever cuts the chains short asks for rough answers. Chains that disagree in a full run give none.
    return Fit(replace(fit.record, run=notes | {"unsettled": plan.by_default and not checks.agree}))


def _only_idle_clusters_disagree(fit: Fit) -> bool:
    """Whether no effect differs between the paper's clusters, and the chains agree on the effects alone.

    Such clusters trade the noise among themselves, for longer than any budget.
    """
    checks = fit.diagnostics()
    if checks.agree or checks.table is None or fit.record.gains is None or effects_differ(fit.record):
        return False
    unsettled = checks.table.index[checks.table["r_hat"] > MAX_R_HAT]
    return monitored_effects(fit.record).keys().isdisjoint(unsettled)


def sample_by_nuts(
    spec: Specification, task: Task, graph: Any, plan: Plan, run: dict[str, Any], cores: int, report: Report
) -> Fit:
    from bayes_fmmr.inference.nuts import sample_nuts

    (screen, scaling, _), arrays = task.prepared, task.for_pymc(spec)
    rng, starts = np.random.default_rng(run["seed"]), None
    if spec.gated:
        drawn = next(task.quick.rounds(spec.n_gates, replace(plan, draws=2, thin=1), rng))
        starts = task.ordering.restored(drawn, spec, len(screen.X)).variables
    drawn = sample_nuts(spec, arrays, graph, plan, starts, run["target_accept"], rng, cores, report)
    report("Summarising", None)
    return Fit(
        assemble(
            spec, screen, scaling, arrays, drawn, run | plan.arguments() | {"interrupted": drawn.interrupted}
        )
    )


def _rounds(
    spec: Specification, task: Task, plan: Plan, run: dict[str, Any], cores: int, report: Report
) -> Iterator[Drawn]:
    rng = np.random.default_rng(run["seed"])
    if run["engine"] == "ep":
        report("Approximating", None)
        return task.quick.rounds(spec.n_gates, plan, rng)
    arrays = task.for_exact_engine(spec).screened()
    start = task.quick.approximation(spec.n_gates).memberships() if spec.gated else None
    return gibbs_rounds(
        spec, replace(arrays, design=arrays.design.astype(float)), plan, start, rng, cores, report
    )
