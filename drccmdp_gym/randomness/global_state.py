"""The global generators, which SB3 and users' agents draw from."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np


@contextmanager
def private_global_state(seed: int) -> Iterator[None]:
    """Seed them, and put them back after. torch gets one thread, which suits small networks."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            stack.enter_context(torch.random.fork_rng(devices=[]))
            torch.set_num_threads(1)
            torch.default_generator.manual_seed(seed)
        yield
