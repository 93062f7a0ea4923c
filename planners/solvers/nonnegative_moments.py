"""The default route for moment sets with nonnegative support.

The full-support plan is already exact if its two points are nonnegative. Otherwise the two-point
form is one small conic program, with no copositive cone.
"""

from planners.ambiguity.completion import complete
from planners.ambiguity.moments import KnownMoments, MomentSet
from planners.ambiguity.two_point import Attack, is_nonnegative
from planners.arrays import Array
from planners.solvers import columns, interior
from planners.solvers.occupancies import answer_from, occupancy_of, occupancy_program
from planners.solvers.policy_iteration import best_response
from planners.solvers.problem import Answer, Problem


def solve(problem: Problem[MomentSet]) -> Answer:
    mdp, form = problem.mdp, problem.ambiguity.two_point_form(problem.epsilon)
    answer = columns.solve(problem.with_full_support())
    occupancy = occupancy_of(mdp, answer.policy)
    attack = form.free_attack(occupancy)
    free_value = float(occupancy @ attack.bad)
    if is_nonnegative(attack):
        answer = answer._replace(upper_bound=_best_return(problem, attack.bad))
        exact = answer.upper_bound - free_value <= 2 * problem.target_gap(occupancy)
    else:
        attack, exact = form.into_orthant(attack), False
        answer = answer._replace(upper_bound=_best_return(problem, attack.bad))
    if not exact and problem.seconds_left and interior.fits(problem):
        solution, found = form.maximise(occupancy_program(mdp), problem.seconds_left)
        rival = answer_from(problem, solution.primal["occupancy"], found.bad, "two-point")
        # A solve that was cut short, or badly scaled, may lose to the full-support plan.
        if rival.upper_bound < answer.upper_bound:
            answer, attack = answer._replace(upper_bound=rival.upper_bound), found
        if problem.guarantee(occupancy_of(mdp, rival.policy)) >= free_value:
            answer = rival._replace(upper_bound=answer.upper_bound)
    if isinstance(problem.ambiguity, KnownMoments):
        answer = answer._replace(upper_bound=_exact_moments_bound(problem, attack))
    return answer


def _exact_moments_bound(problem: Problem[MomentSet], attack: Attack) -> float:
    """D1 is smaller than D2, so an attack bounds it only once it is completed to a member.

    The bad point needs a mass just over ε: a promise may fail with a probability of exactly ε.
    """
    epsilon = problem.epsilon
    form = problem.ambiguity.two_point_form(epsilon + 1e-8 * epsilon * (1 - epsilon))
    for share in (1.0, 0.9, 0.5):
        milder = form.weakened(attack, share)
        if complete(form, milder) is not None:
            return _best_return(problem, milder.bad)
        if not problem.seconds_left:
            break
    return _best_return(problem, form.mean) / (1 - epsilon)  # Markov's inequality


def _best_return(problem: Problem[MomentSet], reward: Array) -> float:
    accuracy = problem.tolerance * problem.unit / 100
    return best_response(problem.mdp, reward, accuracy, problem.deadline + 0.25).bound
