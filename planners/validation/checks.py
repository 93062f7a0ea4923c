"""Input checks, each raising a ``ValueError`` that names the cause."""

import difflib
import math
import sys
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from planners.arrays import Array, Indices

#: A policy's probabilities of this size, on either side of zero, are a solver's rounding.
NEGLIGIBLE_PROBABILITY = 1e-9
# Probabilities that were saved with three decimals are off by this much each, up to a limit.
_ROUNDING_EACH, _ROUNDING_IN_ALL = 5e-4, 5e-3
# Names whose nearest spelling is something else, such as lognormal.
_SYNONYMS = {"normal": "gaussian", "t": "student-t"}


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> float:
    """``value`` as a float inside an interval whose brackets are ``ends``."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        above = real >= low if ends[0] == "[" else real > low
        below = real <= high if ends[1] == "]" else real < high
        if above and below:
            return real
    raise ValueError(
        f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value!r}"
    )


def count(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> int:
    """``value`` as a whole number of at least ``minimum``, and at most any ``maximum``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    if maximum is not None and int(value) > maximum:
        raise ValueError(f"{name} is {int(value):,}, which is over the limit of {maximum:,}")
    return int(value)


def risk_level(epsilon: object) -> float:
    """``epsilon`` as a float in (0, 1)."""
    try:
        return number("epsilon", epsilon, 0, 1)
    except ValueError as error:
        raise ValueError(f"{error}. It is the chance of failure: 0.05 promises 95%") from None


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """``value`` if it is one of ``choices``; otherwise suggest the nearest and list them all."""
    if isinstance(value, str) and value in choices:
        return value
    meant = _SYNONYMS.get(str(value).lower(), str(value))
    nearest = difflib.get_close_matches(meant, list(choices), n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    listing = f"choose from {', '.join(choices)}" if choices else "there are none to choose from"
    raise ValueError(f"unknown {name} {value!r}{hint}; {listing}")


def real_array(name: str, value: Any) -> Array:
    """``value`` as a float64 array, without a copy where it is one. Masked entries become NaN."""
    try:
        if value is None:  # NumPy would make it NaN.
            raise TypeError("it is None")
        if hasattr(value, "iloc"):  # pandas has a missing value of its own.
            value = value.to_numpy(dtype=object if value.isna().to_numpy().any() else None)
            value = np.where(sys.modules["pandas"].isna(value), np.nan, value)
        if np.iscomplexobj(value):
            raise TypeError("it has complex entries")
        return np.asarray(_unmasked(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None


def real_matrix(name: str, value: object) -> Array | sparse.csr_array:
    """As ``real_array``, but a sparse matrix stays sparse."""
    if sparse.issparse(value):
        return sparse.csr_array(value, dtype=np.float64)
    return real_array(name, value)


def _unmasked(value: object) -> object:
    """``value`` with NaN for masked entries. NumPy would drop a mask, also from a list's rows."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.float64), np.nan)
    if isinstance(value, list | tuple) and value and not isinstance(value[0], Real):
        return [_unmasked(item) for item in value]
    return value


def finite_array(name: str, value: object) -> Array:
    """As ``real_array``, where every entry must be finite."""
    array = real_array(name, value)
    # Two reductions find any NaN or infinity without a mask the size of the input.
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"{name} must be finite, but is NaN, infinite or masked at {index}")
    return array


def unit_sums(sums: Array, n_entries: Indices | int, describe: Callable[[int], str]) -> None:
    """Refuse probability rows further from one than rounding to three decimals explains."""
    allowed = np.minimum(_ROUNDING_EACH * n_entries, _ROUNDING_IN_ALL) + 1e-12
    wrong = ~(np.abs(sums - 1) <= allowed)
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(f"{describe(row)} sum to {sums[row]:.6g}; they must sum to 1")


def probabilities(name: str, value: object, size: int) -> Array:
    """A probability vector of length ``size``, renormalised."""
    array = finite_array(name, value)
    if array.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {array.shape}")
    if array.min() < 0:
        raise ValueError(f"{name} has a negative probability at index {array.argmin()}")
    unit_sums(array.sum(keepdims=True), size, lambda _: f"the probabilities in {name}")
    return array / array.sum()


def policy_table(policy: object) -> Array:
    """Action probabilities, (S, A) or (T, S, A), as a renormalised copy."""
    table = policy_shaped(policy)
    if table.min() < -NEGLIGIBLE_PROBABILITY:
        row, action = divmod(int(table.argmin()), table.shape[-1])
        raise ValueError(
            f"policy has a negative probability in {_row(table, row)}, action {action}"
        )
    table = np.maximum(table, 0)
    sums = table @ np.ones(table.shape[-1])
    unit_sums(
        sums.ravel(),
        table.shape[-1],
        lambda row: f"the policy's probabilities in {_row(table, row)}",
    )
    table /= sums[..., None]
    return table


def policy_shaped(policy: object) -> Array:
    """``policy`` as finite numbers, (S, A) or (T, S, A)."""
    table = finite_array("policy", policy)
    if table.ndim not in (2, 3) or table.size == 0:
        raise ValueError(
            f"policy must be an (S, A) table of probabilities, got {table.shape}. Under a horizon "
            "it may also be (T, S, A)"
        )
    return table


def _row(policy: Array, row: int) -> str:
    step, state = divmod(row, policy.shape[-2])
    return f"state {state}" if policy.ndim == 2 else f"state {state} at step {step}"
