"""Logs that come as arrays: dicts, D4RL's files, Minari's datasets and SB3's replay buffers."""

import json
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sized
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from gymnasium import spaces
from numpy.typing import NDArray

from drccmdp_gym.io.log_columns import BOUNDARIES, Meanings
from drccmdp_gym.io.text import read_text
from drccmdp_gym.spaces import ids_of
from planners.extras import optional_module
from planners.offline.evidence import frequencies, mostly

if TYPE_CHECKING:
    from minari import MinariDataset
    from stable_baselines3.common.buffers import ReplayBuffer

# The axis of time is found from so many entries along each axis.
_SAMPLE = 300
_MINARI_COLUMNS = ("actions", "rewards", "terminations", "truncations")


class Arrays(NamedTuple):
    """A log's arrays by name, and what their owner knows about them."""

    name: str
    by_key: Mapping[str, object]
    #: The ids in its ``Discrete`` spaces.
    states: range | None = None
    actions: range | None = None
    #: False where its owner tells the filled rows from the rest.
    may_be_unfilled: bool = True
    #: Whether an environment's oldest rows were overwritten, so that its first may be no start.
    has_wrapped: bool = False
    #: Which of two axes is the time, if that is known.
    time_axis: int | None = None


def arrays_of(given: object) -> Arrays | None:
    """The arrays of a dict, a replay buffer or a Minari dataset. Anything else gives None."""
    if isinstance(given, Mapping):
        return Arrays("the dict", {str(key): each for key, each in given.items()})
    if isinstance(given, str | PathLike) and Path(given).is_dir():
        return _of_minari(_opened_minari(Path(given)))
    # An object of these libraries exists only once they are imported.
    minari, buffers = map(sys.modules.get, ("minari", "stable_baselines3.common.buffers"))
    if minari and isinstance(given, minari.MinariDataset):
        return _of_minari(given)
    if buffers and isinstance(given, buffers.ReplayBuffer):
        return _of_buffer(given)
    return None


def of_file(name: str, arrays: dict[str, NDArray]) -> Arrays:
    """A file's arrays. Minari's own HDF5 file has a group of them for each episode."""
    episodes: dict[int, dict[str, NDArray]] = defaultdict(dict)
    others = {}
    for key, array in arrays.items():
        if match := re.fullmatch(r"episode_(\d+)/(.*)", key):
            episodes[int(match[1])][match[2]] = array
        else:
            others[key] = np.array(None)
    if not episodes:
        return Arrays(name, arrays)
    columns = _joined(name, (episodes[number] for number in sorted(episodes)))
    return Arrays(name, others | columns, may_be_unfilled=False)


def _opened_minari(folder: Path) -> "MinariDataset":
    data = folder / "data" if (folder / "data").is_dir() else folder
    if not (data / "metadata.json").is_file():
        raise ValueError(f"{folder} is a folder, and no Minari dataset. Give one file of a log")
    minari = optional_module("minari", "offline")
    try:
        # Without its spaces, Minari would import and run the environment that the file names.
        if not {"observation_space", "action_space"} <= set(
            json.loads(read_text(data / "metadata.json"))
        ):
            raise ValueError("it does not state its spaces. Open it with minari.load_dataset")
        return minari.MinariDataset(data)
    except (ValueError, LookupError, TypeError, AssertionError) as error:
        raise ValueError(f"{folder} cannot be read as a Minari dataset: {error}") from None


def _of_minari(dataset: "MinariDataset") -> Arrays:
    name = "the Minari dataset"
    columns = _joined(name, map(vars, dataset.iterate_episodes()))
    states, actions = _ids(dataset.observation_space), _ids(dataset.action_space)
    return Arrays(name, columns, states, actions, may_be_unfilled=False)


