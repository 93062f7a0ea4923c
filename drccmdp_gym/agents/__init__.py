"""Policy tables as agents, and agents as policy tables."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drccmdp_gym.envs.episodes import indices_below
from drccmdp_gym.envs.model import model_of
from drccmdp_gym.randomness.rows import RowSampler
from drccmdp_gym.randomness.streams import stream
from planners import MDP, Plan, checks
from planners.arrays import Array, Indices, one_hot

Actor = Callable[[Indices], Indices]

_PROBES = 2000
_MAX_PROBES = 2_000_000


class PolicyAgent:
    """Samples actions from an (S, A) table or a ``Plan``, through SB3's ``predict`` protocol.

    It samples even under ``deterministic=True``, which ``evaluate_policy`` passes: a randomised
    policy's likeliest action does not carry its guarantee. Ask for that with ``greedy=True``.
    """

    def __init__(
        self,
        policy: ArrayLike | Plan,
        seed: int | np.random.Generator | None = None,
        *,
        greedy: bool = False,
    ) -> None:
        table = checks.policy_table(policy.policy if isinstance(policy, Plan) else policy)
        self._policy = one_hot(table.argmax(axis=1), table.shape[1]) if greedy else table
        self._policy.flags.writeable = False
        self._sampler, self._rng = RowSampler(self._policy), stream(seed, "agent")

    @property
    def policy(self) -> Array:
        """The table that actions are drawn from."""
        return self._policy

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, None]:
        """An action for one observation, or an array of them for an array. There is no state."""
        states = indices_below("observation", observation, len(self._policy))
        actions = self._sampler.draw(states.ravel(), self._rng.random(states.size))
        # A scalar, unlike a 0-d array, can index the dictionaries in Gymnasium's P tables.
        return actions.reshape(states.shape)[()], None


def policy_of(agent: Any, env: Any) -> Array:
    """The exact (S, A) table of a ``PolicyAgent``, a ``Plan`` or an SB3 model.

    Actor-critic models give their action probabilities, and Q-learners their greedy actions. Any
    other object with ``predict`` is asked repeatedly, and must always answer the same.
    """
    mdp = model_of(env).mdp
    table = stated_policy(agent, mdp)
    if table is not None:
        return table
    n_observed = mdp.n_observed_states
    n_probes = min(_PROBES, max(_MAX_PROBES // n_observed, 2))
    answers = actor_of(agent, mdp)(np.tile(np.arange(n_observed), n_probes)).reshape(n_probes, -1)
    if np.any(answers != answers[0]):
        raise ValueError(
            f"{type(agent).__name__} acts at random, so predict cannot reveal its exact policy. "
            "Give it an (S, A) table as .policy, or evaluate it with method='rollout'"
        )
    return _fitted(one_hot(indices_below("action", answers[0], mdp.n_actions), mdp.n_actions), mdp)


def stated_policy(agent: Any, mdp: MDP) -> Array | None:
    """The agent's table, if it has one that can be read."""
    sb3 = sys.modules.get("stable_baselines3.common.base_class")
    if sb3 is not None and isinstance(agent, sb3.BaseAlgorithm):
        from drccmdp_gym.agents.sb3 import model_policy

        return _fitted(model_policy(agent, mdp), mdp)
    table = getattr(agent, "policy", agent)
    if isinstance(table, np.ndarray | list) and np.ndim(table) == 2:
        return _fitted(checks.policy_table(table), mdp)
    return None


def actor_of(agent: Any, mdp: MDP) -> Actor:
    """``agent.predict`` as a function from states to actions, in batches where it can take them."""
    if not callable(getattr(agent, "predict", None)):
        raise ValueError(f"an agent needs a predict method or a policy table, got {agent!r}")
    accepts_flag = "deterministic" in inspect.signature(agent.predict).parameters
    options = {"deterministic": False} if accepts_flag else {}
    n_observed = mdp.n_observed_states

    def ask(observation: Any) -> Any:
        answer = agent.predict(observation, **options)
        return answer[0] if isinstance(answer, tuple) else answer

    try:
        takes_batches = np.size(ask(np.arange(7) % n_observed)) == 7
    except Exception:  # A real fault will come up again, one observation at a time.
        takes_batches = False

    def act(states: Indices) -> Indices:
        seen = np.where(states < n_observed, states, 0)  # Nothing matters in the terminal state.
        return np.ravel(ask(seen) if takes_batches else [ask(state) for state in seen.tolist()])

    return act


def _fitted(table: Array, mdp: MDP) -> Array:
    """The table, with a row for the terminal state if it lacks one."""
    if len(table) == mdp.n_observed_states < mdp.n_states:
        table = np.vstack([table, np.eye(1, table.shape[1])])
    return mdp.checked_policy(table)
