"""Records with errors in a covariate and in the event, of which a sample is reviewed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv import core
from jaxsurv._errors.validated.description import Validated
from jaxsurv._sampling.raking import RakingDual
from jaxsurv._sampling.random_sample import RandomSample
from jaxsurv._sampling.two_phase import TwoPhaseSample
from jaxsurv._simulation.scenarios.base import BatchedEstimator, Columns, Draw, Scenario
from jaxsurv._simulation.scenarios.estimation import Result, naive
from jaxsurv._simulation.scenarios.follow_up import weibull_follow_up
from jaxsurv.core._small_matrices import eliminate, lower_root


def oracle(data: Columns, scenario: Any) -> core.Solution:
    """Cox regression on everyone's true values."""
    return naive({**data, "x": data["x_true"], "event": data["event_true"]}, scenario)


def weighted(data: Columns, scenario: Any) -> Result:
    """The inverse-probability fit to the reviewed rows."""
    return _two_phase(data, is_raked=False)


def raking(data: Columns, scenario: Any) -> Result:
    """The same, with weights that are raked to the naive influences."""
    return _two_phase(data, is_raked=True)


def _two_phase(data: Columns, *, is_raked: bool) -> Result:
    """Every row stays in the arrays; those not reviewed have no weight."""
    stratum, is_drawn = data["event"].astype(int), ~jnp.isnan(data["x_reviewed"])
    auxiliary, rows = jax.nn.one_hot(stratum, 2), jnp.arange(len(stratum))
    drawn = (is_drawn @ auxiliary)[stratum]
    chance = drawn / auxiliary.sum(axis=0)[stratum]
    weights, is_sound = is_drawn / chance, (drawn >= 2) | (chance == 1)
    if is_raked:
        solution, by_weight = _fit(data["x"], data["time"], data["event"], jnp.ones(len(rows)))
        auxiliary = jnp.hstack([auxiliary, by_weight / by_weight.std()])
        totals = auxiliary.sum(axis=0)
        dual = core.maximize(RakingDual(), jnp.zeros(3), weights, totals, auxiliary)
        weights *= jnp.exp(auxiliary @ dual.params)
        is_sound &= (solution.status == 0) & (dual.status == 0)
    true = jnp.nan_to_num(data["x_reviewed"])
    solution, by_weight = _fit(true, data["time"], data["event_reviewed"] == 1, weights)
    expansion = jnp.where(is_drawn, weights, 1.0)
    # An orthonormal basis. A batched QR can deadlock XLA's threads on a CPU.
    scaled = (is_drawn / jnp.sqrt(chance))[:, None] * auxiliary
    squares = scaled.T @ scaled
    sample = TwoPhaseSample(
        RandomSample(weights),
        rows,
        1 / expansion,
        is_drawn * (1 - chance) * drawn / jnp.maximum(drawn - 1, 1),
        stratum,
        is_drawn / drawn,
        expansion * jnp.sqrt(chance),
        scaled @ eliminate(squares, lower_root(squares))[0],
        are_subjects_clusters=True,
    )
    status = jnp.where(is_sound.all(), solution.status, core.Status.NOT_FINITE)
    return solution.params[0], jnp.sqrt(sample.covariance(by_weight)[0, 0]), status


def _fit(x: Array, time: Array, event: Array, weights: Array) -> tuple[core.Solution, Array]:
    arguments = weights, None, core.Cohort(core.Rows(x[:, None]), core.risk_sets(time, event))
    solution = core.maximize(core.PartialLikelihood(), jnp.zeros(1), *arguments)
    return solution, core.influence(core.PartialLikelihood(), solution, *arguments).weights


@dataclass(frozen=True, kw_only=True)
class TwoPhase(Scenario):
    """A standard normal `x_true` and an `event_true`, recorded as `x` and `event`.

    A sample is drawn within strata of `event`, and has the true values in `x_reviewed` and
    `event_reviewed`.

    Args:
        n: the number of subjects.
        validated: how many are reviewed.
        case_share: the share of those that have a recorded event, as far as there are so many.
        hazard_ratio: for a rise of one in `x_true`.
        sd: of the error in `x`.
        shift: how much higher `x` is recorded in those who truly have the event.
        sensitivity, specificity: of the recorded event.
        incidence: the risk at `x_true = 0` by the end of the study.
        duration: the time at which it ends.
        censoring_rate: the hazard of being lost before that.

    Example:
        >>> js.scenarios.TwoPhase(validated=300).error.strata
        'event'
    """

    n: int = 2000
    validated: float = 400.0
    case_share: float = 0.5
    hazard_ratio: float = 1.5
    sd: float = 0.5
    shift: float = 0.0
    sensitivity: float = 0.9
    specificity: float = 0.97
    incidence: float = 0.25
    duration: float = 5.0
    censoring_rate: float = 0.01

    formula: ClassVar[str] = "Surv(time, event) ~ x"
    estimators: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": naive,
        "oracle": oracle,
        "weighted": weighted,
        "raking": raking,
    }
    _methods: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": naive,
        "weighted": weighted,
        "raking": raking,
    }

    @property
    def error(self) -> Validated:
        """The description to give to `fit`."""
        return Validated({"x": "x_reviewed", "event": "event_reviewed"}, strata="event")

    def draw(self, key: Array) -> Draw:
        for_values, for_times, for_records = jax.random.split(key, 3)
        true, noise = jax.random.normal(for_values, (2, self.n))
        effect = jnp.log(self.hazard_ratio)
        cumulative = -jnp.log1p(-self.incidence) * jnp.exp(effect * true)
        time, failed = weibull_follow_up(
            for_times, cumulative, self.duration, 1.0, self.censoring_rate, self.duration
        )
        slip = jax.random.uniform(for_records, (self.n,))
        event = jnp.where(failed, slip < self.sensitivity, slip > self.specificity)
        # The rows are in random order, so the first ones of each stratum are a random sample.
        cases = jnp.minimum(jnp.round(self.validated * self.case_share), event.sum())
        is_drawn = jnp.where(
            event, jnp.cumsum(event) <= cases, jnp.cumsum(~event) <= self.validated - cases
        )
        columns = {
            "time": time,
            "event": event,
            "x": true + self.sd * noise + self.shift * failed,
            "event_reviewed": jnp.where(is_drawn, failed, jnp.nan),
            "x_reviewed": jnp.where(is_drawn, true, jnp.nan),
            "event_true": failed,
            "x_true": true,
        }
        return columns, {"x": effect}

    def _check(self) -> None:
        self._require_size()
        self._require_positive("hazard_ratio duration")
        self._require_share("incidence case_share")
        self._require_not_negative("sd censoring_rate")
        self._require_rates()
        self._require("shift", lambda shift: abs(shift) < float("inf"), "finite")
        self._require(
            "validated", lambda size: 4 <= size <= self.n and size % 1 == 0, "whole, from 4 to n"
        )