def _joined(name: str, episodes: Iterable[Mapping[str, NDArray]]) -> dict[str, NDArray]:
    """Minari's episodes end to end. Each has one more observation than actions."""
    parts, unread = defaultdict(list), set[str]()
    for number, episode in enumerate(episodes):
        for key in ("observations", *_MINARI_COLUMNS):
            if not isinstance(episode.get(key), np.ndarray | list):
                raise ValueError(f"{name} needs its {key} as one array, and not as a Tuple or Dict")
        for key in _MINARI_COLUMNS:
            parts[key].append(episode[key])
        parts["observations"].append(episode["observations"][:-1])
        parts["next_observations"].append(episode["observations"][1:])
        parts["episode"].append(np.full(len(episode["rewards"]), number))
        unread.update(key for key, x in episode.items() if key not in parts and _has_entries(x))
    if not parts:
        raise ValueError(f"{name} has no episodes")
    # What is not read is there only to be named.
    names = dict.fromkeys(sorted(unread), np.array(None))
    return {key: np.concatenate(each) for key, each in parts.items()} | names


def _has_entries(value: object) -> bool:
    return isinstance(value, Sized) and getattr(value, "ndim", 1) > 0 and len(value) > 0


def _of_buffer(buffer: "ReplayBuffer") -> Arrays:
    """The filled rows, from the oldest on."""
    name = "the replay buffer"
    if isinstance(buffer.observations, dict):
        raise ValueError(f"{name} has Dict observations, and a log needs numbered states")
    rows = np.arange(buffer.pos - buffer.buffer_size if buffer.full else 0, buffer.pos)
    if not len(rows):
        raise ValueError(f"{name} is empty")
    keys = ["observations", "actions", "rewards", "dones"]
    if buffer.handle_timeout_termination:
        keys.append("timeouts")
    if not buffer.optimize_memory_usage:
        keys.append("next_observations")
    elif buffer.full:
        rows = rows[1:]  # The oldest row's observation is the newest row's next one.
    columns = {key: getattr(buffer, key)[rows] for key in keys}
    if buffer.optimize_memory_usage:
        columns["observations"] = buffer.observations[np.append(rows, buffer.pos)]
    columns["rewards"] = _in_own_units(buffer, columns["rewards"])
    states, actions = _ids(buffer.observation_space), _ids(buffer.action_space)
    return Arrays(
        name, columns, states, actions, may_be_unfilled=False, has_wrapped=buffer.full, time_axis=0
    )


def _in_own_units(buffer: Any, rewards: NDArray) -> NDArray:
    """The rewards that the environment paid. ``train_baseline`` stores standardised ones."""
    if not hasattr(buffer, "reward_scale"):
        return rewards
    if getattr(buffer, "standardised_until", buffer.pos) != buffer.pos:
        warnings.warn(
            "the replay buffer has been filled further since train_baseline returned. All its "
            "rewards are taken to be standardised, which is wrong if the model has since been "
            "given another environment",
            stacklevel=7,
        )
    return rewards.astype(np.float64) * buffer.reward_scale + buffer.reward_shift


def _ids(space: spaces.Space) -> range | None:
    return ids_of(space) if isinstance(space, spaces.Discrete) else None


