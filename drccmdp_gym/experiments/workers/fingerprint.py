"""A digest of all that an object holds, which is the same in every process.

Objects are taken apart as pickle does. But the user's code counts by its contents, with the globals
that it names, where a pickle would only name it.
"""

import dis
import hashlib
import io
import operator
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from gymnasium.utils import EzPickle
from scipy import sparse

from drccmdp_gym.experiments.workers import sources

_PLAIN = (type(None), bool, int, float, str, bytes)
_WITHOUT_VALUE = (type(threading.Lock()), type(threading.RLock()), TypeVar)
# Each cell seeds these anew.
_GLOBAL_GENERATORS = (random.seed.__self__, np.random.random.__self__)  # type: ignore[attr-defined]
# What Python itself writes into a class, and may write differently in another process.
_BOOKKEEPING = {"__annotations__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl"}
# With these, a function can reach what it does not name.
_DYNAMIC_BUILTINS = {"eval", "exec", "globals", "__import__"}


class Fingerprint:
    """The digest of a value. It does not cover the code of libraries, which ``modules`` names."""

    def __init__(self, value: object) -> None:
        #: The modules that its functions and classes come from.
        self.modules: set[str] = set()
        #: What could not be seen into, if anything. An equal digest then proves nothing.
        self.unknown = ""
        digest, waiting = hashlib.sha256(), [value]
        # Each object's number, by its id. Holding the object keeps its id from being used again.
        seen: dict[int, tuple[int, object]] = {}
        while waiting:
            each = waiting.pop()
            if type(each) in _PLAIN:
                data = each if isinstance(each, bytes) else repr(each).encode()
                digest.update(b"%s %d:%s" % (type(each).__name__.encode(), len(data), data))
            elif id(each) in seen:
                digest.update(b"again %d:" % seen[id(each)][0])
            else:
                if type(each) is not tuple:  # Whether equal tuples are one object is chance.
                    seen[id(each)] = len(seen), each
                try:
                    parts = self._parts(each)
                except Exception:  # It cannot be pickled, and may say so in any way.
                    parts, self.unknown = [], f"a {type(each).__name__} that cannot be pickled"
                digest.update(b"%d parts:" % len(parts))
                waiting += parts
        self.digest = digest.hexdigest()

    def _parts(self, value: Any) -> list[object]:
        kind = type(value)
        if kind in (list, tuple):
            return [kind, *value]
        if kind is dict:
            return [kind, *value.keys(), *value.values()]
        if kind in (set, frozenset):
            return [kind, *sorted(value, key=repr)]
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__)
            names = {} if sources.is_library(value.__name__) else vars(value)
            return [value.__name__, {x: names[x] for x in sorted(names) if not x.startswith("__")}]
        if kind is FunctionType or isinstance(value, type):
            self.modules.add(str(value.__module__))
            if _is_in_library(value):
                return [value.__module__, value.__qualname__]
        if isinstance(value, type):
            members = {name: x for name, x in vars(value).items() if name not in _BOOKKEEPING}
            return [kind, value.__qualname__, value.__bases__, members]
        if kind is FunctionType:
            own = [value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__]
            return [kind, *own, vars(value), self._used_by(value)]
        if kind is CodeType:  # Without its file and its lines, which a notebook changes.
            used_names = value.co_names, value.co_varnames, value.co_freevars
            return [
                value.co_flags,
                value.co_code,
                value.co_exceptiontable,
                value.co_consts,
                used_names,
            ]
        return [kind, *self._state(value)]

    def _state(self, value: Any) -> list[object]:
        """What an instance holds."""
        if _holds_nothing(value):
            return []
        kind = type(value)
        if sparse.issparse(value) and _is_in_library(kind):  # Using one may reorder it.
            rows = sparse.csr_array(value, copy=True)
            rows.sum_duplicates()
            return [rows.shape, rows.data, rows.indices, rows.indptr]
        if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
            return [value.detach().cpu().numpy(), vars(value)]  # Its pickle holds an address.
        reduce = cloudpickle.Pickler.dispatch_table.get(kind)
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(recipe, str):  # Its name in a module, as for a cached or compiled function.
            self.modules.add(home := str(getattr(value, "__module__", None)))
            return [home, recipe, object.__getstate__(value)]
        build, arguments, state, items, entries = (*recipe, None, None, None)[:5]
        if kind.__module__.partition(".")[0] in sources.OWN_PACKAGES and isinstance(state, dict):
            # Our own cached properties only repeat what the other attributes say.
            state = {name: state[name] for name in sorted(state) if not _is_cached(kind, name)}
        elif isinstance(value, EzPickle) or not _is_in_library(kind):
            state = state, object.__getstate__(value)  # Its pickle may leave attributes out.
        return [build, arguments, state, list(items or ()), list(entries or ())]

    def _used_by(self, function: FunctionType) -> dict[str, object]:
        """The globals that a function of the user's names, and the modules that it imports."""
        names = function.__globals__
        used: dict[str, object] = {}
        self.modules.add(module := str(names.get("__name__")))
        if sources.is_library(module):
            return used
        if module not in sys.modules and "__file__" in names:  # A plug-in's file is no module.
            used["__file__"] = sources.digest(names["__file__"])
        steps = [x for code in nested_code(function.__code__) for x in dis.get_instructions(code)]
        steps = [step for step in steps if step.opname != "EXTENDED_ARG"]
        for place, step in enumerate(steps):
            name, is_global = step.argval, step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
            if name == "import_module" or (is_global and name in _DYNAMIC_BUILTINS):
                self.unknown = f"{function.__qualname__}, which calls {name}"
                self.modules |= sources.users_files(sys.modules).keys()
            elif is_global and name in names:
                used[name] = names[name]
            elif step.opname == "IMPORT_NAME":
                level, members = steps[place - 2].argval, steps[place - 1].argval
                self.modules.add(name)
                if level or not sources.is_library(name):
                    with suppress(Exception):  # The function will meet the fault, and report it.
                        used[f"import {place}"] = __import__(name, names, None, members, level)
        return used


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """A code object, and those of the functions and classes that it defines."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _is_in_library(definition: Any) -> bool:
    """Whether a library has this very function or class under its name."""
    module = str(definition.__module__)
    with suppress(AttributeError, KeyError):
        found = operator.attrgetter(definition.__qualname__)(sys.modules[module])
        return found is definition and sources.is_library(module)
    return module == "builtins" and isinstance(definition, type)


def _holds_nothing(value: object) -> bool:
    """True for a lock, a type variable, a font, a file only written to and a global generator."""
    if type(value).__module__ == "pygame.font":  # Some environments load one before they render.
        return True
    if type(value) in _WITHOUT_VALUE or any(value is each for each in _GLOBAL_GENERATORS):
        return True
    return isinstance(value, io.IOBase) and not value.readable()


def _is_cached(kind: type, name: str) -> bool:
    return isinstance(getattr(kind, name, None), cached_property)
