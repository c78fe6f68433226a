"""The options of `fit`, checked."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from jaxsurv._descriptions import Method
from jaxsurv._exceptions import DataError
from jaxsurv._input.messages import listing, nearest
from jaxsurv.core._relative_risk import RelativeRisk


@dataclass(frozen=True)
class Bootstrap:
    """Standard errors from resampling subjects, or clusters if `cluster` is given.

    `variance="bootstrap"` is shorthand for `variance=Bootstrap()`.
    """

    replicates: int = 200

    def __post_init__(self) -> None:
        if not isinstance(self.replicates, numbers.Integral) or self.replicates < 2:
            raise DataError(f"A bootstrap needs at least 2 replicates, not {self.replicates!r}.")


Variance = Literal["model", "robust"] | Bootstrap

_VARIANCES: dict[str, Variance] = {
    "model": "model",
    "information": "model",
    "robust": "robust",
    "sandwich": "robust",
    "bootstrap": Bootstrap(),
}


@dataclass(frozen=True)
class Settings:
    """The options of `fit` that are not about the data. None means the estimator's default."""

    method: str | Method | None = None
    ties: Literal["efron", "breslow"] = "efron"
    relative_risk: RelativeRisk = "exp"
    baseline: Any = None
    variance: Variance | None = None
    seed: int = 0

    def choose_method(self, allowed: Sequence[str], situation: str) -> str:
        """The name of the method asked for, by default the first of `allowed`."""
        if self.method is None:
            return allowed[0]
        name = self.method if isinstance(self.method, str) else self.method.name
        if name not in allowed:
            raise DataError(
                f"The method {name!r} cannot be used {situation}.{nearest(name, allowed)} "
                f"The methods that work are {listing(allowed, 10)}."
            )
        return name

    def refuse_baseline(self, method: str) -> None:
        """For methods that leave the baseline hazard unspecified."""
        if self.baseline is not None:
            raise DataError(
                f"The method {method!r} does not model the baseline hazard. Leave out baseline, "
                "or use method='likelihood'."
            )


def read_settings(
    method: Any, ties: Any, relative_risk: Any, baseline: Any, variance: Any, seed: Any
) -> Settings:
    """Check the arguments of `fit`."""
    if not isinstance(method, str | Method | None):
        raise DataError(f"method must be a name or a method object, not {method!r}.")
    require_choice("ties", ties, ("efron", "breslow"))
    if not callable(relative_risk):
        require_choice("relative_risk", relative_risk, ("exp", "linear"))
    if not isinstance(variance, Bootstrap | None):
        require_choice("variance", variance, tuple(_VARIANCES))
        variance = _VARIANCES[variance]
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise DataError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return Settings(method, ties, relative_risk, baseline, variance, int(seed))


def require_choice(argument: str, given: Any, choices: Sequence[str]) -> None:
    """Raise unless `given` is one of `choices`."""
    if not isinstance(given, str) or given not in choices:
        raise DataError(
            f"{argument} must be one of {listing(choices, 10)}, not {given!r}."
            f"{nearest(given, choices)}"
        )
