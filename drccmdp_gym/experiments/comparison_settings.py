"""The settings of a comparison, and their checks."""

from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym

from drccmdp_gym.baselines.algorithms import MAX_TIMESTEPS
from drccmdp_gym.evaluation.out_of_sample import MAX_DRAWS, METHODS
from drccmdp_gym.experiments.held_out import fitting_size, n_observed
from drccmdp_gym.experiments.limits import checked_n_samples
from drccmdp_gym.experiments.sets import SetLike
from planners.validation import checks


@dataclass(frozen=True)
class Settings:
    """The arguments of ``compare``. The fields are keys of the command's JSON."""

    epsilon: float
    seed: int
    timesteps: int
    n_draws: int
    n_samples: int | None
    #: ``"rollout"``, ``"exact"``, or None for the default.
    evaluation: str | None
    #: The set that certifies every policy, and that worst cases are taken from.
    ambiguity: SetLike
    #: Score each policy under its own worst case, in place of the environment's rewards.
    attack: bool
    #: Options for whichever sets have them.
    options: dict[str, Any]
    #: Also find what may be promised for one episode.
    episode: bool = False
    deterministic: bool | None = None
    #: Give planners a log of ``timesteps`` steps, in place of the transitions.
    from_log: bool = False
    #: Fit to ``n_samples`` of the environment's observed samples, and test on the rest.
    holds_out: bool = False
    #: The limit on the cost, which planners are given where they can take it.
    budget: float | None = None


def checked_settings(settings: Settings, env: gym.Env) -> Settings:
    """The settings, checked and with their defaults filled in."""
    # A worst case has an atom at the threshold, which no number of episodes can place.
    default = "exact" if settings.attack or settings.holds_out else "rollout"
    evaluation = checks.choice("evaluation", settings.evaluation or default, METHODS)
    n_samples = settings.n_samples
    n_draws = checks.count("n_draws", settings.n_draws, maximum=MAX_DRAWS)
    if settings.holds_out:
        if settings.attack:
            raise ValueError(
                "your samples are tested on their held-out part, and have no worst case"
            )
        n_samples = fitting_size(env, n_samples)
        n_draws = min(n_observed(env) - n_samples, n_draws)
    return replace(
        settings,
        epsilon=checks.risk_level(settings.epsilon),
        seed=checks.count("seed", settings.seed, minimum=0),
        n_samples=None if n_samples is None else checked_n_samples(n_samples, env),
        timesteps=checks.count("timesteps", settings.timesteps, maximum=MAX_TIMESTEPS),
        n_draws=n_draws,
        evaluation=evaluation,
        budget=None if settings.budget is None else checks.number("budget", settings.budget),
    )
