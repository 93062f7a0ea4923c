"""Reading users' MDPs and samples. pandas loads only when a table is read."""

from numpy.typing import ArrayLike

from drccmdp_gym.files.text import FilePath
from planners import MDP
from planners.arrays import Array


def read_mdp(
    path: FilePath,
    discount: float,
    *,
    outcome: int | str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[MDP, Array]:
    """An MDP with a uniform start, and its flat mean rewards, from a table of transitions.

    The columns are ``idstatefrom, idaction, idstateto, probability, reward``. The file's ids become
    ``mdp.state_labels`` and ``mdp.action_labels``.

    Args:
        outcome: The model to read, where an ``idoutcome`` column tells several apart.
        encoding: The file's encoding, where detection should not be trusted.
        decimal: ``"."`` or ``","``, where the numbers leave it open.
    """
    from drccmdp_gym.files import mdp_table

    return mdp_table.read(path, discount, outcome, encoding, decimal)


def read_features(
    path: FilePath,
    mdp: MDP,
    known_rewards: ArrayLike | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> MDP:
    """``mdp`` with the features in a table, as in ``read_features(path, *read_mdp(...))``.

    The columns are ``state``, ``action`` and one for each feature, whose header is its name.

    Args:
        known_rewards: (S·A,) or (S, A): the part of the rewards that is certain.
        encoding: As for ``read_mdp``.
        decimal: The same.
    """
    from drccmdp_gym.files import feature_table

    return feature_table.read(path, _checked(mdp), known_rewards, encoding, decimal)


def read_samples(
    path: FilePath, mdp: MDP, *, encoding: str | None = None, decimal: str | None = None
) -> Array:
    """Observed reward vectors as (H, k), with zeros for the pairs that are not available.

    The file is a ``.npy`` array, a wide table with a row for each draw, or a long table with the
    columns ``draw, state, action, reward``. With features, the columns of a wide table are matched
    to their names. The options are those of ``read_mdp``.
    """
    from drccmdp_gym.files import sample_table

    return sample_table.read(path, _checked(mdp), encoding, decimal)


def _checked(mdp: MDP) -> MDP:
    if not isinstance(mdp, MDP):
        raise ValueError(
            f"mdp must be an MDP, as in mdp, mean = read_mdp(...); got {type(mdp).__name__}"
        )
    return mdp
