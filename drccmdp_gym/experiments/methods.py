"""The kinds of method, and how each turns training data into a policy."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
from numpy.typing import ArrayLike

from drccmdp_gym.agents.adapter import actor_of, plan_of
from drccmdp_gym.agents.agent_in_env import AgentInEnv
from drccmdp_gym.agents.collect_log import MAX_LOG_STEPS, collect_log
from drccmdp_gym.baselines.training_env import training_limit
from drccmdp_gym.envs.tabular import bare_env
from drccmdp_gym.experiments.progress import Reporter
from drccmdp_gym.experiments.sets import SetSpec
from drccmdp_gym.experiments.training_data import TrainingData
from drccmdp_gym.rollout.model import NO_TABLE, model_of
from drccmdp_gym.rollout.time_limits import TimeLimits
from drccmdp_gym.seeding import private_global_state, stream
from drccmdp_gym.wrappers.random_costs import cost_layer
from planners import AmbiguitySet, Constraint, Plan, calibrate, plan, plan_from_log
from planners.calibration import size_parameter
from planners.extras import optional_module
from planners.offline.assumptions import require_log_criterion
from planners.validation import checks

_SOLVER_OPTIONS = ("confidence", "time_limit")


class Proposal(NamedTuple):
    """A method's way of acting, for one ε."""

    agent: AgentInEnv
    #: What the method itself promises, and on what grounds. One that only acts promises nothing.
    promise: float | None = None
    status: str = "claimed"
    #: The set's radius or scale, where it has one.
    size: float | None = None
    #: The set that it was trained for, if its promise is the one certified for it there.
    target: SetSpec | None = None


class SavedModel(NamedTuple):
    """An SB3 file's bytes, which travel to workers and key a cell as they are."""

    name: str
    content: bytes


class Fit(NamedTuple):
    """What a method makes of the training data."""

    #: One for each ε.
    proposals: list[Proposal]
    #: For baselines: (steps, the policy's true expected return, or a robust learner's promise).
    curve: list[tuple[int, float]] | None = None


@dataclass(frozen=True)
class Method(ABC):
    """A method with one choice of its options."""

    #: The name under which its results are shown.
    name: str
    #: The options that tell this variant from the others of that name.
    setting: str
    #: The set, the algorithm's name, or the user's function or agent.
    base: Any
    options: dict[str, Any] = field(default_factory=dict)

    #: Whether it acts in the environment, and is not given the MDP.
    learns: ClassVar[bool] = False
    #: Whether it depends on more of the environment than its model, though it does not learn.
    steps_env: ClassVar[bool] = False
    #: Whether one fit serves every ε.
    ignores_epsilon: ClassVar[bool] = False

    @abstractmethod
    def check(self, env: gym.Env, data: TrainingData) -> None:
        """Raise now what every fit would raise later."""

    @abstractmethod
    def fit(
        self, env: gym.Env, data: TrainingData, epsilons: list[float], report: Reporter | None
    ) -> Fit:
        """A way of acting for each ε. ``report`` is told how many steps a learner has taken."""


