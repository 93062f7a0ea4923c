"""Tables and functions as actors."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from drccmdp_gym.rollout.loop import Actor, Masks
from drccmdp_gym.sampling import RowSampler
from drccmdp_gym.spaces import Action, Observation, indices_below
from planners.arrays import Array, Indices, Mask, one_hot

#: The arguments of ``predict`` in SB3 and sb3-contrib, after the observation.
_PREDICT_ARGUMENTS = ("state", "episode_start", "deterministic", "action_masks")


class TableActor(Actor):
    """A row of probabilities for each ``Discrete`` observation, and perhaps for each step."""

    def __init__(self, table: Array, env: gym.Env) -> None:
        self.horizon = len(table) if table.ndim == 3 else None
        self._n_rows, self._table = table.shape[-2], table.reshape(-1, table.shape[-1])
        self._sampler = RowSampler(self._table)
        self._first_action = int(getattr(env.action_space, "start", 0))
        is_numbered = isinstance(env.observation_space, gym.spaces.Discrete)
        self._first_row = int(getattr(env.observation_space, "start", 0)) if is_numbered else 0

    def act(
        self, observations: Sequence[Observation], masks: Masks, time: int, rng: np.random.Generator
    ) -> Sequence[Action]:
        offset, rows = self._offset(time), self.rows(observations, masks).tolist()
        draw = self._sampler.draw_one
        return [draw(offset + row, rng.random()) + self._first_action for row in rows]

    def probabilities(self, observations: Sequence[Observation], masks: Masks, time: int) -> Array:
        return self._table[self._offset(time) + self.rows(observations, masks)]

    def rows(self, observations: Sequence[Observation], masks: Masks) -> Indices:
        rows = np.asarray(observations) - self._first_row
        return indices_below("observation", rows, self._n_rows)

    def users_code(self) -> None:
        return None

    def _offset(self, time: int) -> int:
        if self.horizon is None:
            return 0
        if time >= self.horizon:
            raise past_horizon(self.horizon)
        return time * self._n_rows


def past_horizon(horizon: int, other_fix: str = "") -> ValueError:
    return ValueError(
        f"this policy is for {horizon:,} steps, and an episode has gone on for longer. Give the "
        f"environment horizon={horizon}{other_fix}"
    )


def greedy_table(table: Array) -> Array:
    """The likeliest action of each row."""
    n_actions = table.shape[-1]
    return one_hot(table.argmax(axis=-1).ravel(), n_actions).reshape(table.shape)


class FunctionActor(Actor):
    """A function, or a ``predict`` method, called with one observation and its own defaults.

    It also gets those of SB3's arguments that it takes, unless a ``partial`` has bound them.
    ``reset`` is called before the first action of each episode.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        space: gym.Space,
        deterministic: bool | None,
        reset: Callable[[], object] | None,
    ) -> None:
        self._function, self._space, self._deterministic = function, space, bool(deterministic)
        self.reset = reset
        self._state: object = None
        self._wants_batch: bool | None = None
        parameters = _parameters(function)
        named = {each.name: each for each in parameters[1:] if each.name in _PREDICT_ARGUMENTS}
        #: What it takes only as ``**options``, and may hand to something that does not take it.
        self._unnamed: set[str] = set()
        if any(each.kind is each.VAR_KEYWORD for each in parameters):
            self._unnamed = set(_PREDICT_ARGUMENTS) - {each.name for each in parameters}
        self._names = {*named, *self._unnamed}
        self.takes_deterministic = "deterministic" in self._names
        if isinstance(function, functools.partial):
            self._names -= function.keywords.keys()
        own = named.get("deterministic")
        if deterministic is None and (own is None or own.default is not own.empty):
            self._names.discard("deterministic")
        elif self.takes_deterministic:
            self._names.add("deterministic")
        self.uses_masks = "action_masks" in self._names

    def act(
        self, observations: Sequence[Observation], masks: Masks, time: int, rng: np.random.Generator
    ) -> Sequence[Action]:
        if time == 0:
            self._state = None
            if self.reset is not None:
                self.reset()
        ask = self._first_call if self._wants_batch is None else self._call
        answer = ask(observations[0], masks[0], time)
        if isinstance(answer, tuple) and self._is_action_and_state(answer):
            answer, self._state = answer[0], answer[1] if len(answer) == 2 else None
            self.is_recurrent |= "state" in self._names and self._state is not None
        if isinstance(self._space, gym.spaces.Discrete):
            return [answer if type(answer) is int else _whole_number(answer)]
        return [answer[0] if self._wants_batch else answer]

    def users_code(self) -> object:
        return self._function, self.reset

    def _call(self, observation: Observation, mask: Mask | None, time: int) -> Any:
        if self._wants_batch:
            observation = np.asarray(observation)[None]
            mask = None if mask is None else mask[None]
        if not self._names:
            return self._function(observation)
        values = self._state, np.array([time == 0]), self._deterministic, mask
        options = dict(zip(_PREDICT_ARGUMENTS, values, strict=True))
        try:
            return self._function(observation, **{name: options[name] for name in self._names})
        except TypeError as error:
            refused = {x for x in self._unnamed if f"keyword argument '{x}'" in str(error)}
            if not refused & self._names:
                raise
            self._names -= refused
        if self._wants_batch:
            observation, mask = observation[0], None if mask is None else mask[0]
        return self._call(observation, mask, time)

    def _first_call(self, observation: Observation, mask: Mask | None, time: int) -> Any:
        """An agent that fails twice on one observation, and not on a batch, is given batches."""
        errors: list[Exception] = []
        for self._wants_batch in (False, False, True):
            try:
                answer = self._call(observation, mask, time)
            except (TypeError, ValueError, IndexError, AttributeError, RuntimeError) as error:
                errors.append(error)
                continue
            if not errors:
                return answer
            if not self._wants_batch:
                break
            warnings.warn(
                f"the agent is given batches of one observation, since a single one raised "
                f"{errors[0]!r}",
                stacklevel=2,
            )
            return answer
        self._wants_batch = None
        raise errors[0]

    def _is_action_and_state(self, answer: tuple[Any, ...]) -> bool:
        """SB3's ``predict`` returns such a tuple, but an action may be a tuple too."""
        if isinstance(self._space, gym.spaces.Tuple):
            return len(answer) == 2 and answer not in self._space
        if self._space.shape is None:
            return True
        return math.prod(np.shape(answer[0])) == math.prod(self._space.shape) and (
            len(answer) > 1 or isinstance(self._space, gym.spaces.Discrete)
        )


def reset_of(agent: Any) -> Callable[[], object] | None:
    """The method ``reset()`` of an agent, or of the object whose method the agent is."""
    while isinstance(agent, functools.partial):
        agent = agent.func
    owner = agent.__self__ if inspect.ismethod(agent) else agent
    reset = getattr(owner, "reset", None)
    if not callable(reset) or isinstance(owner, gym.Env):
        return None
    needed = [
        each.name
        for each in _parameters(reset)
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    if not needed:
        return reset
    warnings.warn(
        f"the agent's reset is not called, since it needs {', '.join(needed)}. To call it, pass a "
        "function that takes (observation, episode_start)",
        stacklevel=2,
    )
    return None


def _whole_number(answer: Any) -> int:
    action = np.asarray(answer.cpu() if hasattr(answer, "cpu") else answer)
    if action.size != 1 or action.dtype.kind not in "iub":
        raise ValueError(
            f"an agent must return one whole number as its action, and returned {answer!r}. "
            "If these are probabilities, pass them as an (S, A) table"
        )
    return int(action.item())


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Built-in functions have no signature.
        return []
