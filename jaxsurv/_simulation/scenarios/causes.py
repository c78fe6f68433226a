"""Two competing causes of death, each of which may be recorded as the other."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv import core
from jaxsurv._errors.causes.description import MisclassifiedCause
from jaxsurv._simulation.scenarios import estimation
from jaxsurv._simulation.scenarios.base import BatchedEstimator, Columns, Draw, Scenario
from jaxsurv._simulation.scenarios.estimation import Result, with_robust_se
from jaxsurv._simulation.scenarios.follow_up import weibull_follow_up
from jaxsurv.core._event_weights import EventError, WeightedEvents
from jaxsurv_kernels._event_weights import EventWeights


def naive(data: Columns, scenario: Any) -> core.Solution:
    """Cox regression for the deaths that were recorded as of cause 1."""
    return estimation.naive({**data, "event": data["cause"] == 1}, scenario)


def oracle(data: Columns, scenario: Any) -> core.Solution:
    """The same for the true causes."""
    return naive({**data, "cause": data["cause_true"]}, scenario)


def corrected_score(data: Columns, scenario: Any) -> Result:
    """Each death is weighted by the inverse of the matrix. No deaths are tied."""
    cause, false = data["cause"], 1 - scenario.specificity
    table = jnp.array([0.0, 1 - false, -false]) / (scenario.sensitivity - false)
    sets = core.risk_sets(data["time"], cause > 0)
    sets = dataclasses.replace(sets, _event_weights=EventWeights(sets._row_cells[0], cause))
    cohort = core.Cohort(core.Rows((data["x"] - data["x"].mean())[:, None]), sets)
    arguments = jnp.ones(len(cause)), EventError(None, table), cohort
    solution = core.maximize(WeightedEvents(), jnp.zeros(1), *arguments)
    estimate, se, status = with_robust_se(WeightedEvents(), solution, *arguments)
    # `fit` refuses rates that leave no deaths for one of the causes.
    is_possible = (table[cause].sum() > 0) & (table[cause].sum() < (cause > 0).sum())
    return estimate, se, jnp.where(is_possible, status, core.Status.NOT_FINITE)


@dataclass(frozen=True, kw_only=True)
class CauseMisclassification(Scenario):
    """A binary `x`, and a `cause_true` of 1 or 2 that is recorded as `cause`. Zero is censored.

    Args:
        n: the number of subjects.
        prevalence: of `x`.
        hazard_ratio, other_hazard_ratio: of `x`, for causes 1 and 2. The first is estimated.
        incidence, other_incidence: each one's risk at `x = 0` by the end, were it the only cause.
        shape, other_shape: of their Weibull baselines.
        sensitivity, specificity: of the record of cause 1.
        duration: the time at which the study ends.
        censoring_rate: the hazard of being lost before that.

    Example:
        >>> js.scenarios.CauseMisclassification(sensitivity=0.9).error
        MisclassifiedCause('cause', sensitivity=0.9, specificity=0.85)
    """

    n: int = 2000
    prevalence: float = 0.5
    hazard_ratio: float = 2.0
    other_hazard_ratio: float = 1.0
    incidence: float = 0.25
    other_incidence: float = 0.4
    shape: float = 0.8
    other_shape: float = 3.0
    sensitivity: float = 0.8
    specificity: float = 0.85
    duration: float = 5.0
    censoring_rate: float = 0.01

    formula: ClassVar[str] = "Surv(time, cause == 1) ~ x"
    estimators: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": naive,
        "oracle": oracle,
        "corrected-score": corrected_score,
    }
    _methods: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": naive,
        "corrected-score": corrected_score,
    }

    @property
    def error(self) -> MisclassifiedCause:
        """The description to give to `fit`."""
        rates = {"sensitivity": self.sensitivity, "specificity": self.specificity}
        return MisclassifiedCause("cause", **rates)  # type: ignore[arg-type]

    def draw(self, key: Array) -> Draw:
        for_rows, for_first, for_other = jax.random.split(key, 3)
        exposure, slip = jax.random.uniform(for_rows, (2, self.n))
        x, end = 1.0 * (exposure < self.prevalence), self.duration
        first = -jnp.log1p(-self.incidence) * self.hazard_ratio**x
        other = -jnp.log1p(-self.other_incidence) * self.other_hazard_ratio**x
        time, failed = weibull_follow_up(
            for_first, first, end, self.shape, self.censoring_rate, end
        )
        other_time = weibull_follow_up(for_other, other, end, self.other_shape, 0.0, jnp.inf)[0]
        true = jnp.where(other_time < time, 2, 1 * failed)
        is_misread = (true > 0) & (slip > jnp.where(true == 1, self.sensitivity, self.specificity))
        columns = {
            "time": jnp.minimum(time, other_time),
            "cause": jnp.where(is_misread, 3 - true, true),
            "x": x,
            "cause_true": true,
        }
        return columns, {"x": jnp.log(self.hazard_ratio)}

    def _check(self) -> None:
        self._require_size()
        self._require_positive("hazard_ratio other_hazard_ratio shape other_shape duration")
        self._require_share("prevalence incidence other_incidence")
        self._require_not_negative("censoring_rate")
        self._require_rates()
