"""Which code reads each left side of a formula, and fits it when no error is described."""

import importlib
from collections.abc import Sequence

from jaxsurv._data.formula import Formula
from jaxsurv._data.outcomes import Outcome
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import ReadCovariates, as_recorded
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._exceptions import DataError

# Each module defines `OUTCOME` and `estimate_as_recorded(study, settings, read)`.
_FAMILIES = {
    "Surv": "jaxsurv._estimators.cox",
    "Interval": "jaxsurv._outcomes.intervals",
    "Visits": "jaxsurv._estimators.visit_likelihood.fitting",
}


def outcome_type(formula: Formula, errors: Sequence[ErrorDescription]) -> type[Outcome]:
    """The class that reads the left side of `formula`."""
    if formula.outcome not in _FAMILIES:
        raise DataError(
            f"The left side of {formula.text!r} must be Surv(time, event), "
            "Surv(start, stop, event), Interval(left, right) or Visits(id, time, result)."
        )
    found = importlib.import_module(_FAMILIES[formula.outcome]).OUTCOME
    if len(formula.arguments) not in found.forms:
        forms = " or ".join(found.forms.values())
        raise DataError(f"The left side of {formula.text!r} must have the form {forms}.")
    for error in errors:
        found = error._outcome_type(found)
    return found


def estimate_as_recorded(
    study: Study, settings: Settings, read: ReadCovariates = as_recorded
) -> Estimation:
    """Take the outcome at face value."""
    family = importlib.import_module(_FAMILIES[study.formula.outcome])
    return family.estimate_as_recorded(study, settings, read)
