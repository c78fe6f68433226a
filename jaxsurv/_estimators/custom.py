"""From a user's own objective to everything that a built-in method has."""

import abc
import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._data.tables import as_numbers
from jaxsurv._engine import estimator as interface
from jaxsurv._engine import problem as engine
from jaxsurv._engine.covariates import Covariates, check_error_prone
from jaxsurv._engine.descriptions import ErrorDescription, as_names
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.estimator import Support
from jaxsurv._engine.full_likelihood.fitting import smooth_hazard
from jaxsurv._engine.full_likelihood.parts import SumOverSubjects
from jaxsurv._engine.full_likelihood.quadrature import solve_adaptively
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.partial_fit import risk_sets_of
from jaxsurv._engine.partial_likelihood.fitting import fit_partial
from jaxsurv._engine.partial_likelihood.parts import SumOverCohort
from jaxsurv._engine.search import derivatives_at
from jaxsurv._engine.settings import Settings
from jaxsurv._engine.solving import solve
from jaxsurv._errors.custom import NamedParameters
from jaxsurv._errors.times.outcome import recorded_times
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._objective import Objective, PyTree


@dataclass(frozen=True)
class Arrays:
    """A study as JAX arrays, for `Estimator.problem`. Some rows may be padding, of weight zero.

    Attributes:
        design: (n, p) the formula's columns at their recorded values, not centred.
        error_prone: the place in `design` of each column that is described as in error.
        offset: (n,) zeros if the formula has none.
        start: (n,) the times of entry, or None.
        stop: (n,) the times of exit.
        event: (n,) booleans.
        strata: (n,) integers from zero, or None.
        risk_sets: those of the times and strata, under the fit's rule for ties.
        columns: each column that the descriptions of error read, by name.
    """

    design: Array
    error_prone: tuple[int, ...]
    offset: Array
    start: Array | None
    stop: Array
    event: Array
    strata: Array | None
    risk_sets: core.RiskSets
    columns: Mapping[str, Array]


class Problem(NamedTuple):
    """What an `Estimator` asks to have maximised.

    Attributes:
        objective: a JAX function `(params, weights, error, data)` to a scalar. `weights` (n,) are
            the case weights, and `error` is a dictionary of the error's parameters. Compiled code
            is reused between objectives that are equal, as frozen dataclasses are.
        start: the parameters at which the search starts; the p coefficients come first.
        data: any pytree.
    """

    objective: Objective
    start: Any
    data: PyTree = None


class Estimator(interface.Estimator):
    """Subclass this to define a method for `fit(method=...)` and `sweep`.

    Standard errors, tests, residuals and bias analyses follow from any objective. Predictions
    need one of `core.PartialLikelihood` or `core.FullLikelihood`, which has a baseline.

    Attributes:
        name: for the summary.
        parameters: the names that the description of error must give, no more and no fewer.
        is_likelihood: whether the objective is a log-likelihood, so that its information gives
            standard errors. If not, they come from the sandwich.
    """

    parameters: ClassVar[Sequence[str]] = ()
    is_likelihood: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" not in dir(cls):
            cls.name = cls.__name__

    @abc.abstractmethod
    def problem(self, arrays: Arrays) -> Problem:
        """The problem to solve for a study. It must be pure JAX, so that a sweep can batch it.

        Args:
            arrays: the study.

        Returns:
            The objective, its start and its data.

        Example:
            >>> class Cox(Estimator):
            ...     name, is_likelihood = "cox", True
            ...
            ...     def problem(self, arrays):
            ...         cohort = core.Cohort(core.Rows(arrays.design), arrays.risk_sets)
            ...         return Problem(core.PartialLikelihood(), np.zeros(1), cohort)
            >>> data = pd.DataFrame({"time": [1, 2, 3], "died": [1, 1, 0], "dose": [1, 0, 1]})
            >>> js.fit("Surv(time, died) ~ dose", data, method=Cox()).coef.round(4).to_dict()
            {'dose': -0.3466}
        """

    @property
    def _support(self) -> Support:
        variances = ("model",) * self.is_likelihood + ("robust", "bootstrap")
        return Support(None, baselines=(), variances=variances, any_relative_risk=False)

    def _estimate(
        self, study: Study, errors: Sequence[ErrorDescription], settings: Settings
    ) -> Estimation:
        if study.complete is not None:
            raise DataError(f"The method {self.name!r} cannot take Incomplete; 'likelihood' can.")
        arrays, sampling = _arrays_of(study, errors, settings), sampling_of(study, settings)
        problem = engine_problem(self, arrays, named_parameters(self, errors))
        _refuse_unweighted(self.name, problem, sampling.weights)
        width, objective, data = study.matrix.shape[1], problem.objective, problem.data
        covariates = Covariates(core.Rows(arrays.design), None, np.zeros(width), 0.0)
        is_partial = type(objective) is core.PartialLikelihood and isinstance(data, core.Cohort)
        is_partial = is_partial and data.risk_sets is arrays.risk_sets and data.kept is None
        if is_partial and len(problem.start) == width:
            by_rows = SumOverCohort(objective.risk, study, settings.ties)  # type: ignore[attr-defined]
            problem = dataclasses.replace(problem, by_rows=by_rows)
            return fit_partial(self.name, problem, covariates, study, sampling, settings)

        make = partial(_refuse_prediction, self.name)
        if isinstance(objective, core.FullLikelihood):
            outcome = study.survival
            problem = dataclasses.replace(problem, by_rows=SumOverSubjects.of(study, settings))
            solved = solve_adaptively(problem, sampling, settings)
            if objective.strata == len(study.strata_labels):
                times = np.unique(outcome.stop[outcome.event])
                make = smooth_hazard(solved, objective.baseline, data.knots, times)
        else:
            solved = solve(problem, sampling, settings)
        loglik = float(solved.solution.value) if self.is_likelihood else None
        baseline = Baseline(make, covariates.centre)
        return Estimation.of(self.name, solved, width, loglik=loglik, baseline=baseline)


