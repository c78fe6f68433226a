"""Checks of a method's assumptions, and the one rule by which they object."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsurv._engine.descriptions import ErrorDescription

#: The p-value below which there is evidence against an assumption.
EVIDENCE = 0.01
#: The same for the few faults that are common, grave and hard to see. With the other checks, a
#: sound study of one error must still be left alone 19 times in 20.
SUSPICION = 0.03
# A bias matters if it exceeds all three.
_SHARE_OF_COEFFICIENT = 0.02
_STANDARD_ERRORS = 0.2
_PER_STANDARD_DEVIATION = 0.005  # of the term's column


class Alternative(NamedTuple):
    """A method that is free of a fault, once some descriptions have other arguments."""

    method: str
    changes: tuple[tuple[ErrorDescription, Mapping[str, Any]], ...] = ()


@dataclass(frozen=True)
class Check:
    """What the data say of one assumption.

    Attributes:
        assumption: a short clause, such as "the true 'dose' is normal".
        bias: (p,) the likely estimate less the truth, if things are as the data suggest.
        finding: a clause that says what they suggest instead.
        remedy: a sentence of advice.
        alternatives: what the default may fit instead, the best first.
        level: the p-value below which it may object.
        is_allowed_for: whether only a simpler method assumes it. The `bias` is then that one's.
    """

    assumption: str
    statistic: float
    p_value: float
    bias: np.ndarray
    finding: str
    remedy: str
    alternatives: tuple[Alternative, ...] = ()
    level: float = EVIDENCE
    is_allowed_for: bool = False


class Untestable(NamedTuple):
    """An assumption of which these data can say nothing."""

    assumption: str


class Coefficients(NamedTuple):
    """(p,) estimates, their standard errors, and the standard deviations of their columns."""

    coef: np.ndarray
    se: np.ndarray
    column_sd: np.ndarray

    def severity(self, bias: np.ndarray) -> np.ndarray:
        """(p,) a bias as a multiple of the least that matters."""
        with np.errstate(divide="ignore", invalid="ignore"):
            least = np.maximum.reduce(
                [
                    _SHARE_OF_COEFFICIENT * np.abs(self.coef),
                    _STANDARD_ERRORS * self.se,
                    _PER_STANDARD_DEVIATION / self.column_sd,
                ]
            )
            return np.nan_to_num(np.abs(bias) / least)

    def objects(self, check: Check) -> bool:
        """It takes evidence, which spares small cohorts, and a bias, which spares huge ones."""
        return bool(check.p_value < check.level and self.severity(check.bias).max() > 1)


#: Run once, after a fit that converged. It works in NumPy, so that it compiles nothing.
Checker = Callable[[Coefficients], Iterable[Check | Untestable]]
