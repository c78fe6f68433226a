"""Data generators for `simulate` and `sweep`: one for each kind of error, and your own."""

from jaxsurv._scenarios.base import Custom, Scenario
from jaxsurv._scenarios.measurement import MeasurementError
from jaxsurv._scenarios.misclassification import Misclassification
from jaxsurv._scenarios.times import TimeError
from jaxsurv._scenarios.visits import ImperfectTests

__all__ = [
    "Custom",
    "ImperfectTests",
    "MeasurementError",
    "Misclassification",
    "Scenario",
    "TimeError",
]
