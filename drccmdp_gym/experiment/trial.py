"""One seed of an experiment: every method gets the same training data and the same test draws."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym

from drccmdp_gym.envs.model import model_of
from drccmdp_gym.evaluation import Evaluation, evaluate_under
from drccmdp_gym.experiment.conditions import Condition
from drccmdp_gym.experiment.methods import Method, Planner, Proposal
from drccmdp_gym.experiment.training_data import TrainingData
from planners import MDP, AmbiguitySet, certify
from planners.ambiguity.cvar import value_at_risk
from planners.arrays import Array


class Result(NamedTuple):
    """A policy for one ε, with the three things that can be promised for it."""

    policy: Array
    #: What the method itself promises, if anything, and on what grounds.
    claim: float | None
    status: str | None
    size: float | None
    #: Its guarantee in the trial's certifying set, which is built from the training data.
    certified_guarantee: float
    #: The ε-quantile of its returns on the training samples. None for a planner that saw none.
    sample_quantile: float | None


class Run(NamedTuple):
    #: One for each ε.
    results: list[Result]
    curve: list[tuple[int, float]] | None
    #: What fitting took.
    seconds: float


@dataclass(frozen=True)
class Trial:
    env: gym.Env
    n_samples: int | None
    seed: int
    n_draws: int
    #: The name and the options of the set that certifies every policy.
    certifier: tuple[str, dict[str, Any]]

    @property
    def mdp(self) -> MDP:
        return model_of(self.env).mdp

    @cached_property
    def data(self) -> TrainingData:
        return TrainingData(model_of(self.env).rewards, self.n_samples, self.seed)

    @cached_property
    def certifying_set(self) -> AmbiguitySet:
        return self.data.ambiguity(*self.certifier).fitted(self.mdp)

    def run(self, method: Method, epsilons: list[float]) -> Run:
        started = time.perf_counter()
        proposals, curve = method.fit(self.env, self.data, epsilons)
        seconds = time.perf_counter() - started
        has_samples = bool(self.n_samples) or not isinstance(method, Planner)
        results = [
            self._result(proposal, epsilon, has_samples)
            for proposal, epsilon in zip(proposals, epsilons, strict=True)
        ]
        return Run(results, curve, seconds)

    def score(
        self,
        result: Result,
        promise: float,
        epsilon: float,
        condition: Condition,
        method: str = "exact",
        with_episodes: bool = False,
    ) -> Evaluation:
        """Test ``promise`` on fresh draws: the ones that ``evaluate`` makes from this seed."""
        rewards = condition.rewards(model_of(self.env), self.seed, result.policy, promise)
        return evaluate_under(
            rewards,
            result.policy,
            self.env,
            promise,
            epsilon=epsilon,
            n_draws=self.n_draws,
            method=method,
            seed=self.seed,
            with_episodes=with_episodes,
        )

    def _result(self, proposal: Proposal, epsilon: float, has_samples: bool) -> Result:
        guarantee = certify(self.mdp, proposal.policy, self.certifying_set, epsilon)
        quantile = None
        if has_samples:
            returns = self.data.samples @ self.mdp.occupancy(proposal.policy).ravel()
            quantile = value_at_risk(returns, epsilon)
        return Result(*proposal, guarantee, quantile)
