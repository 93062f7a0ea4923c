"""Finding the ``P`` table that describes an environment as its wrappers present it."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from drccmdp_gym.envs.layers import clone, is_bystander, layers

#: (probability, next state, reward, terminated)
Outcome = Sequence[Any]

_PROBE_STEPS = 3_000
_PROBE_STARTS = 1_000


class Table(NamedTuple):
    #: By state and action.
    outcomes: list[list[list[Outcome]]]
    #: Whether the observations are the states.
    shows_states: bool
    env: gym.Env
    #: How many wrappers lie around the layer that has the table.
    depth: int

    def start(self) -> Any:
        """The stated start distribution, or the one state in which every episode begins."""
        stack = list(layers(self.env))
        for layer in stack:
            if hasattr(layer, "initial_state_distrib"):
                return layer.initial_state_distrib
            if _may_move_the_start(layer):
                break
        env, spy = _spied_on(self.env, self.depth)
        starts = []
        for seed in range(_PROBE_STARTS):
            env.reset(seed=seed)
            starts.append(spy.state)
        if len(set(starts)) == 1:
            return starts[0]
        stated = np.asarray(getattr(stack[-1], "initial_state_distrib", []), dtype=float)
        if len(stated) == len(self.outcomes):
            expected = _PROBE_STARTS * stated
            counts = np.bincount(starts, minlength=len(stated))
            if np.all(np.abs(counts - expected) <= (expected > 0) * 5 * np.sqrt(expected + 2)):
                return stated
        raise ValueError(
            "the environment starts at random and has no initial_state_distrib; pass initial="
        )


def transition_table(env: gym.Env) -> Table:
    stack = list(layers(env))
    depth = next((place for place, layer in enumerate(stack) if hasattr(layer, "P")), -1)
    outcomes = _listed(stack[depth], env)
    # RandomRewards replaces the rewards, but is built on this very table.
    active = [each for each in stack[:depth] if not (is_bystander(each) or hasattr(each, "mdp"))]
    if not active:
        return Table(outcomes, True, env, depth)
    for wrapper in reversed(list(layers(clone(env)))[:depth]):
        outcomes = _through(wrapper, outcomes)
    checks_rewards = not any(hasattr(layer, "mdp") for layer in stack[:depth])
    shows_states = _probe(env, depth, outcomes, active, checks_rewards)
    kinds = (gym.ActionWrapper, gym.RewardWrapper, gym.ObservationWrapper)
    if unknown := [type(each).__name__ for each in active if not isinstance(each, kinds)]:
        warnings.warn(
            f"{unknown[0]} is taken to leave the P table beneath it true, as it did for "
            f"{_PROBE_STEPS:,} random steps. If it does not, give it a P of its own",
            stacklevel=3,
        )
    return Table(outcomes, shows_states, env, depth)


def _listed(owner: Any, env: gym.Env) -> list[list[list[Outcome]]]:
    spaces = owner.observation_space, owner.action_space
    discrete = all(isinstance(space, gym.spaces.Discrete) and space.start == 0 for space in spaces)
    if not hasattr(owner, "P") or not discrete:
        raise ValueError(
            f"{type(owner).__name__} has no transition table: it needs Discrete spaces from 0 and "
            "P[state][action], as FrozenLake, CliffWalking and Taxi have. RandomWeights needs none"
        )
    if getattr(env.unwrapped, "fickle_passenger", False):
        raise ValueError(
            "Taxi's P table leaves out the fickle passenger; use fickle_passenger=False"
        )

    def outcomes(state: int, action: int) -> list[Outcome]:
        try:
            return list(owner.P[state][action])
        except LookupError:
            return []

    return [[outcomes(s, a) for a in range(spaces[1].n)] for s in range(spaces[0].n)]


def _through(wrapper: Any, outcomes: list[list[list[Outcome]]]) -> list[list[list[Outcome]]]:
    """The table as an action or reward wrapper presents it, if that depends on nothing else."""
    if isinstance(wrapper, gym.RewardWrapper):
        return [
            [[(p, to, wrapper.reward(r), end) for p, to, r, end in listed] for listed in actions]
            for actions in outcomes
        ]
    if isinstance(wrapper, gym.ActionWrapper):
        space = wrapper.action_space
        if not isinstance(space, gym.spaces.Discrete) or space.start:
            raise _contradiction([wrapper], "its actions are not Discrete from 0")
        meanings = [{int(wrapper.action(a)) for _ in range(100)} for a in range(space.n)]
        if any(len(meaning) > 1 for meaning in meanings):
            raise _contradiction([wrapper], "it changes actions at random")
        return [[actions[min(meaning)] for meaning in meanings] for actions in outcomes]
    return outcomes


def _probe(
    env: gym.Env, depth: int, outcomes: list[Any], active: list[Any], checks_rewards: bool
) -> bool:
    """Refuse the table if a random walk contradicts it. Say if the observations are the states."""
    env, spy = _spied_on(env, depth)
    rng, shows_states, done = np.random.default_rng(0), True, True
    for step in range(_PROBE_STEPS):
        if done:
            observation, _ = env.reset(seed=step)
        state = spy.state
        shows_states &= np.ndim(observation) == 0 and bool(observation == state)
        action = int(rng.choice([a for a, listed in enumerate(outcomes[state]) if listed]))
        observation, reward, terminated, truncated, _ = env.step(action)
        if not any(
            chance > 0
            and (to, bool(end)) == (spy.state, bool(terminated))
            and (not checks_rewards or np.isclose(paid, float(reward), rtol=1e-6, atol=0))
            for chance, to, paid, end in outcomes[state][action]
        ):
            move = f"state {state}, action {action} led to {spy.state} and paid {reward}"
            raise _contradiction(active, f"{move}, which the table does not list")
        done = terminated or truncated
    return shows_states


def _contradiction(wrappers: list[Any], cause: str) -> ValueError:
    names = " and ".join(type(wrapper).__name__ for wrapper in wrappers)
    return ValueError(
        f"the P table beneath {names} does not describe the wrapped environment: {cause}. Give "
        "the wrapper a P of its own, or put it outside RandomRewards"
    )


def _may_move_the_start(layer: Any) -> bool:
    kinds = (gym.ActionWrapper, gym.RewardWrapper)
    is_wrapper = isinstance(layer, gym.Wrapper)
    return is_wrapper and not (is_bystander(layer) or isinstance(layer, kinds))


class _Spy(gym.Wrapper):
    """Notes the state that the layer with the table is in."""

    state = -1

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**options)
        self.state = int(observation)
        return observation, info

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.state = int(result[0])
        return result


def _spied_on(env: gym.Env, depth: int) -> tuple[gym.Env, _Spy]:
    stack = list(layers(clone(env)))
    spy = _Spy(stack[depth])
    if not depth:
        return spy, spy
    stack[depth - 1].env = spy
    return stack[0], spy
