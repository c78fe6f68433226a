"""Data generators for `simulate` and `sweep`: one for each kind of error, and your own."""

from jaxsurv._simulation.scenarios.base import Custom, Scenario
from jaxsurv._simulation.scenarios.causes import CauseMisclassification
from jaxsurv._simulation.scenarios.measurement import MeasurementError
from jaxsurv._simulation.scenarios.misclassification import Misclassification
from jaxsurv._simulation.scenarios.times import TimeError
from jaxsurv._simulation.scenarios.two_phase import TwoPhase
from jaxsurv._simulation.scenarios.visits import ImperfectTests

__all__ = [
    "CauseMisclassification",
    "Custom",
    "ImperfectTests",
    "MeasurementError",
    "Misclassification",
    "Scenario",
    "TimeError",
    "TwoPhase",
]