def named_parameters(estimator: Estimator, errors: Sequence[ErrorDescription]) -> NamedParameters:
    """Refuse errors whose parameters are not the estimator's."""
    named, wanted = NamedParameters.of(errors), as_names(estimator.parameters)
    if set(named.names) != set(wanted):
        raise DataError(
            f"The method {estimator.name!r} takes the error parameters {listing(wanted) or 'none'}"
            f", but error gives {listing(named.names) or 'none'}. Make its `parameters` and the "
            "description agree."
        )
    return named


def engine_problem(estimator: Estimator, arrays: Arrays, named: NamedParameters) -> engine.Problem:
    """The estimator's problem, checked. It is pure."""
    found, width = estimator.problem(arrays), arrays.design.shape[1]
    what = f"The problem of the method {estimator.name!r}"
    if not isinstance(found, Problem):
        raise DataError(f"{what} must be an extend.Problem, not {type(found).__name__}.")
    if not (callable(found.objective) and isinstance(found.objective, Hashable)):
        raise DataError(f"{what} needs a hashable objective: a function or a frozen dataclass.")
    start: Any = jnp.asarray(found.start, float)
    if start.ndim != 1 or len(start) < width:
        raise DataError(f"{what} needs a start for each of {width} coefficients, in one vector.")
    model = named.error_model(arrays.columns)
    return engine.Problem(found.objective, start, found.data, model, estimator.is_likelihood)


def error_prone_places(study: Study, errors: Sequence[ErrorDescription]) -> tuple[int, ...]:
    """An error-prone column must enter as it is, or a part of its effect would go uncorrected."""
    places, design = [], study.design
    for name in (name for error in errors for name in error._names):
        check_error_prone(study, name)
        columns = design.columns_reading([name])
        if [design.names[place] for place in columns] != [name]:
            raise DataError(
                f"For a method of your own, {name!r} must enter the formula once, as a plain "
                f"number, not as {listing(design.names[place] for place in columns)}."
            )
        places += columns
    return tuple(places)


def _arrays_of(study: Study, errors: Sequence[ErrorDescription], settings: Settings) -> Arrays:
    outcome, length = study.survival, padded_length(len(study.table))

    def padded(values: np.ndarray | None) -> Any:
        return None if values is None else jnp.asarray(pad_with_first(values, length))

    names = dict.fromkeys(name for error in errors for part in error._columns() for name in part)
    return Arrays(
        padded(study.matrix),
        error_prone_places(study, errors),
        padded(np.zeros(len(study.table)) if study.offset is None else study.offset),
        padded(outcome.start),
        padded(recorded_times(study)),
        padded(outcome.event),
        padded(study.strata),
        risk_sets_of(study, settings.ties),
        {name: padded(as_numbers(study.table[name], f"Column {name!r}")) for name in names},
    )


def _refuse_unweighted(name: str, problem: engine.Problem, weights: Array) -> None:
    """Padding would count as data, and every sandwich would be zero."""
    error, values = problem.error_at(weights), []
    for factor in (1.0, 2.0):
        point = np.asarray(problem.start), factor * np.asarray(weights), error, problem.data
        values.append(derivatives_at(problem.objective, *point).information)
    if values[0].any() and np.array_equal(values[0], values[1]):
        raise DataError(
            f"The objective of the method {name!r} ignores its weights. Multiply each row's part "
            "by its weight: rows of weight zero are padding, and the variances rest on them."
        )


def _refuse_prediction(name: str) -> NoReturn:
    raise DataError(
        f"The method {name!r} has no baseline hazard to predict from or to save. For one, build "
        "its objective on core.PartialLikelihood with the arrays' risk sets, or on "
        "core.FullLikelihood."
    )