class Planner(Method):
    """The best policy for an ambiguity set, which is its ``base``."""

    @property
    def spec(self) -> SetSpec:
        """Its set, at the default size if that is left to calibration."""
        left_out = (*_SOLVER_OPTIONS, self._calibrated)
        return SetSpec(self.base, {k: v for k, v in self.options.items() if k not in left_out})

    @property
    def _calibrated(self) -> str | None:
        """The name of the option that calibration chooses."""
        return next((key for key, value in self.options.items() if is_calibrated(value)), None)

    @property
    def _solver_options(self) -> dict[str, Any]:
        return {key: value for key, value in self.options.items() if key in _SOLVER_OPTIONS}

    def check(self, env: gym.Env, data: TrainingData) -> None:
        require_table(self.name, env)
        known = [*self.spec.option_names, *_SOLVER_OPTIONS, "method"]
        for key in self.options:
            checks.choice(f"{self.name} option", key, known)
        if "time_limit" in self.options:
            checks.number("time_limit", self.options["time_limit"], 0)
        if "confidence" in self.options:
            checks.number("confidence", self.options["confidence"], 0, 1)
        if self._calibrated is not None:
            if not isinstance(self.base, str):
                raise ValueError(f"only named sets are calibrated; give {self.name} a size")
            size_parameter(self.base, self._calibrated)
            if not data.n_samples:
                raise ValueError(f"calibrating {self.name} needs n_samples")
        self.spec.build(data).fitted(model_of(env).mdp)

    def fit(
        self, env: gym.Env, data: TrainingData, epsilons: list[float], report: Reporter | None
    ) -> Fit:
        return Fit([self._propose(env, data, epsilon) for epsilon in epsilons])

    def _constraints(self, env: gym.Env, data: TrainingData, epsilon: float) -> list[Constraint]:
        return []

    def _propose(self, env: gym.Env, data: TrainingData, epsilon: float) -> Proposal:
        mdp = model_of(env).mdp
        if self._calibrated is None:
            ambiguity, constraints = self.spec.build(data), self._constraints(env, data, epsilon)
            seconds = self.options.get("time_limit")
            result = plan(mdp, ambiguity, epsilon, time_limit=seconds, constraints=constraints)
            size = size_of(ambiguity)
        else:
            found = calibrate(
                mdp,
                data.samples,
                self.base,
                epsilon,
                parameter=self._calibrated,
                seed=stream(data.seed, "calibration"),
                **self._solver_options,
                **self.spec.options,
            )
            result, size = found.plan, found.size
        return Proposal(_in_mdp(result.policy, env), result.value, result.status, size)


@dataclass(frozen=True)
class ConstrainedPlanner(Planner):
    """A planner that keeps a budget too, at the same ε and in the same kind of set."""

    budget: float = field(kw_only=True)

    def _constraints(self, env: gym.Env, data: TrainingData, epsilon: float) -> list[Constraint]:
        layer = cost_layer(env)
        assert layer is not None
        assert layer.cost_mdp is not None
        seed = int(stream(data.seed, "cost samples").integers(2**31))
        spec = self.spec
        if isinstance(spec.source, str):  # That rewards are nonnegative says nothing of the costs.
            spec = replace(spec, source=spec.source.removesuffix("-nonnegative"))
        costs = spec.build(TrainingData(layer.costs, data.n_samples, seed))
        features = layer.cost_mdp.features
        return [
            Constraint(costs, at_most=self.budget, epsilon=epsilon, features=features, name="cost")
        ]


def within_budget(method: Method, env: gym.Env, data: TrainingData, budget: float) -> Method:
    """The method as a ``ConstrainedPlanner`` where it can be one, and otherwise as it is."""
    layer = cost_layer(env)
    if type(method) is not Planner or layer is None or layer.cost_mdp is None:
        return method
    # A set that is built or calibrated for the rewards says nothing of the costs.
    if isinstance(method.base, AmbiguitySet) or any(map(is_calibrated, method.options.values())):
        return method
    return ConstrainedPlanner(method.name, "", method.base, method.options, budget=budget)


@dataclass(frozen=True)
class LogPlanner(Planner):
    """A planner that gets a log of random actions in place of the transitions and the start."""

    timesteps: int = field(kw_only=True)

    steps_env = True

    def check(self, env: gym.Env, data: TrainingData) -> None:
        checks.count("timesteps, for a log,", self.timesteps, maximum=MAX_LOG_STEPS)
        require_log_criterion(model_of(env).criterion)
        if self._calibrated is not None:
            raise ValueError(f"calibration needs the transitions; give {self.name}'s set a size")
        super().check(env, data)

    def _propose(self, env: gym.Env, data: TrainingData, epsilon: float) -> Proposal:
        model, ambiguity = model_of(env), self.spec.build(data)
        # Its episodes are as long as the learners'.
        length = TimeLimits(env, "none").kept or model.criterion.horizon
        length = length or training_limit(model.discount)
        log = collect_log(bare_env(model), self.timesteps, seed=data.seed, episode_steps=length)
        options: dict[str, Any] = self._solver_options | {"seed": stream(data.seed, "log plan")}
        options |= {"horizon": model.criterion.horizon, "normalize": model.criterion.normalize}
        result = plan_from_log(log, model.discount, ambiguity, epsilon, **options)
        return Proposal(
            _in_mdp(result.policy, env), result.value, result.status, size_of(ambiguity)
        )


