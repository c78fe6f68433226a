"""The user's description of false and missed events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxsurv._data.outcomes import Outcome, Survival
from jaxsurv._engine.descriptions import OutcomeDescription, StatedArgument, as_names
from jaxsurv._engine.estimates import Estimate, rate_and_se
from jaxsurv._exceptions import DataError

STATED_FALSE_EVENTS = "false events with a stated predictive value"
REVIEWED_EVENTS = "false events that were found by review"


@dataclass(frozen=True, eq=False, kw_only=True)
class FalseEvents(OutcomeDescription):
    """Some recorded events are not the disease, as when a claim's code only rules it out.

    A false event ends follow-up, as censoring does. The fit is of the hazard of true events.

    Args:
        positive_predictive: the share of recorded events that are true, or an `Estimate` of it.
            False events are then taken to arise whatever the covariates.
        truth: a column that says whether a recorded event was true (1/0, true/false or yes/no),
            and is missing where it was not reviewed. Beside `positive_predictive`, it checks that.
        sensitivity: the share of true events that are recorded, or an `Estimate` of it. It
            corrects predicted risks, and leaves the coefficients as they are.

    Example:
        >>> FalseEvents(positive_predictive=0.8, sensitivity=0.9).positive_predictive
        0.8
    """

    positive_predictive: float | Estimate | None = None
    truth: str | None = None
    sensitivity: float | Estimate = 1.0

    def __post_init__(self) -> None:
        if self.positive_predictive is None and self.truth is None:
            raise DataError(
                "FalseEvents needs positive_predictive, the share of recorded events that are "
                "true, or truth, a column for those that were reviewed. If events are only "
                "missed, give positive_predictive=1."
            )
        if not isinstance(self.truth, str | None):
            raise DataError("The truth of FalseEvents names one column; put the values in it.")
        for name, stated in self._arguments().items():
            if rate_and_se(stated.given, f"The {name} of FalseEvents")[0] == 0:
                raise DataError(f"With a {name} of 0, no true event is recorded.")

    @property
    def _kind(self) -> str:
        return REVIEWED_EVENTS if self.positive_predictive is None else STATED_FALSE_EVENTS

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        return (), as_names(self.truth)

    def _arguments(self) -> Mapping[str, StatedArgument]:
        rates = {"positive_predictive": self.positive_predictive, "sensitivity": self.sensitivity}
        if self.positive_predictive is None:
            del rates["positive_predictive"]
        return {name: StatedArgument(given, "rate", 1.0) for name, given in rates.items()}

    def _outcome_type(self, usual: type[Outcome]) -> type[Outcome]:
        if not issubclass(usual, Survival):
            raise DataError(
                "FalseEvents needs Surv(...) on the left of the formula. For a test that is "
                "repeated at visits, use Visits(id, time, result) and ImperfectTest."
            )
        return usual
