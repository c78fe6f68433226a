"""The interface of an estimator."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jaxsurv._data.study import Study
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import APPROXIMATE_TIES, Method, Settings

NO_ERROR = "no error"


@dataclass(frozen=True)
class Support:
    """What an estimator can do. Whatever is not listed is refused before any work starts.

    Attributes:
        errors: the kinds of error that it corrects, alone or together; None for any.
        outcomes: the functions that may stand on the left of the formula.
        baselines: those that may be asked for, besides its default.
        any_relative_risk: whether it takes other forms than "exp".
        split_rows: whether one subject may have several rows, when an error is corrected.
        time_terms: whether it takes tt(x, f).
        case_cohort: whether it takes the weights of a case-cohort design.
        differential_error: whether misclassification may depend on the outcome.
        refits_under_null: whether its objective serves for score and likelihood-ratio tests.
        smooth_in_error: whether nothing but the error parameters changes with the stated
            numbers, so that a bias analysis can differentiate and batch it.
        reasons: by argument of `fit`, a refusal to give in place of the usual one. `{given}`
            stands for the value, and `{method}` for the estimator's name.
    """

    errors: tuple[str, ...] | None
    outcomes: tuple[str, ...] = ("Surv",)
    ties: tuple[str, ...] = APPROXIMATE_TIES
    baselines: tuple[str, ...] = ("breslow", "efron")
    variances: tuple[str, ...] = ("model", "robust", "bootstrap")
    any_relative_risk: bool = True
    split_rows: bool = True
    time_terms: bool = True
    case_cohort: bool = True
    differential_error: bool = False
    refits_under_null: bool = True
    smooth_in_error: bool = True
    reasons: Mapping[str, str] = field(default_factory=dict, hash=False)

    def serves(self, errors: Sequence[ErrorDescription], outcome: str) -> bool:
        kinds = {error._kind for error in errors} or {NO_ERROR}
        return outcome in self.outcomes and (self.errors is None or kinds <= set(self.errors))


class Estimator(Method, abc.ABC):
    """A way from a study and its errors to an estimate."""

    @property
    @abc.abstractmethod
    def _support(self) -> Support: ...

    @abc.abstractmethod
    def _estimate(
        self, study: Study, errors: Sequence[ErrorDescription], settings: Settings
    ) -> Estimation:
        """Fit a study that it supports. The result's `checkers` test its assumptions."""
