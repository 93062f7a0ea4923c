"""The tabular core. Named environments only build its data."""

from bisect import bisect_right
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from drccmdp_gym.envs import rendering
from drccmdp_gym.envs.checks import (
    reset_options,
    unavailable_action,
    warn_of_replaced_means,
    warn_of_unpaid_ends,
)
from drccmdp_gym.envs.vector import move_sampler, vectorised
from drccmdp_gym.rewards.binding import bind, nominal_of
from drccmdp_gym.rewards.source import RewardSource
from drccmdp_gym.rewards.spec import RewardsLike
from drccmdp_gym.rollout.model import Model, RewardLayer
from drccmdp_gym.rollout.recorder import Transition
from drccmdp_gym.sampling import RowSampler
from drccmdp_gym.spaces import OUT_OF_TIME, Action, index_below
from planners import MDP
from planners.arrays import Mask
from planners.core.covariance import CovarianceLike
from planners.core.distributions import Distribution


class RandomRewardEnv(gym.Env, RewardLayer):
    """``RandomRewardMDP-v0``: any MDP, with a random reward vector.

    ## Spaces
    Observations are the states and actions are the MDP's, both ``Discrete``.

    ## Start
    Drawn from ``mdp.initial``, unless ``reset`` gets ``options={"state": s}``.

    ## Rewards
    The pair's known reward, plus its features times the reward vector. Without features, that is
    the vector's entry for the pair. ``options={"reward_vector": w}`` fixes it for one episode.
    If the MDP was read from a table whose outcomes pay differently, a step also pays what its
    outcome pays above or below its pair's mean.

    ## Episode end
    A horizon terminates it, and so does an absorbing state if there is no discount and no horizon.
    Otherwise the registered time limit truncates after 300 steps.

    ## Info
    ``action_mask``: int8, 1 for each action that is available in the new state.
    ``out_of_time``: True on a last step that only the horizon made terminal, and otherwise absent.

    ## Arguments
    - ``mdp``: a ``planners.MDP``.
    - ``rewards``: a family's name, a configured family, or an object with ``.sample(n, rng)``.
    - ``mean``, ``covariance``: the moments that a family is matched to. Gaussian by default.
    - ``reward_draw``: ``"episode"`` keeps the vector from reset on, ``"step"`` keeps redrawing it.
    - ``horizon``, ``normalize``: as for ``MDP``. If given, they take the place of the MDP's own.
    """

    metadata = rendering.METADATA
    # Class defaults, since older pickles have neither.
    _ends: frozenset[int] = frozenset()
    _time = 0

    def __init__(
        self,
        mdp: MDP | None = None,
        rewards: RewardsLike = None,
        reward_draw: str = "episode",
        render_mode: str | None = None,
        *,
        mean: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        horizon: int | None = None,
        normalize: bool | None = None,
    ) -> None:
        if not isinstance(mdp, MDP):
            raise ValueError(f"this environment needs mdp=, a planners.MDP; got {mdp!r}")
        if horizon is not None:
            mdp = mdp.replaced(horizon=horizon)
        if normalize is not None:
            mdp = mdp.replaced(normalize=normalize)
        nominal = nominal_of(mdp.reward_space, mean, covariance)
        self.mdp = mdp
        self.render_mode = rendering.checked_mode(render_mode)
        self.observation_space = gym.spaces.Discrete(mdp.n_states)
        self.action_space = gym.spaces.Discrete(mdp.n_actions)
        self._source = RewardSource(bind(rewards, nominal, mdp.reward_space), reward_draw)
        self._moves, self._starts = move_sampler(mdp), RowSampler(mdp.initial[None])
        self._rows: dict[int, tuple[list[float], list[int]]] = {}
        self._masks = mdp.available.astype(np.int8)
        self._seeded_from: np.random.Generator | None = None
        self._state = -1
        self._last: rendering.Step | None = None
        if mdp.criterion.is_episodic:
            self._ends = frozenset(np.flatnonzero(mdp.absorbing).tolist())
            warn_of_unpaid_ends(mdp, self.rewards)
        warn_of_replaced_means(mdp, self.rewards)

    @property
    def rewards(self) -> Distribution:
        """The distribution of the reward vector, with ``mean``, ``covariance`` and ``sample``."""
        return self._source.distribution

    @property
    def reward_draw(self) -> str:
        return self._source.reward_draw

    @property
    def model(self) -> Model:
        return Model(self.mdp, self.rewards, self.reward_draw, self.mdp.criterion)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        vector, state = reset_options(options)
        if vector is not None:
            vector = self.mdp.reward_space.vector("reward_vector", vector)
        if state is not None:
            state = index_below("state", state, self.mdp.n_states)
        if self.recorder is not None:
            vector = self.recorder.vector if vector is None else vector
            state = state if self.recorder.start is None else self.recorder.start
        super().reset(seed=seed)
        if self._seeded_from is not self.np_random:
            # Separate streams: rewards do not depend on the actions, nor moves on the agent's seed.
            self._seeded_from = self.np_random
            self._move_rng, self._reward_rng = self.np_random.spawn(2)
        self._source.start_episode(self._reward_rng, vector)
        if state is None:
            state = self._starts.draw_one(0, self._move_rng.random())
        self._state, self._last, self._time = state, None, 0
        return state, {"action_mask": self._masks[state].copy()}

    def step(self, action: Action) -> tuple[int, float, bool, bool, dict[str, Any]]:
        state, recorder, n_actions = self._state, self.recorder, self.mdp.n_actions
        action = index_below("action", action, n_actions)
        pair = state * n_actions + (action if recorder is None else recorder.played(state, action))
        cumulative, moves = self._rows.get(pair) or self._load_row(pair)
        reward = self.mdp.feature_map.reward(pair, self._source.in_force())
        after = move = moves[bisect_right(cumulative, self._move_rng.random())]
        if (outcomes := self.mdp.outcomes) is not None:
            after = outcomes.next_states.item(move)
            reward += outcomes.deviations.item(move)
        self._state = after
        if state in self._ends:  # The episode began at its end.
            reward = 0.0
        self._last, terminated = (pair, reward), after in self._ends
        if recorder is not None:
            # An endless loop may stay in an MDP's terminal state, but no agent observes it.
            terminated |= after >= self.mdp.n_observed_states
            if recorder.transitions is not None:
                recorder.transitions.append(Transition(reward, state, action, pair, after))
        info: dict[str, Any] = {"action_mask": self._masks[after].copy()}
        if self.mdp.horizon is not None:
            self._time += 1
            if self._time >= self.mdp.horizon and not terminated:
                terminated = info[OUT_OF_TIME] = True
        return after, reward, terminated, False, info

    def action_masks(self) -> Mask:
        """The actions available now, as MaskablePPO asks for them."""
        return self.mdp.available[self._state].copy()

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        vector = self._source.vector
        if vector is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        return rendering.render(self.render_mode, self.mdp, vector, self._state, self._last)

    def _load_row(self, pair: int) -> tuple[list[float], list[int]]:
        if self._state < 0:
            raise gym.error.ResetNeeded("call reset() before step()")
        if not self.mdp.available.flat[pair]:
            raise unavailable_action(self.mdp, pair)
        row = self._rows[pair] = self._moves.row(pair)
        return row


def bare_env(model: Model) -> RandomRewardEnv:
    """A model's table as an environment, with no wrappers."""
    mdp = model.mdp
    if mdp.outcomes is not None:  # The model's own environment has said what it assumes of them.
        mdp = mdp.with_outcomes(replace(mdp.outcomes, means=None))
    return RandomRewardEnv(mdp, model.rewards, model.reward_draw)


make_vector = partial(vectorised, RandomRewardEnv)
