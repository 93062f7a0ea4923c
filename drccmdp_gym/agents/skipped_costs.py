"""The costs of steps that a wrapper takes within one of its own, as frame skipping does.

Such a wrapper adds up the rewards, but usually passes on only the last step's ``info``.
"""

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from drccmdp_gym.rollout.layers import (
    BLIND_TO_REWARDS,
    is_one_of,
    is_plain_map,
    is_transparent,
    layers,
    steps_as,
)
from drccmdp_gym.spaces import COST, Action, five_values
from drccmdp_gym.wrappers.random_rewards import RandomRewards
from drccmdp_gym.wrappers.random_weights import RandomWeights


@contextmanager
def adding_up_costs(env: gym.Env) -> Iterator[None]:
    """For the while, each wrapper that takes several steps reports the sum of their costs."""
    with ExitStack() as stack:
        # From the inside out, so that a wrapper adds up costs that are sums already.
        for wrapper in filter(_may_take_several_steps, reversed(list(layers(env)))):
            inner = _KeepsCosts(wrapper.env)
            stack.enter_context(_stepping_by(wrapper.env, inner))
            stack.enter_context(_stepping_by(wrapper, _AddsUpCosts(wrapper, inner)))
        yield


def _may_take_several_steps(layer: gym.Env) -> bool:
    if not isinstance(layer, gym.Wrapper) or steps_as(layer, RandomRewards, RandomWeights):
        return False
    return not (is_transparent(layer) or is_plain_map(layer) or is_one_of(layer, BLIND_TO_REWARDS))


@contextmanager
def _stepping_by(layer: gym.Env, step: object) -> Iterator[None]:
    """Only the method is replaced. A further wrapper would hide the layer's other attributes."""
    own = vars(layer).get("step")
    vars(layer)["step"] = step
    try:
        yield
    finally:
        del vars(layer)["step"]
        if own is not None:
            vars(layer)["step"] = own


class _KeepsCosts:
    """A layer's ``step``, which keeps the costs that it reports."""

    def __init__(self, layer: gym.Env) -> None:
        self._step = layer.step
        self.costs: list[Any] = []

    def __call__(self, action: Action) -> tuple[Any, ...]:
        result = self._step(action)
        info = five_values(result)[4]
        if COST in info:
            self.costs.append(copy.copy(info[COST]))  # It may reuse its array.
        return result


class _AddsUpCosts:
    """A wrapper's ``step``, whose cost is that of all the steps that it takes beneath."""

    def __init__(self, wrapper: gym.Wrapper, inner: _KeepsCosts) -> None:
        self._step, self._inner, self._name = wrapper.step, inner, type(wrapper).__name__
        self._has_warned = False

    def __call__(self, action: Action) -> tuple[Any, ...]:
        self._inner.costs.clear()
        result = self._step(action)
        if len(self._inner.costs) < 2:
            return result
        total, info = sum(self._inner.costs), five_values(result)[4]
        if not self._has_warned and not np.allclose(info.get(COST, math.nan), total, atol=0):
            self._has_warned = True
            warnings.warn(
                f"{self._name} takes several steps for one, and does not report the sum of their "
                "costs. That sum is used here, but a loop that reads info['cost'] gets another",
                stacklevel=2,
            )
        if len(result) == 6:
            return *result[:2], total, *result[3:]
        return *result[:4], info | {COST: total}
