"""Effects that rest on a single line.

IC50s have far outliers, and among hundreds of rare mutations one is often carried by such a line. The model
then takes it for the cause and is sure of its sign, although nothing in the data repeats the observation.
"""

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.results.clusters import membership_draws
from bayes_fmmr.results.effects import NO_LINE, among_first, line_effects, noise_sd
from bayes_fmmr.results.prediction import evaluate_draws
from bayes_fmmr.results.record import Record, evenly, pool

_DRAWS = 200
_FEATURES = 300  # those with the largest effects
_SIGNIFICANT = 1.96


def lone_lines(record: Record, arrays: Arrays, ranked: np.ndarray) -> np.ndarray:
    """(feature, drug): the line that an effect rests on, or NO_LINE. `ranked` is by size of effect."""
    scaling, draws = record.scaling, evenly(len(pool(record.lines.shares)), _DRAWS)
    features = ranked[among_first(record, ranked, _FEATURES)]
    residuals = (arrays.responses - _means(record, arrays, draws)) * scaling.drug_scale[:, None]
    values = arrays.features[features].T * scaling.column_scale[scaling.n_covariates + features]
    values -= np.median(values, axis=0)  # so that the lines without a rare mutation have no part in it
    terms = line_effects(record, features, draws, joint=True) * values[:, :, None]
    found = np.full(arrays.shape[1:], NO_LINE, np.int32)
    for d, (residual, noise) in enumerate(zip(residuals, noise_sd(record), strict=True)):
        lines = np.flatnonzero(~np.isnan(residual))
        strongest, alone = rests_on_one(terms[lines, :, d], residual[lines], noise)
        found[features[alone], d] = lines[strongest[alone]]
    return found


def rests_on_one(terms: np.ndarray, residuals: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """For each feature's part of the fitted values (line, feature): its best line, and if that stands alone.

    It does if it gives over half of the slope of the partial residuals on the part, and least squares on the
    other lines finds no significant slope.
    """
    terms = terms - terms.mean(axis=0)
    support = terms * (terms + (residuals - residuals.mean())[:, None])
    strongest = support.argmax(axis=0)
    others = np.arange(len(terms))[:, None] != strongest
    rest = others * (terms - np.sum(terms * others, axis=0) / max(len(terms) - 1, 1))
    score, spread = np.sum(rest * (rest + residuals[:, None]), axis=0), np.linalg.norm(rest, axis=0)
    dominant = 2 * support.max(axis=0) > support.sum(axis=0)
    return strongest, dominant & (score <= (_SIGNIFICANT * spread + 1e-9 * noise) * noise)


def _means(record: Record, arrays: Arrays, draws: np.ndarray) -> np.ndarray:
    """(drug, line) on the model's scale, with the drawn patterns that `line_effects` uses too."""
    blocks = evaluate_draws(record.spec, record.variables, arrays, draws)
    fitted = np.concatenate([block.fitted for block in blocks])
    added = np.einsum("aik,akdi->di", membership_draws(record)[draws], fitted[:, 1:]) / len(draws)
    return fitted[:, 0].mean(axis=0) + added
