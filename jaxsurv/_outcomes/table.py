"""The class that reads each left side of a formula."""

from collections.abc import Sequence

from jaxsurv._data.formula import Formula
from jaxsurv._data.outcomes import Outcome, Survival
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.intervals import IntervalCensored
from jaxsurv._outcomes.visits.outcome import Visits

OUTCOMES: dict[str, type[Outcome]] = {
    "Surv": Survival,
    "Interval": IntervalCensored,
    "Visits": Visits,
}


def outcome_type(formula: Formula, errors: Sequence[ErrorDescription]) -> type[Outcome]:
    """The class that reads the left side of `formula`, under these errors."""
    if formula.outcome not in OUTCOMES:
        *forms, last = (form for kind in OUTCOMES.values() for form in kind.forms.values())
        raise DataError(f"The left side of {formula.text!r} must be {', '.join(forms)} or {last}.")
    kind = OUTCOMES[formula.outcome]
    if unknown := [name for name in formula.keywords if name not in kind.keywords]:
        raise DataError(f"{formula.outcome}(...) has no {unknown[0]}=. Give arguments by position.")
    if len(formula.arguments) not in kind.forms:
        allowed = " or ".join(kind.forms.values())
        raise DataError(f"The left side of {formula.text!r} must have the form {allowed}.")
    for error in errors:
        kind = error._outcome_type(kind)
    return kind
