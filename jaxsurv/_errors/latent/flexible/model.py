"""The mixture as a model of a true value and of its readings.

The log weight of the component with the normal score s is `a + s z'b + s² z'c / 2`, with a free
and smooth. The other covariates z thus move and widen the distribution without fixing its shape.
Given the component, and whether a reading is an outlier, the true value and its readings are
jointly normal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._errors.latent.flexible.components import COMPONENTS, Components
from jaxsurv._errors.latent.instruments import Instrument
from jaxsurv._errors.latent.levels import TrueLevels
from jaxsurv._errors.latent.values import Both
from jaxsurv._errors.mismeasured.quadrature import REACH, product_rule
from jaxsurv.core._full_likelihood import Candidates, Subjects
from jaxsurv.core._objective import Derivatives, PyTree, derivatives_of_row_sum, plain_derivatives

#: Gauss-Hermite nodes in each component. They come before the components in every array.
NODES = product_rule(3, 1, REACH)[0].ravel()
# Standard deviations of weak normal priors, which keep the maximum finite where data are few.
_THIRD_DIFFERENCE, _LOCATION, _SPREAD, _ERROR_SIZE = 1.0, 10.0, 0.5, 1.0
# The prior means and sds of the log odds of an outlier, and of the log of its sd over the others'.
_OUTLIERS, _OUTLIERS_SD = np.array([-3.0, 1.0]), np.array([1.0, 0.5])


class Within(NamedTuple):
    """(M,) the normal distribution of a row's true value within each component."""

    means: PyTree
    variances: PyTree


class MixtureRow(NamedTuple):
    """What is known of one row.

    Attributes:
        predictors: (L, f) of the components' weights, at each of L true levels.
        of_error: (g,) predictors of the log of the error's sd.
        count: how many readings are averaged.
        is_zero: whether the value is an exact zero, which is outside the mixture.
        fitted: where the nodes were put.
        defined: (grids, K) the nodes at which the formula is defined: the posterior's, the prior's.
    """

    predictors: PyTree
    of_error: PyTree
    readings: PyTree
    count: PyTree
    is_zero: PyTree
    fitted: Within | None = None
    defined: PyTree = None


@dataclass(frozen=True)
class Mixture:
    """A `CovariateModel` for one continuous covariate, and for misclassified ones beside it.

    Its parameters are the levels' model's; a, b and c; the slopes of the log of the error's sd on
    the row's predictors and, if `heteroscedastic`, on s and s², and then two for the outliers; and
    the instrument's.
    """

    instrument: Instrument
    predictors: int
    error_predictors: int
    heteroscedastic: bool
    levels: TrueLevels | None = None

    @property
    def size(self) -> int:
        return sum(self._sizes)

    @property
    def nodes(self) -> int:
        return COMPONENTS * len(NODES) * (self.levels.nodes if self.levels else 1)

    def __call__(
        self, params: Array, error: Both, subject: Subjects, shared: Both
    ) -> tuple[Candidates, Candidates | None]:
        joint_levels = jnp.ones(1)
        if self.levels:
            with_levels = subject._replace(features=subject.features.levels)
            of_levels = self._split(params)[0]
            joint_levels = self.levels(of_levels, error.levels, with_levels, shared.levels)[
                0
            ].weights
        row, design = subject.features.values, subject.covariates.candidates
        assert design is not None
        log_priors, log_densities, within = self.given(params, error.values, row, shared.values)

        def at_nodes(weights: Array, of_nodes: Array, grid: int) -> Candidates:
            columns = design[:, grid].reshape(self.nodes, -1)
            weights = (weights[:, None] * of_nodes).reshape(len(design), -1) * row.defined[grid]
            return Candidates(subject.covariates._replace(candidates=columns), weights.ravel())

        log_joint = log_priors + log_densities
        log_scale = lax.stop_gradient(log_joint.max())
        weights = joint_levels[:, None] * jnp.exp(log_joint - log_scale)
        joint = at_nodes(weights, node_weights(within, row.fitted), 0)
        return joint._replace(log_scale=log_scale), None

    def outside(self, params: Array, error: Both, shared: Both) -> Array | float:
        """With the priors."""
        of_levels, logits, location, spread, of_size, outliers, of_instrument = self._split(params)
        total = self.levels.outside(of_levels, error.levels, shared.levels) if self.levels else 0.0
        standardised = [
            jnp.diff(_with_reference(logits), 3) / _THIRD_DIFFERENCE,
            location / _LOCATION,
            spread / _SPREAD,
            of_size / _ERROR_SIZE,
            outliers,
        ]
        total -= shared.values.penalty * jnp.sum(jnp.concatenate(standardised) ** 2) / 2
        return total + self.instrument.outside(of_instrument, error.values)

    def given(
        self, params: Array, error: PyTree, row: MixtureRow, components: Components
    ) -> tuple[Array, Array, Within]:
        """The (L, M) log weights, the readings' (M,) log densities, and the posteriors."""
        _, logits, location, spread, of_size, outliers, of_instrument = self._split(params)
        scores = components.scores
        logits = _with_reference(logits) - scores**2 / 2
        logits += jnp.outer(row.predictors @ location, scores)
        logits += jnp.outer(row.predictors @ spread, scores**2 / 2)

        def measure(log_factor: Array) -> tuple[Array, Array, Array | float]:
            # An instrument that estimates its error ends with the log of the sd.
            is_last = np.arange(len(of_instrument)) == len(of_instrument) - 1
            measured = self.instrument(of_instrument + is_last * log_factor, error, row.readings)
            return measured.normals.mean[0], measured.normals.covariance[0, 0], measured.log_density

        log_factor, log_chances = row.of_error @ of_size[: self.error_predictors], jnp.zeros(())
        if self.heteroscedastic:
            log_chances, by_outliers = _with_outliers(outliers, row.count)
            log_factor += by_outliers + of_size[-2] * scores + of_size[-1] * scores**2 / 4
        value, noise, log_density = jnp.vectorize(measure)(log_factor)
        away, total = value - components.means, components.variances + noise
        log_densities = log_density - (away**2 / total + jnp.log(2 * np.pi * total)) / 2
        within = Within(value - away * noise / total, components.variances * noise / total)
        if self.heteroscedastic:
            log_densities, within = _merged(log_chances + log_densities, within)
        return jax.nn.log_softmax(logits), jnp.where(row.is_zero, 0.0, log_densities), within

    def _split(self, params: Array) -> list[Array]:
        return jnp.split(params, np.cumsum(self._sizes)[:-1].tolist())

    @property
    def _sizes(self) -> list[int]:
        return [
            self.levels.size if self.levels else 0,
            COMPONENTS - 1,
            self.predictors,
            self.predictors,
            self.error_predictors + 2 * self.heteroscedastic,
            2 * self.heteroscedastic,
            self.instrument.size,
        ]


