"""A policy table behind SB3's ``predict``."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drccmdp_gym.envs.episodes import indices_below
from drccmdp_gym.randomness.rows import RowSampler
from drccmdp_gym.randomness.streams import stream
from planners import Plan, checks
from planners.arrays import Array, one_hot
from planners.labels import is_pandas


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
        if is_pandas(policy):
            policy = _in_order(policy)
        table = checks.policy_table(policy.policy if isinstance(policy, Plan) else policy)
        self._policy = one_hot(table.argmax(axis=1), table.shape[1]) if greedy else table
        #: The plan whose promise it carries, if any.
        self.plan = policy if isinstance(policy, Plan) and not greedy else None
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


def _in_order(table: Any) -> Any:
    """Numbers sort into place. Only an MDP can say where names belong."""
    if all(axis.dtype.kind in "iu" for axis in table.axes):
        return table.sort_index().sort_index(axis=table.ndim - 1)
    warnings.warn(
        "a PolicyAgent has no MDP to match labels to, so the table is read in its own order. To "
        "match them, pass policy_of(table, env)",
        stacklevel=3,
    )
    return table
