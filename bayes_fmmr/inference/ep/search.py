"""Which gated clusters there are, by the densities of lines that are left out.

Responses alone give much the same clusters whatever the features, so a cluster is judged by what its gate
gains over no gate. Each candidate is fitted to one drug alone, and so does not depend on the others.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import rankdata

from bayes_fmmr.inference.ep.approximation import Approximation
from bayes_fmmr.inference.ep.likelihood import Mixture, pattern_densities
from bayes_fmmr.inference.ep.problem import Problem
from bayes_fmmr.model.specification import MIN_CLUSTER_LINES

_HINT = 3.0  # the length of two z statistics from which a drug is tried even after a trial has failed
_TAILS = (0.2, 0.05, 0.4)  # the shares of the lines that a candidate begins with; the later ones are spares
_FIRST_LOOK, _TRIAL_ROUNDS = 5, 10
_SAME_CLUSTER = 0.5  # the correlation with a cluster's memberships from which it accounts for a drug
_FEWEST_LINES = 30  # fewer cannot show a gate
# Shapes that a cluster could take without a gate: (share, depth) over the gated one's, and its least spread.
_NULL_SHAPES = list(product((1.0, 0.3), (1.0, 0.6, 0.3), (0.0, 1.0)))


@dataclass(frozen=True)
class Candidate:
    memberships: np.ndarray  # (line,) NaN where its drug was not tested
    scores: np.ndarray  # (line,) its gate's, likewise
    gain: float  # of its gate in left-out log density, over the hardest null
    error: float
    margin: float  # by which the gain beats its error and the search among the features

    @property
    def sure(self) -> bool:
        return self.margin > 0

    def accounts_for(self, values: np.ndarray) -> bool:
        """Whether `values` (line,) go closely with its memberships."""
        return abs(_correlation(self.memberships, values)) > _SAME_CLUSTER

    def repeats(self, other: "Candidate") -> bool:
        """Whether both are one cluster. Two drugs' noise sets their members apart, but hardly their gates."""
        alike = _correlation(self.memberships, other.memberships) * _correlation(self.scores, other.scores)
        return alike > _SAME_CLUSTER**2 or self.accounts_for(other.memberships)


def find_gates(plain: Approximation, fewest: int = 0) -> list[Candidate]:
    """Distinct candidates, the surest first: at least the `fewest`, and any more that were tried."""
    problem, tried = plain.problem, list[Candidate]()
    responses = np.where(problem.responses.screened, problem.responses.values, np.nan).T
    hints, sides = _hints(plain)
    order = np.argsort(-hints, kind="stable")
    starts = [(d, turn * sides[d], share) for share in _TAILS for turn in (1, -1) for d in order]
    for number, (d, side, share) in enumerate(starts):
        found = _distinct(tried)
        wanted = len(found) < fewest and number < len(order) + 2 * fewest
        least_hint = 0.0 if all(each.sure for each in tried) else _HINT
        if wanted or (number < len(order) and hints[d] > least_hint):
            known = [each for each in found if each.sure and number < len(order)]
            if not any(each.accounts_for(responses[d]) for each in known):
                tried.append(_try(problem, d, _tail(side * responses[d], share)))
    found = _distinct(tried)
    spares = [each for each in tried if not any(each is other for other in found)]
    return found + (spares * fewest)[: max(fewest - len(found), 0)]


def starting_members(candidates: list[Candidate]) -> np.ndarray:
    """(cluster, line) zeros and ones, and NaN where a line was not tested."""
    return np.round([each.memberships for each in candidates])


def gate_gains(approximation: Approximation) -> np.ndarray:
    """(null, unit): each left-out unit's log density under the one gate, less that under each null.

    In most of the nulls every line has one chance of membership, and keeps its expected response. That is a
    regression with noise of the cluster's shape, so a marker of all lines gains nothing. In the last two, the
    gate knows only the cancer types and covariates. One of those gets half the credit for the expected
    responses as well, or noisy types and a marker of all lines would together pass for a gate. With limits it
    gets all of it: they hide the lines that would show such a marker acting outside the cluster.
    """
    problem, clusters = approximation.problem, approximation.clusters
    mean, covariance = approximation.outcome.left_out()
    chances = ndtr(approximation.left_out_scores()[0])

    def log_density(
        own: np.ndarray, shift: np.ndarray, depth: float = 1.0, spread: float = 0.0
    ) -> np.ndarray:
        parts = pattern_densities(
            problem.responses,
            mean + np.outer(shift, clusters.effects),
            approximation.outcome.noise + covariance,
            approximation.patterns,
            depth * clusters.effects,
            np.maximum(clusters.spreads, spread),
        )
        own = np.clip(own, 1e-6, 1 - 1e-6)
        return Mixture(parts, np.log([1 - own, own])).log_density

    flat = np.full(len(chances), chances.mean())
    unmoved = np.zeros(len(chances))
    nulls = [
        log_density(share * flat, chances - depth * share * flat, depth, spread)
        for share, depth, spread in _NULL_SHAPES
    ]
    by_terms = problem.lines.predicted_by_terms(approximation.memberships()[0])
    by_terms = np.clip(by_terms, 0.05 * flat, 1 - 0.05 * (1 - flat))
    without_markers, with_markers = (log_density(by_terms, shift) for shift in (unmoved, chances - by_terms))
    credit = 1.0 if problem.responses.sides.any() else 0.5
    nulls += [without_markers, without_markers + credit * (with_markers - without_markers)]
    gains = log_density(chances, unmoved) - np.array(nulls)
    return np.array([np.bincount(problem.lines.units, each) for each in gains])


