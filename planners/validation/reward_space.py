"""The entries of an MDP's reward vector, and how users' labels find them."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from planners.arrays import Array, Indices, Mask
from planners.validation.labels import (
    EQUAL_WEIGHTS,
    WEIGHT_KEYS,
    Labelled,
    Layout,
    picked,
    read_vector,
)
from planners.validation.matching import (
    Label,
    LabelIndex,
    Labels,
    counts_from_zero,
    letters,
    normalized,
)

_FEATURES_SHOWN, _STRAYS_SHOWN = 4, 20


@dataclass(frozen=True, eq=False)
class RewardSpace(ABC):
    """The entries of a reward vector. It puts users' vectors into their order."""

    #: The entries that data must supply. The others may be absent, or hold anything.
    needed: Mask

    #: What the entries are called in messages.
    noun: ClassVar[str]

    @property
    @abstractmethod
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes in which a vector may come."""

    @property
    @abstractmethod
    def own_labels(self) -> Labels:
        """The single label of each entry. Empty where it takes a state and an action."""

    @property
    def needs_names(self) -> bool:
        """Whether labels that name no entry are an error, and not a reason to go by position."""
        return False

    @abstractmethod
    def describe(self, entry: int) -> str: ...

    @abstractmethod
    def name_of(self, entry: int) -> str:
        """The label that messages suggest for an entry."""

    @abstractmethod
    def expectation(self) -> str:
        """Which shape is needed, and why."""

    def meanings(self, label: Hashable) -> set[int]:
        """The entries that ``label`` could name."""
        return self._entries_by_label.matches(label)

    def oriented(self, labels: Labels) -> Labels:
        """The labels of a whole vector, in the form that ``meanings`` takes."""
        return labels

    def default_sources(self, shape: tuple[int, ...]) -> Indices:
        """Where each entry stands in a pandas object that has the default numbering."""
        return self._entries_by_label.default_numbers

    @property
    def size(self) -> int:
        return len(self.needed)

    def vector(self, name: str, value: object) -> Array:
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
        labels, places = layout.labels, None
        if labels and not isinstance(labels, range):
            places = self._by_label(name, self.oriented(labels))
        n_given = math.prod(layout.shape)
        if places is not None:
            sources = np.full(self.size, -1)
            sources[list(places)] = list(places.values())
        elif layout.shape not in self.shapes:
            raise ValueError(f"{name}: a vector has shape {layout.shape}, but {self.expectation()}")
        elif labels is None and n_given == self.size:
            return None
        else:
            is_default = isinstance(labels, range)
            sources = self.default_sources(layout.shape) if is_default else np.arange(self.size)
            sources = np.where(sources < n_given, sources, -1)
        if layout.is_rigid and np.any(np.diff(sources[sources >= 0]) < 0):
            raise ValueError(
                f"the labels of {name} are not in the MDP's order, so it is unclear which order "
                "the part without labels has. Label both the mean and the covariance"
            )
        is_in_place = n_given == self.size and np.array_equal(sources, np.arange(self.size))
        return None if is_in_place else sources

    def is_named_by(self, label: Hashable) -> bool:
        """Whether ``label`` is meant as an entry's name, even if it is a wrong one."""
        return bool(self.meanings(label))

    def places(self, labels: Labels) -> dict[int, int]:
        """Where each named entry stands among ``labels``. They must cover the needed ones."""
        places: dict[int, int] = {}
        for place, label in enumerate(labels):
            entries = sorted(self.meanings(label))
            if len(entries) > 1:
                meanings = " or ".join(map(self.describe, entries))
                raise ValueError(
                    f"the column {label} could mean {meanings}; rename it, or use a long table"
                )
            if not entries and self.is_named_by(label):
                raise ValueError(
                    f"{label} is not a {self.noun} of this MDP, whose first is {self.name_of(0)}"
                )
            if entries and places.setdefault(entries[0], place) != place:
                raise ValueError(f"the column {label} appears twice")
        if missing := np.setdiff1d(np.flatnonzero(self.needed), list(places)).tolist():
            first = missing[0]
            raise ValueError(f"there is no column {self.name_of(first)} for {self.describe(first)}")
        return places

    @cached_property
    def _entries_by_label(self) -> LabelIndex:
        return LabelIndex(self.own_labels, letters)

    def _by_label(self, name: str, labels: Labels) -> dict[int, int] | None:
        """Where each entry stands among ``labels``. None if they say nothing about that."""
        are_numbers = all(str(normalized(label)).isdecimal() for label in labels)
        is_any_named = any(map(self.is_named_by, labels))
        if are_numbers and not all(map(self.is_named_by, labels)):
            # Other numbers that are only partly the space's own labels are a mistake.
            is_numbering = counts_from_zero(labels) or counts_from_zero(self.own_labels)
            if is_numbering or not is_any_named:
                return self._by_index(name, [int(normalized(label)) for label in labels])
        if not is_any_named:
            if self.needs_names:
                raise ValueError(
                    f"the labels of {name}, such as {labels[0]!r}, are not the MDP's {self.noun}s, "
                    f"such as {self.name_of(0)!r}"
                )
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
        strays = [labels[place] for place in sorted(set(range(len(labels))) - set(places.values()))]
        if weights := [label for label in strays if letters(label) in WEIGHT_KEYS]:
            raise ValueError(f"{weights[0]!r} in {name} cannot be used: {EQUAL_WEIGHTS}")
        if strays:
            message = f"{strays[0]!r} in {name} is no label of this MDP, and is left out"
            if len(strays) > 1:
                message += f", as are {', '.join(map(repr, strays[1:_STRAYS_SHOWN]))}"
                message += ", ..." if len(strays) > _STRAYS_SHOWN else ""
            warnings.warn(message, stacklevel=2)
        return places

    def _by_index(self, name: str, numbers: list[int]) -> dict[int, int]:
        """Flat indices, as a sorted or filtered Series has them. They may count from one."""
        first = int(min(numbers) == 1 and max(numbers) == len(numbers) == self.size)
        places = {number - first: place for place, number in enumerate(numbers)}
        is_whole = set(np.flatnonzero(self.needed).tolist()) <= places.keys()
        if len(places) < len(numbers) or max(places) >= self.size or not is_whole:
            raise ValueError(
                f"the labels of {name} are numbers, but neither the MDP's nor the indices 0 to "
                f"{self.size - 1}; name them like {self.name_of(0)}"
            )
        has_own_numbers = any(isinstance(normalized(label), int) for label in self.own_labels)
        if has_own_numbers and not counts_from_zero(numbers):
            warnings.warn(
                f"the labels of {name} are not the MDP's, so they are read as positions, with "
                f"{first} as {self.describe(0)}. To be sure, name them like {self.name_of(0)}",
                stacklevel=2,
            )
        return places


@dataclass(frozen=True, eq=False)
class FeatureSpace(RewardSpace):
    """One entry for each feature."""

    labels: Sequence[Label]
    noun = "feature"

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.size,)]

    @property
    def own_labels(self) -> Labels:
        return self.labels

    @property
    def needs_names(self) -> bool:
        return any(isinstance(label, str) for label in self.labels)

    def describe(self, entry: int) -> str:
        return f"feature {self.labels[entry]}"

    def name_of(self, entry: int) -> str:
        return str(self.labels[entry])

    def expectation(self) -> str:
        shown = ", ".join(map(str, self.labels[:_FEATURES_SHOWN]))
        if self.size > _FEATURES_SHOWN:
            shown += ", …"
        return (
            f"the MDP needs ({self.size},): with features, a reward vector has one weight for each "
            f"of them ({shown}), and not one entry for each state and action"
        )
