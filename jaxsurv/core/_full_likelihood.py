"""The one full likelihood: a weighted sum over the true covariate and the true event time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._baselines import BaselineForm, Curve, Smoothing
from jaxsurv.core._objective import (
    ROW_BLOCK,
    Derivatives,
    PyTree,
    derivatives_of_row_sum,
    plain_derivatives,
)
from jaxsurv.core._precision import require_float64
from jaxsurv.core._relative_risk import RelativeRisk, Rows, log_relative_risk

_SMALLEST_GROUP = 32

#: `outcome(curve, log_risk, error, observed)` for one subject at one true covariate value. It sums
#: over the true event time, and returns the log probability (or density) of what was observed and
#: the log probability of surviving to enter the study. It must be hashable.
OutcomeModel: TypeAlias = Callable[[PyTree, Array, PyTree, PyTree], tuple[Array, Array]]


class CovariateModel(Protocol):
    """The distribution of a subject's true covariate over its K candidates. It is hashable."""

    @property
    def size(self) -> int:
        """The number of its own parameters."""
        ...

    def __call__(self, params: Array, error: PyTree, subject: "Subjects") -> tuple[Array, Array]:
        """Two (K,) weights: of each candidate together with the readings, and before any reading.

        The second conditions on delayed entry. Only the ratio of their totals matters.
        """
        ...


class Subjects(NamedTuple):
    """Independent subjects, along the leading axis of every leaf.

    Attributes:
        covariates: their `Rows`. For covariates that change over J periods, each field has a
            second axis of length J, and the outcome model gets a (J,) log risk.
        observed: what the outcome model reads.
        stratum: which baseline applies.
        features: what the covariate model reads.
    """

    covariates: Rows
    observed: PyTree
    stratum: Array | None = None
    features: PyTree = None


class Sample(NamedTuple):
    """The data of a full likelihood: the subjects, the baseline's fixed arrays and its penalty."""

    subjects: Subjects
    knots: PyTree = None
    smoothing: Smoothing | None = None


class ErrorParameters(NamedTuple):
    """The error parameters of the covariate model and of the outcome model."""

    covariate: PyTree = None
    outcome: PyTree = None


class ExactTimes(NamedTuple):
    """Follow-up from `start` (None for zero) to `stop`, ending in an event or in censoring."""

    start: Array | None
    stop: Array
    event: Array


def exact_times(
    curve: Curve, log_risk: Array, error: PyTree, observed: ExactTimes
) -> tuple[Array, Array]:
    """The `OutcomeModel` for times known exactly."""
    risk = jnp.exp(log_risk)
    at_exit, log_hazard = curve.cumulative_and_log_hazard(observed.stop)
    at_entry = jnp.zeros(()) if observed.start is None else curve.cumulative(observed.start)
    return jnp.where(observed.event, log_hazard + log_risk, 0.0) - risk * at_exit, -risk * at_entry


