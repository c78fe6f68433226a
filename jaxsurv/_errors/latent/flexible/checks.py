"""Does the fitted mixture predict a further reading from the first?

Whatever the shape and the size of the error, a further reading has the true value's mean. So this
finds what the mixture still gets wrong.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from jaxsurv._engine.checks import Check
from jaxsurv._errors.latent.flexible.fitting import FittedMixture
from jaxsurv._errors.mismeasured.checks.effects import Effects
from jaxsurv._errors.mismeasured.checks.error import ObservedErrors
from jaxsurv._errors.mismeasured.least_squares import Weights


def check_predictions(
    mixture: FittedMixture, errors: ObservedErrors, effects: Effects
) -> Iterator[Check]:
    """The test is cautious, since the mixture was fitted to these readings."""
    measurements = mixture.measurements
    error, reading = errors.error, errors.reading
    if not error._is_estimated_in_cohort or error.differential or reading.choice.by_outcome:
        return
    first, second = errors.readings[:, 0], errors.second
    pairs = [(first, second)] if error.truth else [(first, second), (second, first)]
    expected = np.concatenate([mixture.mean_given(errors.rows, known) for known, _ in pairs])
    excess = np.concatenate([further for _, further in pairs]) - expected
    features = np.tile(errors.features, (len(pairs), 1))
    # A subject's two predictions count as one.
    weights = Weights(*(np.tile(part, len(pairs)) / len(pairs) for part in errors.weights))
    # The error's size may vary, so the variance is that of the subjects' own terms.
    residuals = weights.residuals(np.column_stack([excess, expected]), features)
    terms = np.reshape(residuals[:, 0] * residuals[:, 1], (len(pairs), -1)).mean(axis=0)
    if not (variance := errors.weights.squares @ terms**2) > 0:
        return
    statistic = float((errors.weights.values @ terms) ** 2 / variance)
    of_events = np.hstack([effects.mean, measurements.features_of(effects.rows)])
    slopes = weights.slopes(excess, np.column_stack([expected, features]))
    yield Check(
        f"the flexible model of {errors.name} predicts its further readings",
        statistic,
        float(chdtrc(1, statistic)),
        effects.of_truth(0, of_events @ slopes),
        f"they rise by {1 + slopes[0]:.2f} for each unit that it predicts",
        "Look for readings that are plain mistakes, and for groups whose error has another size: "
        "make those a term" + ", and give heteroscedastic=True" * (not error.heteroscedastic) + ".",
    )
