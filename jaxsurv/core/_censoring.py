"""Censoring that depends on the covariates, for the likelihood of uncertain times."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxsurv.core._baselines import BaselineForm, Curve, array_module
from jaxsurv.core._objective import PyTree
from jaxsurv.core._uncertain_times import Exits


class FollowUp(NamedTuple):
    """The hazard of censoring by the earlier of dropout and a logistic end of follow-up.

    Proportional hazards alone cannot move a sharp end, as staggered entry does.
    """

    dropout: Curve
    log_risk: Array
    end: Array
    scale: Array

    def cumulative(self, times: Array) -> Array:
        return self.cumulative_and_log_hazard(times)[0]

    def cumulative_and_log_hazard(self, times: Array) -> tuple[Array, Array]:
        xp = array_module(self, times)
        dropout, log_hazard = self.dropout.cumulative_and_log_hazard(times)
        standard = (times - self.end) / self.scale
        ended = xp.logaddexp(0.0, standard)
        return (
            xp.exp(self.log_risk) * dropout + ended - xp.logaddexp(0.0, -self.end / self.scale),
            xp.logaddexp(log_hazard + self.log_risk, standard - ended - xp.log(self.scale)),
        )


class CensoringKnots(NamedTuple):
    """The fixed arrays of censoring by covariates.

    Attributes:
        dropout: the knots of its form.
        unit: a typical time of censoring, in which the end and its scale are measured.
        least_scale: what is added to that scale, as a time.
        mean, sd: (p,) of the design's columns, which the parameters take as standardised.
        origin: as in `Exits`.
    """

    dropout: PyTree
    unit: Array
    least_scale: Array
    mean: Array
    sd: Array
    origin: Array


class ExitsByCovariates(NamedTuple):
    """A `CurveByCovariates` for `Exits`, whose `censoring` is so far dropout alone.

    Its three linear predictors are dropout's log hazard ratio, the end, and the end's log scale.
    """

    exits: Exits
    intercepts: Array
    slopes: Array
    unit: Array
    least_scale: Array

    def given(self, predictors: Array) -> Exits:
        xp = array_module(self, predictors)
        log_risk, end, log_scale = xp.moveaxis(self.intercepts + predictors, -1, 0)
        scale = self.least_scale + self.unit * xp.exp(log_scale)
        follow_up = FollowUp(self.exits.censoring, log_risk, self.unit * end, scale)
        return self.exits._replace(censoring=follow_up)


@dataclass(frozen=True)
class WithCensoringByCovariates:
    """As `WithCensoring`, for a design of `width` columns.

    After the parameters of the two forms come the intercept and slopes of each linear predictor.
    The first has no intercept, since `dropout` has a level.
    """

    event: BaselineForm
    dropout: BaselineForm
    width: int

    @property
    def size(self) -> int:
        return self.event.size + self.dropout.size + 3 * self.width + 2

    def curve(self, params: Array, knots: tuple[PyTree, CensoringKnots, Array]) -> PyTree:
        xp, (of_event, fixed, clock) = array_module(params, knots), knots
        first, second = self.event.size, self.event.size + self.dropout.size
        lines = xp.concatenate([xp.zeros(1), params[second:]]).reshape(3, -1)
        slopes = lines[:, 1:] / fixed.sd
        event = self.event.curve(params[:first], of_event)
        dropout = self.dropout.curve(params[first:second], fixed.dropout)
        return ExitsByCovariates(
            Exits(event, dropout, clock, fixed.origin),
            lines[:, 0] - slopes @ fixed.mean,
            slopes,
            fixed.unit,
            fixed.least_scale,
        )
