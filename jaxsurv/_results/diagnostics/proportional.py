"""The test of proportional hazards: a score test of effects that drift with time."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._data.outcomes import Survival
from jaxsurv._engine.episodes import OverEpisodes
from jaxsurv._engine.partial_fit import PartialFit
from jaxsurv._engine.problem import Problem, Solved
from jaxsurv._engine.search import derivatives_at
from jaxsurv._engine.settings import require_choice
from jaxsurv._exceptions import DataError
from jaxsurv._results.diagnostics.hypotheses import Score, tests_table
from jaxsurv._results.model import FittedModel
from jaxsurv.core._baselines import Curve
from jaxsurv.core._full_likelihood import FullLikelihood
from jaxsurv.core._objective import PyTree
from jaxsurv.core._outcome_models import ImputedOutcome, OutcomeModel, nodes_of
from jaxsurv.core._relative_risk import log_relative_risk
from jaxsurv.core._uncertain_times import Exits


def test(fit: FittedModel, transform: str) -> pd.DataFrame:
    require_choice("transform", transform, ("km", "rank", "identity", "log"))
    estimation, source = fit._with_data("test of proportional hazards")
    solved, width = estimation.solved, len(fit._names)
    if source.study.formula.outcome == "Visits":
        raise DataError(
            "With Visits(...), test proportional hazards by adding a term such as x:visit to the "
            "formula, and testing that."
        )
    with fit._on_device("testing"):
        if estimation.partial_fit is not None:
            score = _in_partial_likelihood(estimation.partial_fit(), transform)
        elif solved is not None and transform == "km":
            score = _in_full_likelihood(solved, width)
        elif solved is not None:
            raise DataError("A likelihood has its own scale of time for this. Leave out transform.")
        else:
            raise DataError(
                f"The method {fit.method!r} has no test of proportional hazards. Test a fit by the "
                "default method for this error."
            )
    fitted = list(range(width, len(score.value)))
    return tests_table(fit._predictor.design.terms, lambda tested: score.test(tested, fitted))


def _in_partial_likelihood(partial_fit: PartialFit, transform: str) -> Score:
    """Grambsch and Therneau's test: the coefficients are `b + drift * g(t)`."""
    events, outcome = partial_fit.events(), partial_fit.study.survival
    scale = _scale_of_time(outcome, transform)[outcome.stop_rank[events.row]]
    if not np.isfinite(scale).all():
        raise DataError("An event at time zero has no logarithm. Use another transform.")
    if np.ptp(scale) == 0:
        raise DataError("All events are at one time, so no effect can drift.")
    factors = np.zeros(events.terms)
    factors[events.term] = (scale - scale.mean()) / scale.std()
    params = np.append(0 * partial_fit.params, partial_fit.params)
    problem = Problem(
        _Drifting(partial_fit.objective),
        params,
        (partial_fit.data, factors),
        partial_fit.error_model,
    )
    point = params, partial_fit.error, partial_fit.sampling
    return Score.at(problem, *point, partial_fit.variance, _drift_derivatives(partial_fit, factors))


def _scale_of_time(outcome: Survival, transform: str) -> np.ndarray:
    """At each distinct time. As in R it ignores weights and strata."""
    size = len(outcome.times)
    leaving = np.bincount(outcome.stop_rank, minlength=size)
    if transform == "rank":
        return np.cumsum(leaving) - (leaving - 1) / 2
    if transform != "km":
        with np.errstate(divide="ignore"):
            return np.log(outcome.times) if transform == "log" else outcome.times
    if outcome.start_rank is not None:
        leaving = leaving - np.bincount(outcome.start_rank, minlength=size)
    at_risk = np.maximum(np.cumsum(leaving[::-1])[::-1], 1)
    survival = np.cumprod(1 - np.bincount(outcome.stop_rank, outcome.event, size) / at_risk)
    if outcome.event[np.append(1.0, survival[:-1])[outcome.stop_rank] == 0].any():
        raise DataError(
            "The Kaplan-Meier curve reaches zero before some rows enter, so it cannot scale time. "
            "Use transform='rank'."
        )
    return 1 - np.append(1.0, survival[:-1])


