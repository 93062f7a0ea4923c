"""The entry points for offline RL."""

import math
import time
import warnings

import numpy as np
from numpy.typing import ArrayLike

from planners.ambiguity.base import AmbiguitySet
from planners.arguments import checked_set, epsilon_for, seconds_for, table_or_plan
from planners.arrays import Array, Indices, Mask
from planners.core.criterion import Criterion
from planners.core.features import FeatureMap
from planners.core.finite_horizon import require_memory
from planners.offline import assumptions
from planners.offline.bootstrap import PolicyEstimate
from planners.offline.counts import (
    N_FOLDS,
    Counts,
    Transitions,
    start_source,
    stratified_numbers,
    transitions_of,
)
from planners.offline.empirical import EmpiricalModels, Totals, total
from planners.offline.horizon_ends import without_horizon_ends
from planners.offline.log import Log
from planners.offline.problem import OfflineProblem
from planners.offline.selection import chosen_policy
from planners.results import Plan
from planners.validation import checks
from planners.validation.labels import is_pandas
from planners.validation.mdp_inputs import Start

# The folds that choose the policy. A pair's only visit is in fold 0, and goes to the promise.
_TRAINING_FOLDS = (1, 3, 6, 8, 9)
# So many clusters leave the promise its five, and the policy three.
_FEWEST_TO_SPLIT = 8
# Beyond this, the quantile would take over 150,000 models.
_MAX_CONFIDENCE = 0.99999


def plan_from_log(
    log: Log,
    discount: float,
    ambiguity: AmbiguitySet | None = None,
    epsilon: float = 0.1,
    *,
    horizon: int | None = None,
    normalize: bool | None = None,
    confidence: float = 0.9,
    initial: Start | None = None,
    seed: int | np.random.Generator = 0,
    lowest_reward: float | None = None,
    time_limit: float | None = None,
) -> Plan:
    """Choose a policy from a log, and return it with its promise and its estimated return.

    Half of the log chooses the policy by cross-validation, and the other half gives the promise.
    With ``confidence`` over logs, the policy's true worst-case value-at-risk (or mean) is at
    least ``value``. That
    confidence is measured, not proven, so the status is ``"estimated"``. The plan's ``notes`` say
    what it assumes, and whether the log fails to show that it is better than the logger.

    Args:
        log: The transitions, from ``Log``, ``read_log`` or ``collect_log``.
        discount: In [0, 1]. A discount of 1 needs a horizon.
        ambiguity: What is known about the rewards; the log then supplies only the transitions.
            Without a set, the promise is about the mean return under the log's own rewards.
        epsilon: The probability with which the promise may fail, within the set.
        horizon: The number of steps after which the task ends, as for ``MDP``. The log's episodes
            may be shorter or longer.
        normalize: As for ``MDP``.
        confidence: The chance, over logs, that the promise is true.
        initial: (S,) the start distribution, or one state's label. By default it is estimated
            from the episodes' first states.
        seed: For the split and the models. Keeping the best of several seeds voids the confidence.
        lowest_reward: What a step that the log has not seen pays at least, where there is no set.
            By default it is the lowest reward in the log, and at most 0 if a state was never seen.
        time_limit: Seconds for the search for a policy. By default 60.

    Returns:
        A ``Plan`` whose ``policy`` is (S, A) for the log's states, or (T, S, A) under a horizon.
        Its ``upper_bound`` is infinite, and it has an ``estimated_value``, a ``logger_value`` and
        the ``lowest_reward`` assumed.

    Raises:
        NoGuaranteeError: If the log supports no promise. It names what is missing.
        ValueError: If an argument does not fit the log.

    Example:
        >>> log = Log([0] * 200, [0, 1] * 100, [1.0, 2.0] * 100, [0] * 200)
        >>> result = plan_from_log(log, 0.9, initial=0)
        >>> result.policy, round(result.value, 1), result.estimated_value, result.logger_value
        (array([[0., 1.]]), 1.9, 2.0, 1.5)
    """
    started = time.perf_counter()
    time_limit, criterion = seconds_for(time_limit), Criterion(discount, horizon, normalize)
    arguments = _Arguments(
        log, criterion, ambiguity, epsilon, confidence, initial, seed, lowest_reward
    )
    log, has_set = arguments.log, ambiguity is not None
    # Fixed rewards cannot carry an episode's luck from one half to the other. So its rows may be
    # parted, which gives both halves their share of a rare pair.
    by_row = not has_set and assumptions.has_fixed_rewards(log)
    if not has_set:
        fewest = assumptions.FEWEST_EPISODES if by_row else _FEWEST_TO_SPLIT
        assumptions.require_independent_rewards(log, fewest)
    transitions = arguments.transitions()
    fold_numbers = arguments.folds(transitions, by_row)
    folds = [Totals.of(log, transitions.take(fold_numbers == fold)) for fold in _TRAINING_FOLDS]
    whole, is_trusted = Totals.of(log, transitions), _trusted_sources(log)
    is_held_out = ~np.isin(fold_numbers, _TRAINING_FOLDS) & is_trusted[transitions.sources]
    held_out = transitions.take(is_held_out)
    del transitions, fold_numbers  # A large log's copies take gigabytes.

    allowed = _allowed_actions(log, held_out.sources, has_set)
    available = allowed | _allowed_actions(log, log.pairs, has_set)
    problem, training = arguments.problem(available), total(folds)
    models = EmpiricalModels(log, problem, available, arguments.start, training)
    policy = chosen_policy(problem, models, folds, allowed, time_limit)

    tested = Totals.of(log, held_out).filled(training, is_trusted)
    [estimated_value] = models.values(tested, [policy])
    [logger_value] = models.values(whole, [models.logger()])
    del folds, training, tested, whole
    value, occupancy, notes = arguments.promise(problem, held_out, policy)
    if value < logger_value or math.isclose(value, logger_value):
        notes += (
            "The log cannot show that this plan is better than the logger: the promise is not "
            "above the logger's figure.",
        )
    return Plan(
        policy=policy[..., : log.n_states, :],
        occupancy=occupancy.reshape(available.shape)[: log.n_states],
        value=value,
        upper_bound=math.inf,
        status="estimated",
        method="log",
        seconds=time.perf_counter() - started,
        epsilon=None if ambiguity is None else problem.epsilon,
        notes=notes,
        labels=log.frame.named_axes,
        estimated_value=float(estimated_value),
        logger_value=float(logger_value),
        lowest_reward=problem.lowest_reward,
        criterion=criterion,
    )


