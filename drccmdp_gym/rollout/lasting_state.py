"""State that outlasts a reset: random generators of their own, and running statistics."""

import random
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

import gymnasium as gym
import numpy as np
from gymnasium.wrappers.utils import RunningMeanStd

from drccmdp_gym.rollout.layers import layers

Generator = np.random.Generator | np.random.RandomState | random.Random


def generators_among(objects: Iterable[object]) -> list[Generator]:
    """Those that are generators, and the generator of each space."""
    found = [each.np_random if isinstance(each, gym.Space) else each for each in objects]
    return [
        each
        for each in found
        if isinstance(each, Generator) and not isinstance(each, random.SystemRandom)
    ]


def reseed(generators: Iterable[Generator], rng: np.random.Generator) -> None:
    """Give each a new stream, in place."""
    for generator in generators:
        seed = int(rng.integers(2**31))
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(seed).state
        else:
            generator.seed(seed)


@contextmanager
def rewinding(generators: Iterable[Generator]) -> Iterator[None]:
    """Put each back in its present state afterwards."""
    with ExitStack() as stack:
        for generator in generators:
            if isinstance(generator, np.random.Generator):
                bits = generator.bit_generator
                stack.callback(setattr, bits, "state", bits.state)
            elif isinstance(generator, np.random.RandomState):
                stack.callback(generator.set_state, generator.get_state())
            else:
                stack.callback(generator.setstate, generator.getstate())
        yield


@contextmanager
def keeping_space_generators(objects: Iterable[object]) -> Iterator[None]:
    """Afterwards each space has the generator that it has now, or none. Asking for one makes it."""
    with ExitStack() as stack:
        for each in objects:
            if isinstance(each, gym.Space):
                stack.callback(vars(each).update, _np_random=vars(each).get("_np_random"))
        yield


@contextmanager
def keeping_statistics(env: gym.Env) -> Iterator[None]:
    """Afterwards, Gymnasium's normalising wrappers forget what they have learned meanwhile."""
    with ExitStack() as stack:
        for layer in layers(env):
            for each in vars(layer).values():
                if isinstance(each, RunningMeanStd):
                    stack.callback(vars(each).update, dict(vars(each)))
        yield
