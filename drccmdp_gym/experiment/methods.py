"""The kinds of method, and how each turns training data into a policy."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym

from drccmdp_gym.agents import policy_of
from drccmdp_gym.baselines import train_baseline
from drccmdp_gym.baselines.algorithms import BASELINES
from drccmdp_gym.envs.model import copy_of, model_of
from drccmdp_gym.experiment.training_data import TrainingData
from drccmdp_gym.randomness.streams import stream
from drccmdp_gym.rewards import Resampled
from planners import MDP, AmbiguitySet, Plan, calibrate, checks, plan
from planners.ambiguity.named import NAMED_SETS
from planners.arrays import Array
from planners.calibration import size_parameter

CALIBRATED = "calibrated"


class Proposal(NamedTuple):
    """A method's policy for one ε."""

    policy: Array
    #: What the method itself promises. One that only acts promises nothing.
    claim: float | None = None
    status: str | None = None
    #: The set's radius or scale, where it has one.
    size: float | None = None


class Fit(NamedTuple):
    #: One for each ε.
    proposals: list[Proposal]
    #: For baselines: (steps, the policy's true expected return).
    curve: list[tuple[int, float]] | None = None


@dataclass(frozen=True)
class Method(ABC):
    """A method with one choice of its options."""

    #: The name under which its results are shown.
    name: str
    #: The options that tell this variant from the others of that name.
    setting: str
    #: The set, the algorithm or the user's function.
    base: Any
    options: dict[str, Any] = field(default_factory=dict)

    #: Whether it learns by stepping the environment. One such fit serves every ε.
    learns: ClassVar[bool] = False

    @abstractmethod
    def check(self, mdp: MDP, data: TrainingData) -> None:
        """Raise now what every fit would raise later."""

    @abstractmethod
    def fit(self, env: gym.Env, data: TrainingData, epsilons: list[float]) -> Fit: ...


class Planner(Method):
    def ambiguity(self, data: TrainingData) -> AmbiguitySet:
        """Its set, at the default size if that is left to calibration."""
        return data.ambiguity(self.base, self._parts()[0])

    def check(self, mdp: MDP, data: TrainingData) -> None:
        _, controls, calibrated = self._parts()
        checks.number("time_limit", controls.get("time_limit", 60), 0)
        checks.number("confidence", controls.get("confidence", 0.9), 0, 1)
        if calibrated is not None:
            size_parameter(self.base, calibrated)
            if not data.n_samples:
                raise ValueError(f"calibrating {self.name} needs n_samples")
        self.ambiguity(data).fitted(mdp)

    def fit(self, env: gym.Env, data: TrainingData, epsilons: list[float]) -> Fit:
        return Fit([self._propose(model_of(env).mdp, data, epsilon) for epsilon in epsilons])

    def _propose(self, mdp: MDP, data: TrainingData, epsilon: float) -> Proposal:
        options, controls, calibrated = self._parts()
        if calibrated is None:
            ambiguity = self.ambiguity(data)
            result = plan(mdp, ambiguity, epsilon, time_limit=controls.get("time_limit", 60))
            size = getattr(ambiguity, "radius", getattr(ambiguity, "scale", None))
        else:
            controls |= {"parameter": calibrated, "seed": stream(data.seed, "calibration")}
            found = calibrate(mdp, data.samples, self.base, epsilon, **controls, **options)
            result, size = found.plan, found.size
        return Proposal(result.policy, result.value, result.status, size)

    def _parts(self) -> tuple[dict[str, Any], dict[str, Any], str | None]:
        """The set's options, the solver's, and the name of the option to calibrate."""
        options, controls = dict(self.options), {}
        known = [*NAMED_SETS[self.base].option_names, "confidence", "time_limit", "method"]
        for key in self.options:
            if checks.choice(f"{self.name} option", key, known) in ("confidence", "time_limit"):
                controls[key] = options.pop(key)
        calibrated = next((key for key, value in options.items() if value == CALIBRATED), None)
        options.pop(calibrated or "", None)
        return options, controls, calibrated


class Baseline(Method):
    """Where the data are samples, it trains on an environment that resamples them."""

    learns = True

    def check(self, mdp: MDP, data: TrainingData) -> None:
        BASELINES[self.base].check_options(self.options)
        checks.count("timesteps", self.options["timesteps"])

    def fit(self, env: gym.Env, data: TrainingData, epsilons: list[float]) -> Fit:
        env = copy_of(env, Resampled(data.samples) if data.n_samples else None)
        mdp, curve = model_of(env).mdp, []

        def record(model: Any) -> None:
            occupancy = mdp.occupancy(policy_of(model, env)).ravel()
            curve.append((model.num_timesteps, float(occupancy @ data.rewards.mean)))

        model = train_baseline(self.base, env, seed=data.seed, on_progress=record, **self.options)
        return Fit([Proposal(policy_of(model, env))] * len(epsilons), curve)


class Plugin(Method):
    """``function(mdp, samples, epsilon, rng, **options)``, from the user."""

    base: Callable[..., Any]

    def check(self, mdp: MDP, data: TrainingData) -> None:
        try:
            inspect.signature(self.base).bind(None, None, None, None, **self.options)
        except TypeError as error:
            raise ValueError(
                f"{self.name} must take (mdp, samples, epsilon, rng) and its options: {error}"
            ) from None

    def fit(self, env: gym.Env, data: TrainingData, epsilons: list[float]) -> Fit:
        return Fit([self._propose(model_of(env).mdp, data, epsilon) for epsilon in epsilons])

    def _propose(self, mdp: MDP, data: TrainingData, epsilon: float) -> Proposal:
        rng = stream(data.seed, "plug-in")
        # Copies, since other methods get these too.
        answer = self.base(copy.deepcopy(mdp), data.samples.copy(), epsilon, rng, **self.options)
        if isinstance(answer, Plan):
            answer = answer.policy, answer.value
        if not isinstance(answer, tuple):
            return Proposal(mdp.checked_policy(answer))
        policy, value = answer
        return Proposal(mdp.checked_policy(policy), checks.number("the promise", value), "claimed")
