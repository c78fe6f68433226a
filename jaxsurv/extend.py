"""Add an estimator of your own: `fit(method=...)` and `sweep` take it like any other."""

from jaxsurv._engine.problem import FittedProblem
from jaxsurv._errors.custom import Error
from jaxsurv._estimators.custom import Arrays, Estimator, Problem

__all__ = ["Arrays", "Error", "Estimator", "FittedProblem", "Problem"]
