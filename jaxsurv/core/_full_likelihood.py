"""The one full likelihood: a weighted sum over the true covariate and the true event time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core._baselines import BaselineForm, Curve, CurveByCovariates, Smoothing
from jaxsurv.core._blocks import ROW_BLOCK, block_size
from jaxsurv.core._objective import Derivatives, PyTree, derivatives_of_row_sum, plain_derivatives
from jaxsurv.core._outcome_models import ImputedOutcome, MixtureOutcome, OutcomeModel, nodes_of
from jaxsurv.core._precision import require_float64
from jaxsurv.core._relative_risk import RelativeRisk, Rows, log_relative_risk

_SMALLEST_GROUP = 32


class Candidates(NamedTuple):
    """K possible true covariates of one subject, with probabilities `weights * exp(log_scale)`.

    Attributes:
        row: the subject's `Rows`, with (K, q) `candidates`.
        weights: (K,).
        log_scale: the log of a factor common to the weights.
    """

    row: Rows
    weights: Array
    log_scale: Array | float = 0.0


class CovariateModel(Protocol):
    """The distribution of a subject's true covariates and of their readings. It is hashable."""

    @property
    def size(self) -> int:
        """The number of its own parameters."""
        ...

    @property
    def nodes(self) -> int:
        """K, the number of candidates."""
        ...

    def __call__(
        self, params: Array, error: PyTree, subject: "Subjects", shared: PyTree
    ) -> tuple[Candidates, Candidates | None]:
        """The candidates together with the readings, and before any reading.

        The second is for a distribution that holds at time zero, and conditions on delayed entry.
        It is None if the distribution is that of the subjects who entered.
        """
        ...

    def outside(self, params: Array, error: PyTree, shared: PyTree) -> Array | float:
        """The log-likelihood of validation studies outside the cohort."""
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
    """The data of a full likelihood: the subjects, the baseline's fixed arrays and its penalty.

    Attributes:
        knots: what the baseline reads; for `Weibull`, a unit of time.
        smoothing: the baseline's penalty, if it has one.
        shared: what the covariate model reads that belongs to no one subject.
        share: the part of the cohort that these subjects are, and so of its penalty and its
            outside studies.
        entry: for repeated tests, what the model of illness at entry reads.
    """

    subjects: Subjects
    knots: PyTree = None
    smoothing: Smoothing | None = None
    shared: PyTree = None
    share: float | None = None
    entry: PyTree = None


class ErrorParameters(NamedTuple):
    """The error parameters of a full likelihood.

    Attributes:
        covariate, outcome: what the covariate model and the outcome model read.
    """

    covariate: PyTree = None
    outcome: PyTree = None


def _by_model(error: PyTree) -> ErrorParameters:
    """Both models read whatever is not divided between them."""
    return error if isinstance(error, ErrorParameters) else ErrorParameters(error, error)


class ExactTimes(NamedTuple):
    """Follow-up that ends in an event or in censoring.

    Attributes:
        start, stop: its ends; a `start` of None is zero.
        event: false if it is censored.
    """

    start: Array | None
    stop: Array
    event: Array


def exact_times(
    curve: Curve, log_risk: Array, error: PyTree, observed: ExactTimes
) -> tuple[Array, Array]:
    """The `OutcomeModel` for times known exactly."""
    at_exit, log_hazard = curve.cumulative_and_log_hazard(observed.stop)
    log_value = jnp.where(observed.event, log_hazard + log_risk, 0.0) - jnp.exp(log_risk) * at_exit
    return log_value, log_survival_to(observed.start, curve, log_risk)


def log_survival_to(entry: Array | None, curve: Curve, log_risk: Array) -> Array:
    """An `entry` of None is at zero."""
    return jnp.zeros(()) if entry is None else -jnp.exp(log_risk) * curve.cumulative(entry)


