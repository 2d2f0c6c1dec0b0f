"""What the quick engine offers: the choice of gates, draws, a point estimate, and the prior's discounts."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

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
            members = starting_members(self.candidates[:n_gates]) if n_gates else None
            self._approximations[n_gates] = Approximation(self.problem, members).run()
        return self._approximations[n_gates]

    def rounds(self, n_gates: int, plan: Plan, rng: np.random.Generator) -> Iterator[Drawn]:
        """The draws of each round. A later one only runs the chains of markers for longer."""
        approximation, arrays = self.approximation(n_gates), self.problem.arrays
        held_out = np.full(arrays.responses.shape, np.nan)
        held_out[:, self.problem.lines.positions] = approximation.held_out()
        notes = {"approximation": APPROXIMATES, "last_change": approximation.changes[-1]}
        # Gates share a feature's evidence out among layers that are drawn apart. One regression has it all.
        log_odds = np.maximum(_log_odds(approximation), _log_odds(self.approximation(0)))
        for number in range(plan.rounds):
            variables = draw(approximation, (plan.chains, plan.draws), plan.thin_of(number), rng)
            yield Drawn(variables, held_out=held_out, log_odds=log_odds, notes=notes)

    def discounts(self, n_gates: int) -> np.ndarray:
        """(column,) the factors for long tails in the prior of the markers, which exact engines need too."""
        outcome, space = self.approximation(n_gates).outcome, self.problem.lines.space
        discounts = np.ones(len(space.features))
        discounts[outcome.markers.features] = outcome.target.discounts
        return np.append(np.ones(space.first_feature), discounts)


def _log_odds(approximation: Approximation) -> np.ndarray:
    """(feature,) the longest in any layer, for those that every draw has as a marker there."""
    problem = approximation.problem
    longest = np.full(len(problem.lines.space.features), -np.inf, np.float32)
    for layer in (approximation.outcome, *approximation.gates):
        evidence, certain = layer.evidence, layer.markers.inclusion == 1
        if layer is approximation.outcome:
            own = evidence.log_odds(evidence.own_score, problem.freedom)
            own = np.minimum(own, guarded_log_odds(evidence, problem.lines.types, problem.freedom))
        else:
            own = evidence.log_odds(evidence.own_score, KNOWN_SCALE) + np.log(layer.target.discounts)
        np.maximum.at(longest, layer.markers.features[certain], own[certain])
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
