"""What the columns of a log mean, and those that say how its rows count and where episodes end."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from drccmdp_gym.io import termination
from drccmdp_gym.io.ids import ACTION, NEXT_STATE, PROBABILITY, REWARD, STATE, spellings
from drccmdp_gym.io.sheet import Sheet
from drccmdp_gym.io.unread import TERMINAL_REWARDS, Refusal, report_unread
from planners.arrays import Array, Indices, Mask
from planners.offline.recording import column_argument
from planners.validation import checks
from planners.validation.matching import as_label, letters

MAX_STEPS = 100_000_000
#: The meanings that say where episodes end.
BOUNDARIES = {"terminated", "truncated", "done", "not_done", "episode", "step"}
_NEEDED = ("state", "action", "reward")
_HEADERS = {
    "state": STATE,
    "action": ACTION | spellings("act"),
    "reward": REWARD | spellings("rew"),
    "next_state": NEXT_STATE | {"obs2"},
    **termination.COLUMNS,
    "done": termination.COLUMNS["done"] | {"donesfloat"},
    "episode": spellings("episode trajectory traj ep") | spellings("episode", "number no index"),
    "step": {"t", "step", "steps", "timestep", "timesteps"},
    "not_done": spellings("done terminal terminated", "not non") | {"masks"},
    "env": spellings("env environment worker") | spellings("env", "index idx number no"),
    "count": set(),
    "padding": set(),
    "ignored": set(),
}
# Several columns may have one of these meanings.
_REPEATABLE = ("not_done", "env", "ignored")
# Headers that may change what a row means, or may be about something else.
_DOUBTFUL = {
    "count": spellings("count n freq frequency weight multiplicity occurrence repeat visit valid")
    | spellings("valid filled mask", "is attention")
    | spellings("count weight", "sample row visit transition importance")
    | {"frequencies", "filled", "mask", "times", "num", "nobs", "nrows"},
    "padding": spellings("pad padded padding") | spellings("pad padded padding", "is mask"),
    "not_done": spellings("continue cont continuing continuation alive discount") | {"mask"},
    "done": spellings("last final end", "is episode step"),
}
# One value under such a name describes the whole log, and is no column that fell short.
_LABELS = _HEADERS["env"] | _HEADERS["episode"] | _HEADERS["step"]
_COSTS = spellings("cost")
_EXPLANATIONS = {
    "count": "says how many times each row counts",
    "padding": "is true for rows that are no steps",
    "not_done": "is 0 where episodes terminate",
    "done": "is true where episodes end",
}
# Gymnasium gave these words one meaning. Older ones are also used for time limits.
_CLEAR_FLAGS = ("terminated", "termination")


class Meanings:
    """The meaning of each header: the one that the user states, or else its usual one."""

    def __init__(self, stated: Mapping[str, str] | None) -> None:
        if not isinstance(stated, Mapping | None):
            raise ValueError("columns must be a dict such as {'game_over': 'terminated'}")
        self.stated = {
            letters(header): checks.choice("meaning of a column", meaning, _HEADERS)
            for header, meaning in (stated or {}).items()
        }
        self.headers = {
            meaning: {key for key, own in self.stated.items() if own == meaning}
            or keys - self.stated.keys()
            for meaning, keys in _HEADERS.items()
        }

    def of(self, header: str) -> str | None:
        """The meaning of a column that is read."""
        found = (meaning for meaning, keys in self.headers.items() if letters(header) in keys)
        return next((meaning for meaning in found if meaning != "ignored"), None)

    def fits(self, sheet: Sheet) -> bool:
        """Whether a workbook's sheet looks like a log."""
        needed = {meaning: self.headers[meaning] for meaning in (*_NEEDED, "next_state")}
        return sheet.has(needed) and not sheet.has({"": PROBABILITY})


