"""Run the cells that are not stored yet, then write everything that is derived from them."""

import logging
import warnings
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout
from tqdm import tqdm

from drccmdp_gym.experiments.progress import Listener, Reporter
from drccmdp_gym.experiments.study import store
from drccmdp_gym.experiments.study.cells import Cell, CellRecord, notes_of, record_of, tasks_of
from drccmdp_gym.experiments.study.definition import Study
from drccmdp_gym.experiments.study.keys import keyed
from drccmdp_gym.experiments.task import Task
from drccmdp_gym.experiments.workers import executors, software
from drccmdp_gym.experiments.workers.serialization import CodeVersion
from drccmdp_gym.reports import tables
from drccmdp_gym.reports.findings import too_few_seeds

logger = logging.getLogger(__name__)


class ProgressBar(Listener):
    """Counts the cells on standard error. It appears once their number is known."""

    def __init__(self, is_shown: bool) -> None:
        self._is_shown = is_shown
        self._bar: tqdm | None = None

    def progress(self, name: str, done: int, total: int) -> None:
        if self._bar is None:
            self._bar = tqdm(
                total=total, initial=done, unit="cell", disable=not self._is_shown, mininterval=1
            )
        self._bar.update(done - self._bar.n)
        if done == total:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@dataclass(frozen=True)
class Runner:
    """Where a study's results go, and where its cells run."""

    directory: Path
    jobs: int
    scheduler: str | None

    def run(self, study: Study, report: Reporter) -> None:
        """Run or resume the study. ``report`` is told how many cells are done."""
        tasks, modules = keyed(tasks_of(study), study.instance)
        version = CodeVersion.of(modules)
        store.prepare(self.directory)
        try:
            lock = FileLock(self.directory / "cells" / ".lock").acquire(timeout=0)
        except Timeout:
            raise ValueError(
                f"another study is running in {self.directory}; wait, or use another"
            ) from None
        with lock:
            records = self._records(study, tasks, version, report)
            cells = [Cell(task, records[key]) for key, task in tasks.items()]
            self._publish(study, cells, list(tasks), version.software)

    def _records(
        self, study: Study, tasks: dict[str, Task], version: CodeVersion, report: Reporter
    ) -> dict[str, CellRecord]:
        """Every task's record: the stored one, or else a new one, which is stored."""
        records = {key: found for key in tasks if (found := store.read_cell(self.directory, key))}
        logger.info("%d of %d cells are stored already", len(records), len(tasks))
        # Slow cells go first, so that no worker is left with one at the end.
        order = sorted(tasks, key=lambda key: not tasks[key].method.learns)
        waiting = {key: tasks[key] for key in order if key not in records}
        if waiting and self.scheduler is not None:
            finished = executors.run_on_cluster(waiting, study.instance, version, self.scheduler)
        elif self.jobs > 1:
            finished = executors.run_locally(
                waiting, study.instance, version, self.jobs, Listener()
            )
        else:
            finished = executors.run_here(waiting, study.instance, Listener())
        report(len(records), len(tasks))
        assumed = study.assumptions.flat()
        with closing(finished):
            for key, outcome in finished:
                records[key] = record_of(outcome)
                about = {"cell": str(tasks[key]), **assumed}
                store.write_cell(self.directory, key, about, records[key])
                report(len(records), len(tasks))
        for name in {tasks[key].method.name for key in waiting if records[key].get("kept_state")}:
            warnings.warn(
                f"{name} keeps state from one call to the next. If that affects its answers, they "
                "depend on the number of jobs and on the order of the cells",
                stacklevel=5,
            )
        return records

    def _publish(
        self, study: Study, cells: list[Cell], keys: list[str], versions: software.Software
    ) -> None:
        from drccmdp_gym.reports.study import report_files  # It loads matplotlib.

        results = tables.results_table(cells)
        summary = tables.summary_table(results)
        failures = [f"{task}: {record['error']}" for task, record in cells if "error" in record]
        assumed = study.assumptions.flat()
        files = {
            "results.csv": store.table_text(results.assign(**assumed)),
            "summary.csv": store.table_text(summary.assign(**assumed)),
            "timings.csv": store.table_text(tables.timings_table(cells)),
            **report_files(study, cells, results, summary, failures, versions),
        }
        about = {"study": study.source, "failures": failures, "versions": versions, "cells": keys}
        notes = notes_of(study, cells) + too_few_seeds(results)
        store.write_output(self.directory, files, about | assumed | {"notes": notes})
