"""The user's description of a misread cause."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

import numpy as np

from jaxsurv._data.causes import CauseCoding
from jaxsurv._data.formula import Formula
from jaxsurv._data.outcomes import Outcome
from jaxsurv._engine.descriptions import OutcomeDescription, StatedArgument, as_names
from jaxsurv._errors.covariate_description import as_call
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._exceptions import DataError

MISREAD_CAUSE = "a misclassified cause"
_OF_CODES = ("censored", "unknown")


@dataclass(frozen=True, eq=False, repr=False)
class MisclassifiedCause(OutcomeDescription):
    """Each death is seen, but its recorded cause may be wrong or unknown.

    Use it with `Surv(time, column == k)`, `fit_causes` or `cumulative_incidence`. State the rates
    (`sensitivity` and `specificity`, or `matrix`), or have them estimated from `truth`. Any stated
    rate may be an `Estimate`.

    Args:
        column: its name. An empty cell is a death of unknown cause.
        sensitivity: P(recorded as the positive cause | died of it).
        specificity: P(recorded as another cause | died of another).
        positive: that cause; by default the formula's, or else the first.
        matrix: P(recorded | true) over the causes, without the code for censoring, as for
            `Misclassified`.
        parameters: the arguments of a matrix function.
        truth: the column of true causes, missing where a death was not reviewed.
        validation: a table or path of other deaths. If given, `truth` is its column.
        by: columns whose groups or periods have their own rates. Only deaths need a value.
        sampling: how deaths were chosen for `truth`: "random", or by the "observed" cause. By
            default the data decide.
        differential: whether the misreading may depend on the covariates and the time of death.
            It needs `truth` in the cohort.
        censored: the code of a row without a death, or a list of them. None is an empty cell.
        unknown: further codes for a death of unknown cause.

    Example:
        >>> MisclassifiedCause("cause", sensitivity=0.8, specificity=0.85)
        MisclassifiedCause('cause', sensitivity=0.8, specificity=0.85)
    """

    column: str
    _: KW_ONLY
    sensitivity: Any = None
    specificity: Any = None
    positive: Any = None
    matrix: Any = None
    parameters: Any = None
    truth: str | None = None
    validation: Any = None
    by: str | Sequence[str] | None = None
    sampling: Literal["random", "observed"] | None = None
    differential: bool = False
    censored: Any = 0
    unknown: Any = None

    def __post_init__(self) -> None:
        rates = (self.sensitivity, self.specificity, self.matrix, self.truth)
        rules = {
            "needs the name of one column": not isinstance(self.column, str),
            "takes the name of one column as truth": not isinstance(self.truth, str | None),
            "needs its rates: give sensitivity and specificity, matrix or truth. If the recorded "
            "causes are right and only some are unknown, give the identity as matrix": (
                all(given is None for given in rates)
            ),
            "takes differential=True only with truth in the cohort, and no stated rates": (
                self.differential is True
                and (self.validation is not None or any(given is not None for given in rates[:3]))
            ),
        }
        for complaint in (complaint for complaint, broken in rules.items() if broken):
            raise DataError(f"MisclassifiedCause({self.column!r}) {complaint}.")
        try:
            self._of_deaths()
        except DataError as refusal:
            message = str(refusal).replace("Misclassified(", "MisclassifiedCause(")
            raise DataError(message.replace(" or replicates", "")) from None

    def __repr__(self) -> str:
        return as_call(self)

    def _of_deaths(self) -> Misclassified:
        """Among the deaths, the cause is a misclassified category like any other."""
        return Misclassified(
            **{key: item for key, item in vars(self).items() if key not in _OF_CODES}
        )

    def _with_censored(self, censored: Any) -> Self:
        """With the code that a function of all causes was given, unless that is the default."""
        if np.array_equal(censored, 0) or np.array_equal(censored, self.censored):
            return self
        if not np.array_equal(self.censored, 0):
            raise DataError(
                f"censored is given as {censored!r} and as {self.censored!r}. Give one."
            )
        return dataclasses.replace(self, censored=censored)

    @property
    def _coding(self) -> CauseCoding:
        return CauseCoding(self.censored, [] if self.unknown is None else self.unknown)

    @property
    def _kind(self) -> str:
        return MISREAD_CAUSE

    @property
    def _subject(self) -> str:
        return self.column

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        inside = as_names(self.truth) if self.validation is None else ()
        return (), (self.column, *as_names(self.by), *inside)

    def _arguments(self) -> Mapping[str, StatedArgument]:
        return self._of_deaths()._arguments()

    def _check_formula(self, formula: Formula) -> None:
        if formula.outcome != "Surv":
            raise DataError(f"MisclassifiedCause goes with Surv(time, {self.column} == CODE).")
        if formula.has_time_terms:
            raise DataError(
                "MisclassifiedCause takes no tt(...). For an effect that changes with time, give "
                "Surv(start, stop, ...) rows for each period, and write x:C(period)."
            )

    def _outcome_type(self, usual: type[Outcome]) -> type[Outcome]:
        return self._coding.outcome_type(of_all=False)