@dataclass(frozen=True)
class FullLikelihood:
    """`sum(w * log(sum_k a_k P(outcome | x_k) / sum_k b_k P(entry | x_k)))` over subjects.

    An objective of `(params, weights, ErrorParameters or None, Sample)`. The parameters are the
    coefficients, then each stratum's baseline, then the covariate model's.
    """

    baseline: BaselineForm
    outcome: OutcomeModel = exact_times
    covariate: CovariateModel | None = None
    strata: int = 1
    relative_risk: RelativeRisk = "exp"
    order: tuple[int, ...] | None = None

    def __call__(self, params: Array, weights: Array, error: PyTree, sample: Sample) -> Array:
        total = jnp.sum(weights * self.contributions(params, error, sample))
        return total - self.penalty(params, sample)

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, sample: Sample
    ) -> Derivatives:
        """The same as `jax.hessian` gives, a block of subjects at a time."""

        def total(point: Array, block: tuple[Array, Subjects]) -> Array:
            return self(point, block[0], error, Sample(block[1], sample.knots))

        def of_group(group: tuple[Array, Subjects]) -> Derivatives:
            return derivatives_of_row_sum(total, params, group)

        rows = (weights, sample.subjects)
        if (groups := self._in_groups(rows)) is None:
            of_rows = of_group(rows)
        else:
            of_rows = jax.tree.map(lambda leaf: leaf.sum(axis=0), lax.map(of_group, groups))
        if sample.smoothing is None:
            return of_rows
        of_penalty = plain_derivatives(lambda point: self.penalty(point, sample), params)
        return jax.tree.map(jnp.subtract, of_rows, of_penalty)

    def penalty(self, params: Array, sample: Sample) -> Array:
        """What the sample's `smoothing` takes off the log-likelihood."""
        if sample.smoothing is None:
            return jnp.zeros(())
        return sample.smoothing.cost(self.split(params)[1])

    def split(self, params: Array) -> tuple[Array, Array, Array]:
        """The coefficients, the (strata, size) baseline parameters and the covariate model's."""
        last = params.shape[0] - (0 if self.covariate is None else self.covariate.size)
        first = last - self.strata * self.baseline.size
        return params[:first], params[first:last].reshape(self.strata, -1), params[last:]

    def log_risk(self, coefficients: Array, row: Rows) -> Array:
        """What the outcome model is given for one row."""
        return log_relative_risk(self.relative_risk, coefficients, row, self.order)

    def contributions(self, params: Array, error: PyTree, sample: Sample) -> Array:
        """(n,) each subject's log-likelihood."""
        require_float64()
        coefficients, baselines, own = self.split(params)
        errors = jax.tree.map(jnp.asarray, ErrorParameters() if error is None else error)
        curves = jax.vmap(self.baseline.curve, (0, None))(baselines, sample.knots)

        log_risk_of = partial(self.log_risk, coefficients)

        def of_subject(subject: Subjects) -> Array:
            stratum = 0 if subject.stratum is None else subject.stratum
            curve = jax.tree.map(lambda leaf: leaf[stratum], curves)
            row = subject.covariates
            log_risk = jax.vmap(log_risk_of)(row) if row.design.ndim == 2 else log_risk_of(row)

            def given(log_risk: Array) -> tuple[Array, Array]:
                return self.outcome(curve, log_risk, errors.outcome, subject.observed)

            if self.covariate is None:
                log_probability, log_entry = given(log_risk)
                return log_probability - log_entry
            log_probability, log_entry = jax.vmap(given, -1)(log_risk)
            joint, prior = self.covariate(own, errors.covariate, subject)
            return log_mixture(joint, log_probability) - log_mixture(prior, log_entry)

        if (groups := self._in_groups(sample.subjects)) is None:
            return jax.vmap(of_subject)(sample.subjects)
        return lax.map(jax.checkpoint(jax.vmap(of_subject)), groups).ravel()

    def _in_groups(self, rows: PyTree) -> PyTree | None:
        """Rows folded into groups that stay in cache, if the outcome has `nodes` for each row."""
        nodes, length = getattr(self.outcome, "nodes", 0), len(jax.tree.leaves(rows)[0])
        size = math.gcd(length, max(ROW_BLOCK >> (nodes - 1).bit_length(), _SMALLEST_GROUP))
        if nodes == 0 or not _SMALLEST_GROUP <= size < length:
            return None
        return jax.tree.map(lambda leaf: leaf.reshape(length // size, size, *leaf.shape[1:]), rows)


def log_mixture(weights: Array, log_values: Array) -> Array:
    """`log(sum(weights * exp(log_values)))`, with finite derivatives where a weight is zero."""
    shift = lax.stop_gradient(jnp.max(jnp.where(weights != 0, log_values, -jnp.inf)))
    # Only a term of weight zero can exceed the shift.
    return jnp.log(jnp.sum(weights * jnp.exp(jnp.minimum(log_values - shift, 200.0)))) + shift
