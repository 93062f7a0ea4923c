"""Run the cells that are not stored yet, then write everything that is derived from them."""

from contextlib import closing
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from tqdm import tqdm

from drccmdp_gym.study import executors, store
from drccmdp_gym.study.cells import Cell, Outcome, cells_of
from drccmdp_gym.study.definition import Study
from planners import checks


def run(study: Study, directory: Path, jobs: int, scheduler: str | None, progress: bool) -> None:
    jobs = checks.count("jobs", jobs)
    store.prepare(directory)
    try:
        lock = FileLock(directory / "cells" / ".lock").acquire(timeout=0)
    except Timeout:
        raise ValueError(f"another study is running in {directory}; wait, or use another") from None
    with lock:
        software, cells = store.software(), cells_of(study)
        keys = [cell.key(software) for cell in cells]
        outcomes = _outcomes(
            dict(zip(keys, cells, strict=True)), directory, jobs, scheduler, progress
        )
        _publish(
            study,
            [(cell, outcomes[key]) for key, cell in zip(keys, cells, strict=True)],
            directory,
            {"versions": software, "cells": keys},
        )


def _outcomes(
    cells: dict[str, Cell], directory: Path, jobs: int, scheduler: str | None, progress: bool
) -> dict[str, Outcome]:
    outcomes = {key: stored for key in cells if (stored := store.read_cell(directory, key))}
    # Slow cells go first, so that no worker is left with one at the end.
    order = sorted(cells, key=lambda key: not cells[key].method.fits_once)
    waiting = {key: cells[key] for key in order if key not in outcomes}
    if scheduler is None:
        finished = executors.run_locally(waiting, jobs)
    else:
        finished = executors.run_on_cluster(waiting, scheduler)
    bar = tqdm(
        total=len(cells), initial=len(outcomes), unit="cell", disable=not progress, mininterval=1
    )
    with bar, closing(finished):
        for key, outcome in finished:
            store.write_cell(directory, key, str(cells[key]), outcome)
            outcomes[key] = outcome
            bar.update()
    return outcomes


def _publish(
    study: Study, done: list[tuple[Cell, Outcome]], directory: Path, provenance: dict[str, Any]
) -> None:
    from drccmdp_gym.study import report, tables

    results = tables.results_table(done)
    summary = tables.summary_table(results)
    failures = [f"{cell}: {outcome['error']}" for cell, outcome in done if "error" in outcome]
    for name, table in zip(store.TABLES, (results, summary), strict=True):
        store.write_table(directory / name, table)
    store.write_table(directory / "timings.csv", tables.timings_table(done))
    store.write_manifest(directory, {"study": study.source, "failures": failures} | provenance)
    report.write(directory, study, done, summary, failures, provenance["versions"])
