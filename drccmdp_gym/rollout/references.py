"""Which objects make up an environment's state, and whether other code refers to them.

A deep copy shares its functions with the original, and an agent is not copied at all. If either
refers to the original's state, it would see that stand still while the copy moves.
"""

import dataclasses
import dis
import enum
import gc
import itertools
import logging
import sys
import sysconfig
import weakref
from collections.abc import Iterable, Iterator
from types import CodeType, EllipsisType, FunctionType, ModuleType, NoneType

import gymnasium as gym
import numpy as np

from drccmdp_gym.rollout.layers import BLIND_TO_REWARDS, is_one_of, is_toy_text, layers
from drccmdp_gym.rollout.model import RewardLayer
from drccmdp_gym.sampling import RowSampler
from planners import MDP
from planners.core.distributions import Distribution
from planners.core.outcomes import Outcomes
from planners.validation.reward_space import RewardSpace

#: Objects by their ids.
Objects = dict[int, object]

# These describe an environment and never change as it steps.
_OUR_CONSTANTS = (MDP, Distribution, RewardSpace, RowSampler, Outcomes)
# Any two objects may share one of these by chance. The last is the type of most NumPy functions.
_SINGLETONS = (
    NoneType,
    EllipsisType,
    ModuleType,
    enum.Enum,
    logging.Logger,
    np.ufunc,
    type(np.sum),
)
_CONSTANT_ATTRIBUTES = ("spec", "_cached_spec", "_saved_kwargs", "metadata", "_metadata")
_LIBRARY_FOLDERS = tuple(sysconfig.get_paths()[key] for key in ("stdlib", "purelib", "platlib"))


class EnvState:
    """The objects that an environment's layers hold, sorted by how a copy treats them."""

    def __init__(self, env: gym.Env) -> None:
        #: What steps may change, and what a copy may share since they do not.
        self.mutable: Objects = {}
        self.constant: Objects = {}
        #: Functions and classes, which a copy shares whatever they refer to.
        self.code: list[object] = []
        for layer in layers(env):
            self.constant |= {id(value): value for value in _constants_of(layer)}
        seen, waiting = dict(self.constant), [env]
        while waiting:
            each = waiting.pop()
            if id(each) in seen:
                continue
            seen[id(each)] = each
            if isinstance(each, FunctionType | type):
                self.code.append(each)
            elif _is_constant(each):
                self.constant[id(each)] = each
            elif not isinstance(each, gym.Space):
                if _is_mutable(each):
                    self.mutable[id(each)] = each
                waiting += gc.get_referents(each)

    def parts_held_by(self, holders: Iterable[object]) -> set[int]:
        """The ids of its mutable objects to which these refer."""
        held = {id(_owner(each)) for each in reachable(holders, self.constant)}
        return {key for key, part in self.mutable.items() if id(_owner(part)) in held}

    @property
    def has_views(self) -> bool:
        """Whether one of its arrays is a view of another, which a deep copy would part."""
        first_of: dict[int, np.ndarray] = {}
        for each in self.mutable.values():
            if isinstance(each, np.ndarray):
                first = first_of.setdefault(id(_owner(each)), each)
                if id(each.base) in self.mutable or (
                    first is not each and np.shares_memory(first, each)
                ):
                    return True
        return False


def reachable(roots: Iterable[object], left_out: Objects | None = None) -> Iterator[object]:
    """All that these refer to by attributes, items, closures and the globals of users' code."""
    seen, waiting = dict(left_out or {}), list(roots)
    while waiting:
        each = waiting.pop()
        if id(each) not in seen and not _is_constant(each):
            seen[id(each)] = each
            yield each
            waiting += _referents(each)


def _is_mutable(value: object) -> bool:
    kind = type(value)
    if dataclasses.is_dataclass(kind) and vars(kind).get("__setattr__"):  # It is frozen.
        return False
    has_attributes = kind.__dictoffset__ != 0 and not isinstance(value, tuple)
    return has_attributes or kind.__hash__ in (None, object.__hash__)


def _constants_of(layer: gym.Env) -> list[object]:
    attributes = vars(layer)
    names = list(_CONSTANT_ATTRIBUTES)
    if is_toy_text(layer):
        names.append("P")
    if isinstance(layer, RewardLayer):
        names.append("_table")
    # Gymnasium's own functions refer to a wrapper or its environment only for their settings.
    origin = str(getattr(attributes.get("func"), "__module__", ""))
    if is_one_of(layer, BLIND_TO_REWARDS) and origin.startswith("gymnasium."):
        names.append("func")
    return [attributes[name] for name in names if name in attributes]


def _referents(value: object) -> list[object]:
    if isinstance(value, weakref.ref):
        return [value()]
    if isinstance(value, type):
        if _is_library(value.__module__):
            return []
        # The constructor has run already, so what it refers to no longer matters.
        return [*value.__bases__, *(x for name, x in vars(value).items() if name != "__init__")]
    if not isinstance(value, FunctionType):
        return gc.get_referents(value)
    own: list[object] = [value.__defaults__, value.__kwdefaults__, vars(value)]
    if _is_library(value.__module__):
        return [*own, value.__closure__]
    return own + _variables_read_by(value)


def _variables_read_by(function: FunctionType) -> list[object]:
    """Its globals and closure. Of a module, or for an environment's space, just that attribute."""
    code, found = function.__code__, []
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    for load, following in itertools.pairwise(_instructions(code)):
        if load.opname == "LOAD_GLOBAL":
            values = [function.__globals__.get(load.argval)]
        elif load.opname == "LOAD_DEREF" and load.argval in cells:
            values = gc.get_referents(cells[load.argval])  # Empty if it is not bound yet.
        else:
            continue
        attribute = following.argval if following.opname in ("LOAD_ATTR", "LOAD_METHOD") else None
        for value in values:
            if isinstance(value, ModuleType) and not _is_library(value.__name__):
                found.append(vars(value).get(str(attribute)))
            elif isinstance(value, gym.Env) and attribute in ("observation_space", "action_space"):
                found.append(getattr(value, attribute))
            else:
                found.append(value)
    return found


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_library(module: str | None) -> bool:
    package = str(module).partition(".")[0]
    if package in {*sys.builtin_module_names, "drccmdp_gym", "planners"}:
        return True
    path = getattr(sys.modules.get(str(module)), "__file__", None) or ""
    return package != "__main__" and path.startswith(_LIBRARY_FOLDERS)


def _is_constant(value: object) -> bool:
    """pygame's surfaces count: they cannot be copied, and each frame is drawn anew."""
    kind = type(value)
    is_listed = issubclass(kind, _OUR_CONSTANTS + _SINGLETONS)
    return is_listed or str(kind.__module__).startswith("pygame")


def _owner(value: object) -> object:
    """The array whose memory a view uses, or else the object itself."""
    is_view = isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray)
    return value.base if is_view else value  # type: ignore[attr-defined]
