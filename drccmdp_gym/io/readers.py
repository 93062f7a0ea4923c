"""Reading users' MDPs, features, samples and logs. pandas loads only when a table is read."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

from numpy.typing import ArrayLike

from drccmdp_gym.io.text import FilePath
from planners import MDP, Criterion, Log
from planners.arrays import Array
from planners.offline.recording import Recording
from planners.validation import checks
from planners.validation.mdp_inputs import Start

if TYPE_CHECKING:
    import pandas as pd
    from minari import MinariDataset
    from stable_baselines3.common.buffers import ReplayBuffer

    from drccmdp_gym.io.sources import Source

Table: TypeAlias = "FilePath | pd.DataFrame"
Model = TypeVar("Model", bound=MDP | Log)


def read_mdp(
    path: Table,
    discount: float,
    *,
    horizon: int | None = None,
    normalize: bool | None = None,
    outcome: int | str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    initial: "Start | Table | None" = None,
) -> tuple[MDP, Array]:
    """An MDP and its mean rewards (S·A,), from a table with a row for each transition.

    The columns are state, action, next state, probability and reward, under any of their usual
    names. The table's ids become ``mdp.state_labels`` and ``mdp.action_labels``. Rows that a column
    ``terminated`` marks end the episode, and lead to an added terminal state. Any other
    column is named in a warning, or refused if it would change the answer, as ``cost`` would.

    Args:
        path: A text table, which may be gzipped; an Excel workbook; a Parquet, HDF5 or ``.npz``
            file; or a DataFrame.
        discount: In [0, 1]. With 1 and no horizon, the return is the sum until an episode ends:
            by a row that is marked so, or in an absorbing state that pays nothing.
        horizon: The number of steps after which the task ends, as for ``MDP``.
        normalize: Whether returns are divided by the sum of the discounts, as for ``MDP``.
        outcome: The model to read, where an ``idoutcome`` column tells several apart.
        encoding: The file's encoding, where detection should not be trusted.
        decimal: ``"."`` or ``","``, where the numbers leave it open.
        sheet: The title of a workbook's sheet, where several could be meant.
        initial: The start: a state's id, (S,) probabilities, a dictionary of weights by id, or a
            table with the columns state and weight. Uniform by default.

    Returns:
        The MDP, and each pair's mean reward (S·A,), which is zero for an unavailable pair. The MDP
        keeps what each outcome pays above or below that mean, for the returns of single episodes.

    Raises:
        ValueError: If the table is broken or ambiguous. It names the line and the cause. Also if
            an undiscounted task need never end, or is paid for ever in an absorbing state.

    Example:
        >>> mdp, mean = read_mdp("examples/data/pump.csv", 0.9, initial="good")
        >>> mdp.action_labels
        ('run', 'service')
    """
    from drccmdp_gym.io import mdp_table, start_table, termination

    criterion = Criterion(discount, horizon, normalize)
    source = _source(path, encoding, decimal, sheet)
    mdp, mean = mdp_table.read(source, outcome, criterion, initial is not None)
    start = mdp.initial
    if initial is not None:
        start = start_table.read(initial, mdp.state_labels, decimal, mdp.terminal)
    mdp = mdp.replaced(discount=discount, horizon=horizon, normalize=normalize, initial=start)
    if criterion.is_episodic:
        termination.require_unpaid_ends(source.name, mdp, mean)
    return mdp, mean


def read_features(
    path: Table,
    mdp: Model,
    known_rewards: ArrayLike | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Model:
    """The MDP, or the log, with the features in a table.

    The columns are state, action and one for each feature, whose header is its name. A column
    ``known_reward`` is no feature, and adds to the certain part of the rewards. A column that holds
    no numbers, such as remarks, is left out, with a warning that names it.

    Args:
        path: A table, as for ``read_mdp``. An ``.npz`` may hold ``features`` (S, A, k) instead.
        mdp: The MDP, or the log, whose states and actions the table names.
        known_rewards: (S·A,) or (S, A): the part of the rewards that is certain.
        encoding: The file's encoding, where detection should not be trusted.
        decimal: ``"."`` or ``","``, where the numbers leave it open.
        sheet: The title of a workbook's sheet, where several could be meant.

    Returns:
        A copy of ``mdp`` with (S·A, k) features, named by the table's headers.

    Raises:
        ValueError: If an available pair has no row or two, or a column of numbers has other cells.

    Example:
        >>> mdp, known = read_mdp("examples/data/van.csv", 0.95)
        >>> read_features("examples/data/van_features.csv", mdp, known).feature_labels
        ('diesel', 'electricity')
    """
    from drccmdp_gym.io import feature_table

    source = _source(path, encoding, decimal, sheet)
    found = feature_table.read(source, _model_of(mdp), known_rewards)
    if isinstance(mdp, Log) and found.feature_map.known is None:
        warnings.warn(
            "with a set, a log's own rewards are not used, so the features are taken to be all "
            "that is paid. Give any certain part in a column known_reward",
            stacklevel=2,
        )
    return cast(Model, mdp.with_frame(found) if isinstance(mdp, Log) else found)


def read_samples(
    path: Table,
    mdp: MDP | Log,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    column: str = "reward",
) -> Array:
    """Observed reward vectors as (H, k), with zeros for the pairs that are not available.

    The table is wide, with a row for each draw, or long, with the columns draw, state, action and
    reward. With features, the columns of a wide table are matched to their names.

    Args:
        path: A table, as for ``read_mdp``; or an (H, k) array in an ``.npy`` or an ``.npz``.
        mdp: The MDP whose pairs or features the table names. For a log, the pairs that it never
            tried need no rewards and are NaN, and the result is a DataFrame that names the pairs.
        encoding: The file's encoding, where detection should not be trusted.
        decimal: ``"."`` or ``","``, where the numbers leave it open.
        sheet: The title of a workbook's sheet, where several could be meant.
        column: What a long table's last column is called: ``"reward"`` or ``"cost"``.

    Returns:
        (H, k) draws in the MDP's order. Without features, k is S·A.

    Raises:
        ValueError: If a pair or feature is missing or repeated, a row is a summary statistic, or
            a column such as ``probability`` gives the draws unequal weights.

    Example:
        >>> mdp, _ = read_mdp("examples/data/pump.csv", 0.9)
        >>> len(read_samples("examples/data/pump_rewards.csv", mdp))
        60
    """
    from drccmdp_gym.io import sample_table

    model = _model_of(mdp)
    checks.choice("column", column, ("reward", "cost"))
    samples = sample_table.read(_source(path, encoding, decimal, sheet), model, column)
    if isinstance(mdp, Log):
        import pandas as pd

        samples[:, ~model.used_features] = float("nan")
        if model.features is None:
            pairs = pd.MultiIndex.from_product([model.state_labels, model.action_labels])
            return pd.DataFrame(samples, columns=pairs)
    return samples


def read_log(
    path: "Table | Mapping[str, ArrayLike] | MinariDataset | ReplayBuffer",
    *,
    n_states: int | None = None,
    n_actions: int | None = None,
    like: MDP | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    n_envs: int | None = None,
    autoreset: str | None = None,
    max_episode_steps: int | None = None,
    padding: str | None = None,
    duplicates: str | None = None,
    final_states: str | None = None,
    horizon: int | None = None,
) -> Log:
    """Logged transitions for offline RL, checked for the usual faults of recording.

    The columns are state, action and reward, and perhaps next state, terminated or done, truncated,
    episode, step and env. The ids become the log's labels. A fault with one reading is mended, with
    a warning. For one with several, the warning names the argument that settles it.

    Args:
        path: A table, as for ``read_mdp``; arrays in a dict, an ``.npz`` or an HDF5 file, each
            (N,) or (steps, environments); a Minari dataset or its folder; or an SB3 replay buffer.
        n_states: S, for states that are numbered from 0 where the log may have missed some.
        n_actions: A, likewise.
        like: An MDP whose states and actions, in their order, are to be the log's. Otherwise names
            come in the order in which the log happens to meet them.
        encoding: The file's encoding, where detection should not be trusted.
        decimal: ``"."`` or ``","``, where the numbers leave it open.
        sheet: The title of a workbook's sheet, where several could be meant.
        columns: What columns mean, by their headers: one of ``state``, ``action``, ``reward``,
            ``next_state``, ``terminated``, ``truncated``, ``done``, ``not_done``, ``episode``,
            ``step``, ``env``, ``count``, ``padding`` and ``ignored``.
        n_envs: How many environments take turns in the rows.
        autoreset: The mode of the vector environment that was logged. ``"next-step"`` leaves out
            the rows of its resets, and ``"same-step"`` the truncated rows, whose next state is the
            next episode's first. ``"disabled"`` says that the log has neither fault.
        max_episode_steps: The time limit, where it is stored as a termination or not at all.
        padding: ``"drop"`` or ``"keep"`` the rows after an episode's end, and zeros at the log's.
        duplicates: ``"drop"`` or ``"keep"`` the copies of episodes, or of independent rows.
        final_states: ``"terminated"`` if episodes end in the states that no row leaves, or
            ``"truncated"`` if only the recording does.
        horizon: The task's horizon, which you then give the planner too. If every episode that
            reaches it terminates there, that is read as the horizon's doing and not the step's.

    Returns:
        The ``Log``, with episodes if the source has them or its flags show them.

    Raises:
        ValueError: If the source is broken, or its ids or the arguments do not fit it. It names the
            line and the cause.

    Example:
        >>> read_log("examples/data/pump_log.csv")
        Log(800 steps in 80 episodes, n_states=3, n_actions=2)
    """
    from drccmdp_gym.io.log_table import LogReader

    like = None if like is None else _model_of(like)
    recording = Recording(autoreset, max_episode_steps, padding, duplicates, final_states, horizon)
    reader = LogReader(n_states, n_actions, like, columns, n_envs, recording)
    return reader.read(path, encoding, decimal, sheet)


def _source(path: Table, encoding: str | None, decimal: str | None, sheet: str | None) -> "Source":
    from drccmdp_gym.io.sources import Source

    return Source(path, encoding, decimal, sheet)


def _model_of(mdp: MDP | Log) -> MDP:
    """The MDP whose labels a table must match."""
    if isinstance(mdp, Log):
        return mdp.reward_frame()
    if not isinstance(mdp, MDP):
        raise ValueError(
            f"mdp must be an MDP, as in mdp, mean = read_mdp(...); got {type(mdp).__name__}"
        )
    return mdp
