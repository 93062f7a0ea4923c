"""Logged transitions, checked and in one form."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from planners.arrays import Array, Indices, Mask, MatrixLike
from planners.core.criterion import Criterion
from planners.core.mdp import MDP
from planners.offline.recording import LogCheck, Recording
from planners.offline.steps import UNKNOWN, Steps
from planners.validation import checks
from planners.validation.labels import is_pandas
from planners.validation.matching import Label
from planners.validation.sizes import MAX_PAIRS, require_size

_END = "<end of episode>"


class Log:
    """N transitions that were observed, in the order in which they happened.

    Args:
        states: (N,) whole numbers from 0.
        actions: (N,) whole numbers from 0.
        rewards: (N,) what each step paid.
        next_states: (N,) where each step led. It may be NaN or −1 where the episode terminated.
        terminated: (N,) whether the episode ended for good, so that nothing more was paid. A time
            limit is not that: leave its step False, and begin a new episode after it. If the
            column is given, a promise allows for an end even where none is marked. Leave it out
            if the task cannot terminate.
        episodes: (N,) an id for each step's episode. Steps of one episode may share their rewards,
            and its first row is its start. Without ids, all rows count as independent.
        n_states: S. By default the highest state in the log is the last one.
        n_actions: A, likewise.
        state_labels: (S,) names for messages and output.
        action_labels: (A,) the same for actions.
        available: (S, A) the actions on offer. Without it, a plan takes only those that the log
            has seen, in every state that it has seen.
        features: (S, A, k) or (S·A, k), as for ``MDP``, where a set describes k prices.
        known_rewards: (S, A) the certain part of the rewards beside such a set.
        feature_labels: (k,) the features' names.

    Attributes:
        visits: (S, A) how often the log took each action in each state.
        has_termination_column: Whether ``terminated`` was given, even if it is all False.

    Raises:
        ValueError: If the columns differ in length, or a row holds no valid id, reward or flag.

    Example:
        >>> log = Log(states=[0, 1], actions=[0, 0], rewards=[1.0, 2.0], next_states=[1, 0])
        >>> log
        Log(2 independent steps, n_states=2, n_actions=1)
    """

    # The values in logs that were pickled without them.
    has_termination_column, _has_blanks = False, True

    def __init__(
        self,
        states: ArrayLike,
        actions: ArrayLike,
        rewards: ArrayLike,
        next_states: ArrayLike,
        *,
        terminated: ArrayLike | None = None,
        episodes: ArrayLike | None = None,
        n_states: int | None = None,
        n_actions: int | None = None,
        state_labels: Sequence[Label] | None = None,
        action_labels: Sequence[Label] | None = None,
        available: ArrayLike | None = None,
        features: MatrixLike | None = None,
        known_rewards: ArrayLike | None = None,
        feature_labels: Sequence[Label] | None = None,
    ) -> None:
        _require_one_index([states, actions, rewards, next_states, terminated, episodes])
        self.rewards = _column("rewards", checks.finite_array("rewards", rewards)).copy()
        size = len(self.rewards)
        self.terminated = _flags(terminated, size)
        self.has_termination_column = terminated is not None
        self.states, self.actions = _ids("states", states, size), _ids("actions", actions, size)
        after = _column("next_states", checks.real_array("next_states", next_states), size)
        is_blank = self.terminated & ~(after >= 0)
        self._has_blanks = bool(is_blank.any())
        self.next_states = _ids("next_states", np.where(is_blank, self.states, after), size)
        #: (N,) numbered from 0, or None.
        self.episodes = None if episodes is None else _numbered(episodes, size)
        self.has_stated_size = n_states is not None or state_labels is not None
        #: Set where the names are in the order in which a file happened to list them.
        self.has_chance_order = False
        self.has_stated_actions = available is not None
        highest = max(self.states.max(), self.next_states.max())
        self.n_states = _count("n_states", n_states, state_labels, int(highest))
        self.n_actions = _count("n_actions", n_actions, action_labels, int(self.actions.max()))
        require_size(
            self.n_states, self.n_actions, "Number states and actions from 0, without gaps"
        )
        n_pairs = self.n_states * self.n_actions
        self.visits = np.bincount(self.pairs, minlength=n_pairs).reshape(-1, self.n_actions)
        #: An MDP with the labels, actions and features. Its transitions and discount mean nothing.
        self.frame = MDP(
            _staying_put(self.n_states, self.n_actions),
            0.0,
            available=available,
            state_labels=state_labels,
            action_labels=action_labels,
            features=features,
            known_rewards=known_rewards,
            feature_labels=feature_labels,
        )
        self.state_labels, self.action_labels = self.frame.state_labels, self.frame.action_labels
        if (banned := np.flatnonzero((self.visits > 0) & ~self.frame.available)).size:
            pair = self.frame.describe_pair(int(banned[0]))
            raise ValueError(f"the log has {pair}, which is marked as unavailable")
        for column in (self.states, self.actions, self.rewards, self.next_states, self.terminated):
            column.flags.writeable = False

    def __len__(self) -> int:
        return len(self.rewards)

    def __repr__(self) -> str:
        steps = f"{len(self):,} independent steps"
        if self.episodes is not None:
            steps = f"{len(self):,} steps in {len(self.first_rows):,} episodes"
        return f"Log({steps}, n_states={self.n_states}, n_actions={self.n_actions})"

    @property
    def pairs(self) -> Indices:
        """(N,) each step's flat pair index."""
        return self.states * self.n_actions + self.actions

    @cached_property
    def first_rows(self) -> Indices:
        """The row at which each episode starts."""
        if self.episodes is None:
            return np.empty(0, np.intp)
        return np.unique(self.episodes, return_index=True)[1]

    @cached_property
    def can_end(self) -> bool:
        """Whether its models have a terminal state, after the log's own.

        A termination column is enough, since the log may have missed a rare end.
        """
        return self.has_termination_column or bool(self.terminated.any())

    @cached_property
    def destinations(self) -> Indices:
        """Where an unseen move may lead: anywhere but on from a state that only ends episodes."""
        is_final = np.zeros(self.n_states + self.can_end, dtype=bool)
        is_final[self.next_states[self.terminated]] = True
        is_final[self.states] = is_final[self.next_states[~self.terminated]] = False
        return np.flatnonzero(~is_final)

    @cached_property
    def recording_faults(self) -> list[str]:
        """The signs that it was recorded wrongly. ``read_log`` has dealt with those of its logs."""
        if self.episodes is None and not self.has_termination_column:
            return []  # It says nothing of episodes, so the order of its rows means nothing.
        check = LogCheck(
            self.steps(), Recording(has_termination_column=self.has_termination_column)
        )
        return [finding.cause for finding in check.findings]

    def steps(self) -> Steps:
        """The rows, in the form that the checks take."""
        # A blank next state was stored as the state itself.
        is_blank = self.terminated & (self.next_states == self.states) & self._has_blanks
        return Steps(
            rows=np.arange(len(self), dtype=np.int32),
            states=self.states,
            actions=self.actions,
            rewards=self.rewards,
            next_states=np.where(is_blank, UNKNOWN, self.next_states),
            terminated=self.terminated,
            truncated=np.zeros(len(self), bool),
            is_zero=(self.pairs + self.next_states == 0) & (self.rewards == 0),
            ids=self.episodes,
        )

    def with_steps(self, steps: Steps) -> "Log":
        """A log of other rows, with the same states, actions and features."""
        other = Log(
            steps.states,
            steps.actions,
            steps.rewards,
            steps.next_states,
            terminated=steps.terminated if self.can_end else None,
            episodes=steps.ids,
            state_labels=self.state_labels,
            action_labels=self.action_labels,
        )
        for name in ("frame", "has_stated_size", "has_stated_actions", "has_chance_order"):
            setattr(other, name, getattr(self, name))
        return other

    def reward_frame(self) -> MDP:
        """The frame, with just the pairs that a plan may take and so needs rewards for."""
        if self.has_stated_actions:
            return self.frame
        tried = self.visits > 0
        return self.frame.replaced(available=tried | ~tried.any(axis=1, keepdims=True))

    def with_frame(self, frame: MDP) -> "Log":
        """The same steps with other features or known rewards."""
        other = copy.copy(self)
        other.frame = frame
        return other

    def model(
        self,
        criterion: Criterion,
        available: Mask,
        transitions: sparse.csr_array | None = None,
        initial: Array | None = None,
    ) -> MDP:
        """An MDP with the log's labels and features, and its terminal state if it has one."""
        frame, states, n_added = self.frame, list(self.state_labels), 0
        if self.can_end:
            states, n_added = [*states, _END], self.n_actions
        features = frame.features
        if features is not None and n_added:
            zeros = sparse.csr_array((n_added, frame.n_features))
            features = sparse.vstack([sparse.csr_array(features), zeros], format="csr")
        if transitions is None:
            transitions = _staying_put(len(available), self.n_actions)
        known = np.pad(frame.known_rewards, (0, n_added))
        return MDP(
            transitions,
            criterion.discount,
            initial,
            available,
            horizon=criterion.horizon,
            normalize=criterion.normalize,
            state_labels=states,
            action_labels=self.action_labels,
            terminal=self.can_end,
            features=features,
            known_rewards=known if known.any() else None,
            feature_labels=None if features is None else frame.feature_labels,
        )


