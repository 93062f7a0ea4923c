"""From an MDP file and 60 observed reward vectors (both made up) to a calibrated promise."""

from pathlib import Path

from drccmdp_gym import read_mdp, read_samples
from planners import calibrate

data = Path(__file__).parent / "data"
mdp, _ = read_mdp(data / "pump.csv", discount=0.9)
samples = read_samples(data / "pump_rewards.csv", mdp)

found = calibrate(mdp, samples, "bounded-covariance", epsilon=0.1, confidence=0.9)
print(f"{found.parameter} {found.size:.2f} passed on {found.n_validation} held-out draws")
print(f"with 90% confidence, the return reaches {found.plan.value:.2f} at least 90% of the time")
for state, row in zip(mdp.state_labels, found.plan.policy.round(2).tolist(), strict=True):
    print(state, dict(zip(mdp.action_labels, row, strict=True)))
