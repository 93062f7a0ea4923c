"""One seed of an experiment: every method gets the same training data and the same test draws."""

import copy
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import gymnasium as gym
import numpy as np

from drccmdp_gym.agents.agent_costs import cost_model
from drccmdp_gym.agents.agent_in_env import AgentInEnv, LinearReturn
from drccmdp_gym.evaluation.certificates import Certificate, episode_certificate, mean_certificate
from drccmdp_gym.evaluation.out_of_sample import OutOfSampleTest
from drccmdp_gym.evaluation.pool import expected_return
from drccmdp_gym.evaluation.statistics import Evaluation
from drccmdp_gym.experiments.assumptions import time_limit_note
from drccmdp_gym.experiments.sets import SetSpec
from drccmdp_gym.experiments.training_data import TrainingData
from drccmdp_gym.rollout.check_wrappers import difference_from_model
from drccmdp_gym.rollout.layers import is_plain_map, names_of
from drccmdp_gym.rollout.model import Model, active_layers, model_of
from drccmdp_gym.seeding import stream
from drccmdp_gym.wrappers.random_costs import cost_layer
from planners import AmbiguitySet
from planners.core.distributions import Distribution


@dataclass(frozen=True)
class TrialSettings:
    #: The size of the training set. None stands for the true moments.
    n_samples: int | None
    seed: int
    n_draws: int
    #: The set in which every policy is certified.
    certifier: SetSpec
    #: Whether the rewards are observed samples. Those that no method saw are then the test draws.
    holds_out: bool = False


@dataclass(frozen=True)
class Trial:
    """The training data of one seed, and the certificates and tests that all methods share."""

    env: gym.Env
    settings: TrialSettings

    @property
    def model(self) -> Model:
        return model_of(self.env)

    @cached_property
    def data(self) -> TrainingData:
        settings = self.settings
        return TrainingData(
            self.model.rewards, settings.n_samples, settings.seed, settings.holds_out
        )

    @cached_property
    def certifying_set(self) -> AmbiguitySet:
        return self.model.fitted(self.settings.certifier.build(self.data))

    def certify(self, agent: AgentInEnv, ambiguity: AmbiguitySet, epsilon: float) -> Certificate:
        """The promise of the agent's expected return in ``ambiguity``."""
        fitted = self.model.fitted(ambiguity)
        return mean_certificate(agent, fitted, epsilon, seed=self.settings.seed)

    def episode_promise(self, agent: AgentInEnv, epsilon: float) -> float:
        """The promise of one episode's return in the certifying set."""
        seed = self.settings.seed
        return episode_certificate(agent, self.certifying_set, epsilon, seed=seed).value

    def expected_return(self, agent: AgentInEnv, n_episodes: int) -> LinearReturn:
        """As a function of the reward vector: exact for a table, and otherwise from episodes."""
        return expected_return(agent, stream(self.settings.seed, "exposure"), n_episodes)

    def evaluate(
        self,
        agent: AgentInEnv,
        rewards: Distribution,
        promise: float,
        epsilon: float,
        method: str = "exact",
        with_episodes: bool = False,
    ) -> Evaluation:
        """Test ``promise`` on held-out samples, or on what ``evaluate`` draws from this seed."""
        agent = copy.copy(agent)
        if rewards is not agent.model.rewards:
            agent.model = self.model._replace(rewards=rewards, reward_draw="episode")
        method = "rollout" if agent.why_not_exact else method
        held_out, n_draws = self.data.held_out, self.settings.n_draws
        if held_out is not None:
            held_out = held_out[:n_draws]
            n_draws = len(held_out)
        test = OutOfSampleTest(promise, epsilon, n_draws, method, self.settings.seed)
        return replace(test, with_episodes=with_episodes, vectors=held_out).run(agent)

    def evaluate_cost(
        self, agent: AgentInEnv, budget: float, epsilon: float, method: str, n_draws: int
    ) -> Evaluation:
        """Test ``budget`` on the cost vectors that ``evaluate`` draws from this seed."""
        if agent.env is not self.env:
            agent = self._among_costs(agent)
        if agent.why_not_exact or cost_model(agent.env).table is None:
            method = "rollout"
        test = OutOfSampleTest(budget, epsilon, n_draws, method, self.settings.seed)
        return test.run_on_costs(agent, budget)

    def _among_costs(self, planned: AgentInEnv) -> AgentInEnv:
        """A table that acts in the bare MDP, which has no costs, moved to where those arise."""
        layer = cost_layer(self.env)
        is_unchanged = all(map(is_plain_map, active_layers(self.env)))
        if layer is not None and layer.cost_mdp is not None and is_unchanged:
            return AgentInEnv(planned.policy, layer, lifted="all")
        agent = AgentInEnv(planned.policy, self.env, lifted="all")
        assert planned.policy is not None
        seen = slice(self.model.mdp.n_observed_states)
        if agent.policy is None or not np.allclose(
            agent.policy[..., seen, :], planned.policy[..., seen, :]
        ):
            raise ValueError(
                f"a planner's costs cannot be found through {names_of(active_layers(self.env))}, "
                "which changes how its table is read. Take that wrapper off, or use evaluate"
            )
        return agent


def check_same_problem(env: gym.Env) -> None:
    """Refuse wrappers that would give agents another problem than the one that planners solve."""
    if cause := difference_from_model(env):
        raise ValueError(
            f"methods cannot be compared through {names_of(active_layers(env))}: {cause}, and "
            "planners and sets know only the model beneath. Take that wrapper off, or use evaluate "
            "on each agent"
        )
    if note := time_limit_note(env):
        warnings.warn(note, stacklevel=3)
    unknown = [layer for layer in active_layers(env) if not is_plain_map(layer)]
    if unknown and model_of(env).table is not None:
        warnings.warn(
            f"planners are planned and scored in the MDP beneath {names_of(unknown)}, which random "
            "steps found to change no reward and no move. Agents are scored through it",
            stacklevel=3,
        )