@dataclass(frozen=True)
class FullLikelihood:
    """`sum(w * log(sum_k a_k P(outcome | x_k) / sum_k b_k P(entry | x_k)))` over subjects.

    An objective of `(params, weights, error, Sample)`. The parameters are the coefficients, then
    each stratum's baseline, then the covariate model's. The covariate and the outcome model both
    read `error`, unless it is `ErrorParameters`, which gives each its own.

    Args:
        baseline: such as `Weibull()`.
        outcome: `outcome(curve, log_risk, error, observed)` gives, for one subject, the log
            probabilities of `observed` and of surviving to entry. The default reads `ExactTimes`.
        covariate: gives a subject's `Candidates`; see docs/core.md. By default none is in error.
        strata: the number of baselines.
        relative_risk, order: as for `CorrectedRisk`.
    """

    baseline: BaselineForm
    outcome: PyTree = exact_times
    covariate: CovariateModel | None = None
    strata: int = 1
    relative_risk: RelativeRisk = "exp"
    order: tuple[int, ...] | None = None

    def __call__(self, params: Array, weights: Array, error: PyTree, sample: Sample) -> Array:
        """The log-likelihood.

        Args:
            params, weights: (p,) parameters and (n,) case weights.
            error, sample: the error parameters or None, and the `Sample`.

        Returns:
            A scalar.

        Example:
            >>> times = ExactTimes(None, jnp.array([1.0, 2.0]), jnp.array([True, False]))
            >>> sample = Sample(Subjects(Rows(jnp.ones((2, 1))), times), 1.0)
            >>> likelihood = FullLikelihood(js.core.Weibull())
            >>> round(float(jax.jit(likelihood)(jnp.zeros(3), jnp.ones(2), None, sample)), 6)
            -3.0
        """
        total = jnp.sum(weights * self.contributions(params, error, sample))
        return total + self._beyond_subjects(params, error, sample)

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, sample: Sample
    ) -> Derivatives:
        """The same as `jax.hessian` gives, a block of subjects at a time.

        Args:
            params, weights, error, sample: as for the objective itself.

        Returns:
            The value, score and information.

        Example:
            >>> times = ExactTimes(None, jnp.array([1.0, 2.0]), jnp.array([True, False]))
            >>> sample = Sample(Subjects(Rows(jnp.ones((2, 1))), times), 1.0)
            >>> likelihood = FullLikelihood(js.core.Weibull())
            >>> point = jnp.zeros(3), jnp.ones(2), None, sample
            >>> print(jax.jit(likelihood.derivatives)(*point).score)
            [-2.         -2.         -0.38629436]
        """

        # Two programs take longer to compile than one, which only many nodes make up for.
        nodes = nodes_of(self.outcome)
        is_split = self.covariate is not None and nodes > 0 and len(weights) >= ROW_BLOCK

        def of_group(group: tuple[Array, Subjects]) -> Derivatives:
            if is_split:
                return self._by_sides(params, group[0], error, sample._replace(subjects=group[1]))
            return derivatives_of_row_sum(partial(self._total, error, sample), params, group)

        return self._sum_of_groups(of_group, params, weights, error, sample)

    def _outer_derivatives(
        self, params: Array, weights: Array, error: PyTree, sample: Sample
    ) -> Derivatives:
        """With the outer products of the subjects' scores, a cheap stand-in for the information."""

        def of_subject(subject: Subjects) -> tuple[Array, Array]:
            alone = jax.tree.map(lambda leaf: leaf[None], (jnp.ones(()), subject))
            return jax.value_and_grad(partial(self._total, error, sample))(params, alone)

        def of_group(group: tuple[Array, Subjects]) -> Derivatives:
            values, scores = jax.vmap(of_subject)(group[1])
            return Derivatives(
                group[0] @ values, group[0] @ scores, scores.T @ (group[0][:, None] * scores)
            )

        return self._sum_of_groups(of_group, params, weights, error, sample)

    def _total(
        self, error: PyTree, sample: Sample, params: Array, rows: tuple[Array, Subjects]
    ) -> Array:
        return jnp.sum(
            rows[0] * self.contributions(params, error, sample._replace(subjects=rows[1]))
        )

    def _sum_of_groups(
        self, of_group: Callable, params: Array, weights: Array, error: PyTree, sample: Sample
    ) -> Derivatives:
        rest = plain_derivatives(lambda point: self._beyond_subjects(point, error, sample), params)
        if (groups := self._in_groups((weights, sample.subjects))) is None:
            return jax.tree.map(jnp.add, of_group((weights, sample.subjects)), rest)
        return jax.tree.map(lambda part, more: part.sum(0) + more, lax.map(of_group, groups), rest)

    def _by_sides(
        self, params: Array, weights: Array, error: PyTree, sample: Sample
    ) -> Derivatives:
        """By the baseline apart from the rest, so that neither passes through the other's nodes."""
        coefficients, baselines, nuisance = self.split(params)

        def total(baselines: Array, others: Array) -> Array:
            coefficients, nuisance = jnp.split(others, [width])
            parts = coefficients, baselines.reshape(self.strata, -1), nuisance
            return weights @ self._contributions(*parts, error, sample)

        def scores(baselines: Array) -> tuple[Array, PyTree]:
            value, both = jax.value_and_grad(total, (0, 1))(baselines, others)
            return jnp.concatenate(both), (value, jnp.concatenate(both))

        width, baselines = len(coefficients), baselines.ravel()
        others = jnp.append(coefficients, nuisance)
        left, (value, score) = jax.jacfwd(scores, has_aux=True)(baselines)
        right = jnp.vstack([left[len(baselines) :].T, jax.hessian(total, 1)(baselines, others)])
        size = len(baselines)
        order = np.r_[size : size + width, :size, size + width : len(params)]
        return Derivatives(value, score[order], -jnp.hstack([left, right])[np.ix_(order, order)])

    def _beyond_subjects(self, params: Array, error: PyTree, sample: Sample) -> Array:
        """Outside validation studies, less the baseline's penalty."""
        total = jnp.zeros(())
        if sample.smoothing is not None:
            total -= sample.smoothing.cost(self.split(params)[1])
        if self.covariate is not None:
            nuisance = params[self._covariate_places(len(params))]
            total += self.covariate.outside(nuisance, _by_model(error).covariate, sample.shared)
        return total if sample.share is None else sample.share * total

    def _has_quick_information(self, sample: Sample) -> bool:
        """Whether `derivatives` costs little more than `_outer_derivatives`."""
        return False

    def _is_interior(self, params: np.ndarray, sample: Sample) -> bool:
        """Whether plain Newton steps may end here, with nothing held at a limit."""
        return True

    def _covariate_places(self, parameters: int) -> slice:
        """Where the covariate model's parameters lie among all `parameters`."""
        return slice(
            parameters - (0 if self.covariate is None else self.covariate.size), parameters
        )

    def split(self, params: Array) -> tuple[Array, Array, Array]:
        """Separate the parameters by their kind.

        Args:
            params: (p,) all of them.

        Returns:
            The coefficients, the (strata, size) baseline parameters and the covariate model's.

        Example:
            >>> FullLikelihood(js.core.Weibull()).split(np.arange(3))[:2]
            (array([0]), array([[1, 2]]))
        """
        last = params.shape[0] - (0 if self.covariate is None else self.covariate.size)
        first = last - self.strata * self.baseline.size
        return params[:first], params[first:last].reshape(self.strata, -1), params[last:]

    def _log_risk(self, coefficients: Array, row: Rows) -> Array:
        """What the outcome model is given for one row."""
        return log_relative_risk(self.relative_risk, coefficients, row, self.order)

    def contributions(self, params: Array, error: PyTree, sample: Sample) -> Array:
        """Each subject's log-likelihood.

        Args:
            params, error, sample: as for the objective itself.

        Returns:
            (n,), without case weights.

        Example:
            >>> times = ExactTimes(None, jnp.array([1.0, 2.0]), jnp.array([True, False]))
            >>> sample = Sample(Subjects(Rows(jnp.ones((2, 1))), times), 1.0)
            >>> likelihood = FullLikelihood(js.core.Weibull())
            >>> jax.jit(likelihood.contributions)(jnp.zeros(3), None, sample).round(6).tolist()
            [-1.0, -2.0]
        """
        require_float64()
        return self._contributions(*self.split(params), error, sample)

    def _contributions(
        self, coefficients: Array, baselines: Array, nuisance: Array, error: PyTree, sample: Sample
    ) -> Array:
        errors = jax.tree.map(jnp.asarray, _by_model(error))
        curves = jax.vmap(self.baseline.curve, (0, None))(baselines, sample.knots)

        def log_risk_of(row: Rows) -> Array:
            of_row = partial(self._log_risk, coefficients)
            return jax.vmap(of_row)(row) if row.design.ndim == 2 else of_row(row)

        def of_subject(subject: Subjects) -> Array:
            stratum = 0 if subject.stratum is None else subject.stratum
            curve = jax.tree.map(lambda leaf: leaf[stratum], curves)

            def predictors_of(row: Rows) -> Array | None:
                if not isinstance(curve, CurveByCovariates):
                    return None
                linear = partial(log_relative_risk, "exp", row=row._replace(offset=None))
                return jax.vmap(partial(linear, order=self.order), out_axes=-1)(curve.slopes)

            def if_seen(outcome: OutcomeModel, observed: PyTree) -> Array:
                def given(log_risk: Array, predictors: Array | None) -> tuple[Array, Array]:
                    own = curve if predictors is None else curve.given(predictors)
                    return outcome(own, log_risk, errors.outcome, observed)

                if self.covariate is None:
                    row = subject.covariates
                    return jnp.subtract(*given(log_risk_of(row), predictors_of(row)))

                def mixed(candidates: Candidates, part: int | None) -> Array:
                    """Of one `part` of what the outcome gives; or of the first given the second."""
                    weights, log_risks = candidates.weights, log_risk_of(candidates.row)
                    total, predictors = None, predictors_of(candidates.row)
                    if part is None and predictors is None and isinstance(outcome, MixtureOutcome):
                        total = outcome.log_mixture(
                            curve, weights, log_risks, errors.outcome, observed
                        )
                    if total is None:
                        both = jax.vmap(given, (-1, 0))(log_risks, predictors)
                        log_values = jnp.subtract(*both) if part is None else both[part]
                        total = log_mixture(weights, log_values)
                    return total + candidates.log_scale

                joint, prior = self.covariate(nuisance, errors.covariate, subject, sample.shared)
                return mixed(joint, None) if prior is None else mixed(joint, 0) - mixed(prior, 1)

            if not isinstance(self.outcome, ImputedOutcome):
                return if_seen(self.outcome, subject.observed)
            exact, shares, possible = self.outcome.imputations(errors.outcome, subject.observed)
            return shares @ jax.vmap(partial(if_seen, exact))(possible)

        if (groups := self._in_groups(sample.subjects)) is None:
            return jax.vmap(of_subject)(sample.subjects)
        return lax.map(jax.checkpoint(jax.vmap(of_subject)), groups).ravel()

    def _in_groups(self, rows: PyTree) -> PyTree | None:
        """Rows folded into groups that stay in cache, if each row is a sum over many `nodes`."""
        nodes = max(1, nodes_of(self.outcome), self.covariate.nodes if self.covariate else 0)
        length = len(jax.tree.leaves(rows)[0])
        size = math.gcd(length, max(block_size() >> (nodes - 1).bit_length(), _SMALLEST_GROUP))
        if nodes == 1 or not _SMALLEST_GROUP <= size < length:
            return None
        return jax.tree.map(lambda leaf: leaf.reshape(length // size, size, *leaf.shape[1:]), rows)


def log_mixture(weights: Array, log_values: Array) -> Array:
    """`log(sum(weights * exp(log_values)))`, with finite derivatives where a weight is zero."""
    shift = lax.stop_gradient(jnp.max(jnp.where(weights != 0, log_values, -jnp.inf)))
    # Only a term of weight zero can exceed the shift.
    return jnp.log(jnp.sum(weights * jnp.exp(jnp.minimum(log_values - shift, 200.0)))) + shift
