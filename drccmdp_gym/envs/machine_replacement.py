"""The machine replacement problem of Nguyen, Lisser and Singh (arXiv 2212.08126)."""

from functools import partial

import numpy as np
from scipy import sparse

from drccmdp_gym.envs.tabular import RandomRewardEnv
from drccmdp_gym.envs.vector import vectorised
from drccmdp_gym.rewards.spec import RewardsLike
from planners import MDP, FactorCovariance
from planners.validation import checks
from planners.validation.mdp_inputs import Start
from planners.validation.sizes import MAX_ENTRIES, MAX_STATES

KEEP, REPAIR = 0, 1


class MachineReplacementEnv(RandomRewardEnv):
    """``MachineReplacement-v0``: keep an ageing machine, or pay to repair it.

    The paper gives the costs, but no transition probabilities and no seed for its covariance.
    Those defaults are this project's.

    ## Spaces
    The observation is the machine's age, from 0 (new) to ``n_states - 1``. Action 0 keeps the
    machine and action 1 repairs it. Keeping ages it by one; in the last state it breaks down and
    is replaced with ``breakdown_probability``. A repair renews it with ``repair_success``.
    Otherwise the state stays.

    ## Start
    Uniform, unless ``initial`` gives a state or a distribution.

    ## Rewards
    With w rising evenly from 0 to ``wear`` over the states, keeping has the mean
    ``revenue - fixed_cost - w``, less ``breakdown_cost`` in the last state. Repairing has the mean
    ``revenue - fixed_cost - repair_cost - w``. The covariance is F Fᵀ + diag(d). F has
    ``covariance_rank`` columns of uniform numbers from ``instance_seed``, divided by the rank's
    root. d is 1, except in the last state: 9 for keeping and 4 for repairing.

    ## Episode end
    A ``horizon`` terminates it. Without one, the registered time limit truncates after 100 steps.

    ## Info
    ``action_mask``: int8, always ones.

    ## Arguments
    Those named above, ``discount``, and the others as in ``RandomRewardEnv``.
    """

    def __init__(
        self,
        n_states: int = 10,
        rewards: RewardsLike = "gaussian",
        reward_draw: str = "episode",
        render_mode: str | None = None,
        *,
        discount: float = 0.85,
        horizon: int | None = None,
        normalize: bool | None = None,
        initial: Start | None = None,
        revenue: float = 30.0,
        fixed_cost: float = 10.0,
        repair_cost: float = 10.0,
        breakdown_cost: float = 5.0,
        wear: float = 0.9,
        breakdown_probability: float = 0.3,
        repair_success: float = 0.85,
        covariance_rank: int = 20,
        instance_seed: int = 0,
    ) -> None:
        n_states = checks.count("n_states", n_states, maximum=MAX_STATES)
        rank = checks.count("covariance_rank", covariance_rank, minimum=0)
        if 2 * n_states * rank > MAX_ENTRIES:
            raise ValueError(
                f"{2 * n_states:,} pairs times a covariance_rank of {rank:,} are over the limit of "
                f"{MAX_ENTRIES:,} numbers. Lower n_states or covariance_rank"
            )
        transitions = _transitions(
            n_states,
            checks.number("breakdown_probability", breakdown_probability, 0, 1, "[]"),
            checks.number("repair_success", repair_success, 0, 1, "[]"),
        )
        profit = checks.number("revenue", revenue) - checks.number("fixed_cost", fixed_cost)
        keeping = profit - np.linspace(0, checks.number("wear", wear), n_states)
        mean = np.column_stack([keeping, keeping - checks.number("repair_cost", repair_cost)])
        mean[-1, KEEP] -= checks.number("breakdown_cost", breakdown_cost)

        rng = np.random.default_rng(checks.count("instance_seed", instance_seed, minimum=0))
        factors = rng.random((2 * n_states, rank))
        factors /= np.sqrt(max(rank, 1))
        diagonal = np.ones((n_states, 2))
        diagonal[-1] = 9, 4
        covariance = FactorCovariance(factors, diagonal)
        mdp = MDP(
            transitions,
            discount,
            initial,
            horizon=horizon,
            normalize=normalize,
            action_names=("keep", "repair"),
            state_name="age",
        )
        super().__init__(mdp, rewards, reward_draw, render_mode, mean=mean, covariance=covariance)


def _transitions(n_states: int, breakdown: float, repair_success: float) -> sparse.csr_array:
    """Each pair has two outcomes: a new machine, or else an older or unchanged one."""
    states = np.arange(n_states)
    renewal = np.zeros((n_states, 2))
    renewal[-1, KEEP], renewal[:, REPAIR] = breakdown, repair_success
    otherwise = np.column_stack([np.minimum(states + 1, n_states - 1), states])
    successors = np.stack([np.zeros_like(otherwise), otherwise], axis=-1).ravel()
    chances = np.stack([renewal, 1 - renewal], axis=-1).ravel()
    starts = np.arange(0, len(chances) + 1, 2)
    return sparse.csr_array((chances, successors, starts), (2 * n_states, n_states))


make_vector = partial(vectorised, MachineReplacementEnv)
