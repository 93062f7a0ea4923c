"""Cells packed for another process, which need not have the user's code, or may have old code."""

import io
import pickle
import sys
from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle
from gymnasium.utils import EzPickle

from drccmdp_gym.study import sources
from drccmdp_gym.study.cells import Outcome, failure, run_cell
from drccmdp_gym.study.software import Software, require_same


class Origin(NamedTuple):
    """What the process that holds the study is running."""

    software: Software
    #: The digest of each of the user's modules that the study touches.
    modules: dict[str, str | None]


def packed(value: Any, modules: Collection[str]) -> bytes:
    """The user's code travels inside, where it can. Otherwise it goes by name, and is checked."""
    for by_value, keeps_state in ((modules, True), ((), True), ((), False)):
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [sys.modules[name] for name in by_value if name not in registered]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            buffer = io.BytesIO()
            (_Pickler if keeps_state else cloudpickle.Pickler)(buffer).dump(value)
            return buffer.getvalue()
        except (TypeError, pickle.PicklingError) as error:
            cause = error
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
    raise ValueError(f"the study cannot be sent to other processes ({cause}); run it with one job")


def run_packed(origin: Origin, cell: bytes, env: bytes) -> Outcome:
    """In a worker: run the cell on the study's own code, or not at all."""
    try:
        require_same(origin.software)
        sources.refresh(origin.modules)
        outcome = run_cell(pickle.loads(cell), pickle.loads(env))
        for name, digest in origin.modules.items():
            if name in sys.modules and sources.loaded_digest(name) not in (None, digest):
                raise ValueError(
                    f"this worker has another version of {name} than the study. Update it there"
                )
    except Exception as error:
        return failure(error)
    return outcome


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, EzPickle):  # It would be built anew, perhaps as another instance.
            return object.__new__, (type(value),), vars(value), None, None, _fill
        if isinstance(value, cached_property):  # It holds a lock.
            return cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


def _fill(value: Any, state: dict[str, Any]) -> None:
    vars(value).update(state)
