"""Pickling for another process, which need not have the user's code, or may have other code."""

import io
import pickle
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from types import FunctionType
from typing import Any, NamedTuple, Self

import cloudpickle
from gymnasium.utils import EzPickle

from drccmdp_gym.experiments.workers import software, sources

# In a worker: the digest of each of the user's modules that a task has imported there.
_imported: dict[str, str | None] = {}


class CannotPickleError(ValueError):
    """Something cannot be sent to another process."""


class CodeVersion(NamedTuple):
    """The code that the caller runs, and that its workers must run too."""

    software: software.Software
    #: The digest of the file of each of the user's modules that the work uses.
    modules: dict[str, str]

    @classmethod
    def of(cls, modules: Iterable[str]) -> Self:
        """This process's version, for work that uses these modules."""
        files = sources.with_imports(modules)
        return cls(software.installed(), {name: sources.digest(files[name]) for name in files})

    @contextmanager
    def required(self) -> Iterator[None]:
        """In a worker: raise if the block would run, or has run, on another version."""
        software.require_same(self.software)
        for name, path in sources.users_files(self.modules).items():
            if name not in _imported:
                _imported[name] = None if sources.may_be_edited(path) else sources.digest(path)
        self._require_same_modules()
        try:
            yield
        finally:
            for name, path in sources.users_files(self.modules).items():
                _imported.setdefault(name, sources.digest(path))
        self._require_same_modules()

    def _require_same_modules(self) -> None:
        for name, digest in self.modules.items():
            if _imported.get(name, digest) != digest:
                raise ValueError(
                    f"this worker may have another version of {name} than the study. Update it "
                    "there, and restart the worker"
                )


def dumps(
    value: object,
    by_value: Collection[str] = (),
    check: Callable[[FunctionType], None] = lambda function: None,
) -> bytes:
    """Pickle ``value``, with the code of the modules ``by_value`` inside if that is possible.

    Otherwise their code goes by name, and ``CodeVersion`` checks what the worker imports.
    ``check`` is called on each function whose code goes inside.
    """
    for modules, keeps_state in ((by_value, True), ((), True), ((), False)):
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [sys.modules[name] for name in modules if name not in registered]
        added = [module for module in added if str(module.__file__).endswith(".py")]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            buffer = io.BytesIO()
            _Pickler(buffer, keeps_state, check).dump(value)
            return buffer.getvalue()
        except (TypeError, pickle.PicklingError) as error:
            cause = error
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
    raise CannotPickleError(f"the work cannot be sent to other processes ({cause}); use one job")


class _Pickler(cloudpickle.Pickler):
    def __init__(
        self, file: io.BytesIO, keeps_state: bool, check: Callable[[FunctionType], None]
    ) -> None:
        super().__init__(file)
        self._keeps_state, self._check = keeps_state, check

    def reducer_override(self, value: object) -> object:
        # An EzPickle would be built anew from its arguments, perhaps as another instance.
        if self._keeps_state and isinstance(value, EzPickle):
            return object.__new__, (type(value),), vars(value), None, None, _set_attributes
        if isinstance(value, cached_property):  # It holds a lock.
            return cached_property, (value.func,), {"attrname": value.attrname}
        recipe = super().reducer_override(value)
        if isinstance(value, FunctionType) and recipe is not NotImplemented:
            self._check(value)
        return recipe


def _set_attributes(value: object, state: dict[str, Any]) -> None:
    vars(value).update(state)
