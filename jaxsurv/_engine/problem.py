"""What an estimator hands to the engine, and what it gets back."""

import abc
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._engine.covariance import Covariance
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv.core._objective import Objective, PyTree

#: `solver(objective, start, weights, error, data)` is pure. It gives a solution, and the data
#: that it solves or None if they are unchanged.
Solver = Callable[..., tuple[core.Solution, PyTree]]

#: A step's size, given its squared length in standard errors too. Below one it can be the last.
StepSize = Callable[[np.ndarray, float], float]


class InParts(abc.ABC):
    """An objective at fixed weights, error and data, which is evaluated a part at a time."""

    #: How near a sample's maximum is near enough, as the solver's `tolerance`.
    sample_tolerance = 1e-13

    @abc.abstractmethod
    def value_and_score(self, params: np.ndarray) -> tuple[PyTree, ...]:
        """A cheap stand-in for the information may follow them."""

    @abc.abstractmethod
    def derivatives(self, params: np.ndarray) -> core.Derivatives:
        """In NumPy."""

    @property
    def has_quick_information(self) -> bool:
        """Whether `derivatives` costs little more than `value_and_score`."""
        return False

    def approach(self, start: np.ndarray) -> np.ndarray:
        """A start for Newton's method that is cheap to reach and nearer the maximum."""
        return start

    def is_interior(self, params: np.ndarray) -> bool:
        """Whether plain Newton steps may end here, with no parameter at a bound."""
        return True

    def variance_of_score(
        self, sampling: SamplingDesign, model: ErrorModel | None
    ) -> np.ndarray | None:
        """(p, p) for independent rows, at the last `derivatives`; None if there is no quick way."""
        return None


class Subsample(NamedTuple):
    """Rows that stand in for a cohort, their weights, and how to judge steps from their fit."""

    rows: np.ndarray
    weights: np.ndarray
    step_size: StepSize


class SumOverRows(abc.ABC):
    """How the data of an objective divide by rows, which opens the route for large cohorts."""

    @abc.abstractmethod
    def draw(self, seed: int) -> Subsample | None:
        """None if the cohort is small, or if the sample cannot speak for it."""

    @abc.abstractmethod
    def take(self, data: PyTree, rows: np.ndarray) -> PyTree:
        """The data of some rows."""

    @abc.abstractmethod
    def in_parts(
        self, objective: Objective, weights: PyTree, error: PyTree, data: PyTree
    ) -> InParts:
        """For the cohort or for a sample. Parts of one size share their compiled programs."""


@dataclass(frozen=True)
class Problem:
    """An objective with everything it needs but the weights.

    Attributes:
        objective: hashable, and equal between fits that should share compiled code.
        is_likelihood: whether the inverse information is a valid covariance.
        solver: by default Newton's method.
        accepts: for a `solver` that usually ends at the plain maximum: whether it would. For a
            large cohort it is also given the objective in parts, as last evaluated.
        fitted_error: what `error_model` gives at the study's weights, if that is known already.
        on_host: the steps of `solver` in NumPy, which spares a single fit from compiling them.
    """

    objective: Objective
    start: np.ndarray
    data: PyTree
    error_model: ErrorModel | None = None
    is_likelihood: bool = True
    solver: Solver | None = None
    accepts: "Callable[[Maximum, InParts | None], bool] | None" = None
    by_rows: SumOverRows | None = None
    fitted_error: PyTree = None
    on_host: Solver | None = None

    def error_at(self, weights: Array) -> PyTree:
        """At the study's `weights`."""
        if self.error_model is None or self.fitted_error is not None:
            return self.fitted_error
        return self.error_model.evaluate(weights)


@dataclass(frozen=True)
class Maximum:
    """A solution in NumPy, with the error parameters and the data at which it was found.

    Attributes:
        sample: the rows that it is for, if not the whole cohort.
    """

    problem: Problem
    sampling: SamplingDesign
    solution: core.Solution
    error: PyTree
    data: PyTree
    sample: Subsample | None

    @property
    def params(self) -> np.ndarray:
        return np.asarray(self.solution.params)

    @property
    def status(self) -> core.Status:
        return core.Status(int(self.solution.status))

    @property
    def converged(self) -> bool:
        return self.status == core.Status.CONVERGED

    @property
    def arguments(self) -> tuple[Array, PyTree, PyTree]:
        """The weights, error and data that the objective takes."""
        return self.sampling.weights, self.error, self.data


@dataclass(frozen=True)
class Solved(Maximum):
    """A cohort's maximum with its covariance.

    Attributes:
        variance_of_score: "model" if the information is that variance, and otherwise "robust".
    """

    covariance: Covariance
    variance_of_score: str

    def warning(self, *messages: str) -> Self:
        """A copy with further warnings."""
        warnings = self.covariance.warnings + messages
        covariance = dataclasses.replace(self.covariance, warnings=warnings)
        return dataclasses.replace(self, covariance=covariance)


class FittedProblem(NamedTuple):
    """A fit's objective and its arguments at the estimate, in the order of `core.maximize`.

    Attributes:
        objective: a pure JAX function of the other four.
        params: the coefficients, then any other parameters, such as a baseline's.
        weights: the case weights of the rows used, in order, then zeros for padding.
        error: the error parameters, as a pytree.
        data: a pytree, such as a `core.Cohort`. Its design may be centred.
    """

    objective: Objective
    params: Array
    weights: Array
    error: PyTree
    data: PyTree
