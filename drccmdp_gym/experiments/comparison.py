"""Every method on one seed, side by side."""

from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from drccmdp_gym.agents.agent_costs import require_costs
from drccmdp_gym.baselines.algorithms import DEFAULT_TIMESTEPS
from drccmdp_gym.evaluation.statistics import satisfaction
from drccmdp_gym.experiments.assumptions import Assumptions, notes_on
from drccmdp_gym.experiments.comparison_methods import Entries, build_methods, default_methods
from drccmdp_gym.experiments.comparison_row import Row
from drccmdp_gym.experiments.comparison_settings import Settings, checked_settings
from drccmdp_gym.experiments.conditions import DistributionShift, WorstCase
from drccmdp_gym.experiments.held_out import observed_env
from drccmdp_gym.experiments.learners import Baseline
from drccmdp_gym.experiments.limits import checked_jobs
from drccmdp_gym.experiments.make_env import criterion_options, make_env
from drccmdp_gym.experiments.methods import (
    Agent,
    ConstrainedPlanner,
    LogPlanner,
    Method,
    Planner,
    require_table,
    within_budget,
)
from drccmdp_gym.experiments.progress import Listener, ProgressLines
from drccmdp_gym.experiments.registry import name_of
from drccmdp_gym.experiments.sets import SetLike
from drccmdp_gym.experiments.task import Details, Failure, Outcome, Task
from drccmdp_gym.experiments.trial import Trial, TrialSettings, check_same_problem
from drccmdp_gym.experiments.workers.fingerprint import Fingerprint
from drccmdp_gym.wrappers.single_env import single_env
from planners import MDP, AmbiguitySet, NoGuaranteeError

if TYPE_CHECKING:
    import pandas as pd

    from drccmdp_gym.experiments.workers.executors import Finished

DEFAULT_DRAWS = 10_000
# Shorter training is over before other processes would have loaded PyTorch.
_MIN_STEPS_FOR_WORKERS = 20_000
_TEST = "test"


