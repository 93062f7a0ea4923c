"""Many copies of a tabular environment, stepped by array operations."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from drccmdp_gym.envs import rendering
from drccmdp_gym.envs.checks import reset_options, unavailable_action
from drccmdp_gym.envs.registration import gives_way
from drccmdp_gym.rewards.source import REWARD_DRAWS
from drccmdp_gym.rollout.model import Model, RewardLayer
from drccmdp_gym.sampling import RowSampler
from drccmdp_gym.spaces import OUT_OF_TIME, indices_below
from planners import MDP
from planners.arrays import Array, Indices, Mask
from planners.core.distributions import Distribution
from planners.validation import checks
from planners.validation.labels import read_draws
from planners.validation.sizes import MAX_ENTRIES, MAX_ENVS


class TabularVectorEnv(VectorEnv, RewardLayer):
    """What ``gym.make_vec`` returns. A copy whose episode has ended is reset by the next step.

    ``reset`` takes the options ``state`` (one, or one a copy) and ``reward_vector`` (one, or K of
    them where K divides ``num_envs``: consecutive copies then share a vector).
    """

    metadata = rendering.METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        mdp: MDP,
        rewards: Distribution,
        num_envs: int,
        reward_draw: str = "episode",
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.mdp, self.rewards = mdp, rewards
        self.num_envs = checks.count("num_envs", num_envs, maximum=MAX_ENVS)
        self.reward_draw = checks.choice("reward_draw", reward_draw, REWARD_DRAWS)
        unlimited = max_episode_steps in (None, -1) or gives_way(max_episode_steps, mdp)
        self.max_episode_steps = (
            None if unlimited else checks.count("max_episode_steps", max_episode_steps)
        )
        self.render_mode = rendering.checked_mode(render_mode)
        self.single_observation_space = gym.spaces.Discrete(mdp.n_states)
        self.single_action_space = gym.spaces.Discrete(mdp.n_actions)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._moves, self._starts = move_sampler(mdp), RowSampler(mdp.initial[None])
        self._masks = None if mdp.available.all() else mdp.available.astype(np.int8)
        self._seeded_from: np.random.Generator | None = None
        self._ends = mdp.absorbing if mdp.criterion.is_episodic else None
        #: The steps of each copy's episode so far, and whether it is over.
        self._elapsed = np.zeros(self.num_envs, dtype=np.intp)
        self._is_over = np.zeros(self.num_envs, dtype=bool)

    @property
    def model(self) -> Model:
        return Model(self.mdp, self.rewards, self.reward_draw, self.mdp.criterion)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Indices, dict[str, Any]]:
        vectors, states = reset_options(options)
        if vectors is not None:
            vectors = self._fixed_vectors(vectors)
        if states is not None:
            states = self._per_copy(
                "state",
                np.resize(states, self.num_envs) if np.ndim(states) == 0 else states,
                self.mdp.n_states,
            )
        super().reset(seed=seed)
        if self._seeded_from is not self.np_random:
            self._seeded_from = self.np_random
            self._move_rng, self._reward_rng = self.np_random.spawn(2)
        self._is_redrawn = np.full(self.num_envs, vectors is None and self.reward_draw == "step")
        self._vectors = self._draw_vectors(self.num_envs) if vectors is None else vectors
        copies_per_vector = self.num_envs // len(self._vectors)
        self._rows = np.arange(self.num_envs) // copies_per_vector
        self._states = self._draw_starts(self.num_envs) if states is None else states.copy()
        self._elapsed[:], self._is_over[:] = 0, False
        return self._states.copy(), self._info()

    def step(self, actions: Any) -> tuple[Indices, Array, Mask, Mask, dict[str, Any]]:
        if self._seeded_from is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        restarting, n_restarting = self._is_over, np.count_nonzero(self._is_over)
        if n_restarting == self.num_envs:
            states, info = self.reset()
            never = np.zeros(self.num_envs, dtype=bool)
            return states, np.zeros(self.num_envs), never, never.copy(), info
        pairs = self._states * self.mdp.n_actions
        pairs += self._per_copy("action", actions, self.mdp.n_actions)
        if n_restarting:  # Their actions count for nothing, so any available pair will do.
            pairs[restarting] = self.mdp.available.argmax()
        if self._masks is not None and not (offered := self._masks.take(pairs)).all():
            raise unavailable_action(self.mdp, int(pairs[offered.argmin()]))
        if self.reward_draw == "step" and self._is_redrawn.any():
            self._redraw(self._is_redrawn)
        rewards = self.mdp.feature_map.rewards_at(pairs, self._vectors, self._rows)
        after = moves = self._moves.draw(pairs, self._move_rng.random(self.num_envs))
        if (outcomes := self.mdp.outcomes) is not None:
            after = outcomes.next_states.take(moves)
            rewards += outcomes.deviations.take(moves)
        if self._ends is not None:
            rewards[self._ends[self._states] | restarting] = 0
        self._states = after
        self._elapsed += 1
        if n_restarting:
            self._restart(restarting)
        at_end, at_horizon, truncated = self._endings()
        terminated, info = at_end | at_horizon, self._info()
        if self.mdp.horizon is not None and (late := at_horizon & ~at_end).any():
            info |= {OUT_OF_TIME: late, f"_{OUT_OF_TIME}": late.copy()}
        self._is_over = terminated | truncated
        return self._states.copy(), rewards, terminated, truncated, info

    def action_masks(self) -> Mask:
        """The actions available now, as (num_envs, A)."""
        return self.mdp.available[self._states]

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        vectors = self._vectors[self._rows]
        return tuple(
            rendering.render(self.render_mode, self.mdp, vector, int(state), None)
            for vector, state in zip(vectors, self._states, strict=True)
        )

    def _endings(self) -> tuple[Mask, Mask, Mask]:
        """Which copies have reached an end state, the horizon and the time limit."""
        never = np.zeros(self.num_envs, dtype=bool)
        at_end = never if self._ends is None else self._ends[self._states] & (self._elapsed > 0)
        at_horizon, at_limit = (
            never.copy() if last is None else self._elapsed == last
            for last in (self.mdp.horizon, self.max_episode_steps)
        )
        return at_end, at_horizon, at_limit

    def _restart(self, copies: Mask) -> None:
        self._redraw(copies)
        self._is_redrawn[copies] = self.reward_draw == "step"
        self._states[copies], self._elapsed[copies] = self._draw_starts(int(copies.sum())), 0

    def _redraw(self, copies: Mask) -> None:
        drawn = self._draw_vectors(int(copies.sum()))
        if len(drawn) < self.num_envs:  # The others keep theirs, which they may share.
            kept = self._vectors[self._rows]
            kept[copies], drawn = drawn, kept
        self._vectors, self._rows = drawn, np.arange(self.num_envs)

    def _draw_vectors(self, count: int) -> Array:
        if count * self.mdp.n_features > MAX_ENTRIES:
            raise ValueError(
                f"{count:,} reward vectors of {self.mdp.n_features:,} entries are over the limit "
                f"of {MAX_ENTRIES:,} numbers. Lower num_envs"
            )
        return self.rewards.sample(count, self._reward_rng)

    def _draw_starts(self, count: int) -> Indices:
        return self._starts.draw(np.zeros(count, np.intp), self._move_rng.random(count))

    def _info(self) -> dict[str, Any]:
        if self._masks is None:
            masks = np.ones((self.num_envs, self.mdp.n_actions), dtype=np.int8)
        else:
            masks = self._masks.take(self._states, axis=0)
        return {"action_mask": masks, "_action_mask": np.ones(self.num_envs, dtype=bool)}

    def _per_copy(self, name: str, values: Any, limit: int) -> Indices:
        indices = indices_below(name, values, limit)
        if indices.shape != (self.num_envs,):
            raise ValueError(f"{name}s must have shape ({self.num_envs},), got {indices.shape}")
        return indices

    def _fixed_vectors(self, value: Any) -> Array:
        space = self.mdp.reward_space
        if np.ndim(value) == 1 or np.shape(value) in space.shapes:
            return space.vector("reward_vector", value)[None]
        vectors = space.arranged("reward_vector", read_draws(value))
        if self.num_envs % len(vectors):
            raise ValueError(
                f"reward_vector must have shape ({space.size},), or (K, {space.size}) where K "
                f"divides {self.num_envs}; got {vectors.shape}"
            )
        return vectors


def move_sampler(mdp: MDP) -> RowSampler:
    """For each pair, it draws a row of ``mdp.outcomes`` if there are any, or else a next state."""
    if mdp.outcomes is None:
        return RowSampler(mdp.transitions)
    return RowSampler(mdp.outcomes.by_pair(mdp.n_pairs))


def vectorised(
    env_class: Callable[..., Any],
    num_envs: int = 1,
    max_episode_steps: int | None = None,
    **options: Any,
) -> TabularVectorEnv:
    """The vector form of ``env_class(**options)``."""
    env = env_class(**options)
    return TabularVectorEnv(
        env.mdp, env.rewards, num_envs, env.reward_draw, max_episode_steps, env.render_mode
    )
