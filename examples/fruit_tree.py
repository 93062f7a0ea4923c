"""No table: pick a fruit, where the worth of its six nutrients is uncertain (extra ``mo``)."""

import mo_gymnasium
import numpy as np

from drccmdp_gym import RandomWeights, certify_agent, evaluate, train_baseline
from planners import KnownMoments

mean, variances = [1, 0.8, 0.6, 0.5, 0.4, 0.3], np.square([1, 0.6, 0.3, 0.2, 0.1, 0.05])
env = RandomWeights(mo_gymnasium.make("fruit-tree-v0"), 0.99, mean=mean, covariance=variances)
ambiguity = KnownMoments(mean, variances)

for name, objective in (("ppo", {}), ("robust-ppo", {"ambiguity": ambiguity, "epsilon": 0.1})):
    model = train_baseline(name, env, timesteps=40_000, **objective)
    promise = certify_agent(model, env, ambiguity, epsilon=0.1)
    found = evaluate(model, env, promise.value, n_draws=1000, n_rollouts=4)
    print(
        f"{name} can promise {promise.value:.4f} ({promise.status}), which held on "
        f"{found.satisfaction:.1%} of draws. Its mean is {found.mean:.4f}"
    )
