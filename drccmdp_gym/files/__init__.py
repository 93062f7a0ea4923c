"""Reading users' MDPs and samples. pandas loads only when a table is read."""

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


def read_samples(
    path: FilePath, mdp: MDP, *, encoding: str | None = None, decimal: str | None = None
) -> Array:
    """Observed reward vectors as (H, S·A), with zeros for the pairs that are not available.

    The file is a ``.npy`` array, a wide table with a row for each draw, or a long table with the
    columns ``draw, state, action, reward``. The options are those of ``read_mdp``.
    """
    from drccmdp_gym.files import sample_table

    return sample_table.read(path, mdp, encoding, decimal)
