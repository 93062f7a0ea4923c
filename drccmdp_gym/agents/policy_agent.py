"""A policy table behind SB3's ``predict``."""

import warnings
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from drccmdp_gym.agents.actors import greedy_table, past_horizon
from drccmdp_gym.sampling import RowSampler
from drccmdp_gym.seeding import stream
from drccmdp_gym.spaces import Observation, indices_below
from planners import Plan
from planners.arrays import Array, Indices, Mask
from planners.validation import checks
from planners.validation.labels import PandasTable, is_pandas

_KEEP_STATE = (
    "This policy depends on the step, so call it as action, state = agent.predict(observation, "
    "state, episode_start)"
)
_ONE_STEP_AHEAD = (
    "this policy may be one step ahead. A Gymnasium vector environment spends a call on each "
    "reset, which episode_start = done counts as step 0. For that loop, use PolicyAgent(policy, "
    "autoreset_mode=envs.metadata['autoreset_mode'])"
)


class PolicyAgent:
    """Samples actions from a table or a plan, through SB3's ``predict`` protocol.

    It samples even under ``deterministic=True``, which ``evaluate_policy`` passes: a randomised
    policy's likeliest action does not carry its promise. Observations and actions count from 0.

    Args:
        policy: (S, A) action probabilities, (T, S, A) for each of T steps, or a plan.
        seed: For its random actions.
        greedy: Always take the likeliest action, and give up the promise.
        autoreset_mode: For a (T, S, A) policy in a Gymnasium vector environment, that one's
            ``metadata["autoreset_mode"]``. ``episode_start`` is then ``terminated | truncated``.

    Attributes:
        policy: (S, A) or (T, S, A), the table that actions are drawn from.

    Raises:
        ValueError: If the rows are not probabilities.

    Example:
        >>> PolicyAgent([[0.2, 0.8]], greedy=True).policy
        array([[0., 1.]])
    """

    #: The pandas table that it was built from, whose labels an MDP may put in another order.
    labelled_table: PandasTable | None = None
    #: Whether the last call had neither ``state`` nor ``episode_start``.
    _was_untimed = False
    _autoreset_mode: AutoresetMode | None = None
    #: Whether ``episode_start`` comes after the call that a vector environment spends on a reset.
    #: The first episode to end shows that, if it lasts until the horizon.
    _waits_for_reset: bool | None = None

    def __init__(
        self,
        policy: ArrayLike | Plan,
        seed: int | np.random.Generator | None = None,
        *,
        greedy: bool = False,
        autoreset_mode: AutoresetMode | str | None = None,
    ) -> None:
        if is_pandas(policy):
            self.labelled_table, policy = policy, _in_order(policy)
        table = checks.policy_table(policy.policy if isinstance(policy, Plan) else policy)
        self._policy = greedy_table(table) if greedy else table
        #: The plan whose promise it carries, if any.
        self.plan = policy if isinstance(policy, Plan) and not greedy else None
        self._policy.flags.writeable = False
        self._sampler = RowSampler(self._policy.reshape(-1, table.shape[-1]))
        self._rng = stream(seed, "agent")
        self._autoreset_mode = None if autoreset_mode is None else AutoresetMode(autoreset_mode)

    @property
    def policy(self) -> Array:
        """The table that actions are drawn from."""
        return self._policy

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Any, tuple[Indices] | None]:
        """Sample an action for each observation.

        Args:
            observation: A state, or (n,) of them for (n,) actions.
            state: For a (T, S, A) policy, what the last call returned, which counts each
                episode's steps. None starts them all.
            episode_start: For a (T, S, A) policy, whether each episode starts here.
            deterministic: Unused: it samples all the same.
            action_masks: (A,) or (n, A), as sb3-contrib passes them. It plays its table all the
                same, and warns if that takes an action which they rule out.

        Returns:
            An action or (n,) of them, and the next call's ``state``. That is None for an (S, A)
            policy.

        Raises:
            ValueError: If an observation is not one of the table's rows, an episode goes on past
                step T, or ``state`` is missing in the middle of one.

        Example:
            >>> PolicyAgent([[0, 1], [1, 0]]).predict([0, 1])
            (array([1, 0]), None)
        """
        n_states = self._policy.shape[-2]
        rows, next_state = indices_below("observation", observation, n_states), None
        if self._policy.ndim == 3:
            steps = self._steps(state, episode_start, rows)
            rows = rows + n_states * steps.clip(0, len(self._policy) - 1).reshape(rows.shape)
            next_state = (steps + 1,)
        actions = self._sampler.draw(rows.ravel(), self._rng.random(rows.size))
        if action_masks is not None:
            _warn_if_masked(actions, action_masks)
        # A scalar, unlike a 0-d array, can index the dictionaries in Gymnasium's P tables.
        return actions.reshape(rows.shape)[()], next_state

    def _steps(self, state: Any, episode_start: Any, rows: Indices) -> Indices:
        """(n,) how many steps each episode has taken. It is -1 or T for a call during a reset."""
        n_episodes, horizon = rows.size, len(self._policy)
        is_untimed = state is None and episode_start is None
        if is_untimed and self._was_untimed and horizon > 1:
            warnings.warn(
                f"predict got no state twice running, so it plays step 0 again. {_KEEP_STATE}. "
                "If an episode does start here, pass episode_start=True",
                stacklevel=3,
            )
        self._was_untimed = is_untimed
        starts = np.ravel(state is None if episode_start is None else episode_start).astype(bool)
        if state is None and not starts.all():
            raise ValueError(f"predict got no state in the middle of an episode. {_KEEP_STATE}")
        steps = np.zeros(n_episodes, np.intp) if state is None else np.ravel(state)
        if len(steps) != n_episodes or len(starts) not in (1, n_episodes):
            raise ValueError(
                f"state and episode_start need an entry for each of {n_episodes} observations, and "
                f"have {len(steps)} and {len(starts)}"
            )
        if state is None:  # A new loop, which may pass episode_start in another way.
            self._waits_for_reset = None
            return steps
        first_step = -1 if self._autoreset_mode is AutoresetMode.NEXT_STEP else 0
        steps = np.where(starts, first_step, steps)
        may_be_resetting = self._autoreset_mode is None and rows.ndim > 0
        if steps.max() > (horizon if may_be_resetting else horizon - 1):
            raise past_horizon(horizon, ", and pass episode_start to predict")
        if may_be_resetting and self._seems_ahead(rows.ravel(), steps == 0, steps == horizon):
            warnings.warn(_ONE_STEP_AHEAD, stacklevel=3)
        return steps

    def _seems_ahead(self, observations: Indices, starts: Mask, is_past_horizon: Mask) -> bool:
        """Whether the calls that a vector environment spends on resets seem to count as steps."""
        if self._waits_for_reset is None and (starts.any() or is_past_horizon.any()):
            self._waits_for_reset = not starts.any()
        if self._waits_for_reset:
            return False
        if is_past_horizon.any():
            return True
        if self.plan is None:
            return False
        # An episode that ends early leaves an observation in which a plan never acts.
        visits = self.plan.occupancy[observations[starts]].sum(axis=1)
        return not visits.all()


def _warn_if_masked(actions: Indices, masks: ArrayLike) -> None:
    allowed = np.asarray(masks, dtype=bool).reshape(len(actions), -1)
    if not allowed[np.arange(len(actions)), actions].all():
        warnings.warn(
            "a PolicyAgent plays its table, which has taken an action that action_masks rules out. "
            "Plan in an MDP where that action is not available",
            stacklevel=3,
        )


def _in_order(table: Any) -> Any:
    """Numbers are sorted. Only an MDP can say where labels other than 0, 1, … belong."""
    is_numbered = all(axis.dtype.kind in "iu" for axis in table.axes)
    if not (is_numbered and all(sorted(axis) == list(range(len(axis))) for axis in table.axes)):
        order = "the order of its numbers" if is_numbered else "its own order"
        warnings.warn(
            f"a PolicyAgent has no MDP to match labels to, so the table is read in {order}. To "
            "match them, pass policy_of(table, env)",
            stacklevel=3,
        )
    return table.sort_index().sort_index(axis=table.ndim - 1) if is_numbered else table
