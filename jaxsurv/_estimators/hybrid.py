"""Pool the validated rows' own fit with the others' (Zucker and Spiegelman, 2004, section 5)."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxsurv._data.design import check_rank
from jaxsurv._data.messages import counted
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import pooled
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Method, Settings
from jaxsurv._errors.misclassified.classification import Classification, classify
from jaxsurv._errors.misclassified.rates import CountedRates
from jaxsurv._errors.misclassified.readings import OutsideRows
from jaxsurv._errors.misclassified.selection import (
    CERTAIN,
    LIKELY,
    adjusted_p_values,
    sampling_p_value,
)
from jaxsurv._estimators.corrected_score import fit_corrected_score, with_corrected_baseline
from jaxsurv._estimators.cox import fit_cox
from jaxsurv._estimators.weighted_km.fitting import fit_weighted_km
from jaxsurv._estimators.weighted_km.method import WeightedKM
from jaxsurv._exceptions import DataError
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core import Status

_ALTERNATIVE = "Use method='corrected-score', which fits all rows together."


@dataclass(frozen=True)
class Hybrid(Method):
    """Cox regression on the validated rows, pooled with a corrected fit to the others.

    Args:
        main: the method for the rows that were not validated: "corrected-score", "weighted-km",
            "weighted-km-linear" or a `WeightedKM`.
    """

    name: ClassVar[str] = "hybrid"
    main: str | WeightedKM = "corrected-score"

    def __post_init__(self) -> None:
        names = ("corrected-score", "weighted-km", "weighted-km-linear")
        if not isinstance(self.main, WeightedKM) and self.main not in names:
            raise DataError(f"Hybrid takes one of {names} for main, not {self.main!r}.")


def fit_hybrid(classification: Classification, study: Study, settings: Settings) -> Estimation:
    """The two fits are asymptotically independent, so they are pooled by inverse covariance."""
    component = classification.components[0]
    is_internal = isinstance(component.source, CountedRates) and component.is_estimated_in_cohort
    if len(classification.components) > 1 or not is_internal:
        raise DataError(
            "The hybrid method needs one description whose rates come from truth, a column of the "
            f"cohort. {_ALTERNATIVE}"
        )
    if study.cluster is not None:
        raise DataError(f"The hybrid method needs independent rows, not clusters. {_ALTERNATIVE}")
    if sampling_p_value(study, component.rows, "event") < CERTAIN:
        raise DataError(
            "Rows with and without an event were validated at different rates, so neither part "
            f"of the hybrid is a cohort. {_ALTERNATIVE}"
        )
    truth = component.rows.truth
    validated = truth >= 0
    if validated.all():
        raise DataError("Every row is validated. Fit the true column, with no error described.")

    inside = study.subset(validated)
    inside.matrix[:, classification.uncertain] = classification.candidates[
        validated, truth[validated]
    ]
    counts = sampling_of(study, settings).counts
    # The paper carries P(true | recorded) over to the other rows, unless covariates chose them.
    by_covariates = adjusted_p_values(study, component.rows, component.levels)[0] < LIKELY
    carries_over = component.by_observed or not (by_covariates or component.error.sampling)
    error = dataclasses.replace(
        component.error,
        validation=OutsideRows(inside.table, inside.case_weights, counts),
        sampling="observed" if carries_over else "random",
    )
    main = settings.method.main if isinstance(settings.method, Hybrid) else "corrected-score"
    fit_main = fit_corrected_score if main == "corrected-score" else fit_weighted_km
    outside, main_settings = study.subset(~validated), dataclasses.replace(settings, method=main)
    parts = {}
    for name, part in (("validated", inside), ("other", outside)):
        try:
            if not part.survival.event.any():
                raise DataError("There are no events.")
            check_rank(part.matrix, study.design.names)
            if part is inside:
                parts[name] = fit_cox(part, settings)
            else:
                parts[name] = fit_main(classify([error], part, settings), part, main_settings)
            if parts[name].status != Status.CONVERGED:
                raise DataError("The fit did not converge.")
        except DataError as problem:
            raise DataError(f"In the hybrid's {name} rows: {problem} {_ALTERNATIVE}") from None

    cox, other = parts.values()
    coef, cov = pooled([cox.coef, other.coef], [cox.cov, other.cov])
    table: dict[str, np.ndarray] = {}
    for name, fitted in parts.items():
        table |= {f"{name}_coef": fitted.coef, f"{name}_se": np.sqrt(np.diag(fitted.cov))}
    return Estimation(
        "hybrid",
        coef,
        cov,
        f"{cox.variance} in the validated rows; {other.variance} in the others",
        Status.CONVERGED,
        other.diverging,
        None,
        **with_corrected_baseline(classification, study, settings, coef),
        notes=(
            f"Cox regression on {counted(len(inside.table), 'validated row')}, pooled with "
            f"{other.method} on the other {len(outside.table):,}.",
            *dict.fromkeys((*cox.notes, *other.notes)),
        ),
        ties=cox.ties,
        warnings=(*cox.warnings, *other.warnings),
        details={"parts": pd.DataFrame(table, study.design.names)},
    )