def _staying_put(n_states: int, n_actions: int) -> sparse.csr_array:
    pairs = np.arange(n_states * n_actions)
    return sparse.csr_array((np.ones(len(pairs)), (pairs, pairs // n_actions)))


def _require_one_index(columns: list[ArrayLike | None]) -> None:
    indices = [column.index for column in columns if is_pandas(column)]
    if not all(index.equals(indices[0]) for index in indices[1:]):
        raise ValueError(
            "the log's columns have different pandas indices, so their rows may not belong "
            "together. Take them from one table, or pass arrays"
        )


def _column(name: str, array: NDArray, size: int | None = None) -> NDArray:
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1 or not len(array):
        raise ValueError(
            f"{name} must hold one number for each step, and at least one; got the shape "
            f"{array.shape}. States and actions must be numbered, not vectors"
        )
    if size not in (None, len(array)):
        raise ValueError(f"{name} has {len(array):,} steps, but rewards has {size:,}")
    return array


def _ids(name: str, value: ArrayLike, size: int) -> Indices:
    array = _column(name, checks.real_array(name, value), size)
    if not (is_id := (array >= 0) & (array <= MAX_PAIRS) & (array == np.floor(array))).all():
        row = int(is_id.argmin())
        raise ValueError(
            f"{name} must be whole numbers from 0 to {MAX_PAIRS:,}, but row {row} has "
            f"{array[row]:g}. read_log takes names and other ids"
        )
    return array.astype(np.intp)


def _flags(value: ArrayLike | None, size: int) -> Mask:
    if value is None:
        return np.zeros(size, dtype=bool)
    array = _column("terminated", checks.real_array("terminated", value), size)
    if not (is_flag := (array == 0) | (array == 1)).all():
        row = int(is_flag.argmin())
        raise ValueError(f"terminated must be True or False, but row {row} has {array[row]:g}")
    return array == 1


def _numbered(episodes: ArrayLike, size: int) -> Indices:
    ids = _column("episodes", np.asarray(episodes), size)
    try:
        is_missing = np.ma.is_masked(episodes) or bool(np.any(ids != ids))
        numbers = np.unique(ids, return_inverse=True)[1]
    except TypeError:
        is_missing = True
    if is_missing:
        raise ValueError("episodes needs an id for every step, all numbers or all names")
    return numbers


def _count(name: str, given: int | None, labels: Sequence[Label] | None, highest: int) -> int:
    if given is None:
        given = highest + 1 if labels is None else len(labels)
    if checks.count(name, given) <= highest:
        raise ValueError(f"{name} is {given}, but the log has the id {highest}; ids start at 0")
    return int(given)
