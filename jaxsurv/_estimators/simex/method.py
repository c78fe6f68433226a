"""The settings of SIMEX."""

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import numpy as np

from jaxsurv._engine.settings import Method
from jaxsurv._exceptions import DataError

_FEWEST_LEVELS = {"linear": 1, "quadratic": 2, "rational": 2}


@dataclass(frozen=True)
class Simex(Method):
    """Add more error, watch the estimate change, and extrapolate to none.

    `method="simex"` is shorthand for `method=Simex()`.

    Args:
        draws: the number of refits at each level.
        levels: how much error to add. At the level L, a continuous covariate gets L times its
            error's variance, and a categorical one is misclassified by its matrix to the power L.
            The data as they are make level 0, and the estimate is the curve's value at -1.
        extrapolation: the curve: "linear", "quadratic", or "rational" for `a + b / (c + L)`.

    Example:
        >>> Simex(draws=200, levels=[1, 2])
        Simex(draws=200, levels=(1.0, 2.0), extrapolation='quadratic')
    """

    name: ClassVar[str] = "simex"

    draws: int = 100
    _: KW_ONLY
    levels: Sequence[float] = (0.5, 1.0, 1.5, 2.0)
    extrapolation: Literal["linear", "quadratic", "rational"] = "quadratic"

    def __post_init__(self) -> None:
        if not isinstance(self.draws, numbers.Integral) or self.draws < 2:
            raise DataError(f"SIMEX needs a whole number of draws, 2 or more, not {self.draws!r}.")
        if not isinstance(self.extrapolation, str) or self.extrapolation not in _FEWEST_LEVELS:
            raise DataError(
                "extrapolation must be 'linear', 'quadratic' or 'rational', not "
                f"{self.extrapolation!r}."
            )
        try:
            levels = np.sort(np.asarray(self.levels, float).ravel())
        except (TypeError, ValueError):
            levels = np.array([np.nan])
        if not (np.isfinite(levels).all() and (levels >= 0).all() and np.diff(levels).all()):
            raise DataError(f"levels must be different positive numbers, not {self.levels!r}.")
        levels = levels[levels > 0]  # level 0 is always used
        if len(levels) < _FEWEST_LEVELS[self.extrapolation]:
            raise DataError(
                f"The {self.extrapolation} curve needs at least "
                f"{_FEWEST_LEVELS[self.extrapolation]} positive levels, not {self.levels!r}."
            )
        object.__setattr__(self, "draws", int(self.draws))
        object.__setattr__(self, "levels", tuple(levels.tolist()))
