"""The options of `fit`, checked."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from jaxsurv._data.messages import listing, nearest
from jaxsurv._engine.descriptions import Method
from jaxsurv._exceptions import DataError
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

#: The methods whose objective is a partial likelihood of its own risks.
_EXACT_TIES = {
    "marginal": ("naive", "induced", "calibration", "risk-set-calibration"),
    "discrete": ("naive",),
}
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

    def choose_method(self, allowed: Sequence[str], situation: str) -> str:
        """The name of the method asked for, by default the first of `allowed`."""
        method = allowed[0] if self.method is None else self.method
        name = method if isinstance(method, str) else method.name
        if name not in allowed:
            raise DataError(
                f"The method {name!r} cannot be used {situation}.{nearest(name, allowed)} "
                f"The methods that work are {listing(allowed, 10)}."
            )
        if name not in _EXACT_TIES.get(self.ties, (name,)):
            raise DataError(
                f"The method {name!r} has no ties={self.ties!r}; only "
                f"{listing(_EXACT_TIES[self.ties])} can have it. Use 'efron' or 'breslow'."
            )
        return name

    def refuse_baseline(self, method: str) -> None:
        """For methods that leave the baseline hazard unspecified."""
        steps: tuple[str, ...] = STEP_BASELINES if method == "naive" else STEP_BASELINES[:2]
        steps = () if method in ("simex", "weighted-risk-sets") else steps
        is_step = isinstance(self.baseline, str) and self.baseline in steps
        if self.baseline is not None and not is_step:
            choices = f", give one of {listing(steps)}," if steps else ""
            raise DataError(
                f"The method {method!r} does not model the baseline hazard as {self.baseline!r}. "
                f"Leave out baseline{choices} or use method='likelihood'."
            )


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
    require_choice("ties", ties, ("efron", "breslow", "efron-counts", *_EXACT_TIES))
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
