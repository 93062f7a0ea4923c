"""When to replace a bus engine, given the uncertainty in Rust's two cost estimates."""

import gymnasium as gym

from drccmdp_gym import evaluate
from planners import Expectation, Gaussian, KnownMoments, certify, plan

env = gym.make("BusEngineReplacement-v0")
mdp, prices = env.unwrapped.mdp, env.unwrapped.rewards
moments = KnownMoments(prices.mean, prices.covariance)

for ambiguity in (Expectation(prices.mean), Gaussian(prices.mean, prices.covariance), moments):
    result = plan(mdp, ambiguity, epsilon=0.05)
    state = (result.policy[:, 1] > 0.5).argmax()
    # A bare table has no promise to test on single episodes, which are very long at this discount.
    held = (evaluate(result.policy, env, method="exact").values >= result.value).mean()
    print(
        f"{type(ambiguity).__name__}: replace from state {state}, promising {result.value:.6f}, "
        f"which held on {held:.1%} of draws. With known moments it promises "
        f"{certify(mdp, result, moments, 0.05):.6f}"
    )
