"""Independent random streams from one seed."""

import zlib

import numpy as np

from planners import checks


def stream(seed: int | np.random.Generator | None, purpose: str) -> np.random.Generator:
    """A generator that shares no numbers with ``default_rng(seed)`` or with another purpose."""
    if isinstance(seed, np.random.Generator):
        return seed.spawn(1)[0]
    entropy = None if seed is None else checks.count("seed", seed, minimum=0)
    key = zlib.crc32(purpose.encode())
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(key,)))
