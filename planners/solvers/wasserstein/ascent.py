"""Local improvement of a Wasserstein guarantee."""

import numpy as np

from planners.ambiguity import transport
from planners.ambiguity.wasserstein import Wasserstein
from planners.arrays import Array
from planners.solvers.occupancies import occupancy_of, occupancy_program, policy_from
from planners.solvers.policy_iteration import Response, best_response
from planners.solvers.problem import Problem

_STEPS = 0.5 ** np.arange(10)
_MAX_ROUNDS = 20
_NEAR_RANKS = 100
_MAX_CONE_ENTRIES = 200_000


class Incumbent:
    """The best occupancy so far, with its exact guarantee."""

    def __init__(self, problem: Problem[Wasserstein], occupancy: Array) -> None:
        self._problem = problem
        self.occupancy, self.value = occupancy, problem.guarantee(occupancy)
        self.target_gap = problem.target_gap(occupancy)

    def offer(self, occupancy: Array) -> bool:
        """Keep ``occupancy`` if it is better, and say whether it is better by a useful amount."""
        if self._problem.ambiguity.falls_short(occupancy, self._problem.epsilon, self.value):
            return False
        value = self._problem.guarantee(occupancy)
        useful = value > self.value + self.target_gap / 10
        if value > self.value:
            self.occupancy, self.value = occupancy, value
            self.target_gap = self._problem.target_gap(occupancy)
        return useful


def respond(
    problem: Problem[Wasserstein], reward: Array, start: Response | None = None
) -> Response:
    accuracy = problem.tolerance * problem.unit / 20
    response = best_response(
        problem.mdp, reward - problem.centre, accuracy, problem.deadline, start or problem.start
    )
    return response._replace(bound=response.bound + problem.centre)


def starts(problem: Problem[Wasserstein]) -> list[Array]:
    """The best policies for the mean and for each pair's low quantile, and the uniform policy."""
    mdp, samples = problem.mdp, problem.ambiguity.samples
    rewards = [samples.mean(axis=0), np.quantile(samples[:200], problem.epsilon, axis=0)]
    uniform = occupancy_of(mdp, policy_from(mdp, np.zeros(mdp.n_pairs)))
    return [*(respond(problem, reward).occupancy(mdp) for reward in rewards), uniform]


def climb(problem: Problem[Wasserstein], occupancy: Array) -> Array:
    """Conditional-gradient steps, then a polish to get past the kinks at which those stall."""
    best = Incumbent(problem, occupancy)
    response = None
    for _ in range(_MAX_ROUNDS):
        if not problem.seconds_left:
            break
        response = respond(problem, gradient(problem, best.occupancy), response)
        origin = best.occupancy
        direction = response.occupancy(problem.mdp) - origin
        improved = False
        for step in _STEPS:
            gained = best.offer(origin + step * direction)
            if (improved and not gained) or not problem.seconds_left:
                break
            improved |= gained
        if not improved:
            break
    polish(problem, best)
    return best.occupancy


def polish(problem: Problem[Wasserstein], best: Incumbent) -> None:
    """Give up the samples below the threshold, solve the SOCP that remains, and repeat."""
    n_rows = min(len(problem.ambiguity.samples), 2 * _NEAR_RANKS)
    if problem.mdp.n_pairs * n_rows > _MAX_CONE_ENTRIES:
        return
    for _ in range(_MAX_ROUNDS):
        if not problem.seconds_left or not best.offer(_cone_step(problem, best)):
            break


def gradient(problem: Problem[Wasserstein], occupancy: Array) -> Array:
    """The mean of the moved samples: the exact gradient wherever none is clipped."""
    ball = problem.ambiguity
    chosen, moves = ball.attack(occupancy, problem.epsilon)
    weights = ball.tail_weights(problem.epsilon)
    weights[:-1] *= moves[:-1].any(axis=1)
    return weights @ (ball.samples[chosen] - moves) / weights.sum()


def _cone_step(problem: Problem[Wasserstein], best: Incumbent) -> Array:
    """Ranks far from the tail's edge are taken as settled, so the size does not grow with H."""
    mdp, ball = problem.mdp, problem.ambiguity
    weights, returns = ball.tail_weights(problem.epsilon), ball.samples @ best.occupancy
    order = transport.lowest(returns, min(len(returns), len(weights) + _NEAR_RANKS))
    n_failing = min(int(np.sum(returns < best.value)), len(weights) - 1)
    first_open = max(n_failing, len(weights) - _NEAR_RANKS)
    settled = (ball.samples[order[n_failing:first_open]] - problem.centre).sum(
        axis=0
    ) / problem.unit
    near = (ball.samples[order[first_open:]] - problem.centre) / problem.unit

    program = occupancy_program(problem)
    program.add_variables(norm=1, edge=1, shortfall=len(near))
    program.norm_at_most("norm", np.zeros(mdp.n_pairs), occupancy=1)
    zeros = np.zeros(len(near))
    program.nonnegative(zeros, shortfall=1)
    program.nonnegative(zeros, occupancy=near, edge=-np.ones((len(near), 1)), shortfall=1)
    solution = program.maximise(
        problem.seconds_left,
        occupancy=settled,
        edge=weights[first_open:].sum(),
        shortfall=-1,
        norm=-ball.budget / problem.unit,
    )
    return occupancy_of(mdp, policy_from(mdp, solution.primal["occupancy"]))