def _with_reference(logits: Array) -> Array:
    """The middle component has a log weight of zero."""
    return jnp.concatenate([logits[: COMPONENTS // 2], jnp.zeros(1), logits[COMPONENTS // 2 :]])


def _with_outliers(standardised: Array, count: Array) -> tuple[Array, Array]:
    """(2, 1) the log chances that none or some of `count` readings are outliers, and the log sds.

    The readings then share the variance that they have on average, since only their mean and
    their spread are kept.
    """
    log_odds, log_ratio = _OUTLIERS + _OUTLIERS_SD * standardised
    log_none = count * jax.nn.log_sigmoid(-log_odds)
    some = -jnp.expm1(log_none)
    log_variance = jnp.log1p(jax.nn.sigmoid(log_odds) / some * jnp.expm1(2 * log_ratio))
    return jnp.array([[log_none], [jnp.log(some)]]), jnp.array([[0.0], [log_variance / 2]])


def _merged(log_densities: Array, within: Within) -> tuple[Array, Within]:
    """The total of two rows of densities, and the mean and the variance of their mixture."""
    share = jax.nn.sigmoid(log_densities[1] - log_densities[0])
    apart, wider = (part[1] - part[0] for part in within)
    variances = within.variances[0] + share * (wider + (1 - share) * apart**2)
    return jnp.logaddexp(*log_densities), Within(within.means[0] + share * apart, variances)


def node_weights(within: Within, fitted: Within) -> Array:
    """(3, M) weights that give the fixed nodes the mean and the variance of `within`."""
    is_exact = fitted.variances == 0
    precisions = jnp.where(is_exact, 0.0, 1 / jnp.where(is_exact, 1.0, fitted.variances))
    away = (within.means - fitted.means) * jnp.sqrt(precisions)
    outer = (away**2 + within.variances * precisions) / 6
    return jnp.stack([outer - away / (2 * NODES[2]), 1 - 2 * outer, outer + away / (2 * NODES[2])])


@dataclass(frozen=True)
class ReadingsLikelihood:
    """The objective of a `model` without levels, for the readings alone.

    Its data are the rows, (n,) which of them count, and the `Components`.
    """

    model: Mixture

    def __call__(self, params: Array, weights: Array, error: PyTree, data: PyTree) -> Array:
        rows, used, components = data
        total = self._total(error, components, params, (weights * used, rows))
        return total + self._outside(error, components, params)

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, data: PyTree
    ) -> Derivatives:
        rows, used, components = data
        of_rows = derivatives_of_row_sum(
            lambda *arguments: self._total(error, components, *arguments),
            params,
            (weights * used, rows),
        )
        rest = plain_derivatives(lambda point: self._outside(error, components, point), params)
        return jax.tree.map(jnp.add, of_rows, rest)

    def posteriors(self, params: Array, error: PyTree, data: PyTree) -> tuple[Array, Within]:
        """(n, M) the components' probabilities, given the readings, and the values within them."""
        log_joint, within = self._of_rows(params, error, data[0], data[2])
        return jax.nn.softmax(log_joint), within

    def _of_rows(
        self, params: Array, error: PyTree, rows: MixtureRow, components: Components
    ) -> tuple[Array, Within]:
        given = jax.vmap(self.model.given, (None, None, 0, None))
        log_priors, log_densities, within = given(params, error, rows, components)
        return log_priors[:, 0] + log_densities, within

    def _total(self, error: PyTree, components: Components, params: Array, rows: PyTree) -> Array:
        log_joint = self._of_rows(params, error, rows[1], components)[0]
        return rows[0] @ jax.nn.logsumexp(log_joint, axis=1)

    def _outside(self, error: PyTree, components: Components, params: Array) -> Array:
        shared = Both(None, components)
        return jnp.asarray(self.model.outside(params, Both(None, error), shared))
