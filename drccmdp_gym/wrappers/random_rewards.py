"""Random rewards for an outside environment."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import TaxiEnv
from numpy.typing import ArrayLike

from drccmdp_gym.envs.checks import warn_of_unpaid_ends
from drccmdp_gym.rewards.source import RewardSource
from drccmdp_gym.rewards.spec import RewardsLike
from drccmdp_gym.rewards.terminal import bind_to_pairs
from drccmdp_gym.rollout.episode_length import ends_by_itself
from drccmdp_gym.rollout.masks import mask_reader
from drccmdp_gym.rollout.model import Model, RewardLayer, model_of, reward_layer
from drccmdp_gym.rollout.recorder import Transition
from drccmdp_gym.seeding import stream
from drccmdp_gym.spaces import Action, Info, ResetResult, StepResult, ids_of, index_below
from drccmdp_gym.wrappers.horizon import HorizonWrapper
from drccmdp_gym.wrappers.toy_text import TabularModel, read_model, stated_table
from planners.arrays import Array, Mask
from planners.core.covariance import CovarianceLike, covariance_in
from planners.core.distributions import Elliptical


class RandomRewards(HorizonWrapper, gym.utils.RecordConstructorArgs, RewardLayer):
    """Make the rewards of an environment with a ``P`` table uncertain.

    A random reward vector gives each state and action its mean reward. A step pays the
    environment's own reward, plus the difference between that entry and the table's mean.

    The wrapper has ``mdp`` and ``rewards`` like our own environments, so ``evaluate`` works on it.
    The added terminal state always pays zero. Vectors may include its entries or leave them out.
    Its states and actions count from 0, as policies and SB3 need. Where the environment's have
    another ``start``, those numbers are the MDP's labels.

    Args:
        env: FrozenLake, CliffWalking, Taxi or the like.
        discount: The MDP's discount.
        rewards: A family matched to the table's mean rewards, or any distribution.
        covariance: (S·A, S·A), or variances. By default each reward is independent, with a
            standard deviation of a tenth of the table's root mean square reward. With a
            discount of 1, an absorbing state that pays nothing is an end, and gets none of that.
        reward_draw: ``"episode"`` keeps a vector from reset on, and ``"step"`` keeps redrawing it.
        initial: (S,) the start distribution, or one start state. Gymnasium's own tabular
            environments are then reset to it. Any other must start that way by itself.
        horizon: As for ``MDP``. Episodes terminate there, and go on past the time limit that the
            environment was registered with. Any other limit still truncates them.
        normalize: As for ``MDP``.

    Raises:
        ValueError: If there is no table, or if the environment's steps contradict it.

    Example:
        >>> RandomRewards(gym.make("FrozenLake-v1"), discount=0.99, covariance=0.01).mdp
        MDP(n_states=17, n_actions=4, discount=0.99)
    """

    #: Whether ``initial`` asks for another start than the environment's own.
    _moves_start = False
    #: Set for one step from a state that a check asks for, if the environment cannot be put there.
    _is_detached = False
    #: The absorbing states, where a sum until termination ends.
    _ends: frozenset[int] = frozenset()

    def __init__(
        self,
        env: gym.Env,
        discount: float,
        rewards: RewardsLike = "gaussian",
        covariance: CovarianceLike | None = None,
        reward_draw: str = "episode",
        initial: ArrayLike | None = None,
        *,
        horizon: int | None = None,
        normalize: bool | None = None,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            discount=discount,
            rewards=rewards,
            covariance=covariance,
            reward_draw=reward_draw,
            initial=initial,
            horizon=horizon,
            normalize=normalize,
        )
        gym.Wrapper.__init__(self, env)
        if reward_layer(env) is not None and ends_by_itself(model_of(env).criterion):
            raise ValueError(f"{env} ends episodes where its P table does not. Wrap what it wraps")
        table = read_model(env, initial, discount=discount, horizon=horizon, normalize=normalize)
        self._table = table
        if not table.shows_states:
            raise ValueError(
                f"RandomRewards must see the states, but a wrapper in {env} changes the "
                "observations. Put that wrapper outside RandomRewards"
            )
        if table.contradiction:
            raise ValueError(f"{table.contradiction}. Correct P, or use RandomWeights")
        if table.other_start and not table.is_known:
            raise ValueError(
                f"initial is not how {env} starts: {table.other_start}. Leave it out, or change "
                "the environment's reset"
            )
        self.mdp, mean, self._moves_start = table.mdp, table.mean, bool(table.other_start)
        self._states, self._actions = table.states, ids_of(env.action_space)
        if self._states.start or self._actions.start:
            self.observation_space = gym.spaces.Discrete(len(self._states))
            self.action_space = gym.spaces.Discrete(len(self._actions))
        self._n_real = self.mdp.n_observed_pairs
        if covariance is None:
            covariance = self._default_variances(mean)
        nominal = Elliptical(mean, covariance_in(self.mdp.pair_space, covariance))
        self.rewards = bind_to_pairs(rewards, nominal, self.mdp)
        self.set_horizon(self.mdp.horizon, ends_by_itself(self.mdp.criterion))
        if self.mdp.criterion.is_episodic:
            self._ends = frozenset(np.flatnonzero(self.mdp.absorbing).tolist())
            warn_of_unpaid_ends(self.mdp, self.rewards)
        self.reward_draw = reward_draw
        self._source = RewardSource(self.rewards, reward_draw)
        self._mask: Any = None
        self._rng: np.random.Generator | None = None

    @property
    def model(self) -> Model:
        if "outcomes" not in vars(self.mdp):  # It was pickled before MDPs kept them.
            self.mdp.outcomes = self._read_again().mdp.outcomes
        return Model(self.mdp, self.rewards, self.reward_draw, self.mdp.criterion)

    @property
    def follows_table(self) -> bool:
        return self._table.is_known

    def table_has_changed(self) -> bool:
        return stated_table(self.env) != self._table.source

    @cached_property
    def _table(self) -> TabularModel:
        """Set when the wrapper is built, but missing from pickles older than 0.3."""
        return self._read_again()

    def _read_again(self) -> TabularModel:
        initial = self.mdp.initial[: len(self._states)]
        return read_model(self.env, initial, discount=self.mdp.discount, horizon=self.mdp.horizon)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> ResetResult:
        passed_on = dict(options or {})
        vector = passed_on.pop("reward_vector", None)
        if vector is not None:
            vector = self.mdp.reward_space.vector("reward_vector", vector)
        elif self.recorder is not None:
            vector = self.recorder.vector
        state, info = self.env.reset(seed=seed, options=passed_on or None)
        self._state, self._time = state - self._states.start, 0
        if seed is not None or self._rng is None:
            self._rng = stream(seed, "wrapper rewards")
        self._source.start_episode(self._rng, vector)
        self._is_detached = False
        if self.recorder is not None and self.recorder.start is not None:
            info = self._place(self.recorder.start, info)
        elif self._moves_start:
            start = self.np_random.choice(self.mdp.n_states, p=self.mdp.initial)
            info = self._place(int(start), info)
        self._mask = info.get("action_mask")
        return self._state, info

    def step(self, action: Action) -> StepResult:
        if self._rng is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        state, recorder = int(self._state), self.recorder
        action = index_below("action", action, self.mdp.n_actions)
        played = action if recorder is None else recorder.played(state, action)
        pair = state * self.mdp.n_actions + played
        if self._is_detached:
            outcome: StepResult = self._states[state], self._table.mean.item(pair), False, False, {}
        else:
            outcome = self.step_beneath(self._actions[played])
        observation, own, terminated, truncated, info = outcome
        reward = self._source.in_force().item(pair) + (float(own) - self._table.mean.item(pair))
        if state in self._ends:  # The episode began at its end.
            reward = 0.0
        self._state, self._mask = observation - self._states.start, info.get("action_mask")
        if recorder is not None and recorder.transitions is not None:
            after = self.mdp.n_states - 1 if terminated else int(self._state)
            recorder.transitions.append(Transition(reward, state, action, pair, after))
        terminated = terminated or self._state in self._ends
        return self.counted((self._state, reward, terminated, truncated, info))

    def action_masks(self) -> Mask:
        """The actions that the table offers, less those that the environment rules out."""
        offered = self.mdp.available[self._state].copy()
        own = mask_reader(self.env)({"action_mask": self._mask})
        return offered if own is None else offered & own

    def _place(self, state: int, info: Info) -> Info:
        """Move to ``state`` just after a reset, and give the info that goes with it."""
        core: Any = self.unwrapped
        # Gymnasium's own tabular environments, and many others, keep their state in ``s``.
        kept = getattr(core, "s", None)
        self._is_detached = not (np.isscalar(kept) and kept == self._states[self._state])
        self._state, info = state, dict(info)
        had_mask = info.pop("action_mask", None) is not None
        if not self._is_detached:
            core.s = self._states[state]
            if had_mask and isinstance(core, TaxiEnv):
                info["action_mask"] = core.action_mask(state)
        return info

    def _default_variances(self, mean: Array) -> Array | float:
        variance = float(np.mean(mean[: self._n_real] ** 2)) / 100
        if self.mdp.discount < 1:
            return variance
        has_ended = self.mdp.absorbing & ~mean.reshape(self.mdp.shape).any(axis=1)
        return np.repeat(np.where(has_ended, 0, variance), self.mdp.n_actions)
