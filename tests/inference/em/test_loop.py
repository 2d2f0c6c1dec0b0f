import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_fmmr import FMMR
from bayes_fmmr.datasets.simulation import simulate
from bayes_fmmr.inference.em.penalties import fixed_penalty
from bayes_fmmr.inference.em.solver import optimality_gap, solve


@given(
    seed=st.integers(0, 1000),
    strength=st.sampled_from([0.0, 1.0, 10.0, 100.0]),
    missing=st.sampled_from([0.0, 0.25]),
    anchor_lines=st.sampled_from([0.0, 30.0]),
    settings=st.fixed_dictionaries(
        {
            "penalty": st.sampled_from(["lasso", "elastic_net", "group"]),
            "noise": st.sampled_from(["normal", "student"]),
            "overlap": st.booleans(),
            "shared": st.booleans(),
            "intercept": st.booleans(),
        }
    ),
)
def test_the_exact_em_never_lowers_its_objective(arbitrary, seed, strength, missing, anchor_lines, settings):
    problem, start = arbitrary(seed, missing, n=90, **settings)
    penalty = fixed_penalty(problem, strength)._replace(anchor_lines=anchor_lines)
    history = solve(problem, start, penalty, problem.rules._replace(max_iterations=60)).history
    assert np.diff(history).min() > -1e-9
    assert history[-1] > history[0]


def test_it_stays_monotone_with_weights_by_tissue(problem_of):
    screen = simulate(120, 4, 2, 2, seed=3)
    screen.X["tissue"] = np.where(screen.memberships[:, 0], "skin", "lung")
    problem = problem_of(FMMR(2, weights_by="tissue"), screen)
    given = np.ascontiguousarray(np.random.default_rng(0).dirichlet(np.ones(3), 120).T)
    solution = solve(problem, problem.blank(), fixed_penalty(problem, 3.0), problem.rules, given)
    assert np.diff(solution.history).min() > -1e-9
    assert np.ptp(solution.estimate.tilts[:2], axis=0).max() > 0.3


def test_the_papers_rule_stops_at_the_first_small_relative_change(arbitrary):
    problem, start = arbitrary(n=90, weight_update="paper")
    solution = solve(
        problem, start, fixed_penalty(problem, 2.0), problem.rules._replace(min_relative_gain=1e-4)
    )
    changes = np.abs(np.diff(solution.history) / solution.history[1:])
    assert solution.converged
    assert changes[-1] < 1e-4 <= changes[:-1].min()


def test_running_out_of_iterations_is_reported(arbitrary):
    problem, start = arbitrary(n=90)
    penalty = fixed_penalty(problem, 2.0)
    solution = solve(problem, start, penalty, problem.rules._replace(max_iterations=2, min_step=1e-6))
    assert not solution.converged
    assert len(solution.history) == 3
    assert optimality_gap(problem, solution, penalty) > 0.1


def test_the_papers_weight_update_stops_short_of_the_maximum(arbitrary):
    problem, start = arbitrary(n=200, intercept=False, shared=False, penalty="lasso")
    penalty, rules = fixed_penalty(problem, 10.0), problem.rules._replace(min_step=1e-7, max_iterations=2000)
    paper = solve(problem, start, penalty, rules._replace(exact_weights=False))
    assert paper.estimate.weights == pytest.approx(paper.responsibilities.mean(axis=1), abs=1e-6)
    assert solve(problem, paper.estimate, penalty, rules).objective > paper.objective + 0.01
