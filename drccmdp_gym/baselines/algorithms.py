"""The baselines by name, with their hyperparameters."""

import importlib.util
import inspect
from dataclasses import dataclass
from typing import Any

from planners.extras import optional_module
from planners.validation import checks

DEFAULT_TIMESTEPS = 200_000
MAX_TIMESTEPS, MAX_ENVS = 1_000_000_000, 4_096
# The most steps that a rollout, a batch or a replay buffer may hold.
_MAX_STORED_STEPS = 100_000_000


@dataclass(frozen=True)
class Algorithm:
    """An SB3 class, with one set of hyperparameters for every environment."""

    module: str
    class_name: str
    n_envs: int
    hyperparameters: dict[str, Any]
    #: Whether it is paid the gradient of a set's promise, and so maximises that and not the mean.
    is_robust: bool = False

    def load(self) -> Any:
        return getattr(optional_module(self.module, "sb3"), self.class_name)

    def check_options(self, options: dict[str, Any]) -> None:
        """Refuse bad options or a missing extra, if possible without loading torch."""
        n_envs = checks.count("n_envs", options.get("n_envs", self.n_envs), maximum=MAX_ENVS)
        limits = {
            "timesteps": MAX_TIMESTEPS,
            "n_steps": _MAX_STORED_STEPS // n_envs,
            "batch_size": _MAX_STORED_STEPS,
            "buffer_size": _MAX_STORED_STEPS,
        }
        for name, limit in limits.items():
            if options.get(name) is not None:
                checks.count(name, options[name], maximum=limit)
        if set(options) <= {"timesteps"} and importlib.util.find_spec(self.module):
            return
        taken = {"policy", "env", "seed", "_init_setup_model"}
        known = [name for name in inspect.signature(self.load()).parameters if name not in taken]
        for name in options:
            checks.choice(f"{self.class_name} option", name, ["timesteps", "n_envs", *known])


_PPO = {
    "n_steps": 32,
    "batch_size": 512,
    "n_epochs": 4,
    "gae_lambda": 0.8,
}
# The best promise often needs a randomised policy, which the entropy bonus keeps within reach.
# This is the bonus at the start. Training takes it to zero.
_ROBUST_PPO = _PPO | {"ent_coef": 0.1}
_A2C = {"n_steps": 5, "gae_lambda": 0.8, "normalize_advantage": True}
_DQN = {
    "batch_size": 256,
    "train_freq": 1,
    "learning_starts": 2_000,
    "target_update_interval": 1_000,
    "exploration_fraction": 0.5,
    "exploration_final_eps": 0.1,
}
BASELINES = {
    "ppo": Algorithm("stable_baselines3", "PPO", 64, _PPO),
    "a2c": Algorithm("stable_baselines3", "A2C", 64, _A2C),
    "dqn": Algorithm("stable_baselines3", "DQN", 64, _DQN),
    "qrdqn": Algorithm("sb3_contrib", "QRDQN", 64, _DQN | {"policy_kwargs": {"n_quantiles": 16}}),
    "maskable-ppo": Algorithm("sb3_contrib", "MaskablePPO", 64, _PPO),
    "robust-ppo": Algorithm("stable_baselines3", "PPO", 64, _ROBUST_PPO, is_robust=True),
    "cvar-ppo": Algorithm("stable_baselines3", "PPO", 64, _ROBUST_PPO, is_robust=True),
}
