"""Which checks each method gets."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import chdtrc

from jaxsurv._data.messages import listing
from jaxsurv._engine.checks import Check, Coefficients, Untestable
from jaxsurv._engine.descriptions import as_names
from jaxsurv._errors.mismeasured.calibration import Moments
from jaxsurv._errors.mismeasured.checks import error as of_error
from jaxsurv._errors.mismeasured.checks.distribution import check_distribution
from jaxsurv._errors.mismeasured.checks.effects import Effects
from jaxsurv._errors.mismeasured.checks.reference import check_reference
from jaxsurv._errors.mismeasured.checks.remedies import Remedies
from jaxsurv._errors.mismeasured.checks.shape import RecordedValues, check_shape
from jaxsurv.core._normal_risks import Normals

_CALIBRATIONS = ("calibration", "risk-set-calibration")
MODEL_THE_TRUTH = (*_CALIBRATIONS, "induced", "likelihood")

#: For the `Effects`' events, how depletion changes their log risks; and its mean share.
Depletion = Callable[[Effects], tuple[np.ndarray, float]]
#: The checks of a fitted model of the true values.
OfModel = Callable[[of_error.ObservedErrors, Effects], Iterator[Check]]


def check_assumptions(
    remedies: Remedies,
    given: Normals,
    moments: Moments | None,
    coefficients: Coefficients,
    depletion: Depletion | None = None,
    of_model: OfModel | None = None,
) -> Iterator[Check | Untestable]:
    """`given` and `moments` are those of the plain calibration, whatever the method."""
    measurements = remedies.measurements
    if not measurements.has_error:
        return
    effects = Effects(measurements, given, remedies.settings.relative_risk, coefficients.coef)
    for column in range(len(measurements.names)):
        yield from _of_column(remedies, effects, moments, column, of_model)

    # These two faults are certain if there is any effect, so that is what is tested.
    uncertain, names = measurements.design.uncertain, listing(measurements.names)
    with np.errstate(all="ignore"):
        statistic = np.nan_to_num((coefficients.coef / coefficients.se)[uncertain] ** 2).sum()
    test = float(statistic), float(chdtrc(len(uncertain), statistic))
    if remedies.method in _CALIBRATIONS and remedies.settings.relative_risk != "linear":
        variance = (
            effects.slope**2 * effects.variance + (effects.curvature * effects.variance) ** 2 / 2
        )
        yield Check(
            "the risk at the expected terms is proportional to the expected risk",
            *test,
            effects.of_log_risk(variance.sum(axis=1) / 2),
            f"the error of {names} moves the risk more in some rows than in others",
            *remedies.for_mean_risk(),
        )
    if depletion is not None:
        change, loss = depletion(effects)
        when = (
            "" if measurements.design.study.survival.start_rank is None else ", also before entry"
        )
        yield Check(
            f"events are rare{when}",
            *test,
            effects.of_log_risk(change),
            f"they are common for an error and an effect of this size in {names}",
            *remedies.for_depletion(loss),
        )


def _of_column(
    remedies: Remedies,
    effects: Effects,
    moments: Moments | None,
    column: int,
    of_model: OfModel | None,
) -> Iterator[Check | Untestable]:
    measurements, method = remedies.measurements, remedies.method
    (error, reading, _), name = measurements.source_of(column), repr(measurements.names[column])
    errors = None if reading.evidence is None else of_error.ObservedErrors(measurements, column)
    if error.truth:
        truths = listing(as_names(error.truth))
        yield Untestable(f"{truths} is free of error (if it is noisy, give it as reference)")
    if reading.substudy is not None:
        calibrates = method in MODEL_THE_TRUTH and not remedies.is_flexible
        yield from check_reference(measurements, effects, column, calibrates=calibrates)
        if error._has_one_reference:
            return
    elif errors is None or not errors.is_enough:
        errors, size = None, "one" if reading.evidence else "the stated"
        yield Untestable(
            f"the error of {name} is normal with {size} size, and unrelated to the outcome"
        )
    if moments is None:
        if errors:
            yield from of_error.check_berkson(errors, effects, remedies)
        return

    truth = (moments.residual - moments.error)[0, column, column]
    recorded = RecordedValues(measurements, effects, column, truth)
    if method in MODEL_THE_TRUTH and not remedies.is_flexible:
        subject = f"the {'log of the ' * bool(error.relative)}true {name}"
        if recorded.is_enough:
            yield from check_shape(subject, column, recorded, effects, *remedies.for_shape(error))
        else:
            yield Untestable(f"{subject} is normal")
    if errors is None:
        return
    if not error.heteroscedastic:
        yield from of_error.check_size(errors, recorded, effects, remedies)
    if not error.differential:
        yield from check_distribution(errors, effects, remedies, shrinks=method in MODEL_THE_TRUTH)
    if error.truth:
        yield from of_error.check_linearity(errors, effects)
    if errors.is_inside:
        yield from of_error.check_outcome(errors, recorded, effects, remedies)
    else:
        yield from of_error.check_outside(errors, recorded, effects)
        yield Untestable(
            f"the error of {name} is unrelated to the outcome and the other covariates"
        )
    if of_model is not None:
        yield from of_model(errors, effects)