def certify_from_log(
    log: Log,
    discount: float,
    policy: ArrayLike | Plan,
    ambiguity: AmbiguitySet | None = None,
    epsilon: float | None = None,
    *,
    horizon: int | None = None,
    normalize: bool | None = None,
    confidence: float = 0.9,
    initial: Start | None = None,
    seed: int | np.random.Generator = 0,
    lowest_reward: float | None = None,
) -> float:
    """What a given policy can promise, where the transitions are known only from a log.

    The confidence is measured, not proven. **The policy must not have been fitted to this log**,
    since the whole log is used: ``plan_from_log`` keeps a part back for that reason. Rewards and
    transitions are taken not to depend on the step.

    Args:
        log: The transitions. The policy that was logged may be any other.
        discount: In [0, 1]. A discount of 1 needs a horizon.
        policy: (S, A) action probabilities, (T, S, A) under a horizon, or a plan.
        ambiguity: What is known about the rewards. By default, the log's own rewards count.
        epsilon: The probability with which the promise may fail, within the set.
        horizon: The number of steps after which the task ends, as for ``MDP``.
        normalize: As for ``MDP``.
        confidence: The chance, over logs, that the promise is true.
        initial: (S,) the start distribution, or one state's label. By default it is estimated.
        seed: For the models that are drawn.
        lowest_reward: What an unseen step pays at least. The default is as for a plan.

    Returns:
        A lower confidence bound on the policy's promise, or without a set on its mean return.

    Raises:
        NoGuaranteeError: If the log supports no promise. It names what is missing.
        ValueError: If an argument does not fit the log.

    Example:
        >>> log = Log([0] * 200, [0, 1] * 100, [1.0, 2.0] * 100, [0] * 200)
        >>> round(certify_from_log(log, 0.9, [[0.5, 0.5]], initial=0), 1)
        1.5
    """
    epsilon = epsilon_for(None if ambiguity is None else policy, epsilon)
    criterion = Criterion(discount, horizon, normalize)
    arguments = _Arguments(
        log, criterion, ambiguity, epsilon, confidence, initial, seed, lowest_reward
    )
    log = arguments.log
    if ambiguity is None:
        assumptions.require_independent_rewards(log, assumptions.FEWEST_EPISODES)
    if isinstance(policy, Plan) and policy.method == "log":
        warnings.warn(
            "this plan came from a log. If it was this one, the figure is too bold, and the "
            "plan's own value is the promise",
            stacklevel=2,
        )
    if not (is_pandas(policy) or getattr(policy, "labels", None)):
        assumptions.warn_of_order(log, "the policy")
    table = _policy_table(log, table_or_plan(policy), criterion.horizon)
    problem = arguments.problem(table.reshape(-1, *table.shape[-2:]).max(axis=0) > 0)
    value, _, _ = arguments.promise(problem, arguments.transitions(), table)
    return value


