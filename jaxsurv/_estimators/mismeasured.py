"""Choose and run the estimator for continuous covariates with error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsurv._data.messages import counted
from jaxsurv._data.study import Study
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.mismeasured.calibration import (
    Moments,
    borrow_for_small_risk_sets,
    prepare_calibration,
)
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.measurements import Measurements, read_measurements
from jaxsurv._errors.mismeasured.periods import cut_at_events, whole_rows
from jaxsurv._errors.mismeasured.report import check_variance, error_table, variance_check
from jaxsurv._estimators.calibration.fitting import Conditional, fit_conditional
from jaxsurv._estimators.nakamura import fit_corrected_score
from jaxsurv._estimators.simex.mismeasured import fit_simex

_BERKSON = ("induced", "calibration")
_CLASSICAL = (
    "calibration",
    "risk-set-calibration",
    "induced",
    "corrected-score",
    "corrected-score-2",
    "simex",
    "likelihood",
)
_VALIDATED_PER_STRATUM = 10


def estimate(errors: Sequence[Mismeasured], study: Study, settings: Settings) -> Estimation:
    """Fit, and add the error to what is reported."""
    if all(error.berkson for error in errors):
        method = settings.choose_method(
            (*_BERKSON, "likelihood"), "for Berkson error in a continuous covariate"
        )
    else:
        method = settings.choose_method(_CLASSICAL, "for classical error in a continuous covariate")
    settings.refuse_baseline(method)
    measurements = read_measurements(errors, study, settings)
    conditional, moments, warnings = condition(measurements, study, method in _BERKSON)
    if method in _BERKSON:
        estimation = fit_conditional(method, conditional, study, settings)
    elif method == "risk-set-calibration":
        estimation = _fit_by_risk_set(method, measurements, study, settings)
    elif method == "simex":
        estimation = fit_simex(measurements, study, settings)
    else:
        estimation = fit_corrected_score(method, measurements, study, settings)
    table, calibration = error_table(measurements, moments), conditional.calibration
    return estimation.adding(
        warnings=warnings,
        tables={"Measurement error": table},
        details={"measurement_error": table.set_index("column")},
        checks=[variance_check(measurements, calibration)] if calibration else [],
    )


def condition(
    measurements: Measurements, study: Study, prefer_validated: bool
) -> tuple[Conditional, Moments | None, list[str]]:
    """The calibration for all of follow-up, its moments, and every warning about the error."""
    warnings = [
        message for own in measurements.readings for message in own.warnings + own.chosen_by_outcome
    ]
    sample = measurements.subjects > 0
    if measurements.is_berkson:
        return Conditional(measurements, whole_rows(study, sample), None), None, warnings
    validated = [own.validated for own in measurements.readings if own.validated is not None]
    is_regression = False
    if prefer_validated and validated:
        # Fitted to these rows alone, the calibration is the regression of the truth on what was
        # recorded, which holds even if they were chosen by their covariates.
        chosen = sample & np.logical_and.reduce(validated)
        strata = np.zeros(len(sample), int) if study.strata is None else study.strata
        counts = np.bincount(strata, chosen * measurements.subjects)
        if counts[strata[sample]].min() >= _VALIDATED_PER_STRATUM:
            sample, is_regression = chosen, True
    for own in measurements.readings:
        warnings += () if is_regression and own.validated is not None else own.chosen_by_value
    pieces = whole_rows(study, sample)
    calibration, moments, sizes = prepare_calibration(measurements, study, pieces)
    warnings += check_variance(measurements, moments, sizes[0])
    return Conditional(measurements, pieces, calibration), moments, warnings


def _fit_by_risk_set(
    method: str, measurements: Measurements, study: Study, settings: Settings
) -> Estimation:
    pieces = cut_at_events(study)
    periods = len(pieces.first_times)
    calibration, moments, sizes = prepare_calibration(measurements, study, pieces)
    calibration, alone = borrow_for_small_risk_sets(calibration, moments, sizes, periods)
    note = f"The calibration was refitted in {counted(periods, 'period')} of follow-up"
    if not alone.all():
        note += (
            f"; in {(~alone).sum()}, from time {pieces.first_times[~alone][0]:g}, the risk sets "
            "were too small or varied too little, so only the means were"
        )
    at_risk = np.bincount(pieces.period, pieces.share * study.case_weights[pieces.owner])
    table = pd.DataFrame({"time": pieces.first_times, "at_risk": at_risk, "refitted": alone})
    estimation = fit_conditional(
        method, Conditional(measurements, pieces, calibration), study, settings
    )
    return estimation.adding(notes=[f"{note}."], details={"calibration_periods": table})
