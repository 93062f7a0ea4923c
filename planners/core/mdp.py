"""A finite MDP with known transitions.

A policy's occupancy ρ(s, a) is its discounted number of visits to the pair, in the units of the
return. So weighting the pairs' rewards by it gives the policy's expected return. Under a normalised
criterion it sums to one.
"""

import copy
import warnings
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse

from planners.arrays import Array, Indices, Mask, MatrixLike, one_hot
from planners.core.criterion import Criterion
from planners.core.features import FeatureMap
from planners.core.finite_horizon import forward_pass, require_memory
from planners.core.markov import DENSE_STATES, Chain
from planners.core.outcomes import Outcomes
from planners.core.termination import endless_loop, sure_successors
from planners.validation import layouts, mdp_inputs, policies
from planners.validation.labels import PandasTable, axis_labels, is_pandas
from planners.validation.matching import Label
from planners.validation.mdp_inputs import Start, distinct_labels
from planners.validation.pair_space import PairSpace
from planners.validation.policies import Axes, LabelledPolicy, PolicyLike
from planners.validation.reward_space import FeatureSpace, RewardSpace

# Up to this many entries, a dense product beats a sparse one.
_DENSE_ENTRIES = 1_000_000
_PAIRS_NAMED = 4


class MDP:
    """States, actions, transitions, a discount and a start distribution.

    Args:
        transitions: An (S, A, S) array, or an (S·A, S) sparse matrix whose row
            ``state * n_actions + action`` is the distribution of the next state. Rows that are
            off by rounding are renormalised.
        discount: In [0, 1]. With 1 and no horizon, the return is the sum until an absorbing state.
        initial: (S,) the start distribution, probabilities by label, or one state's label. A
            number that is no state's label is a position. Uniform by default.
        available: An (S, A) mask of the actions on offer. Other rows are ignored.
        horizon: The number of steps after which the task ends. Policies may then depend on the
            step. By default there is none.
        normalize: Whether returns are divided by the sum of the discounts. By default they are
            only with no horizon and a discount under 1, which makes the factor 1 − discount.
        state_labels: (S,) the states' ids in tables and output; 0, 1, … by default.
        action_labels: (A,) the same for actions.
        terminal: Whether the last state was added to absorb episodes that have ended. No agent
            observes it, and rewards and policies may leave it out.
        features: (S, A, k), or (S·A, k) dense or sparse. The uncertain reward vector w then has k
            entries, and a pair pays ``known_rewards[s, a] + features[s, a] @ w``. By default each
            pair is its own feature.
        known_rewards: (S, A) or (S·A,): the part of the rewards that is certain. Zero by default.
        feature_labels: (k,) the features' names; by default a DataFrame's columns, or 0, 1, ….
        action_names: (A,) what figures and frames call the actions. By default their labels.
        state_name: What figures and frames call a state, such as ``"age"``.

    Attributes:
        transitions: (S·A, S), sparse. The other arguments are attributes too.
        criterion: Which return is meant: the discount, the horizon and ``normalize``.
        n_states: S.
        n_actions: A.
        n_pairs: S·A.
        n_features: k, the length of a reward vector.
        shape: (S, A).

    Raises:
        ValueError: If a shape, a label or a probability is wrong. It names the state and action.
            Also if an undiscounted task need never end, if there are over 10 million states or 50
            million pairs, or if a horizon's policy would not fit in memory.

    Example:
        >>> MDP(np.full((3, 2, 3), 1 / 3), discount=0.9, initial=0)
        MDP(n_states=3, n_actions=2, discount=0.9)
    """

    # As they were given. An MDP that an older version pickled has neither.
    horizon: int | None = None
    _normalize: bool | None = None
    #: Set by ``restricted`` under a horizon: the (T, S, A) actions that solvers may choose.
    available_by_step: Mask | None = None
    #: What each outcome of a step pays beyond its pair's reward. None if they all pay the same.
    outcomes: Outcomes | None = None

    def __init__(
        self,
        transitions: MatrixLike,
        discount: float,
        initial: Start | None = None,
        available: ArrayLike | None = None,
        *,
        horizon: int | None = None,
        normalize: bool | None = None,
        state_labels: Sequence[Label] | None = None,
        action_labels: Sequence[Label] | None = None,
        terminal: bool = False,
        features: MatrixLike | None = None,
        known_rewards: ArrayLike | None = None,
        feature_labels: Sequence[Label] | None = None,
        action_names: Sequence[str] | None = None,
        state_name: str = "state",
    ) -> None:
        criterion = Criterion(discount, horizon, normalize)
        self.discount, self.horizon = criterion.discount, criterion.horizon
        self._normalize = normalize
        matrix = layouts.pair_matrix(transitions)
        self.n_states: int = matrix.shape[1]
        self.n_pairs: int = matrix.shape[0]
        self.n_actions = self.n_pairs // self.n_states
        if self.horizon is not None:
            require_memory(self.horizon, self.n_states, self.n_actions)
        self.state_labels = distinct_labels("state_labels", state_labels, self.n_states)
        self.action_labels = distinct_labels("action_labels", action_labels, self.n_actions)
        names = self.action_labels if action_names is None else action_names
        self.action_names = tuple(map(str, distinct_labels("action_names", names, self.n_actions)))
        self.state_name = str(state_name)
        self.terminal = bool(terminal)
        #: The states and pairs that an agent can meet: all but a terminal state's.
        self.n_observed_states = self.n_states - self.terminal
        self.n_observed_pairs = self.n_observed_states * self.n_actions

        pairs = self._pairs_needing(np.ones(self.n_pairs, dtype=bool))
        if is_pandas(transitions):
            rows, columns = map(axis_labels, transitions.axes)
            matrix = mdp_inputs.labelled_transitions(pairs, matrix, rows, columns)
        self.initial = mdp_inputs.start_distribution(initial, self.state_labels, self.terminal)
        self.available = mdp_inputs.action_mask(pairs, available, known_rewards)
        offered = self.available.ravel()
        self.transitions = mdp_inputs.stochastic_matrix(pairs, matrix, offered)
        if terminal and self.transitions[self.n_observed_pairs :, :-1].nnz:
            raise ValueError("terminal=True needs a last state that only leads back to itself")
        if criterion.is_episodic:
            self._require_termination()

        self._set_features(features, known_rewards, feature_labels)

    def _set_features(
        self,
        features: MatrixLike | None,
        known_rewards: ArrayLike | None,
        feature_labels: Sequence[Label] | None,
    ) -> None:
        offered = self.available.ravel()
        #: All features but those that only unavailable pairs have.
        self.used_features = offered
        phi, known, labels = None, None, None
        if features is not None:
            features, labels = mdp_inputs.named_features(features, feature_labels)
            phi, self.used_features = mdp_inputs.feature_matrix(self.pair_space, features, offered)
        elif feature_labels is not None:
            raise ValueError("feature_labels needs features")
        if known_rewards is not None:
            known = np.where(offered, self.pair_space.vector("known_rewards", known_rewards), 0)
        self.feature_map = FeatureMap(phi, known)
        self.n_features = len(self.used_features)
        self.feature_labels = distinct_labels("feature_labels", labels, self.n_features)

    @classmethod
    def from_mdptoolbox(
        cls,
        transitions: Iterable[MatrixLike],
        discount: float,
        initial: Start | None = None,
        available: ArrayLike | None = None,
        *,
        horizon: int | None = None,
        normalize: bool | None = None,
    ) -> "MDP":
        """From pymdptoolbox's layout. ``mean_rewards`` then reads its rewards.

        Args:
            transitions: (A, S, S), or a list of one (S, S) matrix an action, dense or sparse.
            discount: In [0, 1].
            initial: (S,) the start distribution, or one start state. Uniform by default.
            available: (S, A) the actions on offer.
            horizon: As for ``MDP``.
            normalize: As for ``MDP``.

        Returns:
            The MDP, whose states and actions are numbered from 0.

        Raises:
            ValueError: If the matrices are not square and of one size, or a row is no distribution.

        Example:
            >>> MDP.from_mdptoolbox([np.eye(3), np.eye(3)], 0.9).shape
            (3, 2)
        """
        matrix = layouts.by_pair("transitions", transitions)
        return cls(matrix, discount, initial, available, horizon=horizon, normalize=normalize)

    @classmethod
    def from_quantecon(
        cls,
        R: ArrayLike,
        Q: MatrixLike,
        beta: float,
        s_indices: ArrayLike | None = None,
        a_indices: ArrayLike | None = None,
        *,
        initial: Start | None = None,
        horizon: int | None = None,
        normalize: bool | None = None,
    ) -> tuple["MDP", Array]:
        """The MDP and its mean rewards (S·A,), from the arguments of QuantEcon's ``DiscreteDP``.

        Args:
            R: (S, A) rewards, with −inf for a banned action; or (L,) for the L pairs on offer.
            Q: (S, A, S) transitions; or (L, S), dense or sparse.
            beta: The discount.
            s_indices: (L,) each listed pair's state.
            a_indices: (L,) each listed pair's action.
            initial: (S,) the start distribution, or one start state. Uniform by default.
            horizon: As for ``MDP``.
            normalize: As for ``MDP``.

        Returns:
            The MDP, and its mean rewards (S·A,) with zeros for banned actions.

        Raises:
            ValueError: If the shapes do not fit together, or a pair is listed twice.

        Example:
            >>> mdp, mean = MDP.from_quantecon([[3, -np.inf]], np.ones((1, 2, 1)), 0.9)
            >>> mdp.available.tolist(), mean.tolist()
            ([[True, False]], [3.0, 0.0])
        """
        if s_indices is not None or a_indices is not None:
            R, Q = layouts.from_listed_pairs(R, Q, s_indices, a_indices)
        if (table := layouts.unlabelled_array("R", R)).ndim != 2:
            raise ValueError("R must be (S, A), or else come with s_indices and a_indices")
        mdp = cls(Q, beta, initial, table != -np.inf, horizon=horizon, normalize=normalize)
        return mdp, mdp.pair_space.vector("R", table)

    def mean_rewards(self, rewards: MatrixLike | Sequence[MatrixLike]) -> Array:
        """Each pair's mean reward (S·A,), from any of pymdptoolbox's layouts.

        Plans need no more. One episode's return also depends on what each move pays, so this warns
        if a pair's moves pay differently and ``with_move_rewards`` has not kept that.

        Args:
            rewards: (S,) on states, (S, A) on pairs, or on moves: (A, S, S), or a list of one
                (S, S) matrix an action.

        Returns:
            (S·A,) the means. Those of unavailable pairs count for nothing.

        Raises:
            ValueError: If ``rewards`` has none of those shapes.

        Example:
            >>> MDP(np.full((2, 2, 2), 0.5), 0.9).mean_rewards([1, 5])
            array([1., 1., 5., 5.])
        """
        if is_pandas(rewards):
            return self.pair_space.vector("rewards", rewards)
        paid, mean = layouts.rewards_by_move(rewards, self.transitions)
        if self.outcomes is None and self._paying(paid, mean).outcomes is not None:
            warnings.warn(
                "these rewards depend on the next state. Their means give the right plans and "
                "expected returns, but not the spread of one episode's return. To keep that, first "
                "set mdp = mdp.with_move_rewards(rewards)",
                stacklevel=2,
            )
        return np.where(self.available.ravel(), mean, 0)

    def with_move_rewards(self, rewards: MatrixLike | Sequence[MatrixLike] | None) -> "MDP":
        """The same MDP, in which a step's reward also depends on its next state.

        In an environment, a step then pays its pair's entry of the reward vector, plus what its
        move pays above or below the pair's mean. That changes no plan and no expected return.

        Args:
            rewards: (A, S, S), or a list of one (S, S) matrix an action. None makes all moves of a
                pair pay the same, also in an MDP that was read from a file.

        Returns:
            A copy of the MDP. ``mean_rewards`` gives the means that go with it.

        Raises:
            ValueError: If ``rewards`` has another shape.

        Example:
            >>> rewards = [[[0, 2], [4, 6]]]
            >>> MDP(np.full((2, 1, 2), 0.5), 0.9).with_move_rewards(rewards).mean_rewards(rewards)
            array([1., 5.])
        """
        if rewards is None:
            return self.with_outcomes(None)
        return self._paying(*layouts.rewards_by_move(rewards, self.transitions))

    def _paying(self, paid: Array, mean: Array) -> "MDP":
        return self.with_outcomes(Outcomes.listed(self.transitions.tocoo(), paid, mean))

    def with_outcomes(self, outcomes: Outcomes | None) -> "MDP":
        """The same MDP with these outcomes, which must add up to its transitions."""
        other = copy.copy(self)
        other.outcomes = None
        if outcomes is not None and (offered := outcomes.among(self.available)).deviations.any():
            other.outcomes = offered
        return other

    def replaced(self, **changes: Any) -> "MDP":
        """The same MDP with some of the constructor's arguments changed."""
        arguments: dict[str, Any] = {
            "transitions": self.transitions,
            "discount": self.discount,
            "horizon": self.horizon,
            "normalize": self._normalize,
            "initial": self.initial,
            "available": self.available,
            "state_labels": _unless_default(self.state_labels),
            "action_labels": _unless_default(self.action_labels),
            "action_names": self.action_names,
            "state_name": self.state_name,
            "terminal": self.terminal,
            "features": self.features,
            "known_rewards": self.feature_map.known,
            "feature_labels": _unless_default(self.feature_labels),
        }
        other = MDP(**arguments | changes)
        if self.outcomes is not None and "transitions" in changes:
            warnings.warn(
                "with other transitions, the MDP no longer knows what each move pays. Give that "
                "again by with_move_rewards, if one episode's return matters",
                stacklevel=2,
            )
            return other
        return other.with_outcomes(self.outcomes)

    def __repr__(self) -> str:
        sizes = f"n_states={self.n_states}, n_actions={self.n_actions}"
        if self.features is not None:
            sizes += f", n_features={self.n_features}"
        settings = f"discount={self.discount}"
        if self.horizon is not None:
            settings += f", horizon={self.horizon}"
        if self._normalize is not None:
            settings += f", normalize={self._normalize}"
        return f"MDP({sizes}, {settings})"

    @cached_property
    def criterion(self) -> Criterion:
        """Which return is meant."""
        return Criterion(self.discount, self.horizon, self._normalize)

    @property
    def normalize(self) -> bool:
        """Whether returns are divided by the sum of the discounts."""
        return self.criterion.normalize

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return self.n_states, self.n_actions

    @property
    def features(self) -> Any:
        """(S·A, k), or None if each pair is its own feature."""
        return self.feature_map.matrix

    @property
    def known_rewards(self) -> Array:
        """(S·A,)."""
        known = self.feature_map.known
        return np.zeros(self.n_pairs) if known is None else known

    @cached_property
    def pair_space(self) -> PairSpace:
        """The entries of a vector over the pairs. Data need only cover those that can be played."""
        is_observed = np.arange(self.n_pairs) < self.n_observed_pairs
        return self._pairs_needing(self.available.ravel() & is_observed)

    @cached_property
    def reward_space(self) -> RewardSpace:
        """The entries of the uncertain reward vector."""
        if self.features is None:
            return self.pair_space
        return FeatureSpace(self.used_features, self.feature_labels)

    def feature_expectations(self, policy: PolicyLike) -> Array:
        """ψ (k,): the expected discounted sum of a policy's features, in the return's units.

        The policy's expected return is ``ψ @ w``, plus its known rewards.

        Args:
            policy: (S, A) action probabilities, (T, S, A) under a horizon, or a plan.

        Returns:
            (k,) ψ. Without features, that is the flat occupancy.

        Raises:
            ValueError: If the policy does not fit the MDP, or takes an unavailable action.

        Example:
            >>> mdp = MDP(np.ones((1, 2, 1)), 0.9, features=[[2], [4]])
            >>> mdp.feature_expectations([[0.5, 0.5]])
            array([3.])
        """
        return self.feature_map.feature_expectations(self.occupancy(policy).ravel())

    def changed(self, *, feature_map: FeatureMap | None = None, kept: Mask | None = None) -> "MDP":
        """The same transitions with other rewards, or with only the ``kept`` actions."""
        if kept is None:
            other = self.with_outcomes(None)
        else:
            other = MDP(
                self.transitions,
                self.discount,
                self.initial,
                kept,
                horizon=self.horizon,
                normalize=self._normalize,
            )
        other.feature_map = feature_map or self.feature_map
        return other

    def restricted(self, allowed: Mask) -> "MDP":
        """A solver's copy with only the ``allowed`` actions, which a horizon gives by step."""
        if self.horizon is None:
            return self.changed(kept=allowed)
        other = self.changed()
        other.available_by_step = allowed
        return other

    @property
    def allowed(self) -> Mask:
        """The actions that solvers may choose: (S, A), or (T, S, A) if that depends on the step."""
        return self.available if self.available_by_step is None else self.available_by_step

    def with_features(self, features: MatrixLike | None, known_rewards: ArrayLike | None) -> "MDP":
        """The same process with another reward vector, such as a cost's."""
        other = self.with_outcomes(None)
        vars(other).pop("reward_space", None)
        other._set_features(features, known_rewards, None)
        return other

    def normalized(self) -> "MDP":
        """The same MDP with ``normalize=True``."""
        other = copy.copy(self)
        other._normalize, other.criterion = True, Criterion(self.discount, self.horizon, True)
        return other

    @cached_property
    def reachable(self) -> Mask:
        """The states that some policy visits."""
        if self.initial.all():
            return np.ones(self.n_states, dtype=bool)
        moves = self.transitions.tocoo()
        graph = sparse.csr_matrix(
            (moves.data, (moves.row // self.n_actions, moves.col)), (self.n_states, self.n_states)
        )
        sources = np.flatnonzero(self.initial)
        return np.isfinite(scipy.sparse.csgraph.dijkstra(graph, indices=sources, min_only=True))

    @cached_property
    def absorbing(self) -> Mask:
        """The states that no action leaves. With no discount and no horizon, they are the end."""
        return sure_successors(self.transitions, self.available) == np.arange(self.n_states)

    @cached_property
    def final(self) -> Mask:
        """The states whose actions all lead surely to one absorbing state, such as itself."""
        successors = sure_successors(self.transitions, self.available)
        return (successors >= 0) & self.absorbing[successors]

    def occupancy(self, policy: PolicyLike) -> Array:
        """A policy's (S, A) occupancy: its discounted visits to each pair, in the return's units.

        Args:
            policy: (S, A) action probabilities, (T, S, A) under a horizon, or a plan. A state's
                row may be empty if all its actions lead straight to one absorbing state. It
                then stands for the first action.

        Returns:
            (S, A) weights. They sum to one if returns are normalised. A sum until termination
            gives the absorbing states none.

        Raises:
            ValueError: If the policy does not fit the MDP, or takes an unavailable action.

        Example:
            >>> MDP(np.ones((1, 2, 1)), 0.9).occupancy([[0.25, 0.75]])
            array([[0.25, 0.75]])
            >>> MDP(np.ones((1, 2, 1)), 1, horizon=2).occupancy([[[1, 0]], [[0.5, 0.5]]])
            array([[1.5, 0.5]])
        """
        return self.unchecked_occupancy(self.checked_policy(policy)).reshape(self.shape)

    def unchecked_occupancy(self, policy: Array | Indices) -> Array:
        """The flat occupancy of a policy that is known to fit, in any form of ``forward_pass``."""
        if self.criterion.is_episodic:
            visits = self.chain(policy * self.ongoing[:, None]).visits(self.initial)
            return ((visits * self.ongoing)[:, None] * policy).ravel()
        if self.horizon is None:
            shares = (self.chain(policy).occupancy(self.initial)[:, None] * policy).ravel()
        else:
            shares = np.zeros(self.n_pairs)
            steps = forward_pass(self.operator, self.initial, policy, self.horizon)
            for step, pairs in enumerate(steps):
                shares += pairs if self.discount == 1 else self.discount**step * pairs
            # An error in the sum would be multiplied by any offset in the rewards.
            shares /= shares.sum()
        return shares if self.normalize else self.criterion.total_weight * shares

    @property
    def ongoing(self) -> Mask:
        """The states that can be reached, and are not absorbing."""
        return self.reachable & ~self.absorbing

    def checked_policy(self, policy: PolicyLike) -> Array:
        """``policy`` renormalised, once it is known to fit this MDP and its available actions."""
        table = policies.policy_array(self.pair_space, policy, self.horizon)
        is_empty = policies.empty_rows(table)
        if is_empty.any() and not is_empty.all():
            first_actions = one_hot(self.available.argmax(axis=1), self.n_actions)
            table = np.where((is_empty & self.final)[..., None], first_actions, table)
        return policies.checked_policy(self.pair_space, self.available, table)

    @property
    def named_axes(self) -> Axes | None:
        """The labels of the states and of the actions, unless the MDP was given neither."""
        if isinstance(self.state_labels, range) and isinstance(self.action_labels, range):
            return None
        return tuple(self.state_labels), tuple(self.action_labels)

    def aligned(self, plan: Any) -> Any:
        """A plan's table, put in this MDP's order by its labels. Any other table as it is."""
        if not is_pandas(plan) and isinstance(plan, LabelledPolicy):
            return policies.aligned_plan(self.pair_space, plan)
        return plan

    def labelled_policy(self, policy: PandasTable) -> Array:
        """The (S, A) table of a pandas table of probabilities, or of a Series of actions."""
        return policies.pandas_policy(self.pair_space, policy)

    def describe_pair(self, pair: int) -> str:
        """A flat pair index in words, with the MDP's own labels."""
        return self.pair_space.describe(pair)

    @cached_property
    def operator(self) -> Any:
        """The transitions in the form that multiplies fastest at this size."""
        small = self.n_states <= DENSE_STATES and self.n_pairs * self.n_states <= _DENSE_ENTRIES
        return self.transitions.toarray() if small else self.transitions

    def chain(self, policy: Array | Indices) -> Chain:
        """The chain of an unchecked policy: an (S, A) table, or one action a state."""
        operator = self.operator
        if policy.ndim == 1:
            matrix = operator[np.arange(0, self.n_pairs, self.n_actions) + policy]
        elif isinstance(operator, np.ndarray):
            matrix = (policy[:, None, :] @ operator.reshape(*self.shape, -1))[:, 0]
        else:
            pairs = np.flatnonzero(policy)
            index = operator.indices.dtype
            starts = np.searchsorted(pairs, np.arange(0, self.n_pairs + 1, self.n_actions))
            parts = (policy.ravel()[pairs], pairs.astype(index), starts.astype(index))
            matrix = sparse.csr_array(parts, shape=(self.n_states, self.n_pairs)) @ operator
        return Chain(matrix, self.discount)

    def _require_termination(self) -> None:
        loop = endless_loop(self.transitions, self.available & self.ongoing[:, None])
        if not loop.size:
            return
        steps = [self.describe_pair(pair) for pair in loop[:_PAIRS_NAMED]]
        if len(loop) > _PAIRS_NAMED:
            steps.append(f"and so on in {len(loop) - _PAIRS_NAMED:,} more states")
        raise ValueError(
            "with discount 1 and no horizon every policy must end, but one can loop for ever: "
            f"{'; '.join(steps)}. Give a horizon, or a discount under 1"
        )

    def _pairs_needing(self, needed: Mask) -> PairSpace:
        return PairSpace(needed, self.state_labels, self.action_labels, int(self.terminal))


def _unless_default(labels: Sequence[Label]) -> Sequence[Label] | None:
    return None if isinstance(labels, range) else labels
