"""Running cells: locally with joblib, or on a Dask cluster. Only the caller touches the disk."""

import warnings
from collections.abc import Generator
from concurrent.futures.process import BrokenProcessPool

from joblib import Parallel, delayed

from drccmdp_gym.study.cells import Cell, Outcome, run_cell
from planners.extras import optional_module

Finished = Generator[tuple[str, Outcome], None, None]

_CONNECT_SECONDS = 10


def run_locally(cells: dict[str, Cell], jobs: int) -> Finished:
    waiting = dict(cells)
    while waiting:
        try:
            for key, outcome in _in_pool(dict(waiting), jobs):
                del waiting[key]
                yield key, outcome
        except BrokenProcessPool:
            # A dead worker takes the pool with it. The cells that were running go one at a time,
            # so that only the guilty one is recorded as failed.
            for key in list(waiting)[: 2 * jobs]:
                try:
                    yield from _in_pool({key: waiting.pop(key)}, jobs)
                except BrokenProcessPool:
                    yield key, _failure("the worker process died, perhaps for lack of memory")


def run_on_cluster(cells: dict[str, Cell], address: str) -> Finished:
    distributed = optional_module("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"could not reach a Dask scheduler at {address}: {error}") from None
    with client:
        keys = {
            client.submit(run_cell, cell, pure=False, priority=-place): key
            for place, (key, cell) in enumerate(cells.items())
        }
        for future in distributed.as_completed(keys, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # Dask has retried it on other workers already.
                outcome = _failure(f"{type(error).__name__}: {error}")
            yield keys.pop(future), outcome


def _in_pool(cells: dict[str, Cell], jobs: int) -> Finished:
    pool = Parallel(jobs, return_as="generator_unordered", batch_size=1)
    with warnings.catch_warnings():
        # joblib warns of the cells that Ctrl-C cancels.
        warnings.filterwarnings("ignore", ".*tasks.*(cancelled|not used)", UserWarning)
        yield from pool(delayed(_keyed)(key, cell) for key, cell in cells.items())


def _keyed(key: str, cell: Cell) -> tuple[str, Outcome]:
    return key, run_cell(cell)


def _failure(message: str) -> Outcome:
    return {"error": message, "seconds": 0.0}
