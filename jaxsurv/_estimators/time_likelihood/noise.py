"""How much of the recorded times' variance is classical normal error, and what follows from it."""

import numpy as np

from jaxsurv._engine.full_likelihood.baselines import OVERSHOOT
from jaxsurv._errors.times.sizes import ErrorSizes

# Under wide error only the times' variance shows the shape, which is then overstated less.
_OVERSHOOT_IF_SWAMPED = 1.35
_CLEAR_SPREAD = 3.0  # in standard errors: the least variance of the true times that counts as seen
_ENOUGH_EXACT = 20  # so many exact times show it too


def overshoot(sizes: ErrorSizes, weights: np.ndarray) -> float:
    """The slope of the penalty on a spline's log shape."""
    share = 1 / max(_variance_ratio(sizes, weights), 1.0)
    return OVERSHOOT + share * (_OVERSHOOT_IF_SWAMPED - OVERSHOOT)


def doubts(sizes: ErrorSizes, counts: np.ndarray, needs_shape: bool) -> tuple[str, ...]:
    """A warning if the recorded times vary less, or hardly more, than their error alone would."""
    ratio, sd = _variance_ratio(sizes, counts), sizes.moments()[1]
    if np.isinf(ratio):
        return ()
    shares = counts * sd**2 / (counts @ sd**2)
    if ratio < np.exp(-4 * np.sqrt(2 * shares @ shares)):
        return (
            f"The recorded times have only {ratio:.0%} of the variance that their error alone "
            "would give. Check sd, and that it is in the unit of the times.",
        )
    is_seen = counts[sd == 0].sum() >= _ENOUGH_EXACT
    if needs_shape and not is_seen and _evidence_of_spread(sizes, counts) < _CLEAR_SPREAD:
        return (
            "The recorded times vary hardly more than their error alone would, so they say little "
            "about the shape of the baseline. The size of the coefficients depends on it, and is "
            "unreliable. If you know that the hazard is level, use baseline='exponential'.",
        )
    return ()


def _variance_ratio(sizes: ErrorSizes, weights: np.ndarray) -> float:
    """The recorded times' over the error's; infinite without classical normal error."""
    mean, sd = sizes.moments()
    if sizes.kind != "normal" or not sd.any():
        return np.inf
    centred = sizes.time - mean - np.average(sizes.time - mean, weights=weights)
    return float((weights @ centred**2) / (weights @ sd**2))


def _evidence_of_spread(sizes: ErrorSizes, counts: np.ndarray) -> float:
    """The score test, in standard errors, that the true times behind noisy ones are all equal."""
    mean, sd = sizes.moments()
    time, counts, sd = (values[sd > 0] for values in (sizes.time - mean, counts, sd))
    shares = (sd.min() / sd) ** 2
    centred = time - np.average(time, weights=counts * shares)
    return float((counts * shares) @ ((centred / sd) ** 2 - 1) / np.sqrt(2 * counts @ shares**2))
