"""From a log in any format to its steps, which are checked and then given their labels."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike

import numpy as np
import pandas as pd

from drccmdp_gym.io import log_arrays
from drccmdp_gym.io.log_columns import BOUNDARIES, LogColumns, Meanings
from drccmdp_gym.io.log_ids import own_labels, places_among, read_ids
from drccmdp_gym.io.sheet import Sheet
from drccmdp_gym.io.sources import Source, columns_sheet
from planners import MDP, Log
from planners.arrays import Indices, Mask
from planners.offline.recording import LogCheck, Recording, argument
from planners.offline.steps import UNKNOWN, Steps
from planners.validation import checks
from planners.validation.matching import Label
from planners.validation.sizes import MAX_ENVS, MAX_PAIRS, MAX_STATES, require_size


class LogReader:
    """Reads one log. The arguments are those of ``read_log``."""

    def __init__(
        self,
        n_states: int | None,
        n_actions: int | None,
        like: MDP | None,
        columns: Mapping[str, str] | None,
        n_envs: int | None,
        recording: Recording,
    ) -> None:
        if like is not None and (n_states, n_actions) != (None, None):
            raise ValueError(
                "like= gives the states and actions, so leave out n_states and n_actions"
            )
        self._like = like
        #: The ids that the user or the source's spaces state.
        self._stated_states = _numbering("n_states", n_states, MAX_STATES)
        self._stated_actions = _numbering("n_actions", n_actions, MAX_PAIRS)
        self._n_envs = None if n_envs is None else checks.count("n_envs", n_envs, maximum=MAX_ENVS)
        self._meanings, self._recording = Meanings(columns), recording
        self._may_span_resets = self._is_counted = False
        self._may_be_unfilled = True

    def read(
        self, given: object, encoding: str | None, decimal: str | None, title: str | None
    ) -> Log:
        """The log. Nothing holds on to the table, since a large log's copies take gigabytes."""
        check = LogCheck(self._steps(self._sheet(given, encoding, decimal, title)), self._recording)
        self._notes += [f"{cause}. {remedy}" for cause, remedy in check.findings]
        steps, episodes = check.result()
        del check
        log = self._log(steps, episodes)
        for note in self._notes:
            warnings.warn(f"{self._name}: {note}", stacklevel=3)
        return log

    def _sheet(
        self, given: object, encoding: str | None, decimal: str | None, title: str | None
    ) -> Sheet:
        if (arrays := log_arrays.arrays_of(given)) is None:
            if not isinstance(given, str | PathLike | pd.DataFrame):
                raise ValueError(
                    "read_log takes a file's path, a DataFrame, a dict of arrays, a Minari dataset "
                    f"or SB3's ReplayBuffer, and got a {type(given).__name__}"
                )
            source = Source(given, encoding, decimal, title)
            if sum(each.ndim > 0 for each in source.arrays.values()) < 2:
                return source.sheet(self._meanings.fits)
            arrays = log_arrays.of_file(source.name, source.arrays)
        elif title is not None:
            raise ValueError(f"{arrays.name} is not a workbook, so it has no sheet {title!r}")
        if self._like is None:
            self._stated_states = self._stated_states or arrays.states
            self._stated_actions = self._stated_actions or arrays.actions
        self._may_be_unfilled = arrays.may_be_unfilled
        self._recording = replace(self._recording, has_wrapped=arrays.has_wrapped)
        columns, self._may_span_resets = log_arrays.flattened(arrays, self._meanings, self._n_envs)
        sheet = columns_sheet(arrays.name, columns, decimal)
        sheet.beside |= {key: x for key, x in arrays.by_key.items() if key not in columns}
        return sheet

    def _steps(self, sheet: Sheet) -> Steps:
        """The table's rows. It also learns their ids, and what the headers say of the recording."""
        columns, like = LogColumns(sheet, self._meanings), self._like
        self._name, self._notes = sheet.name, columns.notes
        self._place = partial(sheet.place_in, sheet.name)
        terminated, truncated = columns.flags()
        columns.report_unread()
        envs, at = self._envs(columns), columns.at
        if "next_state" not in at and envs is None and not at.keys() & BOUNDARIES:
            raise ValueError(
                f"{sheet.name}: the header has no column next state, and none that says where "
                f"episodes end. If the rows are one run in order, pass {argument('n_envs', 1)}"
            )
        (states, *after), self._states = read_ids(
            columns, "state", terminated, None if like is None else like.state_labels
        )
        (actions,), self._actions = read_ids(
            columns, "action", terminated, None if like is None else like.action_labels
        )
        require_size(
            len(self._stated_states or self._states.labels),
            len(self._stated_actions or self._actions.labels),
            "Number states and actions from 0, without gaps",
        )
        next_states = after[0] if after else np.full_like(states, UNKNOWN)
        rewards = columns.numbers("reward")
        is_zero = self._states.is_zero(states) & self._states.is_zero(next_states)
        is_zero &= self._actions.is_zero(actions) & (rewards == 0)
        steps = Steps(
            rows=np.arange(len(states), dtype=np.int32),
            states=states,
            actions=actions,
            rewards=rewards,
            next_states=next_states,
            terminated=terminated,
            truncated=truncated,
            is_zero=is_zero & self._may_be_unfilled,
            envs=envs,
            ids=columns.episodes(),
            times=columns.numbers("step") if "step" in at else None,
        )
        self._recording = replace(
            self._recording,
            has_next_states=bool(after) and not self._may_span_resets,
            has_termination_column=columns.termination_header() is not None,
            unclear_flag=columns.unclear_header(),
            has_done_too={"done", "terminated"} <= at.keys() and bool(columns.unclear_header()),
        )
        if columns.counts is None:
            return steps
        if not after:
            raise ValueError(f"{sheet.name}: rows that count twice need a column next state")
        # Counted rows have no order, and must not seem to have one.
        self._is_counted = True
        self._recording = replace(self._recording, duplicates="keep", padding="keep")
        return steps.take(
            np.random.default_rng(0).permutation(np.repeat(steps.rows, columns.counts))
        )

    def _envs(self, columns: LogColumns) -> Indices | None:
        envs = columns.envs()
        if self._n_envs is None:
            return envs
        if envs is not None and envs.max() + 1 != self._n_envs:
            raise ValueError(f"n_envs is {self._n_envs}, but {self._name} has {envs.max() + 1}")
        # The frame's index counts the source's rows, whatever was sorted or left out since.
        lines = columns.frame.index.to_numpy()
        return (lines - lines.min()) % self._n_envs if envs is None else envs

    def _log(self, steps: Steps, episodes: Indices | None) -> Log:
        like, states, actions = self._like, self._states, self._actions
        can_end = self._recording.has_termination_column or steps.terminated.any()
        has_action = _marked(len(actions.labels), steps.actions)
        if like is None:
            has_state = _marked(len(states.labels), steps.states, steps.next_states)
            # Gymnasium counts both from 0, and R and Julia count both from 1.
            has_zero = states.is_zero(np.flatnonzero(has_state)).any()
            has_zero |= actions.is_zero(np.flatnonzero(has_action)).any()
            first = int(not (self._stated_states or self._stated_actions or has_zero))
            state_places, state_labels = own_labels(
                states, has_state, first, self._stated_states, self._name, self._notes
            )
            action_places, action_labels = own_labels(
                actions, has_action, first, self._stated_actions, self._name, self._notes
            )
        else:
            n_states = like.n_observed_states if can_end else like.n_states
            state_labels, action_labels = like.state_labels[:n_states], like.action_labels
            # An MDP's file needs no rows for a state that only ends episodes.
            going_on = steps.next_states[~steps.terminated]
            has_state = _marked(len(states.labels), steps.states, going_on)
            state_places = places_among(states, has_state, state_labels, self._place)
            action_places = places_among(actions, has_action, action_labels, self._place)
        state_places = np.append(state_places, UNKNOWN).astype(np.int32)
        log = Log(
            state_places[steps.states],
            action_places.astype(np.int32)[steps.actions],
            steps.rewards,
            state_places[steps.next_states],
            terminated=steps.terminated if can_end else None,
            episodes=None if self._is_counted else episodes,
            state_labels=state_labels,
            action_labels=action_labels,
        )
        log.has_stated_size = self._stated_states is not None or like is not None
        log.has_chance_order = like is None and any(map(_has_names, (state_labels, action_labels)))
        log.recording_faults = []
        return log


def _numbering(name: str, count: int | None, limit: int) -> range | None:
    return None if count is None else range(checks.count(name, count, maximum=limit))


def _marked(size: int, *columns: Indices) -> Mask:
    """Which of the codes below ``size`` the columns hold."""
    is_held = np.zeros(size + 1, bool)  # The last is for UNKNOWN.
    for codes in columns:
        is_held[codes] = True
    return is_held[:-1]


def _has_names(labels: Sequence[Label]) -> bool:
    """Whether the labels' order is that of the file, since they cannot be sorted as numbers."""
    return len(labels) > 1 and any(isinstance(label, str) for label in labels)
