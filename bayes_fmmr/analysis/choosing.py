"""Letting the data choose a group's clusters, at a cost that a screen of hundreds of drugs can bear."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.fit import Fit
from bayes_fmmr.fmmr import FMMR
from bayes_fmmr.results.diagnostics import MIN_CLUSTER_LINES
from bayes_fmmr.results.record import pool
from bayes_fmmr.selection import select_k

MOST_CLUSTERS = 3
# Long enough to see whether effects differ between clusters.
_TRIAL: dict[str, Any] = {"chains": 2, "draws": 100, "tune": 150, "thin": 4}
_ROUNDS = 2  # for clusters: chains that have not met by then mostly sit in different solutions


def sample_chosen(model: FMMR, screen: Screen, arguments: dict[str, Any]) -> Fit:
    """As `select_k` over clusters of lines and of cancer types, with two economies.

    Three clusters are tried only if two beat one. Clusters whose chains do not soon agree give way to one
    cluster, whose effects are their average.
    """
    trial, one = _TRIAL | {name: arguments[name] for name in ("seed", "cores")}, model.replace(n_clusters=1)
    n_types = 0 if screen.tissues is None else screen.tissues.nunique()
    choice = None
    for k in range(2, MOST_CLUSTERS + 1):
        kinds = (None, "tissue") if n_types >= k else (None,)
        try:
            choice = select_k(
                model, screen, ks=range(1, k + 1), method="posterior", clusters_by=kinds, **trial
            )
        except InputError:  # too few lines for so many clusters; any other fault is raised again below
            break
        if choice.best_k < k:
            break
    if choice is None:
        return one.sample(screen, **arguments)
    fit, reason = None, choice.reason
    if choice.best_k > 1:
        budget: dict[str, Any] = (
            {} if arguments.keys() & {"draws", "tune", "thin", "engine"} else {"rounds": _ROUNDS}
        )
        fit = _plainest(choice.best).sample(screen, **budget | arguments)
        if not (fit.diagnostics().ok or fit.record.run.get("interrupted")):
            fit, reason = None, f"{reason} Its chains then failed their checks, so K = 1 is kept."
    fit = fit or one.sample(screen, **arguments)
    table = choice.table.assign(chosen=choice.table.index == fit.specification.n_clusters)
    table.loc[table["chosen"], "ok"] = fit.diagnostics().ok
    run = fit.record.run | {"criterion": choice.criterion, "reason": reason}
    return Fit(replace(fit.record, choice=table, run=run))


def _plainest(trial: Fit) -> FMMR:
    """Its model, without overlap if it fills no more patterns than it has clusters.

    Two sets of lines are clusters 1 and 2 as well as 1 and 1+2, and chains would disagree on that alone.
    """
    model, draws = FMMR(**trial.specification.settings()), pool(trial.record.lines.pattern_draws)
    filled = [np.sum(np.bincount(draw) >= MIN_CLUSTER_LINES) for draw in draws[:, trial.record.screened]]
    return model if np.median(filled) > model.n_clusters else model.replace(overlap=False)
