"""Is the error normal? Its skewness and kurtosis add to the reading that a risk set expects."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from jaxsurv._engine.checks import EVIDENCE, Check
from jaxsurv._errors.mismeasured.checks.effects import Effects
from jaxsurv._errors.mismeasured.checks.error import ObservedErrors
from jaxsurv._errors.mismeasured.checks.remedies import Remedies
from jaxsurv._errors.mismeasured.least_squares import normality


def check_distribution(
    errors: ObservedErrors, effects: Effects, remedies: Remedies, *, shrinks: bool
) -> Iterator[Check]:
    """The cumulants act by the slope of the log risk on the reading, which calibration `shrinks`.

    A heteroscedastic model allows for outliers, and assumes only that the error is symmetric.
    """
    error, column, weights = errors.error, errors.column, errors.weights
    if error.heteroscedastic and not error.truth:
        return
    residuals = errors.residuals - weights.mean(errors.residuals)
    standardised = residuals / np.sqrt(weights.mean(residuals**2))
    statistic, p_value, skewness, kurtosis = normality(standardised, weights)
    of_tails = weights.size * kurtosis**2 / 24
    if not error.truth:  # a difference of two errors is symmetric, and nearer to normal
        statistic, skewness, kurtosis = of_tails, 0.0, 2 * kurtosis
    elif error.heteroscedastic:
        # Outliers would swamp a third moment, so a bounded odd function is tested.
        odd = np.tanh(standardised)
        variance = weights.mean((odd - weights.mean(1 - odd**2) * standardised) ** 2)
        statistic, kurtosis = float(weights.size * weights.mean(odd) ** 2 / variance), 0.0
    sd = np.sqrt(effects.noise[:, column])
    tilt = effects.slope[:, column] * sd * (effects.reliability(column) if shrinks else 1.0)
    found = {"a skewness": skewness, "an excess kurtosis": kurtosis}
    has_outliers = kurtosis > 0 and chdtrc(1, of_tails) < EVIDENCE
    yield Check(
        f"the error of {errors.name} is {'symmetric' if error.heteroscedastic else 'normal'}",
        statistic,
        p_value if skewness and kurtosis else float(chdtrc(1, statistic)),
        effects.of_readings(column, -sd * (skewness * tilt**2 / 2 + kurtosis * tilt**3 / 6)),
        "it has " + " and ".join(f"{name} of {size:.2g}" for name, size in found.items() if size),
        *remedies.for_distribution(error, has_outliers),
    )
