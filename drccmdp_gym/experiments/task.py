"""The unit of work: fit one method on one seed, and test what it promises.

A row of a comparison and a cell of a study are each made from the outcome of one task.
"""

import logging
import threading
import time
import traceback
from dataclasses import dataclass, field, replace
from typing import Self

import gymnasium as gym
from threadpoolctl import threadpool_limits

from drccmdp_gym.evaluation.certificates import Certificate
from drccmdp_gym.evaluation.statistics import Evaluation, with_cost
from drccmdp_gym.experiments.conditions import Condition, WorstCase
from drccmdp_gym.experiments.methods import Method, Planner, Plugin, Proposal
from drccmdp_gym.experiments.progress import Reporter
from drccmdp_gym.experiments.sets import SetSpec
from drccmdp_gym.experiments.trial import Trial, TrialSettings
from drccmdp_gym.experiments.workers.fingerprint import Fingerprint
from drccmdp_gym.rollout.model import active_layers
from planners.ambiguity.cvar import value_at_risk
from planners.arrays import Array

logger = logging.getLogger(__name__)

# SB3 uses the process's global generators, so tasks on a worker's threads must take turns.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Score:
    """How a promise fared in one test."""

    evaluation: Evaluation
    #: The rate on the same draws without the rollouts' noise, where there is a table.
    exact_satisfaction: float | None = None
    #: Under a worst case: the policy's promise in that set.
    guarantee: float | None = None


@dataclass(frozen=True)
class Result:
    """A method's policy for one ε, what may be promised for it, and how the promise fared."""

    epsilon: float
    promise: float
    status: str
    #: The radius or the scale of its set.
    size: float | None
    #: (S, A) or (T, S, A), or None for an agent that has no table.
    policy: Array | None
    #: Its promise in the certifying set, which is built from the training data.
    certified_guarantee: float
    #: The ε-quantile of its returns on the training samples. None for a planner that saw none.
    sample_quantile: float | None
    #: By the name of the test.
    scores: dict[str, Score]
    #: If the method promises nothing itself: its promise in each of ``Details.sets``.
    certified: dict[str, float] = field(default_factory=dict)
    episode_promise: float | None = None
    #: What these figures rest on, such as having asked a function many times.
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """What a task that succeeds returns."""

    #: One for each ε.
    results: list[Result]
    curve: list[tuple[int, float]] | None
    #: Whether a plug-in differs after the task from what it was before.
    kept_state: bool
    fit_seconds: float
    seconds: float


@dataclass(frozen=True)
class Failure:
    """Why a task has no outcome."""

    error: str
    seconds: float
    traceback: str
    #: None if it could not leave its worker.
    exception: BaseException | None

    @classmethod
    def of(cls, error: BaseException, seconds: float = 0.0) -> Self:
        lines = traceback.format_exception(error)
        return cls(f"{type(error).__name__}: {error}", seconds, "".join(lines), error)


@dataclass(frozen=True)
class Details:
    """What a comparison asks for and a study, with its many seeds, does without."""

    #: ``"rollout"`` or ``"exact"``. Either way, episodes are played for the rate of one episode.
    evaluation: str
    #: By name: the sets in which a method that promises nothing is certified.
    sets: dict[str, SetSpec]
    #: Also find what may be promised for one episode.
    episode: bool
    #: Also test that the cost stays within this.
    budget: float | None = None


