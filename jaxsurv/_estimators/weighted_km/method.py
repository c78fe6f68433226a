"""Settings of the estimators for misclassified covariates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from jaxsurv._engine.descriptions import Method
from jaxsurv._exceptions import DataError


@dataclass(frozen=True)
class WeightedKM(Method):
    """The weighted transformed Kaplan-Meier estimator of Zucker and Spiegelman (2004).

    Args:
        weight: how the cumulative hazards are averaged over time. "follow-up" puts equal mass on
            each follow-up time. "unequal-censoring" suits two groups that are censored
            differently. A function maps an array of times to the weight function there.
        linear: whether to use the non-iterative form, which needs the exponential relative risk.
    """

    weight: Literal["follow-up", "unequal-censoring"] | Callable[[Any], Any] = "follow-up"
    linear: bool = False

    def __post_init__(self) -> None:
        is_known = isinstance(self.weight, str) and self.weight in (
            "follow-up",
            "unequal-censoring",
        )
        if not (is_known or callable(self.weight)):
            raise DataError(
                "WeightedKM takes weight='follow-up', 'unequal-censoring' or a function of time, "
                f"not {self.weight!r}."
            )

    @property
    def name(self) -> str:  # type: ignore[override]
        return "weighted-km-linear" if self.linear else "weighted-km"


@dataclass(frozen=True)
class Hybrid(Method):
    """Cox regression on the validated rows, pooled with a corrected fit to the others.

    Args:
        main: the method for the rows that were not validated: "corrected-score", "weighted-km",
            "weighted-km-linear" or a `WeightedKM`.
    """

    name: ClassVar[str] = "hybrid"
    main: str | WeightedKM = "corrected-score"

    def __post_init__(self) -> None:
        names = ("corrected-score", "weighted-km", "weighted-km-linear")
        if not isinstance(self.main, WeightedKM) and self.main not in names:
            raise DataError(f"Hybrid takes one of {names} for main, not {self.main!r}.")
