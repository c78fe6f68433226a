"""Check the error against the variance of the values, and put it in a table."""

import numpy as np
import pandas as pd

from jaxsurv._data.messages import listing
from jaxsurv._engine.error_model import Feasibility
from jaxsurv._errors.mismeasured.calibration import Calibration, Moments, calibrate, smallest_share
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv._errors.mismeasured.sources import Unbiased, Validated
from jaxsurv._exceptions import DataError
from jaxsurv.core._precision import standard_settings

_BARELY_POSITIVE = 3.0  # standard errors
_REMEDY = (
    "That leaves the true values no variance. Check the error's size and units; if the true value "
    "scatters around the recorded one, give berkson=True."
)


def check_variance(measurements: Measurements, moments: Moments, size: float) -> list[str]:
    """Refuse classical error that is as large as all the variation seen; warn if it nearly is.

    `moments` are those of one period, from `size` subjects.
    """
    scale = measurements.design.scale
    within = "" if measurements.design.study.strata is None else " within strata"
    given = f"{within}{' and' if within else ''} given the other covariates"
    error = moments.error[0]
    for observed, where in ((moments.total[0], within), (moments.residual[0], given)):
        for position, name in enumerate(scale.names):
            noise, seen = error[position, position], observed[position, position]
            if noise > 0 and noise >= seen * (1 - 1e-10):
                raise DataError(
                    f"The error variance of {'the log of ' * int(scale.logged[position])}{name!r}, "
                    f"{noise:.4g}, is at or above its observed variance{where}, {seen:.4g} "
                    f"(standard deviations {noise**0.5:.4g} and {max(seen, 0) ** 0.5:.4g}). "
                    f"{_REMEDY}"
                )
    residual = moments.residual[0]
    if smallest_share(moments.residual, moments)[0] <= 1e-10:
        raise DataError(
            f"The other covariates and the strata determine {listing(scale.names)}, or a "
            "combination of them, so there can be no error to correct. Remove a term."
        )
    # The combination of the columns in which the error has the largest share.
    whiten = np.linalg.inv(np.linalg.cholesky(residual))
    shares, axes = np.linalg.eigh(whiten @ error @ whiten.T)
    if shares[-1] >= 1 - 1e-10:
        axis = axes[:, -1] @ whiten
        axis = axis / axis[np.abs(axis).argmax()]
        terms = " ".join(
            f"{loading:+.3g} {name}" for loading, name in zip(axis, scale.names, strict=True)
        )
        raise DataError(
            f"The error variance of the combination {terms}, {axis @ error @ axis:.4g}, is at or "
            f"above its observed variance{given}, {axis @ residual @ axis:.4g}. {_REMEDY}"
        )
    if shares[-1] > 0 and 1 - shares[-1] < min(0.5, _BARELY_POSITIVE * np.sqrt(2 / size)):
        return [
            f"Error makes up {shares[-1]:.0%} of the variance of {listing(scale.names)}{given}. "
            "What is left is hard to tell from zero, so the correction is unstable."
        ]
    return []


def variance_check(measurements: Measurements, calibration: Calibration) -> Feasibility:
    """What `check_variance` would say of other stated errors."""
    model, weights = measurements.model, measurements.sampling.weights

    def allows(inputs: np.ndarray) -> np.ndarray:
        def is_possible(draw: np.ndarray) -> bool:
            normals = model.with_inputs(values=draw).evaluate(weights)
            moments = calibrate(calibration, normals, weights)[0]
            return smallest_share(moments.residual - moments.error, moments)[0] > 1e-10

        # In a joint fit, many points differ only in the other errors.
        distinct, place = np.unique(inputs, axis=0, return_inverse=True)
        with standard_settings():
            return np.array([is_possible(row) for row in distinct], bool)[place]

    return Feasibility(model.inputs, allows)


def error_table(measurements: Measurements, moments: Moments | None) -> pd.DataFrame:
    """For each column, the sd of one reading's error and, for classical error, the reliability."""
    rows = len(measurements.subjects)
    weights = measurements.design.study.case_weights * (measurements.subjects > 0)
    variances = np.diagonal(measurements.normals.covariance, axis1=1, axis2=2)[:rows]
    variance_columns = iter(variances.T)
    lines = []
    for error, reading in zip(measurements.errors, measurements.readings, strict=True):
        source = reading.source
        for position, name in enumerate(error._names):
            squares = np.ones(rows)
            if isinstance(source, Unbiased):
                squares = source.scale[:rows, position] ** 2
            elif isinstance(source, Validated):
                squares = 1.0 * ~source.is_exact[:rows]
            counts = weights * (squares > 0)
            variance = counts @ (next(variance_columns) / np.where(squares > 0, squares, 1.0))
            variance = variance / counts.sum() if counts.any() else 0.0
            variance = np.expm1(variance) if error.relative and not error.berkson else variance
            kind = "Berkson" if error.berkson else "classical"
            kind += ", relative" if error.relative else ""
            lines.append((name, kind, float(np.sqrt(abs(variance))), reading.origin))
    table = pd.DataFrame(lines, columns=["column", "error", "sd", "source"])
    if moments is not None:
        truth = np.diag(moments.residual[0] - moments.error[0])
        table.insert(3, "reliability", truth / (truth + weights @ variances / weights.sum()))
    if measurements.errors[0]._has_one_reference:  # which shows neither
        table[["sd", "reliability"]] = np.nan
    return table[[error._is_an_error for error in measurements.errors for _ in error._names]]
