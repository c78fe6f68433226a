"""A normal covariate that is measured with normal error."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv import core
from jaxsurv._errors.mismeasured.calibration import Calibration, true_given_recorded
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._estimators.nakamura import follow_root
from jaxsurv._simulation.scenarios.base import BatchedEstimator, Columns, Draw, Scenario
from jaxsurv._simulation.scenarios.estimation import Result, naive, with_robust_se
from jaxsurv._simulation.scenarios.follow_up import weibull_follow_up
from jaxsurv.core._normal_risks import NakamuraRisk, Normals


def oracle(data: Columns, scenario: Any) -> core.Solution:
    """Cox regression on the true value."""
    return naive({**data, "x": data["x_true"]}, scenario)


def calibration(data: Columns, scenario: Any) -> Result:
    """Regression calibration. Its standard error allows for the estimated variance."""
    rows, sets = len(data["x"]), core.risk_sets(data["time"], data["event"])
    ones, first = jnp.ones(rows), jnp.zeros(rows, int)
    freedom = jnp.array([1 - 1 / rows])
    pooling = Calibration(
        jnp.arange(rows), ones, first, first, jnp.zeros((rows, 0)), freedom, first[:1], 1
    )

    def expected(weights: Array) -> Array:
        return true_given_recorded(_recorded(data, scenario), weights, pooling).mean

    def objective(params: Array, weights: Array, error: None, nothing: None) -> Array:
        cohort = core.Cohort(core.Rows(expected(weights)), sets)
        return core.PartialLikelihood()(params, weights, None, cohort)

    return with_robust_se(objective, core.fit_cox(expected(ones), sets), ones, None, None)


def corrected_score(data: Columns, scenario: Any) -> Result:
    """Nakamura's corrected score, of the first order."""
    rows = len(data["x"])
    identity = jnp.broadcast_to(jnp.array([[0.0], [1.0]]), (rows, 2, 1))
    cohort = core.Cohort(
        core.Rows(jnp.zeros((rows, 0)), None, identity, jnp.arange(rows)),
        core.risk_sets(data["time"], data["event"]),
    )
    objective = core.PartialLikelihood(NakamuraRisk())
    arguments = jnp.ones(rows), _recorded(data, scenario), cohort
    return with_robust_se(
        objective, follow_root(objective, jnp.zeros(1), *arguments)[0], *arguments
    )


def _calibration_as_fit(data: Columns, scenario: Any) -> Result:
    return _if_feasible(calibration(data, scenario), data, scenario)


def _corrected_score_as_fit(data: Columns, scenario: Any) -> Result:
    return _if_feasible(corrected_score(data, scenario), data, scenario)


def _if_feasible(result: Result, data: Columns, scenario: Any) -> Result:
    """Fail where there is no error, or where it may be too large for `fit` to accept."""
    estimate, se, status = result
    return (
        estimate,
        se,
        (status == 0) & (scenario.sd > 0) & (scenario.sd**2 < 0.9 * data["x"].var()),
    )


@dataclass(frozen=True, kw_only=True)
class MeasurementError(Scenario):
    """A standard normal `x_true`, recorded as `x` with classical error.

    Args:
        n: the number of subjects.
        hazard_ratio: for a rise of one in `x_true`.
        sd: of the error.
        incidence: the risk at `x_true = 0` by the end of the study.
        duration: the time at which it ends.
        shape: of the Weibull baseline.
        censoring_rate: the hazard of being lost before that.

    Example:
        >>> js.scenarios.MeasurementError(sd=0.8).error.sd
        0.8
    """

    n: int = 1000
    hazard_ratio: float = 1.5
    sd: float = 0.5
    incidence: float = 0.25
    duration: float = 5.0
    shape: float = 1.0
    censoring_rate: float = 0.01

    formula: ClassVar[str] = "Surv(time, event) ~ x"
    estimators: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": naive,
        "oracle": oracle,
        "calibration": calibration,
        "corrected-score": corrected_score,
    }
    _methods: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": naive,
        "calibration": _calibration_as_fit,
        "corrected-score": _corrected_score_as_fit,
    }

    @property
    def error(self) -> Mismeasured:
        """The description to give to `fit`."""
        return Mismeasured("x", sd=self.sd)

    def draw(self, key: Array) -> Draw:
        for_values, for_times = jax.random.split(key)
        true, noise = jax.random.normal(for_values, (2, self.n))
        effect = jnp.log(self.hazard_ratio)
        cumulative = -jnp.log1p(-self.incidence) * jnp.exp(effect * true)
        time, event = weibull_follow_up(
            for_times, cumulative, self.duration, self.shape, self.censoring_rate, self.duration
        )
        columns = {"time": time, "event": event, "x": true + self.sd * noise, "x_true": true}
        return columns, {"x": effect}

    def _check(self) -> None:
        self._require_size()
        self._require_positive("hazard_ratio duration shape")
        self._require_share("incidence")
        self._require_not_negative("sd censoring_rate")


def _recorded(data: Columns, scenario: Any) -> Normals:
    values = data["x"][:, None] - data["x"].mean()
    return Normals(values, jnp.full((len(values), 1, 1), scenario.sd**2))
