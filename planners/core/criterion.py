"""The optimality criterion: how a sequence of rewards adds up to a return."""

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from planners.arrays import Array
from planners.validation import checks
from planners.validation.sizes import MAX_HORIZON


@dataclass(frozen=True, init=False)
class Criterion:
    """Which return is meant: ``scale`` times the sum of ``discount**t * reward[t]``.

    ====================  ===========================================  ==============
    discount, horizon     the return, by default                       policy
    ====================  ===========================================  ==============
    under 1, none         (1 − discount) times the discounted sum      (S, A)
    any, T                the discounted sum of T steps                (T, S, A)
    1, none               the sum until termination                    (S, A)
    ====================  ===========================================  ==============

    Args:
        discount: In [0, 1].
        horizon: The number of steps after which the task ends, up to a million; or None.
        normalize: True divides by the sum of the discounts, and False gives the plain sum. None
            is as in the table.

    Raises:
        ValueError: If a value is out of range, or a sum until termination is to be normalised.

    Example:
        >>> print(Criterion(1, horizon=100))
        the sum of 100 steps' rewards
    """

    discount: float
    horizon: int | None
    normalize: bool

    def __init__(
        self, discount: float, horizon: int | None = None, normalize: bool | None = None
    ) -> None:
        discount = checks.number("discount", discount, 0, 1, "[]")
        if horizon is not None:
            if not isinstance(horizon, Integral) or isinstance(horizon, bool) or horizon < 1:
                raise ValueError(
                    f"horizon must be a positive whole number of steps, got {horizon!r}. For no "
                    "horizon, leave it out"
                )
            horizon = int(horizon)
            if horizon > MAX_HORIZON:
                raise ValueError(
                    f"horizon {horizon:,} is too long: the limit is {MAX_HORIZON:,} steps. For a "
                    "task that long, leave it out and give a discount under 1"
                )
        if normalize is None:
            normalize = horizon is None and discount < 1
        elif not isinstance(normalize, bool | np.bool_):
            raise ValueError(f"normalize must be True, False or None, got {normalize!r}")
        if normalize and horizon is None and discount == 1:
            raise ValueError(
                "normalize=True divides by the sum of the discounts, which is infinite with "
                "discount 1 and no horizon. Give a horizon, or leave normalize out"
            )
        vars(self).update(discount=discount, horizon=horizon, normalize=bool(normalize))

    def __str__(self) -> str:
        """In ASCII, since redirected output on Windows often has no minus sign."""
        if self.is_episodic:
            return "the sum of the rewards until termination"
        if self.horizon is None:
            total = f"the sum of the rewards, discounted by {self.discount:.12g}"
            return f"(1 - discount) times {total}" if self.normalize else total
        steps = "1 step's" if self.horizon == 1 else f"{self.horizon:,} steps'"
        total = f"the {'mean' if self.normalize else 'sum'} of {steps} rewards"
        if self.discount == 1:
            return total
        return f"{total}, {'weighted' if self.normalize else 'discounted'} by {self.discount:.12g}"

    @property
    def is_episodic(self) -> bool:
        """Whether only termination keeps the sum finite: there is no discount and no horizon."""
        return self.discount == 1 and self.horizon is None

    @property
    def effective_horizon(self) -> float:
        """The sum of the discounts, which is infinite for an episodic criterion."""
        if self.discount == 1:
            return float(self.horizon or math.inf)
        if self.horizon is None or self.discount == 0:
            return 1 / (1 - self.discount)
        return -math.expm1(self.horizon * math.log(self.discount)) / (1 - self.discount)

    @property
    def scale(self) -> float:
        """The factor from the plain discounted sum to the return."""
        if not self.normalize:
            return 1.0
        return 1 - self.discount if self.horizon is None else 1 / self.effective_horizon

    @property
    def total_weight(self) -> float:
        """The return of a reward of 1 at every step, with no termination."""
        return 1.0 if self.normalize else self.effective_horizon

    def weights(self, n_steps: int) -> Array:
        """Return the (n_steps,) weights of the first steps' rewards. They are 0 past a horizon."""
        weights = self.scale * self.discount ** np.arange(n_steps, dtype=np.float64)
        weights[self.horizon or n_steps :] = 0
        return weights
