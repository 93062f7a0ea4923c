"""Out-of-sample studies: many seeds, shifted rewards, and what goes into a paper."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from drccmdp_gym.experiments.limits import checked_jobs
from drccmdp_gym.experiments.workers import software
from drccmdp_gym.io.text import FilePath

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class StudyResult:
    """A finished study.

    Attributes:
        directory: Where its files are.
        results: One row for each method, setting and seed.
        summary: One row for each method and setting, over the seeds.
        manifest: The format version, the study and the package versions.
        failures: What went wrong in each cell that failed.

    Example:
        >>> study = {"env": "MachineReplacement-v0", "methods": ["kl"], "seeds": 2, "n_draws": 100}
        >>> run_study(study, "results/quick").failures
        []
    """

    directory: Path
    results: "pd.DataFrame"
    summary: "pd.DataFrame"
    manifest: dict[str, Any]
    failures: list[str]


def run_study(
    study: FilePath | Mapping[str, Any],
    out: FilePath,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> StudyResult:
    """Run a study, or resume it, and write its tables, figures and report into ``out``.

    It runs in a new process if it needs modules of yours that are not imported yet, or whose files
    have been written since Python started.

    Args:
        study: A TOML file, or a dictionary with the same keys. Its ``env`` may be an environment.
        out: The folder for the results. The same call resumes there.
        jobs: The number of local processes. It does not change the results.
        scheduler: The address of a Dask scheduler to use instead.
        progress: Show a progress bar on standard error.

    Returns:
        The tables, and a list of the cells that failed. A failed cell raises nothing.

    Raises:
        ValueError: If the study is not valid or is too large, or if ``out`` holds other files or is
            in use.

    Example:
        >>> study = {"env": "MachineReplacement-v0", "methods": ["kl"], "seeds": 2, "n_draws": 100}
        >>> run_study(study, "results/quick").summary.method.tolist()
        ['kl']
    """
    from drccmdp_gym.experiments.study import definition, fresh, runner

    software.require_unedited()
    where = runner.Runner(Path(out), checked_jobs(jobs), scheduler)
    with closing(runner.ProgressBar(progress)) as bar:
        fresh.run_on_current_code(definition.StudyFile.read(study), where, bar)
    return load_study(out)


def load_study(directory: FilePath) -> StudyResult:
    """Open the results that ``run_study`` or ``drccmdp study`` wrote.

    Args:
        directory: Their folder.

    Returns:
        The tables of the latest run there, as they were written. A warning says if they are from
        a release whose intervals over seeds were too narrow.

    Raises:
        FileNotFoundError: If no study has finished there.
        ValueError: If its manifest is damaged, or is from a newer release.

    Example:
        >>> study = {"env": "MachineReplacement-v0", "methods": ["kl"], "seeds": 2, "n_draws": 100}
        >>> _ = run_study(study, "results/quick")
        >>> len(load_study("results/quick").results)
        2
    """
    from drccmdp_gym.experiments.study import store

    manifest = store.read_manifest(Path(directory))
    store.warn_of_old_intervals(Path(directory), manifest)
    results, summary = (store.read_table(Path(directory) / name) for name in store.TABLES)
    return StudyResult(Path(directory), results, summary, manifest, manifest["failures"])