class _Arguments:
    """The arguments that both entry points share, checked.

    Attributes:
        log: The log, in which the horizon's end is no termination.
    """

    def __init__(
        self,
        log: Log,
        criterion: Criterion,
        ambiguity: AmbiguitySet | None,
        epsilon: float,
        confidence: float,
        initial: Start | None,
        seed: int | np.random.Generator,
        lowest_reward: float | None,
    ) -> None:
        if not isinstance(log, Log):
            raise ValueError(
                f"log must be a Log, and got a {type(log).__name__}. For a file or a DataFrame, "
                "use drccmdp_gym.read_log"
            )
        assumptions.require_log_criterion(criterion)
        self._horizon_notes: tuple[str, ...] = ()
        if criterion.horizon is not None:
            require_memory(criterion.horizon, log.n_states + log.can_end, log.n_actions)
            log, self._horizon_notes = without_horizon_ends(log, criterion.horizon)
        self.log, self._criterion = log, criterion
        self._set = None if ambiguity is None else checked_set(ambiguity)
        has_labels = self._set is None or isinstance(self._set.layout.labels, tuple)
        if not has_labels and log.frame.features is None:
            assumptions.warn_of_order(log, "the set")
        assumptions.warn_of_recording(log)
        self._epsilon = checks.risk_level(epsilon)
        self._confidence = checks.number("confidence", confidence, 0, _MAX_CONFIDENCE, "(]")
        self._lowest = assumptions.lowest_reward_of(log, lowest_reward, ambiguity is not None)
        self._is_lowest_assumed = ambiguity is None and lowest_reward is None
        self.start, self._start_note = assumptions.start_of(log, initial)
        if not isinstance(seed, np.random.Generator):
            seed = np.random.default_rng([checks.count("seed", seed, minimum=0), len(log)])
        self._rng = seed

    def transitions(self) -> Transitions:
        """The log's rows in clusters. Only rewards tie an episode's rows together."""
        by_episode = self._set is None and self.log.episodes is not None
        return transitions_of(self.log, self.start is None, by_episode, self._rng)

    def folds(self, transitions: Transitions, by_row: bool) -> Indices:
        """(N,) each row's fold. Unless ``by_row``, a cluster's rows stay together."""
        if by_row:
            return stratified_numbers(transitions.sources, self._rng) % N_FOLDS
        return transitions.clusters % N_FOLDS

    def problem(self, allowed: Mask) -> OfflineProblem:
        """The problem for policies that take only the ``allowed`` actions."""
        log, fitted, features = self.log, None, FeatureMap()
        if self._set is not None:
            model = log.model(self._criterion, allowed)
            try:
                fitted, features = self._set.fitted(model), model.feature_map
            except ValueError as error:
                if log.has_stated_size:
                    raise
                hint = "If the log has missed states or actions, give it n_states and n_actions"
                raise ValueError(f"{error}. {hint}") from None
            assumptions.check_terminal_rewards(log, fitted)
        return OfflineProblem(
            self._criterion,
            self._confidence,
            log.destinations,
            self._lowest,
            fitted,
            self._epsilon,
            features,
            log.can_end,
        )

    def promise(
        self, problem: OfflineProblem, transitions: Transitions, policy: Array
    ) -> tuple[float, Array, tuple[str, ...]]:
        """The promise, the estimated occupancy, and what they assume."""
        estimate = PolicyEstimate(problem, Counts(self.log, transitions, self.start), policy)
        subject = "mean return" if self._set is None else "worst-case value-at-risk"
        notes = (
            f"The policy's true {subject} reaches the promise on {100 * self._confidence:g}% of "
            "logs. That confidence is measured, not proven.",
            "Rewards and transitions are taken not to depend on the step. If they do, as a payment "
            "at the end does, the time must be a part of the state.",
            self._start_note,
            *self._horizon_notes,
            assumptions.note_on_unseen_steps(self.log, problem),
            assumptions.check_unseen_pairs(
                self.log, problem, estimate.occupancy, self._is_lowest_assumed
            ),
        )
        return estimate.lower_bound(self._rng), estimate.occupancy, notes


