"""The table that ``compare`` returns."""

from typing import Any

import numpy as np
import pandas as pd

from planners.arrays import Array


class ComparisonTable(pd.DataFrame):
    """A DataFrame that can be saved as Parquet, which has no matrices and no empty dictionaries."""

    @property
    def _constructor(self) -> type["ComparisonTable"]:
        return ComparisonTable

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        """Its pickle is a plain DataFrame's, which opens without this package."""
        return pd.DataFrame, (pd.DataFrame(self),)

    def to_parquet(self, *arguments: Any, **options: Any) -> bytes | None:
        """As in pandas, with each policy as nested lists and null for an empty dictionary."""
        table = pd.DataFrame(self, copy=True)
        if "policy" in table:
            table["policy"] = _as_lists(list(table["policy"]))
        for column in table.columns.intersection(["certified", "rate_at"]):
            table[column] = [by_planner or None for by_planner in table[column]]
        return table.to_parquet(*arguments, **options)


def _as_lists(policies: list[Array | None]) -> list[Any]:
    """A column has one depth. So beside a (T, S, A) policy, an (S, A) one is repeated T times."""
    n_steps = max((len(x) for x in policies if x is not None and x.ndim == 3), default=0)
    lists = []
    for policy in policies:
        if policy is not None and policy.ndim == 2 and n_steps:
            policy = np.stack([policy] * n_steps)
        lists.append(None if policy is None else policy.tolist())
    return lists
