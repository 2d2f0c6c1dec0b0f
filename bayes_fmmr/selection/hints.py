"""Ruling clusters out from the fit of one, which spares most trials on real screens."""

import numpy as np
import pandas as pd

from bayes_fmmr.data.groups import tissues_named
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.fitting.arguments import has_grades, scaled
from bayes_fmmr.results.effects import effect_sizes
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.values import fitted_draws
from bayes_fmmr.statistics.censored import draw_residuals
from bayes_fmmr.statistics.varying_slopes import between_lines, between_types, within_levels

# Real noise spreads more where markers are extreme, which a genome shows at p-values far below the usual
# ones. The hint must be below this, and below (3 / features) cubed. Clusters that a trial would keep are.
_WEAKEST_HINT = 5e-3
_LEADING = 100  # features whose slopes are compared between groups
_DRAWS = 3  # of censored responses; a hint must hold in each


def hinted_kinds(one: Record, screen: Screen, kinds: list[str | None]) -> list[str | None]:
    """The settings of `clusters_by` under which the residuals of `one`, a fit of `screen`, vary in slope."""
    if has_grades(screen):
        return []
    scaling, fitted = one.scaling, fitted_draws(one).mean(axis=0)
    draws = [_residuals(one, fitted, seed) for seed in range(_DRAWS if one.sides.any() else 1)]
    X, columns = screen.filled.to_numpy(), scaling.column_positions[scaling.n_covariates :]
    sizes = np.zeros(X.shape[1])
    sizes[columns] = np.square(effect_sizes(one)).sum(axis=1) * (
        one.collinear.leader == np.arange(len(columns))
    )
    types = np.zeros(len(X), int) if screen.tissues is None else pd.factorize(screen.tissues)[0]

    def p_value(kind: str | None, residuals: np.ndarray) -> float:
        if kind is None:
            if screen.bounds is not None:  # lines spread less near a bound, whatever their slopes
                residuals = within_levels(residuals, fitted)
            return between_lines(X, sizes, residuals, types)
        groups = types
        if tissues_named(kind, screen.tissues) is None:
            groups = np.asarray(scaled(one.spec.replace(gated=False, clusters_by=kind), screen)[1].ties)
        leading = np.argsort(-sizes, kind="stable")[:_LEADING]
        return between_types(X[:, leading], sizes[leading], residuals, groups, fitted)

    least = min(_WEAKEST_HINT, (3 / X.shape[1]) ** 3)
    return [kind for kind in kinds if all(p_value(kind, residuals) < least for residuals in draws)]


def _residuals(one: Record, fitted: np.ndarray, seed: int) -> np.ndarray:
    """(line, drug) on the model's scale. Limits are drawn, as their own residuals follow the features."""
    residuals = (one.responses.to_numpy() - fitted) / one.scaling.drug_scale
    if one.sides.any():
        # By name, so that the draws do not depend on the order of the table.
        lines, drugs = (np.argsort([str(label) for label in axis]) for axis in one.responses.axes)
        cells = np.ix_(lines, drugs)
        covariance = one.mean("noise_covariance")[np.ix_(drugs, drugs)]
        rng = np.random.default_rng(seed)
        residuals[cells] = draw_residuals(residuals[cells], one.sides[cells], covariance, rng)
    return residuals
