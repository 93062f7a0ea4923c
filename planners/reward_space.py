"""The entries of an MDP's reward vector, and how users' labels find them."""

import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from planners.arrays import Array, Indices, Mask
from planners.labels import (
    Label,
    Labelled,
    Labels,
    Layout,
    Position,
    picked,
    read_vector,
    words,
)

_PAIR_NAME = re.compile(r"s(?:tate)?[ _]?(\d+)[ _.-]*a(?:ction)?[ _]?(\d+)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+\u2212]?[\d.,]+(e[-+]?\d+)?\s?%?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class RewardSpace:
    """One entry for each state and action.

    Attributes:
        needed: The entries that data must supply. The others may be absent, or hold anything.
        n_optional: How many of the last states, a terminal one or none, may be left out.
    """

    states: Sequence[Label]
    actions: Sequence[Label]
    needed: Mask
    n_optional: int = 0

    @property
    def size(self) -> int:
        return len(self.needed)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes in which a vector may come, those of a whole one first."""
        n_actions = len(self.actions)
        counts = dict.fromkeys([len(self.states), len(self.states) - self.n_optional])
        return [shape for n in counts for shape in ((n, n_actions), (n * n_actions,))]

    def without_optional(self) -> "RewardSpace":
        n_states = len(self.states) - self.n_optional
        needed = self.needed[: n_states * len(self.actions)]
        return RewardSpace(self.states[:n_states], self.actions, needed)

    def describe(self, entry: int) -> str:
        state, action = divmod(entry, len(self.actions))
        return f"state {self.states[state]}, action {self.actions[action]}"

    def name_of(self, entry: int) -> str:
        """The label that messages suggest for an entry."""
        state, action = divmod(entry, len(self.actions))
        labels = {"s": self.states[state], "a": self.actions[action]}
        return "_".join(x if isinstance(x, str) else f"{prefix}{x}" for prefix, x in labels.items())

    def vector(self, name: str, value: Any) -> Array:
        """One reward vector, checked, flat and in this order."""
        return self.arranged(name, read_vector(name, value))

    def arranged(self, name: str, given: Labelled) -> Array:
        """Vectors in this order. What is absent or not finite, and not needed, becomes zero."""
        sources = self.sources(name, given.layout)
        values = given.values if sources is None else picked(given.values, sources)
        is_finite = np.isfinite(values)
        if is_finite.all():
            return values
        if (broken := np.argwhere(~is_finite & self.needed)).size:
            row = f", row {broken[0, 0]}" if values.ndim > 1 else ""
            raise ValueError(
                f"{name}{row}: {self.describe(broken[0, -1])} is NaN, infinite or masked"
            )
        return np.where(is_finite, values, 0)

    def sources(self, name: str, layout: Layout) -> Indices | None:
        """Where each entry stands in a given vector, or −1. None if all are in their places."""
        places = self._by_label(name, layout.labels) if layout.labels else None
        n_given = int(np.prod(layout.shape))
        if places is None:
            if layout.shape not in self.shapes:
                raise ValueError(
                    f"{name}: a vector has shape {layout.shape}, but {self.expectation()}"
                )
            if n_given == self.size:
                return None
            return np.append(np.arange(n_given), np.full(self.size - n_given, -1))
        sources = np.full(self.size, -1)
        sources[list(places)] = list(places.values())
        if layout.is_rigid and np.any(np.diff(sources[sources >= 0]) < 0):
            raise ValueError(
                f"the labels of {name} are not in the MDP's order, so it is unclear which order "
                "the part without labels has. Label both the mean and the covariance"
            )
        is_in_place = n_given == self.size and np.array_equal(sources, np.arange(self.size))
        return None if is_in_place else sources

    def expectation(self) -> str:
        return f"the MDP needs {self.shapes[0]} or {self.shapes[1]}"

    def is_named_by(self, label: Hashable) -> bool:
        """Whether ``label`` is meant as an entry's name, even if it is a wrong one."""
        return bool(self._meanings(label) or _PAIR_NAME.fullmatch(str(label).strip()))

    def places(self, labels: Sequence[Hashable]) -> dict[int, int]:
        """Where each named entry stands among ``labels``. They must cover the needed ones."""
        places: dict[int, int] = {}
        for place, label in enumerate(labels):
            entries = sorted(self._meanings(label))
            if len(entries) > 1:
                meanings = " or ".join(map(self.describe, entries))
                raise ValueError(
                    f"the column {label} could mean {meanings}; rename it, or use a long table"
                )
            if not entries and self.is_named_by(label):
                raise ValueError(
                    f"{label} is not a pair of this MDP, whose first is {self.name_of(0)}"
                )
            if entries and places.setdefault(entries[0], place) != place:
                raise ValueError(f"the column {label} appears twice")
        if missing := np.setdiff1d(np.flatnonzero(self.needed), list(places)).tolist():
            first = missing[0]
            raise ValueError(f"there is no column {self.name_of(first)} for {self.describe(first)}")
        return places

    def _by_label(self, name: str, labels: Labels) -> dict[int, int] | None:
        if not any(map(self.is_named_by, labels)):
            if all(str(label).isdecimal() for label in labels):
                return self._by_number(name, [int(str(label)) for label in labels])
            warnings.warn(
                f"the labels of {name} are not the MDP's, so its entries are read in order, with "
                f"{labels[0]!r} as {self.describe(0)}. To be sure, name them like "
                f"{self.name_of(0)}",
                stacklevel=2,
            )
            return None
        try:
            places = self.places(labels)
        except ValueError as error:
            raise ValueError(f"the labels of {name} do not fit the MDP: {error}") from None
        if strays := sorted(set(range(len(labels))) - set(places.values())):
            message = f"{labels[strays[0]]!r} in {name} is no label of this MDP, and is left out"
            warnings.warn(message, stacklevel=2)
        return places

    def _by_number(self, name: str, numbers: list[int]) -> dict[int, int]:
        """Flat indices, as a sorted or filtered Series has them. They may count from one."""
        first = int(min(numbers) == 1 and max(numbers) == len(numbers) == self.size)
        places = {number - first: place for place, number in enumerate(numbers)}
        is_whole = set(np.flatnonzero(self.needed).tolist()) <= places.keys()
        if len(places) < len(numbers) or max(places) >= self.size or not is_whole:
            raise ValueError(
                f"the labels of {name} are numbers, but not the indices 0 to {self.size - 1}; "
                f"name them like {self.name_of(0)}"
            )
        return places

    def _meanings(self, label: Hashable) -> set[int]:
        if isinstance(label, tuple) and len(label) == 2:
            for state, action in (label, label[::-1]):
                row, column = self._state_index.find(state), self._action_index.find(action)
                if row >= 0 and column >= 0:
                    return {row * len(self.actions) + column}
        text = str(label).replace("\u200b", "").strip()
        if _NUMBER.fullmatch(text):
            return set()
        match = _PAIR_NAME.fullmatch(text)
        spelling = f"s{int(match[1])}_a{int(match[2])}" if match else text.casefold()
        return self._names.get(spelling) or self._names.get(tuple(sorted(words(text))), set())

    @cached_property
    def _names(self) -> dict[Hashable, set[int]]:
        """Names like s0_a1 and good_run, also with other separators or in another order.

        A name that went unrecognised would be read by position, so the match is generous.
        """
        entries: dict[Hashable, set[int]] = defaultdict(set)
        for entry, (state, action) in enumerate(itertools.product(self.states, self.actions)):
            names = [f"s{state}_a{action}"]
            if isinstance(state, str) or isinstance(action, str):
                names += [f"{state}_{action}", f"s{state}_{action}", f"{state}_a{action}"]
            for own, others in ((action, self.states), (state, self.actions)):
                if len(others) == 1 and isinstance(own, str):
                    names.append(own)
            for name in names:
                entries[name.casefold()].add(entry)
                entries[tuple(sorted(words(name)))].add(entry)
        return entries

    @cached_property
    def _state_index(self) -> "LabelIndex":
        return LabelIndex(self.states)

    @cached_property
    def _action_index(self) -> "LabelIndex":
        return LabelIndex(self.actions)


class LabelIndex:
    """Finds states or actions by their labels, in any letter case."""

    def __init__(self, labels: Sequence[Label]) -> None:
        self._size = len(labels)
        self._places: dict[Hashable, int] = {
            str(label).casefold(): place for place, label in enumerate(labels)
        }
        self._places |= {label: place for place, label in enumerate(labels)}

    def find(self, label: Hashable) -> int:
        """The label's place, or −1."""
        if isinstance(label, Position):
            return label.index if label.index < self._size else -1
        return self._places.get(label, self._places.get(str(label).casefold(), -1))
