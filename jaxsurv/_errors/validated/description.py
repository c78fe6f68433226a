"""The user's description of a two-phase study."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from jaxsurv._engine.descriptions import ErrorDescription, StatedArgument, as_names
from jaxsurv._exceptions import DataError

VALIDATED = "columns that were validated in a second phase"


@dataclass(frozen=True, eq=False)
class Validated(ErrorDescription):
    """Some subjects were read again without error, as in a review of their charts.

    Any columns of the formula may be wrong, in any related ways: covariates, the time, the event.
    Nothing is assumed about the error, only about how the validated subjects were drawn.

    Args:
        columns: for each error-prone column of the formula, the column of its true values, which
            are missing where a row was not validated.
        strata: columns within whose groups the subjects were drawn at random. They may include
            the recorded event. By default all had the same chance.
        probability: in place of `strata`, each row's known chance of being drawn, independently
            of the others: a column, or one number.
        predictors: further columns, known for everyone, from which `method="imputed-raking"` may
            predict the true values.

    Example:
        >>> Validated({"smoker": "smoker_chart", "died": "died_chart"}, strata="died").strata
        'died'
    """

    columns: Mapping[str, str]
    _: KW_ONLY
    strata: str | Sequence[str] | None = None
    probability: str | float | None = None
    predictors: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.columns, Mapping) and self.columns):
            raise DataError(
                "Validated needs a dictionary from each recorded column to that of its true "
                "values, such as Validated({'smoker': 'smoker_chart'})."
            )
        object.__setattr__(self, "columns", dict(self.columns))
        truths, chance = as_names(list(self.columns.values())), self.probability
        is_number = isinstance(chance, numbers.Real) and not isinstance(chance, bool)
        known = {*self._names, *as_names(self.strata), *as_names(self.predictors)}
        rules = {
            "needs a column of its own for each true value, apart from the recorded columns, the "
            "strata and the predictors. For a covariate with no recorded value, use Incomplete": (
                len(set(truths) - known) < len(truths)
            ),
            "takes strata or probability, not both": bool(self.strata) and chance is not None,
            f"takes as probability a column, or a number above 0 and at most 1, not {chance!r}": (
                not isinstance(chance, str | None) and not (is_number and 0 < chance <= 1)
            ),
        }
        for complaint, broken in rules.items():
            if broken:
                raise DataError(f"Validated {complaint}.")

    @property
    def _kind(self) -> str:
        return VALIDATED

    @property
    def _names(self) -> tuple[str, ...]:
        return as_names(list(self.columns))

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        chance = [self.probability] if isinstance(self.probability, str) else []
        filled = *as_names(self.strata), *as_names(self.predictors)
        return filled, (*self.columns.values(), *chance)

    def _arguments(self) -> Mapping[str, StatedArgument]:
        return {}
