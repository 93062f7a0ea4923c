"""What an experiment's figures take for granted, and that a user may not have chosen."""

import math
from dataclasses import asdict, dataclass
from typing import Self

import gymnasium as gym

from drccmdp_gym.agents.agent_in_env import NEGLIGIBLE_WEIGHT
from drccmdp_gym.rollout.model import model_of, reward_layer
from drccmdp_gym.rollout.time_limits import TimeLimits
from drccmdp_gym.wrappers.random_rewards import RandomRewards
from planners import Criterion


@dataclass(frozen=True)
class Assumptions:
    """Which return is meant, and any noise that was added to an environment's own rewards."""

    criterion: Criterion
    #: The largest standard deviation that ``RandomRewards`` gives a pair's reward.
    added_noise: float = 0.0

    @classmethod
    def of(cls, env: gym.Env) -> Self:
        model = model_of(env)
        if not isinstance(reward_layer(env), RandomRewards):
            return cls(model.criterion)
        variances = model.rewards.covariance.variances[model.mdp.pair_space.needed]
        return cls(model.criterion, math.sqrt(variances.max()))

    def flat(self) -> dict[str, float | None]:
        """The same as keys of JSON, or as columns of a table."""
        return asdict(self.criterion) | {"added_noise": self.added_noise}


def notes_on(env: gym.Env) -> list[str]:
    """Sentences on what else a comparison or a study assumes of this environment."""
    notes = [time_limit_note(env)]
    if model_of(env).outcomes is not None:
        notes.append(
            "In a single episode, a step is assumed to pay its pair's drawn reward, plus what its "
            "outcome pays above or below the pair's mean in the MDP's table."
        )
    return list(filter(None, notes))


def time_limit_note(env: gym.Env) -> str:
    """What becomes of a time limit of the user's that cuts the return short. Empty if none does."""
    model, limit = model_of(env), TimeLimits(env, "registered").kept
    horizon = model.criterion.horizon
    if limit is None or limit >= (horizon or math.inf) or model.discount**limit < NEGLIGIBLE_WEIGHT:
        return ""
    if model.table is not None:
        scored = f"the horizon of {horizon:,}" if horizon else "episodes of any length"
        return (
            f"The time limit of {limit:,} steps serves training only, and every method is scored "
            f"over {scored}. To score only those steps, make {limit:,} the horizon."
        )
    if horizon is None:  # With no table, the task is its episodes, however they end.
        return ""
    return (
        f"The time limit of {limit:,} steps comes before the horizon of {horizon:,}. It is "
        "applied, so the later steps earn nothing."
    )
