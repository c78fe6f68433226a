"""The user's description of covariates with missing values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxsurv._engine.descriptions import StatedArgument
from jaxsurv._errors.covariate_description import CovariateDescription

INCOMPLETE = "a covariate with missing values"


@dataclass(frozen=True, eq=False, repr=False)
class Incomplete(CovariateDescription):
    """Covariates that are missing at random in some rows. The likelihood sums over them there.

    Whether a value is missing may depend on the outcome and on what was recorded, but not on the
    value itself. Beside another description, rows that lack its error-prone reading are kept too.

    Args:
        column: its name, or several names. They may be categorical or continuous.

    Example:
        >>> Incomplete(["smoker", "bmi"])
        Incomplete(['smoker', 'bmi'])
    """

    column: str | Sequence[str]

    def __post_init__(self) -> None:
        names = self._names
        self._refuse(
            {
                "needs the name of a column": not names,
                "names a column twice": len(set(names)) < len(names),
            }
        )

    @property
    def _kind(self) -> str:
        return INCOMPLETE

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        return self._names, ()

    def _arguments(self) -> Mapping[str, StatedArgument]:
        return {}