@dataclass(frozen=True)
class Task:
    """With the environment, it is all that a worker needs.

    A method that promises nothing is held to its sample quantile, or with ``details`` to its
    certified promise.
    """

    method: Method
    epsilons: list[float]
    settings: TrialSettings
    #: By name: the distributions on which each promise is tested.
    tests: dict[str, Condition]
    details: Details | None = None

    def __str__(self) -> str:
        parts = [self.method.name, self.method.setting]
        if not self.method.ignores_epsilon:
            parts.append(f"epsilon {self.epsilons[0]:g}")
        if self.settings.n_samples:
            parts.append(f"{self.settings.n_samples} samples")
        return ", ".join([*filter(None, parts), f"seed {self.settings.seed}"])

    def needs_env(self, env: gym.Env) -> bool:
        """Whether more of the environment matters than its model."""
        is_wrapped_plugin = isinstance(self.method, Plugin) and bool(active_layers(env))
        return self.method.learns or self.method.steps_env or is_wrapped_plugin

    def attempt(self, env: gym.Env, report: Reporter | None = None) -> Outcome | Failure:
        """``run`` on a trial of its own, with an error returned and not raised."""
        started = time.perf_counter()
        try:
            return self.run(Trial(env, self.settings), report)
        except (Exception, SystemExit) as error:
            return Failure.of(error, time.perf_counter() - started)

    def run(self, trial: Trial, report: Reporter | None = None) -> Outcome:
        """Fit and test the method. Tasks that have the same settings can share ``trial``."""
        logger.info("running %s", self)
        # One thread everywhere, because the order of a sum changes its last bits.
        with _ONE_AT_A_TIME, threadpool_limits(1):
            state, started = self._plugin_state(), time.perf_counter()
            proposals, curve = self.method.fit(trial.env, trial.data, self.epsilons, report)
            fit_seconds = time.perf_counter() - started
            results = [
                self._result(trial, proposal, epsilon)
                for proposal, epsilon in zip(proposals, self.epsilons, strict=True)
            ]
            kept_state = state != self._plugin_state()
        return Outcome(results, curve, kept_state, fit_seconds, time.perf_counter() - started)

    def _plugin_state(self) -> str | None:
        is_called_again = isinstance(self.method, Plugin) and self.details is None
        return Fingerprint(self.method.base).digest if is_called_again else None

    def _result(self, trial: Trial, proposal: Proposal, epsilon: float) -> Result:
        agent, details = proposal.agent, self.details
        certificate = trial.certify(agent, trial.certifying_set, epsilon)
        returns = trial.expected_return(agent, certificate.n_episodes)

        def certify_in(spec: SetSpec) -> Certificate:
            if spec == self.settings.certifier:
                return certificate
            return trial.certify(agent, spec.build(trial.data), epsilon)

        quantile = None
        if self.settings.n_samples or not isinstance(self.method, Planner):
            quantile = value_at_risk(returns.under(trial.data.samples), epsilon)

        certified = {}
        if proposal.promise is not None:
            promise, status = proposal.promise, proposal.status
        elif proposal.target is not None or details is not None:
            own = certify_in(proposal.target or self.settings.certifier)
            promise, status = own.value, "certified" if own.status == "exact" else "estimated"
            if details is not None:
                certified = {name: certify_in(spec).value for name, spec in details.sets.items()}
        else:
            assert quantile is not None
            promise, status = quantile, "estimated" if agent.why_not_exact else "empirical"

        def score(test: Condition) -> Score:
            rewards = test.rewards(trial.model, self.settings.seed, returns, promise)
            if details is None:
                return Score(trial.evaluate(agent, rewards, promise, epsilon))
            found = Score(
                trial.evaluate(
                    agent, rewards, promise, epsilon, details.evaluation, with_episodes=True
                )
            )
            if details.budget is not None:
                n_draws = len(found.evaluation.values)
                cost = trial.evaluate_cost(
                    agent, details.budget, epsilon, details.evaluation, n_draws
                )
                found = Score(with_cost(found.evaluation, cost))
            if not agent.why_not_exact:
                exact = trial.evaluate(agent, rewards, promise, epsilon)
                found = replace(found, exact_satisfaction=exact.satisfaction)
            if isinstance(test, WorstCase):
                ambiguity = test.ambiguity(trial.model, self.settings.seed)
                found = replace(found, guarantee=trial.certify(agent, ambiguity, epsilon).value)
            return found

        wants_episode = details is not None and details.episode
        return Result(
            epsilon=epsilon,
            promise=promise,
            status=status,
            size=proposal.size,
            policy=agent.policy,
            certified_guarantee=certificate.value,
            sample_quantile=quantile,
            scores={name: score(test) for name, test in self.tests.items()},
            certified=certified,
            episode_promise=trial.episode_promise(agent, epsilon) if wants_episode else None,
            notes=agent.notes,
        )
