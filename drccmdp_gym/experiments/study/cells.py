"""A study's cells: the task of each, and what is stored of it."""

import itertools
from typing import NamedTuple, TypedDict

import numpy as np

from drccmdp_gym.evaluation.statistics import Evaluation
from drccmdp_gym.experiments.assumptions import notes_on
from drccmdp_gym.experiments.study.definition import NOMINAL, Study
from drccmdp_gym.experiments.task import Failure, Outcome, Result, Task
from drccmdp_gym.experiments.trial import TrialSettings

#: The levels at which each distribution of returns is kept, for the figures.
RETURN_LEVELS = np.linspace(0.005, 0.995, 100)
# A share of exactly 1 − ε must not miss it by rounding.
_ROUNDING = 1e-12


class ScoreRecord(TypedDict):
    scores: dict[str, float]
    #: The quantiles at ``RETURN_LEVELS``, on the training distribution only.
    returns: list[float] | None


class PromiseRecord(TypedDict):
    epsilon: float
    promise: float
    status: str
    size: float | None
    certified_guarantee: float
    sample_quantile: float | None
    #: (S, A) or (T, S, A).
    policy: list[list[float]] | list[list[list[float]]] | None
    tests: dict[str, ScoreRecord]


class CellRecord(TypedDict, total=False):
    """A cell's JSON file. It has ``seconds``, and either the next four or the last two."""

    seconds: float
    promises: list[PromiseRecord]
    curve: list[tuple[int, float]] | None
    kept_state: bool
    #: What the method's figures rest on, such as having asked a function many times.
    notes: list[str]
    error: str
    traceback: str


class Cell(NamedTuple):
    """A task that has been run, now or earlier."""

    task: Task
    record: CellRecord


def tasks_of(study: Study) -> list[Task]:
    """The study's tasks, in the order of the results table."""
    tasks = []
    for method in study.methods:
        groups = [study.epsilons] if method.ignores_epsilon else [[x] for x in study.epsilons]
        for n_samples, epsilons, seed in itertools.product(study.n_samples, groups, study.seeds):
            settings = TrialSettings(
                n_samples, seed, study.n_draws, study.certifier, study.holds_out
            )
            tasks.append(Task(method, epsilons, settings, study.tests))
    return tasks


def record_of(outcome: Outcome | Failure) -> CellRecord:
    """An outcome as plain JSON."""
    if isinstance(outcome, Failure):
        return CellRecord(error=outcome.error, seconds=outcome.seconds, traceback=outcome.traceback)
    return CellRecord(
        promises=[_promise_record(result) for result in outcome.results],
        curve=outcome.curve,
        kept_state=outcome.kept_state,
        notes=list(dict.fromkeys(note for result in outcome.results for note in result.notes)),
        seconds=outcome.seconds,
    )


def notes_of(study: Study, cells: list[Cell]) -> list[str]:
    """What the study assumes of its environment, and what each method's figures rest on."""
    own = (f"{task.method.name}: {x}." for task, record in cells for x in record.get("notes", ()))
    return [*notes_on(study.instance), *dict.fromkeys(own)]


def reaches_level(share: float, epsilon: float) -> bool:
    """Whether a promise that was kept on this share of a seed's draws held there."""
    return share >= 1 - epsilon - _ROUNDING


def _promise_record(result: Result) -> PromiseRecord:
    return PromiseRecord(
        epsilon=result.epsilon,
        promise=result.promise,
        status=result.status,
        size=result.size,
        certified_guarantee=result.certified_guarantee,
        sample_quantile=result.sample_quantile,
        policy=None if result.policy is None else result.policy.tolist(),
        tests={
            test: _score_record(score.evaluation, result.epsilon, test)
            for test, score in result.scores.items()
        },
    )


def _score_record(found: Evaluation, epsilon: float, test: str) -> ScoreRecord:
    scores = {
        "satisfaction": found.satisfaction,
        "satisfaction_low": found.interval[0],
        "satisfaction_high": found.interval[1],
        "held": int(reaches_level(found.satisfaction, epsilon)),
        "mean": found.mean,
        "quantile": found.quantile,
        "cvar": found.cvar,
    }
    returns = np.quantile(found.values, RETURN_LEVELS).tolist() if test == NOMINAL else None
    return ScoreRecord(scores=scores, returns=returns)
