"""What the quick engine offers: the choice of gates, draws, a point estimate, and part of the prior."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.ep.approximation import Approximation
from bayes_fmmr.inference.ep.discounts import guarded_log_odds
from bayes_fmmr.inference.ep.draws import draw
from bayes_fmmr.inference.ep.evidence import KNOWN_SCALE
from bayes_fmmr.inference.ep.problem import Problem
from bayes_fmmr.inference.ep.search import Candidate, find_gates, starting_members
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.parameters import GATE_MARKS, MARKS, Variables, packed_factor

APPROXIMATES = (
    "Expectation propagation integrates out the background. It takes the covariances at their modes, samples "
    "markers among a shortlist of features, and treats gaps, limits and gates by normal approximations."
)
_PROVEN = 0.95  # the probability of being a marker in one regression
_ESTIMATED = "intercept covariate_effects noise_covariance cluster_intercepts depth_spread gate_intercepts"


@dataclass(frozen=True)
class Engine:
    """It remembers its approximations, since the choice of gates and the fit that follows share them."""

    problem: Problem
    _approximations: dict[int, Approximation] = field(default_factory=dict)

    @cached_property
    def candidates(self) -> list[Candidate]:
        """The gates that were tried, the surest first."""
        spec = self.problem.spec
        return find_gates(self.approximation(0), fewest=spec.n_clusters if spec.gated else 0)

    def approximation(self, n_gates: int) -> Approximation:
        if n_gates not in self._approximations:
            if n_gates:
                start = Approximation(self._gated_problem(), starting_members(self.candidates[:n_gates]))
            else:
                start = Approximation(self.problem)
            self._approximations[n_gates] = start.run()
        return self._approximations[n_gates]

    def rounds(self, n_gates: int, plan: Plan, rng: np.random.Generator) -> Iterator[Drawn]:
        """The draws of each round. A later one only runs the chains of markers for longer."""
        approximation, arrays = self.approximation(n_gates), self.problem.arrays
        held_out = np.full(arrays.responses.shape, np.nan)
        held_out[:, self.problem.lines.positions] = approximation.held_out()
        notes = {"approximation": APPROXIMATES, "last_change": approximation.changes[-1]}
        plain = self.approximation(0)
        log_odds = np.maximum(_log_odds(approximation, plain), _log_odds(plain, plain))
        for number in range(plan.rounds):
            variables = draw(approximation, (plan.chains, plan.draws), plan.thin_of(number), rng)
            yield Drawn(variables, held_out=held_out, log_odds=log_odds, notes=notes)

    def with_learned_prior(self, n_gates: int) -> Arrays:
        """The arrays with the likely markers and the discounts of this fit, which exact engines need too."""
        approximation = self.approximation(n_gates)
        arrays, outcome = approximation.problem.arrays, approximation.outcome
        discounts = np.ones(len(arrays.design))
        columns = arrays.first_feature + outcome.markers.features
        discounts[columns] = outcome.target.discounts / outcome.lines.space.prior.weights[columns]
        return replace(arrays, discounts=discounts)

    def _gated_problem(self) -> Problem:
        """With the markers of one regression as likely ones, which leaves open only how they act.

        A marker that acts both by a gate and by a slope would otherwise have to prove itself twice, each time
        with a part of its evidence.
        """
        arrays, markers = self.problem.arrays, self.approximation(0).outcome.markers
        proven = markers.features[markers.inclusion > _PROVEN]
        if not len(proven):
            return self.problem
        likely = np.zeros(len(arrays.design), bool) if arrays.likely is None else arrays.likely.copy()
        likely[arrays.first_feature + proven] = True
        return replace(self.problem, arrays=replace(arrays, likely=likely))


def _log_odds(approximation: Approximation, plain: Approximation) -> np.ndarray:
    """(feature,) the longest in any layer, for those that every draw has as a marker there.

    They start from the prior odds of the `plain` regression, which knows nothing of the responses.
    """
    problem = approximation.problem
    sources = plain.problem.prior.sources[problem.arrays.first_feature :]
    log_prior_odds = -np.log(plain.outcome.markers.rarity[sources])
    longest = np.full(len(sources), -np.inf, np.float32)
    for layer in (approximation.outcome, *approximation.gates):
        evidence, features = layer.evidence, layer.markers.features
        if layer is approximation.outcome:
            own = evidence.log_odds(evidence.own_score, problem.freedom)
            own = np.minimum(own, guarded_log_odds(evidence, problem.lines.types, problem.freedom))
        else:
            own = evidence.log_odds(evidence.own_score, KNOWN_SCALE) + np.log(layer.target.discounts)
        own += log_prior_odds[features] - evidence.log_prior_odds
        certain = layer.markers.inclusion == 1
        np.maximum.at(longest, features[certain], own[certain])
    return longest


def sparse_estimate(
    problem: Problem, members: np.ndarray | None, rng: np.random.Generator
) -> tuple[Variables, Approximation]:
    """The posterior mean of gated clusters without a background, and with only the likely markers.

    `members` (cluster, line) starts the clusters in place of the search.
    """
    if members is None:
        members = starting_members(Engine(problem).candidates[: problem.spec.n_clusters])
    space = problem.lines.space.without_background()
    approximation = Approximation(replace(problem, lines=space.at(problem.lines.positions)), members).run()
    means = {
        name: v.mean(axis=(0, 1), dtype=float) for name, v in draw(approximation, (2, 200), 1, rng).items()
    }
    names = [*_ESTIMATED.split(), "gate_covariate_effects"]
    return {name: means[name] for name in names if name in means} | {
        "shared_coefficients": means["shared_coefficients"] * (means[MARKS] > 0.5),
        "gate_coefficients": means["gate_coefficients"] * (means[GATE_MARKS] > 0.5),
        "noise_factor": packed_factor(means["noise_covariance"]),
    }, approximation