def _policy_table(log: Log, policy: ArrayLike | Plan, horizon: int | None) -> Array:
    """The user's policy, checked, for the states of the log's models."""
    table = log.frame.aligned(policy)
    shape = np.shape(table)
    if len(shape) == 3 and shape[0] != horizon:
        raise ValueError(
            f"this policy is for a horizon of {shape[0]} steps, but horizon is {horizon}. Pass "
            f"horizon={shape[0]}, or plan again"
        )
    if shape[-2:] == (log.n_states + 1, log.n_actions) and log.can_end:
        # The last is the terminal state of the user's own MDP.
        table = table[:-1] if len(shape) == 2 else np.asarray(table)[:, :-1]
    frame = log.frame if horizon is None else log.frame.replaced(horizon=horizon)
    table = frame.checked_policy(table)
    if not log.can_end:
        return table
    at_end = np.broadcast_to(np.eye(1, log.n_actions), (*table.shape[:-2], 1, log.n_actions))
    return np.concatenate([table, at_end], axis=-2)


def _trusted_sources(log: Log) -> Mask:
    """(sources,) all but the pairs of the states that only one episode visits.

    The policy knows what to do in such a state only because that episode went there, and fresh
    episodes meet unknown states as often (Good, 1953). So the promise counts it as unseen. Where
    episodes are too few, rows stand in for them.
    """
    episodes = log.episodes
    if episodes is None or len(log.first_rows) < assumptions.FEWEST_EPISODES:
        episodes = np.arange(len(log))
    examples = np.zeros(log.n_states, np.intp)
    examples[log.states] = episodes
    is_revisited = np.bincount(log.states, episodes != examples[log.states], log.n_states) > 0
    is_trusted = np.ones(start_source(log) + 1, bool)
    is_trusted[: log.visits.size] = np.repeat(is_revisited, log.n_actions)
    return is_trusted


def _allowed_actions(log: Log, sources: Indices, has_set: bool) -> Mask:
    """The actions among the held-out ``sources``; failing that, the log's, or else any.

    With a set, an action that is known to be on offer can be worth taking wherever it leads.
    """
    allowed = np.bincount(sources, minlength=log.visits.size)[: log.visits.size] > 0
    allowed = allowed.reshape(log.visits.shape)
    if has_set and log.has_stated_actions:
        allowed = log.frame.available
    for others in (log.visits > 0, log.frame.available):
        allowed = np.where(allowed.any(axis=1, keepdims=True), allowed, others)
    if log.can_end:
        allowed = np.vstack([allowed, np.eye(1, log.n_actions, dtype=bool)])
    return allowed
