"""What every reader does with the columns and arrays that it does not use.

It names them all. If one's name and contents suggest that it changes the answer, it is refused.
"""

import logging
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drccmdp_gym.io.ids import spellings
from drccmdp_gym.io.numerals import UnclearNumberError, parse_numbers
from planners.validation.matching import letters

logger = logging.getLogger(__name__)

# ICU-Sepsis, D4RL and Minari publish these beside their data, so they are no sign of a mistake.
_COMPANIONS = {"expert_policy", "sofa_scores", "state_cluster_centers", "infos", "metadata"}
_NAMES_SHOWN = 20


class Refusal(NamedTuple):
    """A kind of column that would change the answer, and that a reader cannot use."""

    #: Its headers, as ``letters`` gives them.
    keys: Collection[str]
    #: Why it cannot be used, and what to do.
    cure: str
    #: The number with which it changes nothing. None stands for any one value, and NaN for none.
    neutral: float | None = None

    def applies(self, name: str, values: Any) -> bool:
        if letters(name) not in self.keys:
            return False
        cells = pd.Series(np.ravel(values)).dropna().astype(str).unique()
        if self.neutral is None:
            return len(cells) > 1
        try:
            numbers = parse_numbers(cells, None, prefer_comma=True)
        except UnclearNumberError:
            return True
        # A number may have passed through float32.
        return not np.allclose(numbers, self.neutral, rtol=1e-7, atol=0)


TERMINAL_REWARDS = Refusal(
    spellings("reward value cost payoff", "terminal final salvage end") | {"salvage"},
    "a reward for the state in which the task ends is not supported. Put the time into the state, "
    "and add it to the last step's rewards",
    neutral=0,
)


def report_unread(
    source: str,
    unread: Mapping[str, Any],
    refusals: Sequence[Refusal] = (),
    advice: Mapping[str, str] | None = None,
) -> None:
    """Refuse, or else warn of, what a reader leaves out.

    Args:
        source: What the file or table is called in messages.
        unread: The contents of each column or array that is not used, by its name.
        refusals: The kinds that this reader may not leave out.
        advice: A sentence for some of the names, such as how to have that column read.
    """
    advice = advice or {}
    for name, values in unread.items():
        for refusal in refusals:
            if refusal.applies(name, values):
                raise ValueError(
                    f"{source} has {name}, which would change the answer: {refusal.cure}. If it "
                    "is about something else, rename or remove it"
                )
    for name, sentence in advice.items():
        warnings.warn(f"{source}: the column {name} is not read. {sentence}", stacklevel=2)
    others = [name for name in unread if name not in advice]
    if not others:
        return
    listed = ", ".join(others[:_NAMES_SHOWN])
    if len(others) > _NAMES_SHOWN:
        listed += f" and {len(others) - _NAMES_SHOWN:,} more"
    message = f"{source}: {listed} {'is' if len(others) == 1 else 'are'} not read"
    if all(name.split("/")[0] in _COMPANIONS for name in others):
        logger.warning("%s", message)
    else:
        warnings.warn(message, stacklevel=2)
