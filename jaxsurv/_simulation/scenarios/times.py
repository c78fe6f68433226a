"""Two groups whose survival times are recorded with error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv import core
from jaxsurv._errors.times.description import TimeNoise, TimeWindow
from jaxsurv._estimators.weighted_risk_sets.fitting import NORMAL_WINDOW
from jaxsurv._simulation.scenarios.base import BatchedEstimator, Columns, Draw, Scenario, hint
from jaxsurv._simulation.scenarios.estimation import Result, naive, with_model_se
from jaxsurv._simulation.scenarios.follow_up import weibull_follow_up
from jaxsurv.core._baselines import Weibull
from jaxsurv.core._full_likelihood import FullLikelihood, Sample, Subjects
from jaxsurv.core._uncertain_times import ClassicalError, RecordedTimes, WithCensoring
from jaxsurv_kernels import UniformTimes, weighted_risk_sets

_WIDTH = math.sqrt(12)  # of a uniform error, in standard deviations


def oracle(data: Columns, scenario: Any) -> core.Solution:
    """Cox regression on the true times."""
    return naive({**data, "time": data["time_true"]}, scenario)


def weighted(data: Columns, scenario: Any, *, half_width: float = NORMAL_WINDOW) -> core.Solution:
    """Hirst's weighted risk sets. The standard error is the information's, which is too small."""
    ends = (-_WIDTH, 0.0) if scenario.distribution == "uniform" else (-half_width, half_width)
    times = UniformTimes(*(jnp.maximum(data["time"] + end * scenario.sd, 0.0) for end in ends))
    return core.fit_cox(data["x"][:, None], weighted_risk_sets(times, data["event"]))  # type: ignore[arg-type]


def likelihood(data: Columns, scenario: Any) -> Result:
    """The Weibull likelihood, with exponential censoring. The search starts at the true values."""
    rows, is_uniform = len(data["time"]), scenario.distribution == "uniform"
    size = jnp.array([_WIDTH, 0.0] if is_uniform else [0.0, 1.0]) * scenario.sd
    observed = RecordedTimes(data["time"], data["event"], jnp.tile(size, (rows, 1)), None)  # type: ignore[arg-type]
    start = jnp.log(jnp.array([scenario.hazard_ratio, _at_median(scenario), scenario.shape]))
    form: Any = Weibull()
    knots, nodes = scenario.median, 0 if is_uniform else 32
    if hint(scenario, "is_censored", True):
        form, knots = WithCensoring(form, Weibull(exponential=True)), (knots, knots, False)
        start = jnp.append(start, jnp.log(scenario.censoring_rate * scenario.median))
        nodes = nodes or 16
    objective = FullLikelihood(form, ClassicalError(scenario.distribution, nodes))
    sample = Sample(Subjects(core.Rows(data["x"][:, None] * 1.0), observed), knots)
    return with_model_se(core.maximize(objective, start, jnp.ones(rows), None, sample))


@dataclass(frozen=True, kw_only=True)
class TimeError(Scenario):
    """Two equal groups `x`, with `time_true` recorded as `time`: section 5.3 of Hirst (1998).

    Args:
        n: the number of subjects.
        hazard_ratio: of `x = 1` to `x = 0`.
        median: of the two groups' failure times together.
        shape: of the Weibull baseline.
        distribution: the error is "uniform" from zero upward, or "normal" around zero.
        sd: of the error.
        censoring_rate: the hazard of being lost, in true time.

    Example:
        >>> list(js.scenarios.TimeError(distribution="normal", sd=0.5).estimators)
        ['naive', 'oracle', 'weighted-risk-sets', 'likelihood']
    """

    n: int = 200
    hazard_ratio: float = 2.0
    median: float = 3.0
    shape: float = 1.0
    distribution: str = "uniform"
    sd: float = 2.0
    censoring_rate: float = 0.0

    formula: ClassVar[str] = "Surv(time, event) ~ x"
    estimators: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": naive,
        "oracle": oracle,
        "weighted-risk-sets": weighted,
        "likelihood": likelihood,
    }
    _methods: ClassVar[Mapping[str, BatchedEstimator]] = {"naive": naive}

    @property
    def error(self) -> TimeWindow | TimeNoise:
        """The description to give to `fit`."""
        is_uniform = self.distribution == "uniform"
        return TimeWindow(earlier=_WIDTH * self.sd) if is_uniform else TimeNoise(self.sd)

    def draw(self, key: Array) -> Draw:
        for_times, for_errors = jax.random.split(key)
        x = jnp.arange(self.n) % 2
        cumulative = _at_median(self) * jnp.where(x, self.hazard_ratio, 1.0)
        true, event = weibull_follow_up(
            for_times, cumulative, self.median, self.shape, self.censoring_rate, jnp.inf
        )
        if self.distribution == "uniform":
            error = _WIDTH * jax.random.uniform(for_errors, x.shape)
        else:
            error = jax.random.normal(for_errors, x.shape)
        columns = {"time": true + self.sd * error, "event": event, "x": x, "time_true": true}
        return columns, {"x": jnp.log(self.hazard_ratio)}

    def _check(self) -> None:
        self._require_size()
        self._require_positive("hazard_ratio median shape")
        self._require_not_negative("sd censoring_rate")
        kinds = ("uniform", "normal")
        self._require("distribution", lambda kind: kind in kinds, "'uniform' or 'normal'")

    def _hints(self) -> dict[str, int]:
        return {"is_censored": self.censoring_rate > 0}


def _at_median(scenario: Any) -> Array:
    """The baseline's cumulative hazard when half of both groups are left: (5.8) of the thesis."""
    ratios = jnp.array([1.0, scenario.hazard_ratio])

    def newton_step(_: int, cumulative: Array) -> Array:
        survival = jnp.exp(-ratios * cumulative)
        return cumulative + (survival.sum() - 1) / (ratios @ survival)

    return lax.fori_loop(0, 30, newton_step, jnp.zeros(()))
