"""What the size of a row's error may depend on."""

import numpy as np

from jaxsurv._errors.features import uncorrelated
from jaxsurv._errors.mismeasured.checks.error import ObservedErrors
from jaxsurv._errors.mismeasured.measurements import Measurements

_MOST_PIECES = 8


def size_predictors(measurements: Measurements, predictors: np.ndarray) -> np.ndarray:
    """(n, g) the `predictors`, and a linear spline in the sum of them that best tells the size.

    One spline serves any number of covariates. It has more pieces if more rows were read again.
    """
    if not (measurements.errors[0].heteroscedastic and predictors.size):
        return predictors[:, :0]
    errors = ObservedErrors(measurements, 0)
    known = np.column_stack([predictors[errors.rows], errors.level])
    index = predictors @ errors.weights.slopes(errors.sizes, known)[:-1]
    pieces = min(int(np.cbrt(errors.weights.size) / 2), _MOST_PIECES)
    knots = np.unique(np.quantile(index[errors.rows], np.linspace(0, 1, pieces + 3)[1:-1]))
    return uncorrelated(np.hstack([predictors, np.clip(index[:, None], knots[:-1], knots[1:])]))


def count_readings(measurements: Measurements) -> np.ndarray:
    """(n,) how many readings each row averages. Only outliers need it."""
    (error,), (reading,), first = measurements.errors, measurements.readings, measurements.first_row
    if not error.heteroscedastic or error.truth or reading.evidence is None:
        return np.ones(len(first))
    return np.maximum(np.isfinite(reading.evidence.readings[first, :, 0]).sum(axis=1), 1.0)
