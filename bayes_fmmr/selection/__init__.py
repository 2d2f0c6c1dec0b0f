"""Choosing the number of clusters."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_fmmr.data.screen import as_screen
from bayes_fmmr.errors import FitWarning, InputError
from bayes_fmmr.fitting.arguments import check_support, resolve_seed
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.sampling import with_choice
from bayes_fmmr.fitting.validation import Method, assign_folds, usual_method
from bayes_fmmr.model.specification import check_choice, check_count
from bayes_fmmr.selection.gated import choose_gated, gates_first
from bayes_fmmr.selection.ranking import Choice, Ranking
from bayes_fmmr.selection.search import Search
from bayes_fmmr.system.progress import progress_bar

__all__ = ["Choice", "select_k"]

_CRITERIA = {"map": ("auto", "bic", "aic", "icl", "cv"), "posterior": ("auto", "waic", "loo", "cv")}


def select_k(
    model: FMMR,
    X: Any,
    Y: Any = None,
    ks: Iterable[int] = range(1, 5),
    *,
    method: Method | None = None,
    criterion: str = "auto",
    clusters_by: Iterable[str | None] | None = None,
    policy: str | None = None,
    gates: bool | None = None,
    folds: Any = 5,
    seed: int | None = 0,
    progress: bool = False,
    **arguments: Any,
) -> Choice:
    """Fit `model` with each K in `ks`, and choose one. `arguments` go to `fit_map` or `sample`.

    With "auto" and "cv", a K above the smallest is considered only if effects differ between its clusters,
    since clusters can also fit better merely by bending the noise. "auto" then takes BIC for a MAP and WAIC
    for a posterior, or cross-validation where those cannot be trusted. WAIC, LOO and cross-validation take
    the smallest K within one standard error of the best.

    `clusters_by`, such as `[None, "tissue"]`, tries each K with each of these settings and keeps the better.

    `policy` says how hard to look. "every" fits each K. "stepwise" tries clusters only if the residuals of
    one regression hint at them, and stops at the first K that gains nothing. "cautious", which `analyze`
    uses, also keeps a posterior's clusters only if their chains soon pass every check.

    A gated `model` is compared with the plain regression, which is K = 0. A K counts only if the features
    surely predict the members of that many clusters, and "auto" takes the largest. With `gates`, a model
    without gates tries them first, if its settings allow, and is itself tried if they leave a hint of slopes
    that vary.

    Args:
        model: The model whose number of clusters is to be chosen.
        X: Lines x features, or a `Screen` in place of X and Y.
        Y: Lines x drugs, with NaN where a line was not tested.
        ks: The numbers to compare.
        method: "posterior" for `sample`, or "map" for `fit_map`, which is the default of the paper's models.
        criterion: "auto", "cv", or one of `Fit.criteria`, such as "bic" or "waic".
        clusters_by: The settings of `clusters_by` to try.
        policy: "every", "stepwise" or "cautious". By default "stepwise" with `gates`, and otherwise "every".
        gates: Whether to try gated clusters first. By default, if `model.sample` would.
        folds: A number of folds, or a fold label for each line.
        seed: The same seed gives the same result. None draws one.
        progress: Whether to show a progress bar.
        **arguments: For `fit_map` or `sample`.
    """
    method = usual_method(model, method)
    chooses = method == "posterior" and model.chooses_gates and criterion == "auto" and policy != "every"
    gates = chooses if gates is None else gates
    policy = policy or ("stepwise" if gates else "every")
    check_choice("criterion", criterion, _CRITERIA[method])
    check_choice("policy", policy, ("every", "stepwise", "cautious"))
    check_choice("gates", gates, (True, False))
    screen = as_screen(X, Y)
    seed = arguments["seed"] = resolve_seed(seed)
    models = _candidates(model, ks)
    check_support(models[max(models) if policy == "every" else min(models)], screen)
    kinds = _kinds(model, clusters_by)
    folds = assign_folds(screen, folds, seed)
    design = arguments.pop("design", None)
    with progress_bar(progress) as report:
        ranking = Ranking(screen, method, criterion, policy, folds, arguments, report, design)
        if model.gated:
            choice = choose_gated(models, ranking)
        elif gates and not model.replace(n_clusters=1).against_gates:
            choice = gates_first(models, kinds, ranking)
        else:
            choice = Search(ranking).run(models, kinds)
    table = choice.table.drop(columns="chosen", errors="ignore").rename_axis("k")
    table["ok"] = [k in choice.fits and choice.fits[k].diagnostics().ok for k in table.index]
    table["chosen"] = table.index == choice.best_k
    best = with_choice(choice.best, table.copy(), choice.criterion, choice.reason)
    concerns = [choice.warning] if choice.warning and criterion in ("waic", "loo") else []
    if concerns := concerns + best.diagnostics().messages:
        warnings.warn("\n".join(concerns), FitWarning, stacklevel=2)
    return replace(choice, table=table, fits=choice.fits | {choice.best_k: best})


def _candidates(model: FMMR, ks: Any) -> dict[int, FMMR]:
    values = list(ks) if np.iterable(ks) else [ks]
    if not values:
        raise InputError("ks is empty. Give the numbers of clusters to compare, such as range(1, 5).")
    for k in values:
        check_count("Each of ks", k)
    return {int(k): model.replace(n_clusters=k) for k in sorted(values)}


def _kinds(model: FMMR, clusters_by: Any) -> list[str | None]:
    if clusters_by is None:
        return [model.clusters_by]
    several = np.iterable(clusters_by) and not isinstance(clusters_by, str)
    kinds = list(clusters_by) if several else [clusters_by]
    if not kinds:
        raise InputError("clusters_by is empty. Give the settings to try, such as [None, 'tissue'].")
    return [model.replace(clusters_by=kind).clusters_by for kind in kinds]
