"""Ruling clusters out from the fit of one, which spares most trials on real screens."""

import numpy as np
import pandas as pd

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.results.clusters import memberships
from bayes_fmmr.results.effects import effect_sizes
from bayes_fmmr.results.prediction import evaluate_draws
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.varying_slopes import between_lines, between_types

# Clusters that a trial would keep give far smaller p-values than these. Real noise often gives somewhat
# larger ones, above all between lines, since it spreads more where markers are extreme.
_BETWEEN_LINES, _BETWEEN_GROUPS = 1e-4, 5e-3


def hinted_kinds(one: Record, model: FMMR, screen: Screen, kinds: list[str | None]) -> list[str | None]:
    """Those settings of `clusters_by` under which the residuals of `one`, a fit of `model`, vary in slope."""
    arrays = prepare(model, screen, None)[2]
    means = {name: values.mean(axis=(0, 1), keepdims=True) for name, values in one.variables.items()}
    layers = next(evaluate_draws(one.spec, means, arrays)).fitted[0]
    fitted = layers[0].T + np.einsum("ik,kdi->id", memberships(one), layers[1:])
    X, residuals = arrays.features.T, arrays.responses.T - fitted
    sizes = np.square(effect_sizes(one)).sum(axis=1) * (one.twins.leader == np.arange(X.shape[1]))

    def p_value(kind: str | None) -> float:
        if kind is None:
            types = np.zeros(len(X), int) if screen.tissues is None else pd.factorize(screen.tissues)[0]
            return between_lines(X, sizes, residuals, types)
        ties = prepare(model.replace(n_clusters=2, gated=False, clusters_by=kind), screen, None)[2].ties
        assert ties is not None
        return between_types(X, sizes, residuals, ties, fitted)

    return [kind for kind in kinds if p_value(kind) < (_BETWEEN_LINES if kind is None else _BETWEEN_GROUPS)]
