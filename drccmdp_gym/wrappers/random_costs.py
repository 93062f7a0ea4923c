"""Random costs for any environment, reported as Safety-Gymnasium reports its own."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from drccmdp_gym.rewards.binding import bind, nominal_of
from drccmdp_gym.rewards.spec import RewardsLike
from drccmdp_gym.rewards.terminal import bind_to_pairs
from drccmdp_gym.rollout.layers import layers, names_of
from drccmdp_gym.rollout.model import NO_TABLE, active_layers, end_states, reward_layer, table_of
from drccmdp_gym.rollout.recorder import Transition, TransitionRecorder
from drccmdp_gym.seeding import stream
from drccmdp_gym.spaces import COST, Action, Observation, ResetResult, StepResult, five_values
from drccmdp_gym.wrappers.random_weights import STEP_ARGUMENTS, step_features
from planners import MDP
from planners.arrays import Array, MatrixLike
from planners.core.covariance import CovarianceLike
from planners.core.distributions import Distribution
from planners.validation.reward_space import FeatureSpace, RewardSpace


class RandomCosts(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Add ``info["cost"]``: each step's features times a vector that is drawn for each episode.

    The vector is independent of the rewards, which stay as they are. Its distribution is the
    attribute ``costs``. ``reset(options={"cost_vector": c})`` fixes it for one episode.

    Args:
        env: One of our tabular environments or ``RandomRewards``. With a function as ``features``,
            any environment.
        costs: The vector's distribution, or a family to match to ``mean`` and ``covariance``.
        mean: (k,) its mean. Without features, k is S·A and it may be (S, A).
        covariance: (k, k) its covariance, or (k,) variances.
        features: (S, A, k) or (S·A, k), as for ``Constraint``; or a function of ``(observation,
            action, next_observation, reward, info)`` that gives a vector. By default each pair is
            its own feature. Nothing costs anything once an episode has terminated.

    Raises:
        ValueError: If the costs do not fit the features, or there is no table and no function.
            A step raises it if a cost that the environment reports would be overwritten unseen.

    Example:
        >>> env = RandomCosts(gym.make("MachineReplacement-v0"), mean=[[0, 2]] * 10, covariance=0)
        >>> _ = env.reset(seed=0)
        >>> env.step(1)[4]["cost"]
        2.0
    """

    #: Set while ``evaluate`` plays this layer. It records each cost as a negative reward.
    cost_recorder: TransitionRecorder | None = None

    def __init__(
        self,
        env: gym.Env,
        costs: RewardsLike = "gaussian",
        *,
        mean: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        features: MatrixLike | Callable[..., ArrayLike] | None = None,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            costs=costs,
            mean=mean,
            covariance=covariance,
            features=features,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)
        if mean is None and isinstance(costs, str):
            raise ValueError("RandomCosts needs mean= and covariance=, or a distribution as costs")
        self._function = features if callable(features) else None
        #: The environment's MDP with the cost's features, or None if a function gives them.
        self.cost_mdp: MDP | None = None
        self._space: RewardSpace
        if callable(features):
            size = _count_features(costs, mean)
            self._space = FeatureSpace(np.ones(size, dtype=bool), range(size))
        else:
            self.cost_mdp = _table_beneath(env).with_features(features, None)
            self._space, self._is_end = self.cost_mdp.reward_space, end_states(self.cost_mdp)
        nominal = nominal_of(self._space, mean, covariance)
        if self.cost_mdp is not None and features is None:
            self.costs = bind_to_pairs(costs, nominal, self.cost_mdp)
        else:
            self.costs = bind(costs, nominal, self._space)
        self._rng: np.random.Generator | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> ResetResult:
        passed_on = dict(options or {})
        vector = passed_on.pop("cost_vector", None)
        if vector is not None:
            vector = self._space.vector("cost_vector", vector)
        elif self.cost_recorder is not None:
            vector = self.cost_recorder.vector
        observation, info = self.env.reset(seed=seed, options=passed_on or None)
        self._remember(observation)
        if seed is not None or self._rng is None:
            self._rng = stream(seed, "wrapper costs")
        self._vector: Array = self.costs.sample(1, self._rng)[0] if vector is None else vector
        return observation, info

    def step(self, action: Action) -> StepResult:
        if self._rng is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        observation, reward, terminated, truncated, info = five_values(self.env.step(action))
        if self._function is not None:
            given = self._function(self._observation, action, observation, reward, info)
            step = self._by_features(step_features(given))
        elif COST in info:
            raise ValueError(
                f"{self.env} reports a cost already. To keep it, give RandomCosts a function as "
                "features, which can read info['cost']"
            )
        else:
            step = self._by_pair(int(self._observation), int(action))
        self._remember(observation)
        if self.cost_recorder is not None and self.cost_recorder.transitions is not None:
            self.cost_recorder.transitions.append(step)
        return observation, reward, terminated, truncated, info | {COST: 0.0 - step.reward}

    def _by_features(self, features: Array) -> Transition:
        if len(features) != len(self._vector):
            raise ValueError(
                f"a step has {len(features)} features, but there are {len(self._vector)} costs. "
                "Give mean and covariance one entry for each feature"
            )
        return Transition(-float(features @ self._vector), features=-features)

    def _by_pair(self, state: int, action: int) -> Transition:
        assert self.cost_mdp is not None
        recorder = reward_layer(self.env).recorder
        played = action if recorder is None else recorder.played(state, action)
        pair = state * self.cost_mdp.n_actions + played
        cost = 0.0 if self._is_end[state] else self.cost_mdp.feature_map.reward(pair, self._vector)
        return Transition(-cost, state, action, pair)

    def _remember(self, observation: Observation) -> None:
        # A copy, since the environment may reuse its array.
        self._observation = observation if self._function is None else copy.deepcopy(observation)


def cost_layer(env: gym.Env) -> RandomCosts | None:
    """The outermost ``RandomCosts`` of a stack, or None."""
    return next((layer for layer in layers(env) if isinstance(layer, RandomCosts)), None)


def _table_beneath(env: gym.Env) -> MDP:
    mdp = table_of(env)
    if mdp is None:
        raise ValueError(
            f"costs by state and action need an MDP, and {NO_TABLE}. Wrap it in RandomRewards "
            f"first, or pass features=, a function of {STEP_ARGUMENTS}"
        )
    if between := active_layers(env):
        raise ValueError(
            f"RandomCosts must see the MDP's own states and actions, and {names_of(between)} may "
            "change them. Put that outside RandomCosts, or pass a function as features"
        )
    return mdp


def _count_features(costs: RewardsLike, mean: ArrayLike | None) -> int:
    if mean is not None:
        return int(np.size(mean))
    if isinstance(costs, Distribution):
        return len(costs.mean)
    raise ValueError("pass mean= and covariance=, to say how many features the function gives")
