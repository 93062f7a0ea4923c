"""The largest problems that are taken. They are checked before any memory is claimed."""

MAX_STATES = 10_000_000
MAX_PAIRS = 50_000_000
#: Planning and playing take time in proportion to the horizon.
MAX_HORIZON = 1_000_000
#: The copies in a vector environment, or in a log of one.
MAX_ENVS = 10_000_000
#: The numbers in one array of samples, or of a covariance's factors.
MAX_ENTRIES = 250_000_000


def require_size(n_states: int, n_actions: int, cure: str = "Use fewer") -> None:
    """Refuse more states, or more pairs, than an MDP may have. ``cure`` ends the message."""
    if n_states > MAX_STATES:
        raise ValueError(f"{n_states:,} states are over the limit of {MAX_STATES:,}. {cure}")
    if n_states * n_actions > MAX_PAIRS:
        raise ValueError(
            f"{n_states:,} states and {n_actions:,} actions are over the limit of "
            f"{MAX_PAIRS:,} pairs. {cure}"
        )
