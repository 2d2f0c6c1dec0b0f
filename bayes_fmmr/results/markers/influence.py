"""Effects that rest on a single line.

IC50s have far outliers, and among hundreds of rare mutations one is often carried by such a line. The model
then takes it for the cause and is sure of its sign, although nothing in the data repeats the observation.
"""

import numpy as np
import pandas as pd

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.results.effects import NO_LINE, among_first, line_effects, noise_sd
from bayes_fmmr.results.record import Record, evenly, pool
from bayes_fmmr.results.values import fitted_draws
from bayes_fmmr.statistics.lone_lines import rests_on_one
from bayes_fmmr.statistics.regression import indicators

_DRAWS = 200  # enough for a mean
_FEATURES = 60  # those with the largest effects; no other comes near a call


def lone_lines(record: Record, arrays: Arrays) -> np.ndarray:
    """(feature, drug): the line that an effect rests on, or NO_LINE."""
    assert record.kept is not None
    scaling, draws = record.scaling, evenly(len(pool(record.lines.shares)), _DRAWS)
    features = record.kept.positions[among_first(record, record.kept.positions, _FEATURES)]
    residuals = (record.responses.to_numpy() - fitted_draws(record).mean(axis=0)).T
    values = arrays.features[features].T * scaling.column_scale[scaling.n_covariates + features]
    values -= np.median(values, axis=0)  # so that the lines without a rare mutation have no part in it
    terms = line_effects(record, features, draws, joint=True) * values[:, :, None]
    types = np.zeros(len(values), int) if record.tissues is None else pd.factorize(record.tissues)[0]
    found = np.full(arrays.shape[1:], NO_LINE, np.int32)
    for d, (residual, noise) in enumerate(zip(residuals, noise_sd(record), strict=True)):
        lines = np.flatnonzero(~np.isnan(residual))
        sides = None if arrays.censored is None else arrays.censored[d, lines]
        strongest, alone = rests_on_one(
            terms[lines, :, d], residual[lines], noise, indicators(types[lines]), sides
        )
        found[features[alone], d] = lines[strongest[alone]]
    return found
