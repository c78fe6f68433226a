"""The user's description of a misclassified covariate."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from jaxsurv._data.formula import Formula
from jaxsurv._engine.descriptions import StatedArgument, as_names
from jaxsurv._errors.covariate_description import CovariateDescription
from jaxsurv._exceptions import DataError

MISCLASSIFIED = "a misclassified covariate"


@dataclass(frozen=True, eq=False, repr=False)
class Misclassified(CovariateDescription):
    """A categorical covariate whose recorded level may be wrong.

    State the rates (`sensitivity` and `specificity`, `matrix` or `predictive`), or have them
    estimated (`truth` or `replicates`). Any stated rate may be an `Estimate`.

    Args:
        column: its name, or several names. Several columns have one joint matrix, over the
            combinations of their levels with the last column changing fastest; or a list of
            sensitivities and of specificities, if their errors are independent.
        sensitivity: P(recorded positive | truly positive).
        specificity: P(recorded negative | truly negative).
        positive: the positive level; by default the later one.
        matrix: P(recorded | true), with a row for each true level: a labelled DataFrame, an array
            in sorted level order, or a JAX function of `parameters` that returns such an array.
        predictive: P(true | recorded, other covariates), with a row for each recorded level.
        parameters: the arguments of a matrix function. With `truth` or `replicates` they are
            starting values, and are estimated.
        truth: the column of true levels, missing where a row was not validated.
        replicates: further readings by the same method, missing where there is none.
        validation: a table or path. If given, `truth` or `replicates` are its columns. Any of the
            same names in the cohort serve only to check it.
        by: columns whose groups have their own rates. Stated rates are then given as a dictionary
            with an entry for each group.
        sampling: how rows were chosen for `truth` or `replicates`: "random", or by the "observed"
            level. For rows of the cohort the default is to let the data decide.
        differential: whether the rates may depend on the outcome and on the other covariates.
            They are then modelled from `truth` or `replicates`.

    Example:
        >>> Misclassified("instit", sensitivity=0.72, specificity=0.98)
        Misclassified('instit', sensitivity=0.72, specificity=0.98)
    """

    column: str | Sequence[str]
    _: KW_ONLY
    sensitivity: Any = None
    specificity: Any = None
    positive: Any = None
    matrix: Any = None
    predictive: Any = None
    parameters: Any = None
    truth: str | Sequence[str] | None = None
    replicates: str | Sequence[str] | None = None
    validation: Any = None
    by: str | Sequence[str] | None = None
    sampling: Literal["random", "observed"] | None = None
    differential: bool = False

    def __post_init__(self) -> None:
        columns, truth, replicates = map(as_names, (self.column, self.truth, self.replicates))
        stated = [name for name in ("sensitivity", "matrix", "predictive") if self._is_given(name)]
        has_study = bool(truth or replicates)
        is_function = callable(self.matrix) or callable(self.predictive)
        names = [*columns, *truth, *replicates, *as_names(self.by)]
        rules = {
            "needs the name of a column": not columns,
            "needs both sensitivity and specificity": (
                self._is_given("sensitivity") != self._is_given("specificity")
            ),
            "needs its rates: give sensitivity and specificity, matrix, predictive, truth or "
            "replicates": not stated and not has_study,
            f"has its rates twice, as {' and '.join(stated)}; give one": len(stated) > 1,
            "takes truth or replicates, not both": bool(truth and replicates),
            "needs truth or replicates, to say which columns of validation to use": (
                self._is_given("validation") and not has_study
            ),
            "has both stated rates and a validation table; give one": (
                self._is_given("validation") and bool(stated) and not is_function
            ),
            "cannot combine predictive with truth or replicates; use matrix": (
                self._is_given("predictive") and has_study
            ),
            "needs one truth column for each column": len(truth) not in (0, len(columns)),
            "takes replicates for one column at a time; use a list of descriptions": (
                bool(replicates) and len(columns) > 1
            ),
            "names a column twice among column, truth, replicates and by": (
                len(set(names)) < len(names)
            ),
            "takes parameters when, and only when, its matrix is a function": (
                is_function != self._is_given("parameters")
            ),
            "takes sampling='random' or 'observed'": self.sampling
            not in (None, "random", "observed"),
            "takes sampling only with truth or replicates": self._is_given("sampling")
            and not has_study,
            "takes positive only with sensitivity and specificity": (
                self._is_given("positive") and not self._is_given("sensitivity")
            ),
            "takes differential=True or False": not isinstance(self.differential, bool),
            "estimates differential rates, so it takes truth or replicates and no stated rates; "
            "to state rates by outcome, name the event's column in by": (
                self.differential is True and bool(stated)
            ),
            "needs a validation table that was sampled at random, to estimate differential rates": (
                self.differential is True
                and self._is_given("validation")
                and self.sampling == "observed"
            ),
        }
        self._refuse(rules)

    def _is_given(self, argument: str) -> bool:
        return getattr(self, argument) is not None

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        inside = (
            ()
            if self._is_given("validation")
            else (*as_names(self.truth), *as_names(self.replicates))
        )
        return (*as_names(self.column), *as_names(self.by)), inside

    @property
    def _optional_columns(self) -> tuple[str, ...]:
        further = (*as_names(self.truth), *as_names(self.replicates))
        return further if self._is_given("validation") else ()

    @property
    def _kind(self) -> str:
        return MISCLASSIFIED

    def _check_formula(self, formula: Formula) -> None:
        for name in set(self._names) & set(formula.arguments[-1].columns):
            if formula.outcome == "Surv":
                raise DataError(
                    f"Misclassified is for a covariate, but {name!r} is the event. If each death "
                    f"is seen and its cause may be wrong, use MisclassifiedCause({name!r}, ...). "
                    "If some recorded events are false, use FalseEvents(positive_predictive=) or "
                    "FalseEvents(truth=). If a sample of all records was reviewed, use Validated."
                )

    def _arguments(self) -> Mapping[str, StatedArgument]:
        are_starts = bool(self.truth or self.replicates)
        return {
            "sensitivity": StatedArgument(self.sensitivity, "rate"),
            "specificity": StatedArgument(self.specificity, "rate"),
            "matrix": StatedArgument(self.matrix, "rates"),
            "predictive": StatedArgument(self.predictive, "rates"),
            "parameters": StatedArgument(None if are_starts else self.parameters, "number"),
        }