def compare(
    env: gym.Env | str | MDP,
    methods: Entries | None = None,
    *,
    epsilon: float = 0.1,
    ambiguity: SetLike = "known-moments",
    n_samples: int | None = None,
    timesteps: int = DEFAULT_TIMESTEPS,
    n_draws: int = DEFAULT_DRAWS,
    evaluation: str | None = None,
    worst_case: bool = False,
    episode: bool = False,
    deterministic: bool | None = None,
    seed: int = 0,
    progress: bool = False,
    from_log: bool = False,
    samples: ArrayLike | None = None,
    jobs: int = 1,
    discount: float | None = None,
    horizon: int | None = None,
    normalize: bool | None = None,
    budget: float | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Run each method on one seed and test its promise, as ``drccmdp compare`` does.

    Args:
        env: An environment, its id, or an MDP with ``samples``. Observation and action wrappers
            count for agents.
        methods: Sets, names of baselines, saved SB3 models (``"a.zip"``), plug-ins and agents.
            A dictionary gives them names. Loading a saved model or a plug-in runs its code.
            A set is a name or a class, which is built from the training data, or an instance,
            which is used as it is.
        epsilon: The probability with which a promise may fail.
        ambiguity: The set in which every policy is certified, and for which ``robust-ppo`` trains.
        n_samples: Give every method so many reward vectors, in place of the true rewards.
        timesteps: For each baseline.
        n_draws: Fresh reward vectors to test on; or the most held-out samples.
        evaluation: ``"rollout"`` or ``"exact"``. By default rollouts, except in the worst case
            and on ``samples``.
        worst_case: Test each policy on the member of ``ambiguity`` that breaks its promise most.
        episode: Add ``episode_promise``, what may be promised for one episode in ``ambiguity``.
        deterministic: For your own agents, as in ``evaluate``.
        seed: Fixes every figure but the times.
        progress: Show each step, and how far training has come, on standard error.
        from_log: Give the planners a log of ``timesteps`` random steps, in place of the
            transitions. Their promises are then estimated, with a measured confidence of 90%.
        samples: (H, k) observed reward vectors, for an MDP. Methods are fitted to ``n_samples`` of
            them, half by default, and tested on the rest.
        jobs: The processes in which baselines train side by side. It changes no figure.
        discount: For an id or an MDP. By default its own, or 0.95 for an outside id.
        horizon: For an id or an MDP: the number of steps after which the task ends.
        normalize: For an id or an MDP: whether returns are divided by the sum of the discounts.
        budget: A limit on the expected sum of ``info["cost"]``, on which every method is tested.
            Behind ``RandomCosts`` with a table, planners of the cone family and ``"cvar"`` are
            made to keep it, at the same ε and in the same kind of set.
        **options: For whichever sets have them, such as ``radius``.

    Returns:
        A row for each method, planners first, with its ``promise``, the ``satisfaction`` of that
        promise, the ``verdict`` and the (S, A) or (T, S, A) ``policy``. The columns ``discount``,
        ``horizon`` and ``normalize`` say which return is meant. ``added_noise`` is the largest
        standard deviation that ``RandomRewards`` gives a reward, as it does for an outside id.
        A budget adds ``constrained``, ``joint_satisfaction`` and columns that begin with ``cost_``.

    Raises:
        ValueError: If an argument is not valid. That is found before any training starts.
        NoGuaranteeError: If a set that you chose can promise nothing at this ε.

    Example:
        >>> compare("MachineReplacement-v0", ["expectation", "kl"]).verdict.tolist()
        ['failed', 'held']
    """
    from drccmdp_gym.experiments.comparison_table import ComparisonTable  # It loads pandas.

    settings = Settings(
        epsilon=epsilon,
        seed=seed,
        timesteps=timesteps,
        n_draws=n_draws,
        n_samples=n_samples,
        evaluation=evaluation,
        ambiguity=ambiguity,
        attack=worst_case,
        options=options,
        episode=episode,
        deterministic=deterministic,
        from_log=from_log,
        holds_out=samples is not None,
        budget=budget,
    )

    if isinstance(env, MDP) != (samples is not None):
        raise ValueError("an MDP needs samples=, and an environment has its own rewards")
    criterion = criterion_options(
        {"discount": discount, "horizon": horizon, "normalize": normalize}
    )
    if isinstance(env, MDP) and samples is not None:
        env = observed_env(env.replaced(**criterion) if criterion else env, samples)
    elif isinstance(env, str):
        env = make_env(env, criterion)
    elif criterion:
        raise ValueError(f"this environment is made already; give it {', '.join(criterion)} there")
    env = single_env(env)
    comparison = Comparison(env, methods, settings, ProgressLines() if progress else Listener())
    assumed = comparison.assumptions.flat()
    return ComparisonTable([row.flat() | assumed for row in comparison.rows(jobs)])


class Comparison:
    """The tasks of a comparison. Bad input fails when it is built, before any training starts.

    Without ``chosen`` methods it takes the default ones, less any that cannot run or promise here.
    """

    def __init__(
        self, env: gym.Env, chosen: Entries | None, settings: Settings, listener: Listener
    ) -> None:
        self.settings = settings = checked_settings(settings, env)
        self._listener = listener
        check_same_problem(env)
        self.assumptions, self.notes = Assumptions.of(env), notes_on(env)
        entries = default_methods(env, listener) if chosen is None else chosen
        methods, certifier = build_methods(entries, settings)
        shared = TrialSettings(
            settings.n_samples, settings.seed, settings.n_draws, certifier, settings.holds_out
        )
        self._trial = trial = Trial(env, shared)
        test = WorstCase(certifier) if settings.attack else DistributionShift()
        test.check(trial.model)
        self._require_a_promise(trial.certifying_set)
        if settings.episode:
            trial.certifying_set.risk_curve(np.ones((1, trial.model.space.size)))

        if settings.budget is not None:
            require_costs(env)
            methods = [within_budget(x, env, trial.data, settings.budget) for x in methods]
        methods = [method for method in methods if self._can_run(method, chosen is None)]
        sets = {method.name: method.spec for method in methods if isinstance(method, Planner)}
        sets.setdefault(name_of(settings.ambiguity), certifier)
        details = Details(str(settings.evaluation), sets, settings.episode, settings.budget)
        #: By the method's name, in the order of the table.
        self.tasks = {
            method.name: Task(method, [settings.epsilon], shared, {_TEST: test}, details)
            for method in methods
        }

    def rows(
        self, jobs: int | None, on_rows: Callable[[list[Row]], None] | None = None
    ) -> list[Row]:
        """Run the tasks, and return a row for each.

        Args:
            jobs: The processes for baselines. By default, long training takes every core.
            on_rows: Gets the rows so far, whenever one more is ready.
        """
        rows: list[Row] = []
        outcomes: dict[str, Outcome] = {}
        learners = {x: task for x, task in self.tasks.items() if isinstance(task.method, Baseline)}

        def finish(name: str, outcome: Outcome | Failure) -> None:
            if isinstance(outcome, Failure):
                raise outcome.exception or ValueError(f"{name}: {outcome.error}")
            outcomes[name] = outcome
            for task in list(self.tasks.values())[len(rows) :]:
                if task.method.name not in outcomes:
                    break
                rows.append(self._row(task.method, outcomes))
                if on_rows is not None:
                    on_rows(rows)

        def run_the_others() -> None:
            for name, task in self.tasks.items():
                if name not in learners:
                    work = "certifying" if isinstance(task.method, Agent) else "planning"
                    self._listener.working(f"{work} {name}")
                    finish(name, task.run(self._trial))

        with closing(self._train(learners, jobs, run_the_others)) as finished:
            for name, outcome in finished:
                finish(name, outcome)
        return rows

    def _train(
        self, learners: dict[str, Task], jobs: int | None, meanwhile: Callable[[], None]
    ) -> "Finished":
        """Run the learners in workers during ``meanwhile``, or else here after it."""
        import joblib

        from drccmdp_gym.experiments.workers import executors, serialization

        # The slowest go first, so that no worker is left with one at the end.
        learners = dict(sorted(learners.items(), key=lambda each: "dqn" not in each[1].method.base))
        if jobs is not None:
            n_workers = checked_jobs(jobs)
        elif len(learners) > 1 and self.settings.timesteps >= _MIN_STEPS_FOR_WORKERS:
            n_workers = joblib.cpu_count()
        else:
            n_workers = 1
        env, listener = self._trial.env, self._listener
        if learners and n_workers > 1:
            version = serialization.CodeVersion.of(Fingerprint([env, learners]).modules)
            try:
                return executors.run_locally(learners, env, version, n_workers, listener, meanwhile)
            except serialization.CannotPickleError:
                if jobs is not None:
                    raise
        meanwhile()
        return executors.run_here(learners, env, listener)

    def _row(self, method: Method, outcomes: dict[str, Outcome]) -> Row:
        """The method's row. The planners' outcomes are there already, since they come first."""
        [result] = outcomes[method.name].results
        score, rate_at = result.scores[_TEST], {}
        for name in result.certified:
            if name in self.tasks and isinstance(self.tasks[name].method, Planner):
                promise = outcomes[name].results[0].promise
                rate_at[name] = satisfaction(score.evaluation.values, promise)
        return Row(
            method=method.name,
            promise=result.promise,
            status=result.status,
            seconds=outcomes[method.name].fit_seconds,
            policy=result.policy,
            certified_guarantee=result.certified_guarantee,
            sample_quantile=result.sample_quantile,
            episode_promise=result.episode_promise,
            evaluation=score.evaluation,
            exact_satisfaction=score.exact_satisfaction,
            certified=result.certified,
            rate_at=rate_at,
            guarantee=score.guarantee,
            verdict=score.evaluation.verdict,
            from_log=isinstance(method, LogPlanner),
            constrained=isinstance(method, ConstrainedPlanner),
        )

    def _can_run(self, method: Method, may_skip: bool) -> bool:
        """Check a method. With ``may_skip``, a set that can promise nothing is no error."""
        if isinstance(method, Planner):
            require_table(method.name, self._trial.env)
            try:
                self._require_a_promise(method.spec.build(self._trial.data))
                if isinstance(method, ConstrainedPlanner):  # Only a plan shows that there is one.
                    method.fit(self._trial.env, self._trial.data, [self.settings.epsilon], None)
            except NoGuaranteeError as error:
                if not may_skip:
                    raise
                self._listener.skipping(f"skipping {method.name}: {error}")
                return False
        method.check(self._trial.env, self._trial.data)
        return True

    def _require_a_promise(self, ambiguity: AmbiguitySet) -> None:
        model = self._trial.model
        model.fitted(ambiguity).guarantee(np.ones(model.space.size), self.settings.epsilon)
