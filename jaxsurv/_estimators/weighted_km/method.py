"""The settings of the weighted Kaplan-Meier estimator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from jaxsurv._engine.settings import Method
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
        """The name for which these settings stand."""
        return "weighted-km-linear" if self.linear else "weighted-km"
