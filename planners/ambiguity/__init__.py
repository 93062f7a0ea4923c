"""Ambiguity sets, one module a family, and the names by which commands and studies know them."""

from dataclasses import dataclass, field, fields
from typing import Any

from numpy.typing import ArrayLike

from planners import checks
from planners.ambiguity.base import AmbiguitySet, ConeSet, SampleSet
from planners.ambiguity.cvar import SampleCVaR
from planners.ambiguity.divergence import PhiDivergence
from planners.ambiguity.elliptical import Expectation, Gaussian, StudentT
from planners.ambiguity.moments import BoundedCovariance, BoundedMoments, KnownMoments
from planners.ambiguity.wasserstein import Wasserstein


@dataclass(frozen=True)
class Recipe:
    """A set's class with defaults for its options, and the options that its name fixes."""

    cls: type[ConeSet] | type[SampleSet]
    defaults: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)

    @property
    def needs_samples(self) -> bool:
        return issubclass(self.cls, SampleSet)

    @property
    def option_names(self) -> list[str]:
        taken = {"layout", "mean", "covariance", "samples", *self.fixed}
        names = [entry.name for entry in fields(self.cls) if entry.name not in taken]
        estimates_covariance = not self.needs_samples and self.cls is not Expectation
        return [*names, "shrinkage"] if estimates_covariance else names

    def settings(self, options: dict[str, Any]) -> dict[str, Any]:
        """``options`` checked by name and completed with the defaults."""
        for name in options:
            checks.choice(f"{self.cls.__name__} option", name, self.option_names)
        return self.defaults | options | self.fixed

    def from_samples(self, samples: ArrayLike, **options: Any) -> AmbiguitySet:
        return self.cls.from_samples(samples, **self.settings(options))

    def from_moments(self, mean: ArrayLike, covariance: Any, **options: Any) -> AmbiguitySet:
        if not issubclass(self.cls, ConeSet):
            raise ValueError(f"{self.cls.__name__} is built from samples, and none were given")
        settings = self.settings(options)
        settings.pop("shrinkage", None)
        moments = (mean,) if self.cls is Expectation else (mean, covariance)
        return self.cls(*moments, **settings)


def _divergence(name: str) -> Recipe:
    return Recipe(PhiDivergence, {"radius": 0.01}, {"divergence": name})


# The default sizes are those of the paper's experiment.
RECIPES = {
    "expectation": Recipe(Expectation),
    "gaussian": Recipe(Gaussian),
    "student-t": Recipe(StudentT, {"df": 5.0}),
    "known-moments": Recipe(KnownMoments),
    "bounded-covariance": Recipe(BoundedCovariance, {"scale": 0.9}),
    "bounded-moments": Recipe(BoundedMoments, {"mean_bound": 1.0, "scale": 1.0}),
    "kl": _divergence("kl"),
    "variation": _divergence("variation"),
    "chi2": _divergence("chi2"),
    "hellinger": _divergence("hellinger"),
    "wasserstein": Recipe(Wasserstein, {"radius": 0.01}),
    "cvar": Recipe(SampleCVaR),
}
RECIPES |= {
    f"{name}-nonnegative": Recipe(recipe.cls, recipe.defaults, {"support": "nonnegative"})
    for name, recipe in RECIPES.items()
    if "support" in recipe.option_names
}


def recipe_for(name: str) -> Recipe:
    return RECIPES[checks.choice("ambiguity set", name, RECIPES)]
