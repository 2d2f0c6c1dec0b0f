"""Letting the data choose a group's clusters, at a cost that a screen of hundreds of drugs can bear."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.fit import Fit
from bayes_fmmr.fmmr import FMMR
from bayes_fmmr.progress import silent
from bayes_fmmr.results.diagnostics import MIN_CLUSTER_LINES
from bayes_fmmr.results.record import pool
from bayes_fmmr.selection import LENGTHS, TRIAL_SAMPLING, Choice, Search, sample_while_settling
from bayes_fmmr.validation import assign_folds

MOST_CLUSTERS = 3


def sample_chosen(model: FMMR, screen: Screen, arguments: dict[str, Any]) -> Fit:
    """As `select_k` over clusters of lines and of cancer types, with two economies.

    Three clusters are tried only if two beat one. Clusters whose chains do not soon agree give way to one
    cluster, whose effects are their average.
    """
    fit = model.replace(n_clusters=1).sample(screen, **arguments)
    choice = None if fit.record.run["interrupted"] else _try_clusters(model, fit, screen, arguments)
    if choice is None:
        return fit
    reason = choice.reason
    if choice.best_k > 1:
        sample = partial(_plainest(choice.best).sample, screen, **arguments)
        choice.fits.clear()  # the trials' draws would double the memory
        clustered = sample() if LENGTHS & arguments.keys() else sample_while_settling(sample)
        if clustered.diagnostics().ok or clustered.record.run["interrupted"]:
            fit = clustered
        else:
            reason += " Its chains then failed their checks, so K = 1 is kept."
    table = choice.table.assign(chosen=choice.table.index == fit.specification.n_clusters)
    table.loc[table["chosen"], "ok"] = fit.diagnostics().ok
    run = fit.record.run | {"criterion": choice.criterion, "reason": reason}
    return Fit(replace(fit.record, choice=table, run=run))


def _try_clusters(model: FMMR, one: Fit, screen: Screen, arguments: dict[str, Any]) -> Choice | None:
    """None if the lines are too few for two clusters."""
    trial = TRIAL_SAMPLING | {name: arguments[name] for name in ("seed", "cores")}
    n_types, choice = 0 if screen.tissues is None else screen.tissues.nunique(), None
    with suppress(InputError):  # the fit of one cluster has raised any other fault
        search = Search(screen, "posterior", "auto", assign_folds(screen, 5, trial["seed"]), trial, silent)
        search.keep(model.replace(n_clusters=1), one)
        for k in range(2, MOST_CLUSTERS + 1):
            kinds = (None, "tissue") if n_types >= k else (None,)
            search.add([model.replace(n_clusters=k, clusters_by=kind) for kind in kinds])
            if (choice := search.choose()[0]).best_k < k:
                break
    return choice


def _plainest(trial: Fit) -> FMMR:
    """Its model, without overlap if it fills no more patterns than it has clusters.

    Two sets of lines are clusters 1 and 2 as well as 1 and 1+2, and chains would disagree on that alone.
    """
    model, draws = FMMR(**trial.specification.settings()), pool(trial.record.lines.pattern_draws)
    filled = [np.sum(np.bincount(draw) >= MIN_CLUSTER_LINES) for draw in draws[:, trial.record.screened]]
    return model if np.median(filled) > model.n_clusters else model.replace(overlap=False)
