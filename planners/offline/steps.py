"""A log's rows as they were recorded, and their order in time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from planners.arrays import Array, Indices, Mask
from planners.offline.evidence import mostly

#: Stands for a next state that the log does not give.
UNKNOWN = -1
# Interleaved environments are sought in so many rows, up to this number of environments.
_SAMPLE_ROWS, _MAX_ENVS = 8192, 1024
# Taking them apart must remove all but one in so many jumps.
_FEWER_JUMPS = 10


@dataclass(frozen=True)
class Steps:
    """Rows that have yet to be checked. Each array is (N,), and all ids count from 0.

    Attributes:
        rows: Each row's position in the source.
        next_states: ``UNKNOWN`` where the source has none.
        is_zero: Whether the source has 0 for the state, action, reward and next state.
        envs: The environment that took the step, where the source tells several apart.
        ids: The source's episode ids.
        times: The source's step numbers.
        is_ordered: Whether each row follows from the one before, until its episode stops.
    """

    rows: Indices
    states: Indices
    actions: Indices
    rewards: Array
    next_states: Indices
    terminated: Mask
    truncated: Mask
    is_zero: Mask
    envs: Indices | None = None
    ids: Indices | None = None
    times: Array | None = None
    is_ordered: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, chosen: Mask | Indices) -> "Steps":
        """The chosen rows."""
        arrays = {name: x[chosen] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        if not len(arrays["rows"]):
            raise ValueError("no whole step is left of the log, with its next state or its end")
        return replace(self, **arrays)  # type: ignore[arg-type]

    @property
    def pairs(self) -> Indices:
        return self.states.astype(np.intp) * (int(self.actions.max()) + 1) + self.actions

    @property
    def ends(self) -> Mask:
        """The rows that a flag marks as their episode's last."""
        return self.terminated | self.truncated

    @property
    def env_starts(self) -> Mask:
        """The first row of each environment."""
        return changes(np.zeros(len(self), bool) if self.envs is None else self.envs)

    @property
    def id_starts(self) -> Mask:
        """The rows at which the environment or the id changes, or the step number falls."""
        starts = self.env_starts
        if self.ids is not None:
            starts |= changes(self.ids)
        if self.times is not None:
            starts[1:] |= np.diff(self.times) < 0
        return starts

    @property
    def starts(self) -> Mask:
        """The first row of each episode, if the rows are in order."""
        return self.id_starts | previous(self.ends)

    @property
    def continues(self) -> Mask:
        """The rows that begin in the state to which the row before led."""
        return np.append(False, self.states[1:] == self.next_states[:-1])

    def positions(self) -> Indices | None:
        """How many steps of its episode came before each row, if that is known."""
        if self.is_ordered:
            return rows_since(self.starts)
        return None if self.times is None else np.unique(self.times, return_inverse=True)[1]

    def episodes(self) -> Indices | None:
        """Each row's episode, or None if the rows count as independent."""
        if not self.is_ordered:
            return self.ids
        starts = self.starts
        is_divided = (starts & ~self.env_starts).any() or self.ends.any()
        if self.ids is None and (starts.all() or not is_divided):
            return None
        return np.cumsum(starts) - 1


def changes(values: NDArray) -> Mask:
    """The first row, and those that differ from the row before."""
    return np.append(True, values[1:] != values[:-1])


def previous(marked: Mask) -> Mask:
    """The rows that come after a marked one."""
    return np.append(False, marked[:-1])


def lasts(starts: Mask) -> Mask:
    """The last row of each run of rows, given the first."""
    return np.append(starts[1:], True)


def rows_since(marked: Mask) -> Indices:
    """How far back the latest marked row is: 0 at such a row. The first row counts as marked."""
    rows = np.arange(len(marked))
    return rows - np.maximum.accumulate(np.where(marked, rows, 0))


