"""A binary exposure that is sometimes recorded wrongly."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv import core
from jaxsurv._errors.latent.levels import TrueLevels
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._estimators.weighted_km.configurations import TOO_FEW_EVENTS
from jaxsurv._simulation.scenarios.base import BatchedEstimator, Columns, Draw, Scenario, hint
from jaxsurv._simulation.scenarios.estimation import Result, with_model_se, with_robust_se
from jaxsurv._simulation.scenarios.follow_up import weibull_follow_up
from jaxsurv.core import _weighted_km as km
from jaxsurv.core._baselines import Weibull
from jaxsurv.core._full_likelihood import (
    ErrorParameters,
    ExactTimes,
    FullLikelihood,
    Sample,
    Subjects,
)
from jaxsurv_kernels._counted_risk_sets import OrderedSubjects, counted_risk_sets, order_subjects


def naive(data: Columns, scenario: Any) -> core.Solution:
    """Cox regression on the recorded exposure."""
    cohort = _cohort(_ordered(data, scenario), core.Rows(jnp.array([[-0.5], [0.5]])))
    return core.maximize(core.PartialLikelihood(), jnp.zeros(1), jnp.ones(2), None, cohort)


def oracle(data: Columns, scenario: Any) -> core.Solution:
    """Cox regression on the true exposure."""
    return naive({**data, "x": data["x_true"]}, scenario)


def corrected_score(data: Columns, scenario: Any) -> Result:
    """Zucker and Spiegelman (2008)."""
    subjects, rows = _ordered(data, scenario), _candidates(jnp.arange(2))
    likelihood = core.PartialLikelihood(core.CorrectedRisk())
    mixing = jnp.linalg.inv(_matrix(scenario))
    solution, solved = core.solve_corrected_score(
        likelihood, jnp.zeros(1), jnp.ones(2), mixing, _cohort(subjects, rows)
    )

    def of_subjects(params: Array, counts: Array, error: None, kept: Array) -> Array:
        cohort = _cohort(subjects._replace(weight=counts), rows)
        return likelihood(params, jnp.ones(2), mixing, cohort._replace(kept=kept))

    return with_robust_se(of_subjects, solution, subjects.weight, None, solved.kept)


def induced(data: Columns, scenario: Any) -> core.Solution:
    """Prentice's induced relative risk."""
    cohort = _cohort(_ordered(data, scenario), _candidates(jnp.arange(2)))
    likelihood = core.PartialLikelihood(core.InducedRisk())
    return core.maximize(likelihood, jnp.zeros(1), jnp.ones(2), _predictive(scenario), cohort)


def weighted_km(data: Columns, scenario: Any) -> Result:
    """Zucker and Spiegelman (2004). For two groups the least squares fit is a plain ratio."""
    sets = counted_risk_sets(_ordered(data, scenario), 2)
    deaths = sets.failing * (sets.first == jnp.arange(len(sets.first)))
    steps, predictive = km.kaplan_meier_steps(deaths, sets.at_risk), _predictive(scenario)
    survival = km.demixed_survival(steps, predictive)
    ended = ((survival < km.SURVIVAL_FLOOR) | (sets.at_risk <= 0)).any(axis=0)
    usable = jnp.arange(len(ended)) < jnp.append(ended, True).argmax()

    def log_ratio(steps: Array) -> tuple[Array, Array]:
        curves = km.demixed_survival(steps, predictive)
        averages = km.averaged_hazards(curves, sets.at_risk.sum(axis=0), usable)
        return jnp.diff(jnp.log(averages))[0], averages

    (estimate, averages), slopes = jax.value_and_grad(log_ratio, has_aux=True)(steps)
    variance = jnp.sum(slopes**2 * km.variance_of_steps(deaths, sets.at_risk))
    exists = (averages > 0).all() & (deaths.sum(axis=1) >= TOO_FEW_EVENTS).all()
    return estimate, jnp.sqrt(variance), exists


def likelihood(data: Columns, scenario: Any) -> Result:
    """The full Weibull likelihood. The search starts at the true values."""
    time, event, pattern, count = _ordered(data, scenario)
    subjects = Subjects(_candidates(pattern), ExactTimes(None, time, event))
    log_ratio = jnp.log(scenario.hazard_ratio)
    level = jnp.log(-jnp.log1p(-scenario.incidence)) + log_ratio / 2
    solution = core.maximize(
        FullLikelihood(Weibull(), covariate=TrueLevels(2)),
        jnp.array([log_ratio, level, jnp.log(scenario.shape)]),
        count,
        ErrorParameters(covariate=_predictive(scenario)),
        Sample(subjects, scenario.duration),
    )
    return with_model_se(solution)


