"""Gibbs sampling that goes on until the chains pass their checks, or the budget ends."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_fmmr.fitting.arguments import Prepared
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.inference.gibbs.rounds import gibbs_rounds
from bayes_fmmr.inference.ordering import Ordering
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.results.assembly import assemble
from bayes_fmmr.system.progress import Report


def sample_in_rounds(
    spec: Specification,
    data: Prepared,
    plan: Plan,
    seed: int,
    cores: int,
    report: Report,
    give_up_above: float,
) -> Fit:
    screen, scaling, arrays = data
    ordering, fit = Ordering.of(arrays, scaling, screen.X.index), None
    rounds = gibbs_rounds(spec, ordering.apply(arrays), plan, np.random.default_rng(seed), cores, report)
    try:
        for number, drawn in enumerate(rounds, 1):
            report("Summarising", None)
            ordering.restore(drawn.variables, spec)
            run: dict[str, Any] = {"engine": "gibbs", "seed": seed, **plan.arguments(), "rounds": number}
            run["interrupted"] = drawn.interrupted
            fit = Fit(assemble(spec, screen, scaling, arrays, drawn, run))
            if drawn.interrupted:
                break
            sweeps, converged = plan.sweeps(number), fit.diagnostics().converged
            run["ended"] = (
                f"The chains passed their checks after {sweeps:,} sweeps each."
                if converged
                else f"The budget ended after {sweeps:,} sweeps each, before the chains passed their checks."
            )
            if converged or fit.diagnostics().measures["max_r_hat"] > give_up_above:
                break
            if plan.extends and number < plan.rounds:  # the next round has half of these draws, for Ctrl-C
                fit = None
                drawn.variables.clear()
    except KeyboardInterrupt:
        if fit is None:
            raise
        return Fit(replace(fit.record, run=fit.record.run | {"interrupted": True}))
    assert fit is not None
    if not fit.record.run["interrupted"] and not converged:  # the diagnostics say how it ended
        return Fit(fit.record)
    return fit