def by_env(steps: Steps) -> Steps:
    """The rows of one environment after another, even if no column tells them apart."""
    if steps.envs is None and (n_envs := _interleaving(steps)) > 1:
        steps = replace(steps, envs=np.arange(len(steps)) % n_envs)
    if steps.envs is None or (np.diff(steps.envs) >= 0).all():
        return steps
    return steps.take(np.argsort(steps.envs, kind="stable"))


def _interleaving(steps: Steps) -> int:
    """The distance from a row to the one that goes on from it."""
    goes_on = ~steps.ends

    def jumps(distance: int, n_rows: int = len(steps)) -> int:
        differs = steps.next_states[:n_rows][:-distance] != steps.states[distance:n_rows]
        return int(np.count_nonzero(differs & goes_on[: len(differs)]))

    if jumps(1, _SAMPLE_ROWS) < _FEWER_JUMPS:
        return 1
    distances = range(1, min(len(steps) // 4, _MAX_ENVS) + 1)
    best = min(distances, key=lambda distance: jumps(distance, _SAMPLE_ROWS))
    if steps.ids is not None and (steps.ids[:-best] != steps.ids[best:])[goes_on[:-best]].any():
        return 1  # It would tear episodes apart.
    return best if _FEWER_JUMPS * jumps(best) < jumps(1) else 1


def _id_keys(steps: Steps) -> Indices:
    """A number for each id of each environment."""
    assert steps.ids is not None
    return np.cumsum(steps.env_starts) * (int(steps.ids.max()) + 1) + steps.ids


def has_returning_ids(steps: Steps) -> bool:
    """Whether an environment's id comes back after another."""
    if steps.ids is None:
        return False
    keys = _id_keys(steps)
    firsts = keys[changes(keys)]
    return len(np.unique(firsts)) < len(firsts)


def by_episode(steps: Steps) -> Steps:
    """Each episode's rows together. An id that is used again for a new episode is left apart."""
    if not has_returning_ids(steps):
        return steps
    keys = _id_keys(steps)
    blocks = changes(keys)
    order = np.argsort(keys, kind="stable")
    grouped = steps.take(order)
    resumes = blocks[order] & ~changes(keys[order])
    is_scattered = blocks.mean() > 0.5
    if is_scattered or mostly((grouped.continues & ~grouped.starts)[resumes]):
        return grouped
    return steps


def with_next_states(steps: Steps) -> Steps:
    """The steps with the next row's state as each next state, within an episode."""
    is_last = lasts(steps.starts)
    if steps.times is not None and mostly((gaps := np.diff(steps.times))[~is_last[:-1]] == 1):
        is_last[:-1] |= gaps != 1
    next_states = np.where(is_last, UNKNOWN, np.roll(steps.states, -1))
    # Arrays with one more state than steps give each environment's last.
    is_given = lasts(steps.env_starts)
    next_states[is_given] = steps.next_states[is_given]
    return replace(steps, next_states=next_states, is_ordered=True)


def with_order(steps: Steps) -> Steps:
    """The steps, knowing whether they are in order."""
    continues = steps.continues[~steps.starts]
    return replace(steps, is_ordered=mostly(continues) or not continues.size)


def ended_by_time(steps: Steps, at_limit: Mask) -> Steps:
    """Mark the rows as truncated, and as terminated only where their next state shows it."""
    finals = steps.next_states[steps.terminated & ~at_limit]
    is_final = np.isin(steps.next_states, finals)
    is_unclear = np.isin(finals, np.append(steps.states, UNKNOWN)).any()
    if is_unclear and steps.terminated[at_limit].any():
        # Next states do not show it. Leaving out the whole of a step number biases nothing.
        steps = replace(steps, next_states=np.where(at_limit, UNKNOWN, steps.next_states))
        is_final[:] = False
    terminated = steps.terminated & (is_final | ~at_limit)
    return replace(steps, terminated=terminated, truncated=steps.truncated | at_limit)