def _corrected_score_as_fit(data: Columns, scenario: Any) -> Result:
    """It fails near an implied prevalence of zero or one, which `fit` refuses."""
    estimate, se, status = corrected_score(data, scenario)
    prevalence = (data["x"].mean() + scenario.specificity - 1) / jnp.linalg.det(_matrix(scenario))
    return estimate, se, (status == 0) & (jnp.abs(prevalence - 0.5) < 0.499)


@dataclass(frozen=True, kw_only=True)
class Misclassification(Scenario):
    """A binary exposure `x_true`, recorded as `x`: section 6 of Zucker and Spiegelman (2004).

    Args:
        n: the number of subjects.
        hazard_ratio: of the truly exposed to the others.
        prevalence: the chance of being truly exposed.
        sensitivity, specificity: of the recorded exposure.
        incidence: the risk of the unexposed by the end of the study.
        duration: the time at which it ends.
        shape: of the Weibull baseline.
        censoring_rate: the hazard of being lost before that.

    Example:
        >>> js.simulate(js.scenarios.Misclassification(n=100, sensitivity=0.7)).shape
        (100, 4)
    """

    n: int = 2000
    hazard_ratio: float = 1.5
    prevalence: float = 0.25
    sensitivity: float = 0.9
    specificity: float = 0.9
    incidence: float = 0.25
    duration: float = 5.0
    shape: float = 5.0
    censoring_rate: float = 0.01

    formula: ClassVar[str] = "Surv(time, event) ~ x"
    estimators: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": naive,
        "oracle": oracle,
        "corrected-score": corrected_score,
        "weighted-km": weighted_km,
        "induced": induced,
        "likelihood": likelihood,
    }
    _methods: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": naive,
        "corrected-score": _corrected_score_as_fit,
    }

    @property
    def error(self) -> Misclassified:
        """The description to give to `fit`."""
        return Misclassified("x", sensitivity=self.sensitivity, specificity=self.specificity)

    def draw(self, key: Array) -> Draw:
        for_exposure, for_times = jax.random.split(key)
        exposure, reading = jax.random.uniform(for_exposure, (2, self.n))
        true = exposure < self.prevalence
        recorded = reading < jnp.where(true, self.sensitivity, 1 - self.specificity)
        cumulative = -jnp.log1p(-self.incidence) * jnp.where(true, self.hazard_ratio, 1.0)
        time, event = weibull_follow_up(
            for_times, cumulative, self.duration, self.shape, self.censoring_rate, self.duration
        )
        columns = {"time": time, "event": event, "x": recorded * 1, "x_true": true * 1}
        return columns, {"x": jnp.log(self.hazard_ratio)}

    def _check(self) -> None:
        self._require_size()
        self._require_positive("hazard_ratio duration shape")
        self._require_share("prevalence incidence")
        self._require_not_negative("censoring_rate")
        self._require_rates()

    def _hints(self) -> dict[str, int]:
        """Room for all who leave before the end. The chance of more is below exp(-32)."""
        if type(self).draw is not Misclassification.draw:
            return {"capacity": self.n}
        well, exposed = 1 - self.incidence, self.prevalence
        stays = (1 - exposed) * well + exposed * well**self.hazard_ratio
        stays *= math.exp(-self.censoring_rate * self.duration)
        bernstein = 32 / 3 + math.sqrt(32**2 / 9 + 64 * self.n * stays * (1 - stays))
        return {"capacity": min(self.n, math.ceil(self.n * (1 - stays) + bernstein))}


def _ordered(data: Columns, scenario: Any) -> OrderedSubjects:
    capacity = hint(scenario, "capacity", len(data["time"]))
    time, event, level = (jnp.asarray(data[name]) for name in ("time", "event", "x"))
    return order_subjects(time.astype(float), event.astype(bool), level.astype(int), 2, capacity)


def _cohort(subjects: OrderedSubjects, rows: core.Rows) -> core.Cohort:
    return core.Cohort(rows, counted_risk_sets(subjects, 2))  # type: ignore[arg-type]


def _candidates(recorded: Array) -> core.Rows:
    levels = jnp.broadcast_to(jnp.array([[-0.5], [0.5]]), (len(recorded), 2, 1))
    return core.Rows(jnp.zeros((len(recorded), 0)), None, levels, recorded)


def _matrix(scenario: Any) -> Array:
    sensitivity, specificity = scenario.sensitivity, scenario.specificity
    return jnp.array([[specificity, 1 - specificity], [1 - sensitivity, sensitivity]])


def _predictive(scenario: Any) -> Array:
    """P(true | recorded), with the prevalence taken as known, as in the paper."""
    matrix, true = _matrix(scenario), jnp.array([1 - scenario.prevalence, scenario.prevalence])
    return km.predictive_from_matrix(matrix, true @ matrix)[0]
