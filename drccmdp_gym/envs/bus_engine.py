"""The bus engines of Rust (1987), Optimal replacement of GMC bus engines, Econometrica 55(5)."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from drccmdp_gym.envs.tabular import RandomRewardEnv
from drccmdp_gym.envs.vector import vectorised
from drccmdp_gym.rewards.spec import RewardsLike
from planners import MDP
from planners.core.covariance import CovarianceLike
from planners.validation import checks
from planners.validation.mdp_inputs import Start
from planners.validation.sizes import MAX_STATES

KEEP, REPLACE = 0, 1
#: In how many of group 4's months the mileage rose by 0, 1 and 2 states.
_MONTHS = np.array([1682, 2555, 55])
#: Table IX's estimates, and their standard errors. Their covariance is not published: ours is a
#: re-estimate from his records, by the outer product of the scores.
_ESTIMATES = (10.075, 2.293)
_COVARIANCE = ((1.582**2, 0.9482), (0.9482, 0.639**2))


class BusEngineReplacementEnv(RandomRewardEnv):
    """``BusEngineReplacement-v0``: each month, keep a bus's engine or replace it.

    The figures are Rust's, for his group 4. His model also has a Gumbel shock on each action, which
    this one leaves out.

    ## Spaces
    The observation is the mileage since the last replacement, in states of 5,000 miles. Action 0
    keeps the engine and action 1 replaces it. The mileage then rises by 0, 1 or 2 states, from zero
    for a new engine, and stops in the last state.

    ## Start
    A new engine, unless ``initial`` gives a state or a distribution.

    ## Rewards
    There are two features, and the reward vector is their prices, (RC, θ). Replacing costs RC, and
    keeping in state x costs 0.001·x·θ. By default the prices are Gaussian, around his estimates.

    ## Episode end
    A ``horizon`` terminates it. Without one, the registered time limit truncates after 100,000
    steps, by when less than 10⁻⁴ of the discounted weight is left.

    ## Info
    ``action_mask``: int8, always ones.

    ## Arguments
    ``n_states``, ``discount``, ``initial``, and the others as in ``RandomRewardEnv``.
    """

    def __init__(
        self,
        rewards: RewardsLike = "gaussian",
        reward_draw: str = "episode",
        render_mode: str | None = None,
        *,
        n_states: int = 90,
        discount: float = 0.9999,
        horizon: int | None = None,
        normalize: bool | None = None,
        initial: Start | None = 0,
        mean: ArrayLike = _ESTIMATES,
        covariance: CovarianceLike = _COVARIANCE,
    ) -> None:
        n_states = checks.count("n_states", n_states, maximum=MAX_STATES)
        mileage = np.arange(n_states)
        starts = np.column_stack([mileage, 0 * mileage]).reshape(-1, 1)
        successors = np.minimum(starts + np.arange(len(_MONTHS)), n_states - 1)
        pairs, rises = np.indices(successors.shape).reshape(2, -1)
        entries = (_MONTHS[rises] / _MONTHS.sum(), (pairs, successors.ravel()))
        features = np.zeros((n_states, 2, 2))
        features[:, REPLACE, 0], features[:, KEEP, 1] = -1, -0.001 * mileage
        mdp = MDP(
            sparse.coo_array(entries, (2 * n_states, n_states)),
            discount,
            initial,
            horizon=horizon,
            normalize=normalize,
            features=features,
            feature_labels=("RC", "theta"),
            action_names=("keep", "replace"),
            state_name="mileage",
        )
        super().__init__(mdp, rewards, reward_draw, render_mode, mean=mean, covariance=covariance)


make_vector = partial(vectorised, BusEngineReplacementEnv)