@dataclass(frozen=True)
class _Drifting:
    """A partial likelihood of the drifts and the coefficients, right only where the drifts are 0.

    There, a derivative by a drift is one by its coefficient with each event's term times g(t).
    """

    objective: OverEpisodes

    def __call__(self, params: Array, weights: Array, error: PyTree, data: PyTree) -> Array:
        drift, coefficients = jnp.split(params, 2)
        moved = jax.lax.stop_gradient(coefficients) + drift
        plain = self.objective(coefficients, weights, error, data[0])
        return plain + self.objective(moved, weights, error, _weighted(data, 1))


def _drift_derivatives(partial_fit: PartialFit, factors: np.ndarray) -> core.Derivatives:
    """Those of `_Drifting`, from three passes of the partial likelihood's own program."""
    *point, episodes = partial_fit.point
    episodes = jax.tree.map(np.asarray, episodes)  # an operation outside `jit` is a program too
    passes = (
        derivatives_at(partial_fit.objective, *point, _weighted((episodes, factors), power))
        for power in range(3)
    )
    value, score, (plain, once, twice) = zip(*passes, strict=True)
    information: Any = np.block([[twice, once], [once, plain]])
    return core.Derivatives(value[0], np.append(score[1], score[0]), information)  # type: ignore[arg-type]


def _weighted(data: PyTree, power: Any) -> Any:
    episodes, factors = data
    return episodes.replacing(kept=episodes.cohort.counted * factors**power)


def _in_full_likelihood(solved: Solved, width: int) -> Score:
    """The baseline's cumulative hazard is raised to the power `exp(x' drift)`."""
    parts: dict[str, Any] = dict(vars(solved.problem.objective))
    kind = _PowerImputedOutcome if isinstance(parts["outcome"], ImputedOutcome) else _PowerOutcome
    parts["outcome"] = kind(parts["outcome"])
    objective = _PowerLikelihood(**parts)
    problem = dataclasses.replace(solved.problem, objective=objective, data=solved.data)
    params = np.append(np.zeros(width), solved.params)
    return Score.at(problem, params, solved.error, solved.sampling, solved.variance_of_score)


@dataclass(frozen=True)
class _PowerLikelihood(FullLikelihood):
    """Its coefficients are the drifts and then the usual ones, and each gives a log risk."""

    def _log_risk(self, coefficients: Array, row: core.Rows) -> Array:
        drift, usual = jnp.split(coefficients, 2)
        log_power = log_relative_risk("exp", drift, row._replace(offset=None), self.order)
        return jnp.stack([super()._log_risk(usual, row), log_power])


@dataclass(frozen=True)
class _PowerOutcome:
    outcome: OutcomeModel

    @property
    def nodes(self) -> int:
        return nodes_of(self.outcome)

    def finer(self) -> None:
        return None

    def __call__(self, curve: Any, both: Array, error: PyTree, observed: PyTree) -> Any:
        if isinstance(curve, Exits):
            curve = curve._replace(event=_PowerCurve(curve.event, both[1]))
        else:
            curve = _PowerCurve(curve, both[1])
        return self.outcome(curve, both[0], error, observed)


class _PowerImputedOutcome(_PowerOutcome):
    def imputations(self, error: PyTree, observed: PyTree) -> Any:
        exact, *rest = self.outcome.imputations(error, observed)  # type: ignore[attr-defined]
        return _PowerOutcome(exact), *rest


class _PowerCurve(NamedTuple):
    curve: Curve
    log_power: Array

    def cumulative(self, times: Array) -> Array:
        return self.cumulative_and_log_hazard(times)[0]

    def cumulative_and_log_hazard(self, times: Array) -> tuple[Array, Array]:
        cumulative, log_hazard = self.curve.cumulative_and_log_hazard(times)
        gain = jnp.expm1(self.log_power) * jnp.log(jnp.where(cumulative > 0, cumulative, 1.0))
        return cumulative * jnp.exp(gain), log_hazard + self.log_power + gain
