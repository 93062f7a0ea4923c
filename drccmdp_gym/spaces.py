"""Reading the members of Gymnasium's spaces."""

import copy
import hashlib
import operator
import struct
from collections.abc import Mapping
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from planners.arrays import Indices

#: Members of a user's spaces, which may be of any type.
Observation: TypeAlias = Any
Action: TypeAlias = Any
Info = dict[str, Any]
ResetResult = tuple[Observation, Info]
StepResult = tuple[Observation, float, bool, bool, Info]

# A wider one-hot input would dwarf the default network's 64 units.
_MAX_ONE_HOT_WIDTH = 1024
# The length of a BLAKE2b hash.
_DIGEST_BYTES = 64


def index_below(name: str, value: Any, limit: int) -> int:
    """``value`` as an int in [0, limit). NumPy integers and 0-d arrays count."""
    try:
        index = operator.index(value)
    except TypeError:
        index = -1
    if not 0 <= index < limit:
        raise ValueError(f"invalid {name} {value!r}: it must be an integer from 0 to {limit - 1}")
    return index


def indices_below(name: str, value: ArrayLike, limit: int) -> Indices:
    """``value`` as an array of ints in [0, limit)."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu":
        raise ValueError(f"invalid {name}: integers are needed, got {array.dtype}")
    array = array.astype(np.intp, copy=False)
    # Seen as unsigned, a negative number is huge, so one pass checks both ends.
    if array.size and array.view(np.uintp).max() >= limit:
        index_below(name, int(array[(array < 0) | (array >= limit)][0]), limit)
    return array


#: The key of ``info`` that is True on a last step which only the horizon made terminal.
OUT_OF_TIME = "out_of_time"
#: The key of a step's cost, as in Safety-Gymnasium.
COST = "cost"


def five_values(result: tuple[Any, ...]) -> StepResult:
    """A step's result in Gymnasium's form. Safety-Gymnasium's has a cost as the third of six."""
    if len(result) != 6:
        return result
    observation, reward, cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, info | {COST: cost}


def ids_of(space: gym.Space) -> range:
    """The members of a ``Discrete`` space."""
    assert isinstance(space, gym.spaces.Discrete)
    return range(int(space.start), int(space.start + space.n))


def is_shifted(space: gym.Space) -> bool:
    """Whether a space, or a part of a ``Dict``, numbers its members from another start than 0."""
    if isinstance(space, gym.spaces.Dict):
        return any(map(is_shifted, space.values()))
    return bool(np.any(getattr(space, "start", 0)))


def space_from_zero(space: gym.Space) -> gym.Space:
    """The same space with its members numbered from 0, which SB3 takes for granted."""
    if not is_shifted(space):
        return space
    if isinstance(space, gym.spaces.Dict):
        return gym.spaces.Dict([(key, space_from_zero(part)) for key, part in space.items()])
    twin: Any = copy.deepcopy(space)
    twin.start = 0 * twin.start
    return twin


def member_from_zero(member: Observation, space: gym.Space) -> Observation:
    """A member of ``space`` as one of ``space_from_zero(space)``."""
    if isinstance(space, gym.spaces.Dict):
        return {key: member_from_zero(member[key], part) for key, part in space.items()}
    return member - space.start if hasattr(space, "start") else member


def as_bytes(value: Any) -> bytes:
    """A snapshot of an observation or a mask, which is equal for equal values of any type."""
    if type(value) is int:  # The usual observation, without the cost of an array.
        return struct.pack("d", value)
    if isinstance(value, Mapping):
        return b"".join(as_bytes(value[key]) for key in sorted(value))
    if isinstance(value, tuple):
        return b"".join(map(as_bytes, value))
    if value is None or isinstance(value, str):
        return str(value).encode()
    return np.asarray(value, dtype=np.float64).tobytes()


def digest(value: object) -> bytes:
    """A short stand-in for an observation, to tell it from others."""
    content = as_bytes(value)
    return content if len(content) <= _DIGEST_BYTES else hashlib.blake2b(content).digest()


def one_hot_space(space: gym.Space) -> gym.Space:
    """A ``Box`` of a few small whole numbers as the ``MultiDiscrete`` that SB3 makes one-hot."""
    if not isinstance(space, gym.spaces.Box) or space.dtype.kind not in "iu":
        return space
    sizes = space.high.astype(float) + 1
    if len(space.shape) != 1 or space.low.min() < 0 or sizes.sum() > _MAX_ONE_HOT_WIDTH:
        return space
    return gym.spaces.MultiDiscrete(sizes.astype(int))
