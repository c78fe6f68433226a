"""The options of `fit`, checked."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from jaxsurv._data.messages import listing, nearest
from jaxsurv._exceptions import DataError
from jaxsurv.core._relative_risk import RelativeRisk


class Method:
    """A method with settings of its own. Its `name` is shorthand for the defaults."""

    name: ClassVar[str]


@dataclass(frozen=True)
class Bootstrap:
    """Standard errors from resampling subjects, or clusters if `cluster` is given.

    `variance="bootstrap"` is shorthand for `variance=Bootstrap()`.

    Args:
        replicates: how many resamples to fit.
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

APPROXIMATE_TIES = ("efron", "breslow", "efron-counts")
TIES = (*APPROXIMATE_TIES, "marginal", "discrete")
STEP_BASELINES = ("breslow", "efron", "kalbfleisch-prentice")


@dataclass(frozen=True)
class Settings:
    """The options of `fit` that are not about the data. None means the estimator's default."""

    method: str | Method | None = None
    ties: str = "efron"
    relative_risk: RelativeRisk = "exp"
    baseline: Any = None
    variance: Variance | None = None
    seed: int = 0
    devices: tuple[str, ...] = ()

    @property
    def method_name(self) -> str | None:
        return self.method.name if isinstance(self.method, Method) else self.method


def read_settings(
    method: Any, ties: Any, relative_risk: Any, baseline: Any, variance: Any, seed: Any
) -> Settings:
    """Check the arguments of `fit`."""
    if not isinstance(method, str | Method | None):
        raise DataError(f"method must be a name or a method object, not {method!r}.")
    if isinstance(ties, str) and ties == "exact":
        raise DataError(
            "There are two exact rules for ties: 'discrete', which R calls exact, and 'marginal', "
            "which SAS does. Name one."
        )
    require_choice("ties", ties, TIES)
    if not callable(relative_risk):
        require_choice("relative_risk", relative_risk, ("exp", "linear"))
    if not isinstance(variance, Bootstrap | None):
        require_choice("variance", variance, tuple(_VARIANCES))
        variance = _VARIANCES[variance]
    return Settings(method, ties, relative_risk, baseline, variance, read_seed(seed))


def read_seed(seed: Any) -> int:
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise DataError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return int(seed)


def require_choice(argument: str, given: Any, choices: Sequence[str]) -> None:
    """Raise unless `given` is one of `choices`."""
    if not isinstance(given, str) or given not in choices:
        raise DataError(
            f"{argument} must be one of {listing(choices, 10)}, not {given!r}."
            f"{nearest(given, choices)}"
        )
