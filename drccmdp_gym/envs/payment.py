"""How what an agent is paid follows from the model's rewards."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from drccmdp_gym.envs.stage import (
    active_layers,
    staged,
)
from drccmdp_gym.envs.walks import Step
from planners.arrays import Array


class Payment(NamedTuple):
    """The agent is paid ``slope`` times ``reshape`` of the model's reward, plus a known amount."""

    slope: float = 1.0
    reshape: Callable[[Array], Array] | None = None
    #: The known amount for each pair, or None where it depends on more than that.
    offsets: Any = None


def payment_of(env: gym.Env, walks: list[list[Step]]) -> Payment | None:
    paid = np.array([[step.reward for step in walk] for walk in walks])
    drawn = np.array([[sum(m.reward for m in step.moves) for step in walk] for walk in walks])
    reshape = _reshaping(env)
    if reshape is not None and _agree(paid, reshape(drawn), paid):
        return Payment(reshape=reshape)
    rise, run = paid[1:] - paid[0], drawn[1:] - drawn[0]
    slope = 1.0 if np.array_equal(rise, run) else float(np.sum(rise * run) / np.sum(run * run))
    return Payment(slope) if _agree(rise, slope * run, paid[1:]) else None


def _reshaping(env: gym.Env) -> Callable[[Array], Array] | None:
    """What the reward wrappers do to each reward, unless that is only a scale and a shift."""
    wrappers = [
        each for each in reversed(active_layers(env)) if isinstance(each, gym.RewardWrapper)
    ]

    def one(reward: Any) -> Any:
        for wrapper in wrappers:
            reward = wrapper.reward(reward)
        return reward

    def reshape(rewards: Array) -> Array:
        with staged(env):
            few = rewards.flat[:: -(-rewards.size // 100)]
            with suppress(Exception):  # Most can take a whole array, which is far faster.
                whole = np.asarray(one(rewards.copy()), dtype=np.float64)
                if np.array_equal(
                    whole.flat[:: -(-rewards.size // 100)], list(map(one, few.tolist()))
                ):
                    return whole.reshape(rewards.shape)
            return np.reshape(list(map(one, rewards.ravel().tolist())), rewards.shape).astype(float)

    if not wrappers:
        return None
    far = np.concatenate([-np.geomspace(1e12, 1e-3, 16), np.geomspace(1e-3, 1e12, 16)])
    with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
        shift, ends = reshape(np.zeros(1)), reshape(far)
        if _agree(ends, shift + (ends[-1] - shift) / far[-1] * far, np.abs(ends) + np.abs(shift)):
            return None
    return reshape


def offsets_of(payment: Payment, steps: list[Step], n_pairs: int) -> Array | None:
    if payment.reshape is not None:
        return np.zeros(n_pairs)
    pairs = np.array([step.moves[0].pair for step in steps])
    paid = np.array([step.reward for step in steps])
    extras = paid - payment.slope * np.array([step.moves[0].reward for step in steps])
    offsets = np.zeros(n_pairs)
    offsets[pairs] = extras
    return offsets if _agree(extras, offsets[pairs], paid) else None


def _agree(first: Array, second: Array, sizes: Array) -> bool:
    """Up to float32's rounding of numbers of these sizes."""
    allowed = 3e-7 * (np.abs(sizes) + np.median(np.abs(sizes)) + np.abs(second))
    return bool(np.all(np.abs(first - second) <= allowed))
