"""Random rewards for an outside environment."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from drccmdp_gym.envs import episodes
from drccmdp_gym.envs.toy_text import mdp_from_env
from drccmdp_gym.randomness.streams import stream
from drccmdp_gym.rewards.binding import bind, gaussian
from planners import FactorCovariance
from planners.arrays import Array, Mask
from planners.covariance import as_covariance
from planners.distributions import Distribution


class RandomRewards(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Replace the rewards of an environment with a ``P`` table by a random reward vector.

    The wrapper has ``mdp`` and ``rewards`` like our own environments, so ``evaluate`` works on it.
    The added terminal state always pays zero. Vectors may include its entries or leave them out.

    Args:
        env: FrozenLake, CliffWalking, Taxi or the like.
        discount: The MDP's discount.
        rewards: A family matched to the table's mean rewards, or any distribution.
        covariance: The family's covariance. By default each reward is independent, with a
            standard deviation of a tenth of the table's root mean square reward.
        reward_draw: ``"episode"`` or ``"step"``.
        initial: As for ``mdp_from_env``.
    """

    def __init__(
        self,
        env: gym.Env,
        discount: float,
        rewards: Any = "gaussian",
        covariance: Any = None,
        reward_draw: str = "episode",
        initial: ArrayLike | None = None,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            discount=discount,
            rewards=rewards,
            covariance=covariance,
            reward_draw=reward_draw,
            initial=initial,
        )
        gym.Wrapper.__init__(self, env)
        self.mdp, mean = mdp_from_env(env, discount, initial)
        self._n_real = self.mdp.n_observed_pairs
        if covariance is None:
            covariance = np.mean(mean[: self._n_real] ** 2) / 100
        self.rewards = self._bound(rewards, mean, covariance)
        self.reward_draw = reward_draw
        self._source = episodes.RewardSource(self.rewards, reward_draw)
        self._rng: np.random.Generator | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        passed_on = dict(options or {})
        vector = passed_on.pop("reward_vector", None)
        if vector is not None:
            if np.size(vector) == self._n_real:
                vector = np.append(vector, np.zeros(self.mdp.n_pairs - self._n_real))
            vector = episodes.fixed_vector(self.mdp, vector)
        self._state, info = self.env.reset(seed=seed, options=passed_on or None)
        if seed is not None or self._rng is None:
            self._rng = stream(seed, "wrapper rewards")
        self._source.start_episode(self._rng, vector)
        return self._state, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        action = episodes.index_below("action", action, self.mdp.n_actions)
        state, _, terminated, truncated, info = self.env.step(action)
        reward = self._source.pay(int(self._state) * self.mdp.n_actions + action)
        self._state = state
        return state, reward, terminated, truncated, info

    def action_masks(self) -> Mask:
        return self.mdp.available[self._state].copy()

    def _bound(self, rewards: Any, mean: Array, covariance: Any) -> Distribution:
        """Bind the rewards to the real pairs, or else to all, and silence the terminal's."""
        errors = []
        for size in (self._n_real, len(mean)):
            try:
                nominal = gaussian(mean[:size], _leading(covariance, size, len(mean)))
                bound = bind(rewards, nominal, size)
                bound.sample(1, 0)
            except ValueError as error:
                errors.append(error)
            else:
                return SilentTerminal(bound, self._n_real, len(mean))
        raise errors[0]


def _leading(covariance: Any, size: int, n_pairs: int) -> FactorCovariance:
    """The covariance of the first ``size`` pairs, given for those or for all ``n_pairs``."""
    try:
        return as_covariance(covariance, size)
    except ValueError as error:
        try:
            return _resized(as_covariance(covariance, n_pairs), size, size)
        except ValueError:
            raise error from None


def _resized(covariance: FactorCovariance, n_kept: int, size: int) -> FactorCovariance:
    """The first ``n_kept`` pairs' covariance, padded with zeros to ``size``."""
    selection = sparse.eye_array(size, n_kept, format="csr")
    return FactorCovariance(
        selection @ covariance.factors[:n_kept], selection @ covariance.diagonal[:n_kept]
    )


class SilentTerminal(Distribution):
    """``base`` for the first ``n_real`` pairs, and zero for the rest."""

    def __init__(self, base: Distribution, n_real: int, n_pairs: int) -> None:
        self._base, self._n_real, self._n_pairs = base, n_real, n_pairs

    @cached_property
    def mean(self) -> Array:
        return self._padded(self._base.mean[None])[0]

    @cached_property
    def covariance(self) -> FactorCovariance:
        return _resized(self._base.covariance, self._n_real, self._n_pairs)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self._padded(self._base.sample(n, rng))

    def _padded(self, rows: Array) -> Array:
        padded = np.zeros((len(rows), self._n_pairs))
        padded[:, : self._n_real] = rows[:, : self._n_real]
        return padded
