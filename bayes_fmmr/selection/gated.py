"""The choice of gated clusters: as many as have gates that predict their members."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count
from bayes_fmmr.fitting.arguments import LINES_PER_CLUSTER, prepare
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.inference.gates.search import search
from bayes_fmmr.inference.gibbs.rounds import rounded
from bayes_fmmr.inference.ordering import Ordering
from bayes_fmmr.model.specification import MAX_GATED
from bayes_fmmr.results.clusters import unstable
from bayes_fmmr.results.criteria import criteria
from bayes_fmmr.selection.hints import hinted_kinds
from bayes_fmmr.selection.ranking import Ranking
from bayes_fmmr.selection.search import (
    LENGTHS,
    TRIAL_SAMPLING,
    WITHIN_REACH,
    Choice,
    Policy,
    Search,
    quiet_fit,
    within_reach,
)
from bayes_fmmr.system.compiled import single_threaded_blas

PLAIN = 0  # among numbers of gated clusters, the regression without any
_TENTATIVE_ROUNDS = (4, 3)  # for one cluster and for more: about 4,800 sweeps either way
_NONE = "No cluster has a gate that surely predicts its members."
_ALONE = "Together they did not settle, so K = 1 is chosen, with a gate."


@dataclass(frozen=True)
class Evidence:
    table: pd.DataFrame  # by K: what the gate of the K-th best cluster gains in log density, with its error
    n_sure: int


def weigh_gates(model: FMMR, ranking: Ranking, most: int) -> Evidence:
    """By the search that a fit with the same seed starts from, so that the fit has these clusters."""
    ranking.report("Looking for gated clusters", None)
    screen, scaling, arrays = prepare(model, ranking.screen, None)
    arrays = rounded(Ordering.of(arrays, scaling, screen.X.index).apply(arrays))
    most = min(most, arrays.shape[0] // LINES_PER_CLUSTER)
    with single_threaded_blas():
        found = search(model, arrays, np.random.default_rng(ranking.arguments["seed"]), 0, most)
    index = pd.RangeIndex(1, 1 + len(found.gains), name="k")
    table = pd.DataFrame({"gate_gain": found.totals, "gate_gain_se": found.errors}, index)
    return Evidence(table, min(int(np.cumprod(found.sure).sum()), most))


def choose_gated(models: dict[int, FMMR], ranking: Ranking, policy: Policy) -> tuple[Choice, str]:
    """Among these gated `models` and the plain regression, as `Search.run`."""
    evidence, plain = weigh_gates(models[min(models)], ranking, max(models)), models[min(models)]
    models = {PLAIN: plain.replace(gated=False, n_clusters=1)} | models
    eligible = [k for k in models if k <= evidence.n_sure]
    automatic, fits = ranking.wanted == "auto", {}
    for k in eligible[-1:] if automatic and policy.stepwise else models:
        ranking.report(f"Fitting K = {k}", None)
        brief = automatic and k != eligible[-1] and ranking.method == "posterior"
        fits[k] = _fit(models[k], ranking, policy, brief)
    if automatic:
        return _choice(fits, eligible[-1], evidence), ""
    verdict = ranking.rank(models, fits, eligible, full=True)
    chosen = _choice(fits, verdict.best_k, evidence, verdict.table, verdict.criterion, verdict.reason)
    return chosen, verdict.doubt * (ranking.wanted in ("waic", "loo"))


def gates_first(
    models: dict[int, FMMR], kinds: list[str | None], ranking: Ranking, policy: Policy
) -> tuple[Choice, str]:
    """Gated clusters if there are any, unless the paper's clusters, those of `models`, do better."""
    plain, usual = models[min(models)].replace(n_clusters=1), Search(ranking, policy)
    evidence = weigh_gates(gated := plain.replace(gated=True), ranking, MAX_GATED)
    if not evidence.n_sure:
        return usual.run(models, kinds, _NONE)
    for k in dict.fromkeys([evidence.n_sure, 1]):  # the surest alone, if together they do not settle
        if (fit := _settled(gated := gated.replace(n_clusters=k), ranking, policy)) is not None:
            break
    if fit is None:
        return usual.run(
            models, kinds, "Some gates predict their members, but their clusters did not settle."
        )
    if hinted_kinds(fit.record, gated, ranking.screen, kinds):
        rival, concern = Search(ranking, policy, rival=True).run(models, kinds, "Gated clusters fit worse.")
        scores = [criteria(each.record, loo=False)[ranking.usual] for each in (rival.best, fit)]
        if rival.best_k > 1 and scores[0] < scores[1]:
            return rival, concern
    return _choice({k: fit}, k, evidence, ranked=_ALONE * (k < evidence.n_sure)), ""


def _settled(model: FMMR, ranking: Ranking, policy: Policy) -> Fit | None:
    """A lone cluster is kept, with any warnings, if the chains agree on its members.

    All that it could give way to is a regression that is known to fit those lines badly.
    """
    ranking.report(f"Fitting {count(model.n_clusters, 'gated cluster')}", None)
    fit = _fit(model, ranking, policy, tentative=True)
    if ranking.method != "posterior":
        return fit
    return fit if (within_reach(fit) if model.n_clusters > 1 else not unstable(fit.record).any()) else None


def _fit(model: FMMR, ranking: Ranking, policy: Policy, brief: bool = False, tentative: bool = False) -> Fit:
    """`tentative` clusters have a simpler model to give way to."""
    lengths: dict[str, float] = dict(TRIAL_SAMPLING) if brief else {}
    if (tentative or policy.cautious) and not brief:
        lengths["rounds"] = _TENTATIVE_ROUNDS[model.n_clusters > 1]
    if tentative and model.n_clusters > 1:
        lengths["give_up_above"] = WITHIN_REACH
    by_default = ranking.method == "posterior" and not LENGTHS & ranking.arguments.keys()
    return quiet_fit(model, ranking, (lengths if by_default else {}) | ranking.arguments)


def _choice(
    fits: dict[int, Fit],
    best_k: int,
    evidence: Evidence,
    table: pd.DataFrame | None = None,
    criterion: str = "gates",
    ranked: str = "",
) -> Choice:
    if table is None:
        table = pd.DataFrame({k: criteria(fit.record, loo=False) for k, fit in fits.items()}).T
    table = table.join(evidence.table, how="outer").rename_axis("k")
    table["ok"] = [k in fits and fits[k].diagnostics().ok for k in table.index]
    table["chosen"] = table.index == best_k
    sure = f"The features surely predict the members of {count(evidence.n_sure, 'cluster')}."
    outcome = f"So K = {best_k} is chosen, with gates." if best_k else "So one regression is chosen (K = 0)."
    return Choice.of(
        table, best_k, fits, criterion, f"{sure if evidence.n_sure else _NONE} {ranked or outcome}"
    )