def _try(problem: Problem, drug: int, members: np.ndarray) -> Candidate:
    tested = problem.responses.screened[:, drug]
    approximation = Approximation(problem.of_drugs([drug]), members[None, tested])
    for rounds in (_FIRST_LOOK, _TRIAL_ROUNDS):
        gains = gate_gains(approximation.run(rounds))
        totals = gains.sum(axis=1)
        errors = gains.std(axis=1) * np.sqrt(gains.shape[1])
        hardest = np.argmin(totals - errors)
        if totals[hardest] < 0:
            break
    memberships, scores = np.full((2, len(tested)), np.nan)
    memberships[tested] = approximation.memberships()[0]
    scores[tested] = approximation.gate_scores[0]
    # The gain is a likelihood ratio of left-out lines, which a null seldom lets exceed log p at all.
    margin = totals[hardest] - errors[hardest] - np.log(1 + problem.lines.space.distinct.sum())
    if np.nansum(memberships) < MIN_CLUSTER_LINES:
        margin = min(margin, 0.0)
    return Candidate(memberships, scores, totals[hardest], errors[hardest], margin)


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda each: -each.margin):
        if not any(candidate.repeats(other) for other in kept):
            kept.append(candidate)
    return kept


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Over the lines that have both; zero if there are none, or if either is constant there."""
    both = np.isfinite(first + second)
    if not both.any():
        return 0.0
    a, b = (each[both] - each[both].mean() for each in (first, second))
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-100))


def _hints(plain: Approximation) -> tuple[np.ndarray, np.ndarray]:
    """(drug,) how clearly the residuals' spread and skew change with the prediction, and the wider side.

    Under a gate they do: lines that may be members are a mixture. Under one regression they do not.
    """
    responses, lines, mean = plain.problem.responses, plain.problem.lines, plain.outcome.mean
    hints = np.zeros(mean.shape[1])
    sides = np.ones(mean.shape[1])
    for d, tested in enumerate(responses.screened.T):
        if (n := tested.sum()) < _FEWEST_LINES:
            continue
        scores = ndtri(rankdata((responses.values - mean)[tested, d]) / (n + 1))
        types = np.unique(lines.types[tested], return_inverse=True)[1]
        within = mean[tested, d] - (np.bincount(types, mean[tested, d]) / np.bincount(types))[types]
        shapes = np.array([scores**2 - 1, scores**3 - 3 * scores])
        spread, skew = shapes @ within / (shapes.std(axis=1) * np.linalg.norm(within) + 1e-100)
        hints[d] = np.hypot(spread, skew)
        sides[d] = np.copysign(1, spread)
    return hints, sides


def _tail(values: np.ndarray, share: float) -> np.ndarray:
    """(line,) ones for the upper of two normals that start from that `share` of the values. NaN stays NaN."""
    ordered = np.sort(values[~np.isnan(values)])[::-1]
    chances = 1.0 * (np.arange(len(ordered)) < max(share * len(ordered), 1))
    for _ in range(30):  # EM: enough to take in a hump, and too few to drift far without one
        parts = np.array([chances, 1 - chances]) + 1e-9
        squares = np.square(ordered - (parts @ ordered / parts.sum(axis=1))[:, None])
        variance = np.sum(parts * squares) / len(ordered) + 1e-9
        chances = softmax(np.log(parts.sum(axis=1))[:, None] - squares / (2 * variance), axis=0)[0]
    count = int(np.clip(np.sum(chances > 0.5), np.ceil(share * len(ordered) / 2), len(ordered)))
    return np.where(np.isnan(values), np.nan, values >= ordered[count - 1])