class Agent(Method):
    """The user's own agent, trained elsewhere. Its one option is ``deterministic``."""

    learns = ignores_epsilon = True

    def check(self, env: gym.Env, data: TrainingData) -> None:
        for key in self.options:
            checks.choice(f"{self.name} option", key, ["deterministic"])
        actor_of(self._agent(), env, self.options.get("deterministic"))

    def fit(
        self, env: gym.Env, data: TrainingData, epsilons: list[float], report: Reporter | None
    ) -> Fit:
        agent, deterministic = self._agent(), self.options.get("deterministic")
        proposal = Proposal(in_env(agent, env, deterministic))
        made = None if deterministic else plan_of(agent)
        if made is None:
            return Fit([proposal] * len(epsilons))
        # A plan's promise is for its own ε.
        promising = proposal._replace(promise=made.value)
        return Fit([promising if epsilon == made.epsilon else proposal for epsilon in epsilons])

    def _agent(self) -> object:
        if not isinstance(self.base, SavedModel):
            return self.base
        optional_module("stable_baselines3", "sb3")
        from drccmdp_gym.agents.sb3 import load_model

        return load_model(self.base.content, self.base.name)


class Plugin(Method):
    """``function(mdp, samples, epsilon, rng, **options)``, from the user."""

    base: Callable[..., Any]

    def check(self, env: gym.Env, data: TrainingData) -> None:
        require_table(self.name, env)
        try:
            inspect.signature(self.base).bind(None, None, None, None, **self.options)
        except TypeError as error:
            raise ValueError(
                f"{self.name} must take (mdp, samples, epsilon, rng) and its options: {error}"
            ) from None

    def fit(
        self, env: gym.Env, data: TrainingData, epsilons: list[float], report: Reporter | None
    ) -> Fit:
        return Fit([self._propose(env, data, epsilon) for epsilon in epsilons])

    def _propose(self, env: gym.Env, data: TrainingData, epsilon: float) -> Proposal:
        mdp = model_of(env).mdp
        rng = stream(data.seed, "plug-in")
        # Copies, since other methods get these too.
        given = copy.deepcopy(mdp), data.samples.copy()
        with private_global_state(int(stream(data.seed, "plug-in's globals").integers(2**31))):
            answer = self.base(*given, epsilon, rng, **self.options)
        if isinstance(answer, Plan):
            answer = mdp.aligned(answer), answer.value
        if answer is None:
            raise ValueError(f"{self.name} must return a policy, but it is None")
        policy, *promise = answer if isinstance(answer, tuple) else [answer]
        is_agent = callable(policy) or hasattr(policy, "predict")
        agent = in_env(policy, env) if is_agent else _in_mdp(policy, env)
        return Proposal(agent, checks.number("the promise", *promise) if promise else None)


def is_calibrated(option: object) -> bool:
    """Whether an option's value leaves the choice to calibration."""
    return isinstance(option, str) and option == "calibrated"


def size_of(ambiguity: AmbiguitySet) -> float | None:
    """The set's radius, or else its scale, if it has either as a number."""
    size = getattr(ambiguity, "radius", getattr(ambiguity, "scale", None))
    return float(size) if isinstance(size, Real) else None


def require_table(name: str, env: gym.Env) -> None:
    if model_of(env).table is None:
        raise ValueError(f"{name} plans in an MDP, and {NO_TABLE}. robust-ppo needs none")


def in_env(agent: object, env: gym.Env, deterministic: bool | None = None) -> AgentInEnv:
    """An agent that acts through the environment's wrappers. Time limits serve training only."""
    return AgentInEnv(agent, env, deterministic, lifted="all")


def _in_mdp(policy: ArrayLike, env: gym.Env) -> AgentInEnv:
    """A table that was made for the MDP, and acts in it beneath any wrappers."""
    return AgentInEnv(policy, bare_env(model_of(env)))
