"""What reference readings can show of a calibration."""

from collections.abc import Iterator

import numpy as np

from jaxsurv._engine.checks import Check, Untestable
from jaxsurv._errors.mismeasured.checks.effects import Effects
from jaxsurv._errors.mismeasured.checks.error import compare_spread
from jaxsurv._errors.mismeasured.least_squares import find_trend
from jaxsurv._errors.mismeasured.measurements import Measurements


def check_reference(
    measurements: Measurements, effects: Effects, column: int, *, calibrates: bool
) -> Iterator[Check | Untestable]:
    """A method that `calibrates` takes the truth's mean to be linear in the recorded value."""
    error, reading, place = measurements.source_of(column)
    name, size = repr(measurements.names[column]), len(error._names)
    yield Untestable(
        f"the errors of {name} and of its reference are unrelated, to each other and to the outcome"
    )
    assert reading.substudy is not None
    columns, reference, weights = reading.substudy
    recorded, here = columns[:, place - size], reading.recorded[:, place]
    bend = (recorded[:, None] - weights.mean(recorded)) ** 2
    if calibrates and (trend := find_trend(reference[:, place], bend, columns, weights)):
        of_events = here[effects.rows] - weights.mean(recorded)
        linear = weights.slopes(bend[:, 0], recorded[:, None])[0]
        yield Check(
            f"the true {name} is linear in the recorded one",
            trend.statistic,
            trend.p_value,
            effects.of_truth(column, trend.slopes[0] * (of_events**2 - linear * of_events)),
            f"its reference bends {'up' if trend.slopes[0] > 0 else 'down'}",
            "Transform the recorded values so that it is, as by a logarithm.",
        )
    if error.validation is None or not error._has_one_reference:
        return

    if found := compare_spread(measurements, column, recorded):
        trend, variances, _ = found
        slope = np.clip(weights.slopes(reference[:, place], columns)[place - size], 0.01, 1)
        change = max((1 - slope) / slope * (1 - variances[1] / variances[0]), -0.9)
        yield Check(
            f"the true {name} varies as much in the cohort as in the validation study",
            trend.statistic,
            trend.p_value,
            effects.of_truth(column, change * effects.mean[:, column]),
            "its readings have an sd of {:.3g} here and {:.3g} there".format(*np.sqrt(variances)),
            "A second reference reading would allow for that. Otherwise try other values of "
            "calibration_slope in a bias analysis.",
        )
