"""The bounds themselves. Local ascent usually finds the optimum, and would hide a wrong one."""

import gymnasium as gym
import numpy as np
import pytest

from planners import Wasserstein, plan
from planners.solvers.mixture import Column
from planners.solvers.wasserstein import branch_and_bound
from planners.solvers.wasserstein.boxes import Boxes
from planners.solvers.wasserstein.cuts import best_cut, surviving_part
from planners.solvers.wasserstein.incumbent import Incumbent
from planners.solvers.wasserstein.policy_space import policy_space
from planners.solvers.wasserstein.relaxation import Relaxation
from planners.solvers.wasserstein.sample_bound import sample_bounds
from tests.instances import one_state, random_policy, seeds
from tests.oracles import brute_force, wasserstein_guarantees
from tests.planners.solvers.wasserstein.instances import problem_for, small_instance


def coordinates(space, occupancy):
    """Each column has one pair outside the base policy, whose occupancy gives its share of x."""
    directions = space.flows.copy()
    directions[space.basic] = 0
    pairs = directions.argmax(axis=0)
    return np.add.reduceat(occupancy[pairs] / directions.max(axis=0), space.starts)


def assert_cuts_keep(problem, space, occupancy, rng):
    """A policy must survive in every box around it, at a level that it just reaches."""
    ball = problem.ambiguity
    level = wasserstein_guarantees(
        occupancy[None], ball.samples, ball.radius, problem.epsilon, ball.support
    )[0]
    if ball.is_clipped and level <= 0:
        return
    x = coordinates(space, occupancy)
    assert np.all(x <= space.limits)
    widths = space.limits * 10.0 ** rng.uniform(-5, 0, (40, 1)) * rng.uniform(0.1, 1, (40, len(x)))
    low = np.maximum(x - widths * rng.choice([0, 0.3, 1], widths.shape), 0)
    boxes = Boxes(low + widths / 2, widths / 2, np.zeros((40, 0), np.int8))
    relaxed = Relaxation(problem, space).relax(boxes, level - 1e-9, slack=1e-6)
    lowest, highest = surviving_part(best_cut(relaxed).line, relaxed.feasibility)
    assert np.all(boxes.centres + lowest * boxes.radii <= x + 1e-12)
    assert np.all(boxes.centres + highest * boxes.radii >= x - 1e-12)


@pytest.mark.parametrize("support", ["full", "nonnegative"])
@pytest.mark.parametrize("seed", seeds(3, 16))
def test_no_cut_removes_a_policy_that_reaches_the_level(seed, support):
    problem, rng = problem_for(*small_instance(seed), support), np.random.default_rng(seed)
    first, second = (problem.mdp.occupancy(random_policy(rng, problem.mdp)).ravel() for _ in "ab")
    best = plan(problem.mdp, problem.ambiguity, problem.epsilon, tolerance=1e-3).value
    assert min(sample_bounds(problem, Incumbent(problem, Column(first)))) >= best - 1e-9
    for merge_margin in (0, np.inf):
        if (space := policy_space(problem, first, merge_margin)) is not None:
            assert_cuts_keep(problem, space, second, rng)


@pytest.mark.parametrize("support", ["full", "nonnegative"])
@pytest.mark.parametrize("radius", [0, 0.01, 0.3])
@pytest.mark.slow
def test_cuts_hold_with_merged_actions_and_settled_samples(support, radius):
    env = gym.make("MachineReplacement-v0", n_states=12).unwrapped
    samples = np.maximum(env.rewards.sample(400, 0) - 8.5, 0)
    problem, rng = problem_for(env.mdp, samples, radius, 0.1, support), np.random.default_rng(0)
    keep = np.tile([1.0, 0], (12, 1))
    space = policy_space(problem, env.mdp.occupancy(keep).ravel(), 0.5)
    assert space.merged.any()
    for share in (1, 0.1, 0.001):
        policy = share * random_policy(rng, env.mdp) + (1 - share) * keep
        assert_cuts_keep(problem, space, env.mdp.occupancy(policy).ravel(), rng)


@pytest.mark.parametrize("seed", seeds(3, 16))
def test_the_search_alone_finds_the_optimum_from_a_poor_start(seed, monkeypatch):
    monkeypatch.setattr(Incumbent, "climb", lambda _: None)
    problem = problem_for(*small_instance(seed), "full")
    start = problem.mdp.occupancy(random_policy(np.random.default_rng(seed), problem.mdp)).ravel()
    best, space = Incumbent(problem, Column(start)), policy_space(problem, start, np.inf)
    if space is not None:
        search = branch_and_bound.Search(problem, space, best, gap=1e-3)
        while not search.is_proven:
            assert not search.is_stuck
            search.step()
    reference = plan(problem.mdp, problem.ambiguity, problem.epsilon)
    assert reference.value <= best.value + 1e-3 + 1e-9


@pytest.mark.parametrize("support", ["full", "nonnegative"])
@pytest.mark.parametrize("seed", seeds(3, 16))
def test_a_level_that_a_policy_reaches_is_never_proven(seed, support, monkeypatch):
    mdp, samples, radius, epsilon = small_instance(seed)
    unit = 10.0 ** (4 * (seed % 3 - 1))
    problem = problem_for(mdp, unit * samples[:12], unit * radius, epsilon, support)
    good = plan(mdp, problem.ambiguity, epsilon, tolerance=1e-3)
    frozen, gap = Incumbent(problem, Column(good.occupancy.ravel())), 1e-7 * unit
    frozen.value -= 2 * gap
    monkeypatch.setattr(frozen, "offer", lambda _: False)
    space = policy_space(problem, good.occupancy.ravel(), np.inf)
    if space is None or (support == "nonnegative" and frozen.value <= 0):
        return
    search = branch_and_bound.Search(problem, space, frozen, gap)
    for _ in range(15):
        search.step()
        assert not search.is_proven


@pytest.mark.parametrize(
    "unit",
    [0.001, pytest.param(1, marks=pytest.mark.slow), pytest.param(1000, marks=pytest.mark.slow)],
)
def test_a_held_sample_can_be_clipped_whatever_the_units(unit):
    samples = unit * np.array([[2000, 3100, 400], [1600, 0, 2800], [400, 0, 3700]])
    result = plan(one_state(3), Wasserstein(samples, 48 * unit, "nonnegative"), 1 / 3)
    best = brute_force(
        one_state(3),
        lambda rho: wasserstein_guarantees(rho, samples, 48 * unit, 1 / 3, "nonnegative"),
    )
    assert result.value / unit == pytest.approx(1568.415, abs=0.01)
    assert best <= result.upper_bound