class LogColumns:
    """A log's table, without the rows that count zero times.

    Attributes:
        at: The place of each meaning that a column has.
        frame: The rows, in order if they have episodes and steps.
        counts: How many times each row counts, if any counts more than once.
        notes: What the user must be told.
    """

    def __init__(self, sheet: Sheet, meanings: Meanings) -> None:
        self.sheet, self._meanings = sheet, meanings
        self.notes: list[str] = []
        single = {name: keys for name, keys in meanings.headers.items() if name not in _REPEATABLE}
        line, self.at = sheet.header({name: single[name] for name in _NEEDED}, single)
        self._header = sheet.head[line]
        for key in meanings.stated:
            checks.choice(
                f"column of {sheet.name}", key, [*map(letters, [*self._header, *sheet.beside])]
            )
        ids = [place for name, place in self.at.items() if name not in ("reward", "step", "count")]
        self.frame = sheet.rows(line + 1, len(self._header), ids)
        self.counts: Indices | None = None
        self._apply_counts()
        if {"episode", "step"} <= self.at.keys():
            self._sort()

    def numbers(self, meaning: str) -> Array:
        return self.sheet.numbers(self.frame, {self.at[meaning]: meaning})[:, 0]

    def envs(self) -> Indices | None:
        """Each row's environment."""
        if not (places := self._places("env")):
            return None
        return self.frame.groupby(places, sort=False, dropna=False).ngroup().to_numpy(np.int32)

    def episodes(self) -> Indices | None:
        """Each row's episode id, numbered in order of appearance."""
        if "episode" not in self.at:
            return None
        codes, names = self.sheet.names(self.frame, self.at["episode"], "episode")
        labels = np.array([as_label(name) for name in names], object)
        return pd.factorize(labels)[0].astype(np.int32)[codes]

    def flags(self) -> tuple[Mask, Mask]:
        """The rows that are marked as terminated, and as truncated. Some may be both."""
        sheet, frame, at = self.sheet, self.frame, self.at
        flags = termination.read_flags(sheet, frame, at)
        for place in self._places("not_done"):
            is_stated = letters(self._header[place]) in self._meanings.stated
            if not is_stated and not self._holds_flags(place):
                continue
            ended = self._amounts(place) == 0
            if any(np.array_equal(ended, each) for each in flags.values()):
                at.setdefault("not_done", place)
            elif "terminated" not in flags:
                flags["terminated"], at["not_done"] = ended, place
                if not is_stated:
                    self.notes.append(
                        f"the column {self._header[place]} is read as 0 where an episode "
                        f"terminates, which {column_argument(self._header[place], 'not_done')} "
                        "confirms. If it is 0 for rows that are no steps, say count in its place"
                    )
            elif is_stated:
                raise ValueError(f"{sheet.name}: {self._header[place]} contradicts terminated")
        terminated = termination.terminated_of(flags, len(frame))
        truncated = flags.get("truncated", False) | (flags.get("done", False) & ~terminated)
        return terminated, truncated

    def report_unread(self) -> None:
        """Name what is neither read nor said to be ignored. ``flags`` must have been called."""
        used = [*self.at.values(), *self._places("env")]
        unread = {
            name: values
            for name, values in self.sheet.unread(self._header, self.frame, used).items()
            if letters(name) not in self._meanings.stated
        }
        advice = {
            header: sentence
            for place, header in enumerate(self._header)
            if header in unread and (sentence := self._advice(place))
        }
        lone_values = {letters(name) for name in self.sheet.beside if self._meanings.of(name)}
        per_step = Refusal(lone_values - _LABELS, "it needs an entry for each step", math.nan)
        report_unread(self.sheet.name, unread, [TERMINAL_REWARDS, per_step], advice)

    def termination_header(self) -> str | None:
        """The header of the column that says where episodes terminate."""
        places = (self.at[name] for name in ("terminated", "not_done", "done") if name in self.at)
        return next((self._header[place] for place in places), None)

    def unclear_header(self) -> str | None:
        """That header, unless it or the user says that it holds no time limits."""
        header = self.termination_header()
        key = letters(header)
        is_stated = self._meanings.stated.get(key) in ("terminated", "not_done")
        return None if is_stated or any(word in key for word in _CLEAR_FLAGS) else header

    def _holds_flags(self, place: int) -> bool:
        return sum(self.sheet.count_flags(self.frame, place)) == len(self.frame)

    def _amounts(self, place: int) -> Array:
        """A column of numbers, or of true and false."""
        if self._holds_flags(place):
            return self.sheet.flags(self.frame, place, self._header[place]).astype(float)
        return self.sheet.numbers(self.frame, {place: self._header[place]})[:, 0]

    def _places(self, meaning: str) -> list[int]:
        keys = self._meanings.headers[meaning]
        return [place for place, header in enumerate(self._header) if letters(header) in keys]

    def _apply_counts(self) -> None:
        if "padding" in self.at:
            self.frame = self.frame[~self.sheet.flags(self.frame, self.at["padding"], "padding")]
        if "count" in self.at:
            counts = self._amounts(self.at["count"])
            if (is_bad := (counts < 0) | (counts != np.floor(counts))).any():
                cause = "a count must be a whole number. A log cannot hold other weights"
                raise self.sheet.error(self.frame.index[is_bad.argmax()], cause)
            if counts.sum() > MAX_STEPS:
                raise ValueError(f"{self.sheet.name} counts over {MAX_STEPS:,} steps")
            self.frame = self.frame[counts > 0]
            if counts.max(initial=0) > 1:
                self.counts = counts[counts > 0].astype(np.intp)
        if self.counts is not None and self.at.keys() & {"episode", "step"}:
            raise ValueError(
                f"{self.sheet.name}: rows that count twice can have no episode or step"
            )
        if self.frame.empty:
            raise ValueError(f"{self.sheet.name}: every row is padding")

    def _sort(self) -> None:
        """Sort by episode and step, unless a step repeats because ids are used again."""
        steps, episodes, envs = self.numbers("step"), self.episodes(), self.envs()
        assert episodes is not None
        if envs is not None:
            episodes = pd.factorize(envs.astype(np.int64) * len(steps) + episodes)[0]
        order = np.lexsort((steps, episodes))
        is_first = np.diff(episodes[order], prepend=-1) != 0
        latest_first = steps[order][is_first].max()
        if latest_first > 1 and len(np.unique(steps)) < len(steps):  # It is no running count.
            self.notes.append(
                f"an episode's first row is its step {latest_first:g}, so the first rows may not "
                "be the starts. Plan with initial= (--initial)"
            )
        if (np.diff(order) < 0).any() and np.diff(steps[order])[~is_first[1:]].all():
            self.frame = self.frame.iloc[order]

    def _advice(self, place: int) -> str:
        """What to do about a column that is not read, if it may change what the rows mean."""
        header, key = self._header[place], letters(self._header[place])
        if key in PROBABILITY and not self.at.keys() & {"episode", "step", "count"}:
            return "A log's rows count once each. If this is an MDP's table, use read_mdp (--mdp)"
        otherwise = f"pass {column_argument(header, 'ignored')}"
        if key in _COSTS:
            return (
                f"A plan from a log neither subtracts nor limits costs. To accept that, {otherwise}"
            )
        likely = [meaning for meaning, keys in _DOUBTFUL.items() if key in keys]
        if place in self._places("not_done"):
            likely = ["count"]
        if not likely and self.termination_header() is not None:
            return ""
        column = self.frame[place]
        if column.dtype == object and not all(map(pd.api.types.is_scalar, column)):
            return ""
        if not likely and self._holds_flags(place):
            likely = ["done", "not_done"]
        if not likely or column.nunique() < 2:
            return ""
        options = [
            f"If it {_EXPLANATIONS[meaning]}, pass {column_argument(header, meaning)}."
            for meaning in likely
        ]
        return f"{' '.join(options)} If it is about something else, {otherwise}"
