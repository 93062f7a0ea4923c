"""Running cells: here, in local processes, or on Dask. Only the caller touches the disk."""

import signal
from collections.abc import Generator
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool

import gymnasium as gym
from joblib.externals.loky import ProcessPoolExecutor

from drccmdp_gym.envs.model import model_of
from drccmdp_gym.study.cells import Cell, Outcome, failure, run_cell
from drccmdp_gym.study.parcels import Origin, packed, run_packed
from planners.extras import optional_module

Finished = Generator[tuple[str, Outcome], None, None]
#: By key: the packed cell, and its packed environment.
Parcels = dict[str, tuple[bytes, bytes]]

_CONNECT_SECONDS = 10
# A worker whose study was killed leaves after this long.
_IDLE_SECONDS = 60


def run_cells(
    cells: dict[str, Cell], env: gym.Env, origin: Origin, jobs: int, scheduler: str | None
) -> Finished:
    if scheduler is None and jobs == 1:
        return ((key, run_cell(cell, env)) for key, cell in cells.items())
    envs = {
        whole: packed(env if whole else model_of(env).bare_env(), origin.modules)
        for whole in {cell.needs_env(env) for cell in cells.values()}
    }
    parcels = {
        key: (packed(cell, origin.modules), envs[cell.needs_env(env)])
        for key, cell in cells.items()
    }
    if scheduler is None:
        return _run_locally(parcels, origin, jobs)
    return _run_on_cluster(parcels, origin, scheduler)


def _run_locally(waiting: Parcels, origin: Origin, jobs: int) -> Finished:
    while waiting:
        try:
            for key, outcome in _in_pool(dict(waiting), origin, jobs):
                del waiting[key]
                yield key, outcome
        except BrokenProcessPool:
            # A dead worker takes the pool with it. The cells that were running go one at a time,
            # so that only the guilty one is recorded as failed.
            for key in list(waiting)[:jobs]:
                try:
                    yield from _in_pool({key: waiting.pop(key)}, origin, 1)
                except BrokenProcessPool:
                    cause = "the worker process died, perhaps for lack of memory"
                    yield key, failure(RuntimeError(cause))


def _in_pool(parcels: Parcels, origin: Origin, jobs: int) -> Finished:
    """The workers are new, so they hold nothing from an earlier study."""
    pool = ProcessPoolExecutor(
        min(jobs, len(parcels)),
        timeout=_IDLE_SECONDS,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env=dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    )
    try:
        keys = {pool.submit(run_packed, origin, *parcel): key for key, parcel in parcels.items()}
        for future in as_completed(keys):
            yield keys[future], future.result()
    finally:
        pool.shutdown(kill_workers=True)


def _run_on_cluster(parcels: Parcels, origin: Origin, address: str) -> Finished:
    distributed = optional_module("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"could not reach a Dask scheduler at {address}: {error}") from None
    with client:
        # As a task's result an environment is sent once, and outlives the worker that holds it.
        envs = {env: client.submit(bytes, env) for env in {env for _, env in parcels.values()}}
        keys = {
            client.submit(run_packed, origin, cell, envs[env], pure=False, priority=-place): key
            for place, (key, (cell, env)) in enumerate(parcels.items())
        }
        for future in distributed.as_completed(keys, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # Dask has retried it on other workers already.
                outcome = failure(error)
            yield keys.pop(future), outcome
