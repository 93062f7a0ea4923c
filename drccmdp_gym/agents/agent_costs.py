"""An agent's costs as negative rewards, so that they are evaluated just as its rewards are."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import gymnasium as gym
import numpy as np

from drccmdp_gym.agents.agent_in_env import AgentInEnv
from drccmdp_gym.agents.skipped_costs import adding_up_costs
from drccmdp_gym.agents.tabulation import Tabulation
from drccmdp_gym.envs.tabular import bare_env
from drccmdp_gym.rollout.layers import is_plain_map, is_transparent, layers, steps_as
from drccmdp_gym.rollout.loop import RandomActor
from drccmdp_gym.rollout.model import Model, RewardLayer, model_of, reward_layer
from drccmdp_gym.rollout.player import Player, Session
from drccmdp_gym.rollout.recorder import TransitionRecorder
from drccmdp_gym.spaces import COST, Action, Info, Observation, StepResult, five_values
from drccmdp_gym.wrappers.random_costs import RandomCosts, cost_layer
from planners.validation import checks


def costs_of(played: AgentInEnv, method: str) -> AgentInEnv:
    """The same agent in an environment that pays minus its costs."""
    model = cost_model(played.env)
    # Where the rewards may be taken from the MDP, no wrapper can have changed a step's info.
    is_tabular = not played.why_not_exact if method == "exact" else played.can_simulate
    if model.table is None or not is_tabular:
        return _SteppedCosts(played)
    env: gym.Env = bare_env(model)
    if played.limit is not None:
        env = gym.wrappers.TimeLimit(env, played.limit)
    return AgentInEnv(played.policy, env, lifted="none")


def cost_model(env: gym.Env) -> Model:
    """The model whose reward vector is the cost vector, and whose features are negated."""
    layer = cost_layer(env) or _with_certain_costs(env)
    mdp = layer.cost_mdp
    if mdp is not None:
        is_paid = np.arange(mdp.n_pairs) < mdp.n_observed_pairs
        mdp = mdp.changed(feature_map=mdp.feature_map.scaled(-1.0 * is_paid))
    return Model(mdp, layer.costs, "episode", model_of(env).criterion)


def require_costs(env: gym.Env) -> None:
    """Take one step, to raise now if it reports no cost."""
    player = _CostPlayer(Player(RandomActor(env), env, "none"))
    with player.session(np.random.default_rng(0)) as session:
        session.play([None], max_steps=1)
    warn_of_cost_units(env)


def warn_of_cost_units(env: gym.Env) -> None:
    """Say if an environment's own cost is not summed as safe RL's budgets take it to be."""
    criterion = model_of(env).criterion
    if cost_layer(env) is None and (criterion.discount < 1 or criterion.normalize):
        warnings.warn(
            f"the budget is a limit on {str(criterion).replace('rewards', 'costs')}, but budgets "
            "in safe RL are on an episode's plain sum. For that, use discount=1 without normalize",
            stacklevel=3,
        )


def reported_cost(info: Info) -> float:
    if COST not in info:
        raise ValueError(
            "a budget needs info['cost'] from every step, and the environment reports none. Wrap "
            "it in RandomCosts, or have it report 0 where a step is free"
        )
    cost = info[COST]
    if type(cost) is not float and np.size(cost) == 1:
        cost = np.asarray(cost).item()
    return checks.number("info['cost']", int(cost) if isinstance(cost, bool) else cost)


def _with_certain_costs(env: gym.Env) -> RandomCosts:
    """The environment's own cost is one feature, whose weight is surely 1."""
    return RandomCosts(env, mean=[1.0], covariance=0.0, features=_own_cost)


def _own_cost(
    before: Observation, action: Action, after: Observation, _: float, info: Info
) -> float:
    return reported_cost(info)


class _PaysCosts(gym.Wrapper, RewardLayer):
    """Goes outside all of the user's wrappers, which still see the true rewards."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env if cost_layer(env) else _with_certain_costs(env))
        layer = cost_layer(self.env)
        assert layer is not None
        self._layer, self._model = layer, cost_model(self.env)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def recorder(self) -> TransitionRecorder | None:
        return self._layer.cost_recorder

    @recorder.setter
    def recorder(self, recorder: TransitionRecorder | None) -> None:
        self._layer.cost_recorder = recorder

    def active_layers_beneath(self) -> list[gym.Env]:
        stack = list(layers(self.env))
        active = [
            layer
            for layer in stack[: stack.index(self._layer)]
            if not (is_transparent(layer) or _changes_only_rewards(layer))
        ]
        return active if steps_as(self._layer, RandomCosts) else [*active, self._layer]

    def step(self, action: Action) -> StepResult:
        observation, _, terminated, truncated, info = five_values(self.env.step(action))
        return observation, -reported_cost(info), terminated, truncated, info


def _changes_only_rewards(layer: gym.Env) -> bool:
    return isinstance(layer, gym.RewardWrapper) and is_plain_map(layer)


class _CostPlayer(Player):
    """Plays where the rewards' player would, under the same time limits."""

    def __init__(self, player: Player) -> None:
        self._player, self.actor, self.limits = player, player.actor, player.limits
        self.env = _PaysCosts(player.env)
        self.why_in_place, self.are_rewards_watched = player.why_in_place, player.is_watched

    @property
    def is_watched(self) -> bool:
        return self._player.is_watched

    @contextmanager
    def session(self, rng: np.random.Generator, batched: bool = False) -> Iterator[Session]:
        with self._player.session(rng, batched) as session, ExitStack() as stack:
            envs: list[gym.Env] = []
            for env in session.envs:
                reward_layer(env).recorder.transitions = None
                stack.enter_context(adding_up_costs(env))
                envs.append(_PaysCosts(env))
                stack.callback(setattr, envs[-1], "recorder", None)
            yield Session(self, envs, rng)


class _SteppedCosts(AgentInEnv):
    def __init__(self, played: AgentInEnv) -> None:
        self.player = _CostPlayer(played.player)
        self.env, self.model = self.player.env, model_of(self.player.env)
        self.why_not_exact = played.why_not_exact or "only its episodes show its costs"
        self.tabulation = Tabulation(cause=self.why_not_exact)
