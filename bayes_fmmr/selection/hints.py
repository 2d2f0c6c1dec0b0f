"""Ruling clusters out from the fit of one, which spares most trials on real screens."""

import numpy as np
import pandas as pd

from bayes_fmmr.data.groups import tissues_named
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.fitting.arguments import scaled
from bayes_fmmr.results.effects import effect_sizes
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.values import fitted_draws
from bayes_fmmr.statistics.varying_slopes import between_lines, between_types

# Real noise spreads more where markers are extreme, which a genome shows at p-values far below the usual
# ones. The hint must be below this, and below (3 / features) cubed. Clusters that a trial would keep are.
_WEAKEST_HINT = 5e-3
_LEADING = 100  # features whose slopes are compared between groups


def hinted_kinds(one: Record, screen: Screen, kinds: list[str | None]) -> list[str | None]:
    """The settings of `clusters_by` under which the residuals of `one`, a fit of `screen`, vary in slope."""
    scaling, fitted = one.scaling, fitted_draws(one).mean(axis=0)
    residuals = (screen.Y.to_numpy() - fitted) / scaling.drug_scale
    X, columns = screen.filled.to_numpy(), scaling.column_positions[scaling.n_covariates :]
    sizes = np.zeros(X.shape[1])
    sizes[columns] = np.square(effect_sizes(one)).sum(axis=1) * (
        one.collinear.leader == np.arange(len(columns))
    )
    types = np.zeros(len(X), int) if screen.tissues is None else pd.factorize(screen.tissues)[0]

    def p_value(kind: str | None) -> float:
        if kind is None:
            return between_lines(X, sizes, residuals, types)
        groups = types
        if tissues_named(kind, screen.tissues) is None:
            groups = np.asarray(scaled(one.spec.replace(gated=False, clusters_by=kind), screen)[1].ties)
        leading = np.argsort(-sizes, kind="stable")[:_LEADING]
        return between_types(X[:, leading], sizes[leading], residuals, groups, fitted)

    least = min(_WEAKEST_HINT, (3 / X.shape[1]) ** 3)
    return [kind for kind in kinds if p_value(kind) < least]
