"""Finding the ``P`` table that describes an environment as its wrappers present it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from drccmdp_gym.envs.layers import clone, is_bystander, layers

#: (probability, next state, reward, terminated)
Outcome = Sequence[Any]

_PROBE_STEPS = 3_000
_PROBE_STARTS = 1_000


class Table(NamedTuple):
    #: By state and action, with both counted from 0.
    outcomes: list[list[list[Outcome]]]
    #: Whether the observations are the states.
    shows_states: bool
    env: gym.Env
    #: How many wrappers lie around the layer that has the table.
    depth: int

    @property
    def states(self) -> range:
        """The environment's own numbers for them."""
        return ids_of(list(layers(self.env))[self.depth].observation_space)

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


def ids_of(space: Any) -> range:
    return range(int(space.start), int(space.start + space.n))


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
    discrete = all(isinstance(space, gym.spaces.Discrete) for space in spaces)
    if not hasattr(owner, "P") or not discrete:
        raise ValueError(
            f"{type(owner).__name__} has no transition table: it needs Discrete spaces and "
            "P[state][action], as FrozenLake, CliffWalking and Taxi have. RandomWeights needs none"
        )
    if getattr(env.unwrapped, "fickle_passenger", False):
        raise ValueError(
            "Taxi's P table leaves out the fickle passenger; use fickle_passenger=False"
        )

    def outcomes(state: int, action: int) -> list[Outcome]:
        try:
            listed = _entry(_entry(owner.P, state, spaces[0]), action, spaces[1])
        except LookupError:
            return []
        first = int(spaces[0].start)
        return [(*each[:1], each[1] - first, *each[2:]) if first else each for each in listed]

    return [[outcomes(s, a) for a in range(spaces[1].n)] for s in range(spaces[0].n)]


def _entry(table: Any, index: int, space: Any) -> Any:
    """A dictionary goes by the space's own numbers, and a list of just its size by position."""
    by_position = not isinstance(table, Mapping) and len(table) == space.n
    return table[index if by_position else index + int(space.start)]


def _through(wrapper: Any, outcomes: list[list[list[Outcome]]]) -> list[list[list[Outcome]]]:
    """The table as an action or reward wrapper presents it, if that depends on nothing else."""
    if isinstance(wrapper, gym.RewardWrapper):
        return [
            [[(p, to, wrapper.reward(r), end) for p, to, r, end in listed] for listed in actions]
            for actions in outcomes
        ]
    if isinstance(wrapper, gym.ActionWrapper):
        space = wrapper.action_space
        if not isinstance(space, gym.spaces.Discrete):
            raise _contradiction([wrapper], "its actions are not Discrete")
        first = ids_of(wrapper.env.action_space).start
        meanings = [{int(wrapper.action(a)) - first for _ in range(100)} for a in ids_of(space)]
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
    first = getattr(env.observation_space, "start", 0)
    for step in range(_PROBE_STEPS):
        if done:
            observation, _ = env.reset(seed=step)
        state = spy.state
        shows_states &= np.ndim(observation) == 0 and bool(observation == state + first)
        action = int(rng.choice([a for a, listed in enumerate(outcomes[state]) if listed]))
        observation, reward, terminated, truncated, _ = env.step(ids_of(env.action_space)[action])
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
        self.state = int(observation) - ids_of(self.observation_space).start
        return observation, info

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.state = int(result[0]) - ids_of(self.observation_space).start
        return result


def _spied_on(env: gym.Env, depth: int) -> tuple[gym.Env, _Spy]:
    stack = list(layers(clone(env)))
    spy = _Spy(stack[depth])
    if not depth:
        return spy, spy
    stack[depth - 1].env = spy
    return stack[0], spy
