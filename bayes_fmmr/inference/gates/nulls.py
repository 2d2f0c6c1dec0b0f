"""The clusters without gates that a gate must beat."""

import numpy as np

from bayes_fmmr.inference.gates.state import CROSS, OWN, PULL, WEIGHT, member_gain
from bayes_fmmr.inference.gibbs.elementary import quick_exp, quick_log
from bayes_fmmr.system.compiled import kernel

# Their share and depth over the gated one's, and the least spread of that depth.
_NULLS = np.array(
    [(share, depth, spread) for share in (1.0, 0.3) for depth in (1.0, 0.6, 0.3) for spread in (0.0, 1.0)]
)


def null_log_ratios(
    evidence: np.ndarray, spreads: np.ndarray, chances: np.ndarray, types: np.ndarray
) -> np.ndarray:
    """(null, cluster, line): the log density without each gate, less that with it.

    In most of the nulls every line has one chance of membership, and keeps its expected response. That is a
    regression with noise of the cluster's shape, so a marker of all lines gains nothing. Such a cluster would
    take another size and depth, so there are several. In the last, the gate knows only the cancer types.
    """
    of_type, unmoved = types[:, None] == np.unique(types), np.zeros(chances.shape)
    by_type = chances @ of_type / of_type.sum(axis=0) @ of_type.T
    flat = unmoved + chances.mean(axis=1, keepdims=True)
    nulls = [
        _log_density(
            evidence, share * flat, chances - depth * share * flat, depth, np.maximum(least, spreads)
        )
        for share, depth, least in _NULLS
    ]
    nulls.append(_log_density(evidence, by_type, unmoved, 1.0, spreads))
    return np.array(nulls) - _log_density(evidence, chances, unmoved, 1.0, spreads)


@kernel
def _log_density(
    evidence: np.ndarray, chances: np.ndarray, shifts: np.ndarray, depth: float, spreads: np.ndarray
) -> np.ndarray:
    """(cluster, line), where each line's level has moved by its shift along the cluster's effects."""
    result = np.empty(chances.shape)
    for k in range(len(result)):
        for i in range(result.shape[1]):
            shift, weight, cross = shifts[k, i], evidence[k, WEIGHT, i], evidence[k, CROSS, i]
            pull, own = evidence[k, PULL, i] - shift * weight, evidence[k, OWN, i] - shift * cross
            gain = member_gain(pull, weight, cross, own, depth, (depth * spreads[k]) ** 2)
            either = quick_log(1.0 + 1e-12 - chances[k, i] + chances[k, i] * quick_exp(gain))
            result[k, i] = shift * (pull + 0.5 * shift * weight) + either + max(gain - 600.0, 0.0)
    return result
