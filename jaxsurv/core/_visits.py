"""The full likelihood in discrete time, for failures that are found by an imperfect test.

With J visits, a subject is in one of J + 2 latent states: ill at entry (0), first ill at visit
1, ..., J, or still well at the last visit (J + 1).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._full_likelihood import ErrorParameters, FullLikelihood, Sample, log_mixture
from jaxsurv.core._objective import PyTree

_TINY = 1e-100  # stands in for a probability of zero whose logarithm must be differentiated


class DiscreteCurve(NamedTuple):
    """(J,) the cumulative hazard's rise at each visit, and (J + 1,) its sums, from zero."""

    steps: Array
    totals: Array


@dataclass(frozen=True)
class Discrete:
    """A free hazard at each visit: `1 - exp(-params ** 2)`.

    The square makes a hazard of zero an ordinary maximum, with a finite information.
    """

    size: int

    def curve(self, params: Array, knots: PyTree) -> DiscreteCurve:
        steps = params**2
        return DiscreteCurve(steps, jnp.concatenate([jnp.zeros(1), jnp.cumsum(steps)]))


class Evidence(NamedTuple):
    """What one subject's results say about each latent state.

    Attributes:
        log_known: (J + 2,) the log probability of the results, as far as the rates are known.
        powers: (J + 2, 2 R) the powers to which that probability has each of the R other rates,
            and then their complements.
    """

    log_known: Array
    powers: Array | None = None


def repeated_tests(
    curve: DiscreteCurve, log_risk: Array, log_rates: Array | None, observed: Evidence
) -> tuple[Array, Array]:
    """The `OutcomeModel` of Meier, Richardson and Hughes (2003), equation (4)."""
    risk = jnp.exp(log_risk)
    steps = risk * curve.steps
    if risk.ndim == 0:
        totals = risk * curve.totals
    else:
        totals = jnp.concatenate([jnp.zeros(1), jnp.cumsum(steps)])
    log_results = observed.log_known
    if observed.powers is not None:
        assert log_rates is not None
        log_results = log_results + observed.powers @ log_rates
    # The hazards stay outside the logarithm because they may be zero.
    hazards = jnp.pad(-jnp.expm1(-steps), 1, constant_values=1.0)
    return log_mixture(hazards, log_results - jnp.pad(totals, (1, 0))), jnp.zeros(())


class Held(NamedTuple):
    """Parameters that take no part in the search, and the values that replace them."""

    mask: Array
    values: Array


@dataclass(frozen=True)
class VisitLikelihood(FullLikelihood):
    """The full likelihood of repeated tests. `Sample.knots` is a `Held`.

    The rates that `Evidence.powers` refers to are those in `error.outcome`, followed by
    `free_rates` that are estimated. Each of these is `cos(angle) ** 2` for one of the last
    parameters, so that a rate of one is an ordinary maximum too.
    """

    free_rates: int = 0

    def contributions(self, params: Array, error: PyTree, sample: Sample) -> Array:
        held: Held = sample.knots
        # Zero, with no slope: it only gives a held parameter some curvature, so that the
        # information can be inverted.
        anchor = jnp.sum(jnp.where(held.mask, params - lax.stop_gradient(params), 0.0) ** 2)
        params = jnp.where(held.mask, held.values, params)
        params, angles = jnp.split(params, [params.shape[0] - self.free_rates])
        stated = jnp.zeros(0) if error is None else error.outcome
        rates = jnp.concatenate([stated, jnp.cos(angles) ** 2, 1 - stated, jnp.sin(angles) ** 2])
        log_rates = jnp.log(rates + jnp.where(rates < _TINY, _TINY, 0.0))
        return super().contributions(params, ErrorParameters(outcome=log_rates), sample) - anchor

    def positions(self, parameters: int) -> tuple[slice, slice]:
        """Where the baseline's parameters and the angles lie among all `parameters`."""
        last = parameters - self.free_rates
        return slice(last - self.strata * self.baseline.size, last), slice(last, parameters)
