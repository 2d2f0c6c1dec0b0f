"""The checks and conversions between a user's arguments and an engine."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count, listing
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.scaling import Arrays, Scaling, sample_group_codes
from bayes_fmmr.data.screen import Screen, as_screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.model.specification import MAX_DRUGS, Specification
from bayes_fmmr.system.machine import memory

LINES_PER_CLUSTER = 3
_MOST_GRADES = 5
_LINES_PER_GRADE = 3  # fewer are a drug tested on a handful of lines
Prepared = tuple[Screen, Scaling, Arrays]


def prepare(spec: Specification, X: Any, Y: Any) -> Prepared:
    screen = as_screen(X, Y)
    check_support(spec, screen)
    return screen, *scaled(spec, screen)


def scaled(spec: Specification, screen: Screen) -> tuple[Scaling, Arrays]:
    # Lines without a response take no part, not even in the scaling.
    screened = ~np.isnan(screen.Y.to_numpy()).all(axis=1)
    X, Y = (screen.filled, screen.Y) if screened.all() else (screen.filled[screened], screen.Y[screened])
    scaling = Scaling.learn(
        X,
        Y,
        centre=spec.intercept,
        scale=spec.scale,
        kinds=screen.kinds,
        covariates=spec.covariates,
        weights_by=spec.weights_by,
        clusters_by=spec.clusters_by,
        tissues=screen.tissues,
        adjust_tissues=spec.intercept if spec.adjust_tissues == "auto" else bool(spec.adjust_tissues),
    )
    arrays = scaling.apply(screen.filled, screen.Y.to_numpy(), screen.censored.to_numpy(), screen.tissues)
    if spec.likely_markers:
        arrays = replace(
            arrays, likely=np.append(False, scaling.among_columns(spec.likely_markers, "likely_markers"))
        )
    if screen.sample_groups is None:
        return scaling, arrays
    codes = sample_group_codes(screen.sample_groups.mask(pd.Series(~screened, screen.X.index), axis=0))
    sizes = {str(name): int(own.max()) + 1 for name, own in zip(screen.sample_groups, codes, strict=True)}
    return replace(scaling, sample_groups=sizes), arrays.with_sample_groups(codes, sizes)


def has_grades(screen: Screen) -> bool:
    """Whether some drug's measured responses take only a few values, such as 0 and 1.

    Clusters would fit those values exactly, with no noise, and their effects would grow without bound.
    """
    measured = screen.Y.where(screen.censored == 0)
    grades = measured.nunique()
    return bool((grades.between(2, _MOST_GRADES) & (measured.count() > _LINES_PER_GRADE * grades)).any())


def check_support(spec: Specification, screen: Screen) -> None:
    n, q = np.count_nonzero(~np.isnan(screen.Y.to_numpy()).all(axis=1)), screen.Y.shape[1]
    if q > MAX_DRUGS:
        raise InputError(
            f"{q} drugs are above the limit of {MAX_DRUGS} for one joint fit. Choose related drugs "
            "(--drug, or drugs= when reading), or let `analyze` group the whole screen."
        )
    if len(flat := screen.Y.columns[screen.Y.nunique() < 2]):
        raise InputError(
            f"The responses to {listing(flat)} do not vary, so nothing can mark them. Leave them out."
        )
    if n < (least := LINES_PER_CLUSTER * spec.n_clusters):
        raise InputError(
            f"{count(n, 'line')} with responses cannot support n_clusters={spec.n_clusters}, "
            f"which needs at least {least}. Use fewer clusters or more lines."
        )
    check_memory(80 * n * q * (len(spec.patterns) + q), "Use fewer clusters or drugs, or overlap=False.")


def check_memory(needed: float, remedy: str) -> None:
    if needed > 1e8 and needed > 0.8 * memory():
        raise InputError(
            f"This fit would need about {needed / 1e9:.1f} GB of memory; "
            f"the machine has {memory() / 1e9:.1f} GB. {remedy}"
        )


def resolve_seed(seed: Any) -> int:
    """A seed to record: the user's own, or a fresh one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number from 0 up, or None for a fresh one, not {seed!r}.")
    return int(seed)


def layer_strengths(spec: Specification, penalty_strength: Any) -> np.ndarray | None:
    """(layer,) from one strength or one for each cluster. The shared term takes their mean."""
    if penalty_strength is None:
        return None
    try:
        strengths = np.broadcast_to(np.asarray(penalty_strength, dtype=float), spec.n_clusters)
    except (TypeError, ValueError):
        strengths = np.array([np.nan])
    if not np.all((strengths >= 0) & (strengths < np.inf)):
        raise InputError(
            f"penalty_strength must be a number from 0 up, or {spec.n_clusters} of them (one per cluster), "
            f"not {penalty_strength!r}. Leave it out to have it tuned."
        )
    return np.concatenate([[strengths.mean()], strengths])


def start_responsibilities(spec: Specification, start: Any, lines: pd.Index) -> np.ndarray:
    """(pattern, line) from an earlier fit, or from memberships (lines x clusters) taken as independent."""
    start = start.memberships() if isinstance(start, Fit) else start
    if isinstance(start, pd.DataFrame):
        rows = positions(lines, start.index)
        if (rows < 0).any():
            raise InputError(f"start lacks the lines {listing(lines[rows < 0])}. Give a row for every line.")
        start = start.iloc[rows]
    try:
        memberships = np.asarray(start, dtype=float)
    except (TypeError, ValueError):
        memberships = np.empty(0)
    if memberships.shape != (len(lines), spec.n_clusters) or not np.all(
        (memberships >= 0) & (memberships <= 1)
    ):
        raise InputError(
            f"start must be a Fit with {count(spec.n_clusters, 'cluster')}, or memberships from 0 to 1 in a "
            f"table of {len(lines)} lines x {spec.n_clusters} clusters."
        )
    odds = np.log(memberships + 1e-3) - np.log(1 - memberships + 1e-3)
    weights = np.exp(spec.patterns @ odds.T)
    return weights / weights.sum(axis=0)