def flattened(
    arrays: Arrays, meanings: Meanings, n_envs: int | None
) -> tuple[dict[str, NDArray], bool]:
    """The arrays as columns of equal length, and whether their next states may span a reset.

    The rewards give the shape: (N,), or (steps, environments), or (episodes, steps). Arrays of
    another shape are left out, unless they are read; then they are left to be refused.
    """
    given = {key: _array(each) for key, each in arrays.by_key.items()}
    indices = [each.index for each in arrays.by_key.values() if isinstance(each, pd.Series)]
    if not all(index.equals(indices[0]) for index in indices):
        raise ValueError(f"{arrays.name} has Series with different indices. Pass one DataFrame")
    keys = {meanings.of(key): key for key in given}
    if not {"state", "action", "reward"} <= keys.keys():
        return {key: each for key, each in given.items() if each.ndim}, False
    shape = given[keys["reward"]].shape[:2]
    columns = {key: _numbered(each, len(shape)) for key, each in given.items()}
    states, axis = columns[keys["state"]], arrays.time_axis
    surplus = np.subtract(states.shape, shape).tolist() if states.ndim == len(shape) else []
    is_longer = "next_state" not in keys and sorted(surplus) in ([1], [0, 1])
    if is_longer:
        axis, keys["next_state"] = surplus.index(1), "next_state"
        columns[keys["state"]] = np.delete(states, -1, axis)
        columns["next_state"] = np.delete(states, 0, axis)
    has_ends = bool(keys.keys() & BOUNDARIES)
    is_longer &= has_ends
    if shape[1:] == (1,):
        columns = {key: _without_axis(each, shape) for key, each in columns.items()}
        shape = shape[:1]
    columns = {key: x for key, x in columns.items() if x.shape == shape or meanings.of(key)}
    if len(shape) != 2 or any(each.shape != shape for each in columns.values()):
        return columns, is_longer
    if axis is None:
        axis = _time_axis(
            {meaning: columns[key] for meaning, key in keys.items() if meaning}, n_envs
        )
    if n_envs not in (None, shape[1 - axis]):
        raise ValueError(f"n_envs is {n_envs}, but {arrays.name} has {shape[1 - axis]}")
    if "env" not in keys:
        columns["env" if has_ends or not axis else "episode"] = np.indices(shape, np.int32)[
            1 - axis
        ]
    return {key: np.moveaxis(each, axis, 1).ravel() for key, each in columns.items()}, is_longer


def _array(given: object) -> NDArray:
    try:
        return np.asanyarray(given)
    except ValueError:  # Its entries differ in shape, as 3 and [3] do.
        return pd.Series(given).to_numpy()


def _without_axis(array: NDArray, shape: tuple[int, ...]) -> NDArray:
    """An (N, 1) array as (N,). Beside such rewards, other arrays may lack that axis."""
    return _numbered(array, 1) if array.shape[:1] == shape[:1] else array


def _numbered(array: NDArray, n_axes: int) -> NDArray:
    """The array with ``n_axes``, if each entry is a single number or is one-hot."""
    while array.ndim > n_axes and array.shape[-1] == 1:
        array = array[..., 0]
    if array.ndim == n_axes + 1 and array.dtype.kind in "biuf" and array.size:
        # A buffer's unfilled rows are all zeros, and only zeros may follow them.
        n_ones, n_others = (array == 1).sum(axis=-1), np.count_nonzero(array, axis=-1)
        is_filled = np.logical_and.accumulate(n_others > 0)
        if is_filled.any() and np.all((n_ones == is_filled) & (n_others == is_filled)):
            return array.argmax(axis=-1)
    return array


def _time_axis(columns: dict[str, NDArray], n_envs: int | None) -> int:
    """The axis along which states follow from each other. Rows that end flagged win a tie."""
    shape = columns["state"].shape
    if shape.count(n_envs or 0) == 1:
        return 1 - shape.index(n_envs or 0)
    sample = {meaning: each[:_SAMPLE, :_SAMPLE] for meaning, each in columns.items()}

    def fit(axis: int) -> float:
        following = np.delete(sample["state"], 0, axis).ravel()
        before = {meaning: np.delete(x, -1, axis).ravel() for meaning, x in sample.items()}
        if not following.size:
            return 0.0
        if "next_state" in before:
            return float(np.mean(before["next_state"] == following))
        pairs = pd.MultiIndex.from_arrays([before["state"], before["action"]]).factorize()[0]
        return float(frequencies(pairs, pd.factorize(following)[0]).mean())

    flags = [
        columns[name][:, -1] for name in ("terminated", "truncated", "done") if name in columns
    ]
    are_episodes = bool(flags) and mostly(np.any(flags, axis=0))
    return max((1, 0) if are_episodes else (0, 1), key=fit)
