"""The model of continuous covariates: normal given the other covariates, at each true level.

The likelihood is (17) of Prentice (1982). A normal prior and normal errors give a normal posterior,
so only the outcome's probability is integrated numerically, at nodes that follow that posterior.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxsurv._errors.latent.instruments import (
    Instrument,
    Measured,
    covariance_of,
    normal_log_density,
    triangle,
)
from jaxsurv._errors.latent.levels import TrueLevels
from jaxsurv._errors.mismeasured.quadrature import REACH, probabilities_of_episode, product_rule
from jaxsurv.core._full_likelihood import Candidates, Subjects
from jaxsurv.core._normal_risks import Normals, monomials
from jaxsurv.core._objective import PyTree
from jaxsurv.core._small_matrices import eliminate, lower_root

_BY_LEVEL = Normals._make([0, None])  # which parts differ between the true levels


class Both(NamedTuple):
    """Error parameters, features or shared data: of the true levels, and of the true values."""

    levels: PyTree
    values: PyTree


class ValueFeatures(NamedTuple):
    """What is known of a row's continuous covariates.

    Attributes:
        predictors: (L, f) of their mean, at each of L true levels; None under Berkson error.
        readings: each instrument's row.
        grids: for `FixedNodes`, a `Grid` without its nodes for the posterior, then for the prior.
    """

    predictors: PyTree
    readings: PyTree
    grids: PyTree = ()


@dataclass(frozen=True)
class MovingNodes:
    """Gauss-Hermite `points` for each column. A row's candidates are (L, M, q) polynomials."""

    columns: int
    points: int

    @property
    def nodes(self) -> int:
        return len(product_rule(self.points, self.columns, REACH)[1])

    def finer(self) -> "MovingNodes":
        return MovingNodes(
            self.columns, 2 * self.points if self.columns == 1 else self.points * 3 // 2
        )

    def __call__(self, normals: Normals, design: Array, grid: PyTree) -> tuple[Array, Array]:
        """The (K,) weights of the nodes, and the (K, q) columns there, for one level."""
        nodes, weights = product_rule(self.points, self.columns, REACH)
        values = normals.mean + nodes @ lower_root(normals.covariance).T
        return jnp.asarray(weights), jax.vmap(lambda value: monomials(value, len(design)))(
            values
        ) @ design


@dataclass(frozen=True)
class FixedNodes:
    """For a design that is no polynomial. A row's candidates are (L, grids, K, q), at its nodes."""

    nodes: int

    def finer(self) -> None:
        return None

    def __call__(self, normals: Normals, design: Array, grid: PyTree) -> tuple[Array, Array]:
        return probabilities_of_episode(normals, grid), design


@dataclass(frozen=True)
class TrueValues:
    """A `CovariateModel` for k continuous covariates, and for misclassified ones beside them.

    Its parameters are the levels' model's, the (f, k) slopes of the mean, the covariance, and the
    instruments'. The first columns may be `assigned` doses, which have no slopes or covariance; if
    all are, there are no `predictors`.
    """

    instruments: tuple[Instrument, ...]
    columns: int
    predictors: int
    rule: MovingNodes | FixedNodes
    entry: bool
    levels: TrueLevels | None = None
    assigned: int = 0

    @property
    def size(self) -> int:
        return sum(self._sizes)

    @property
    def nodes(self) -> int:
        return self.rule.nodes * (self.levels.nodes if self.levels else 1)

    def finer(self) -> "TrueValues | None":
        rule = self.rule.finer()
        return None if rule is None else dataclasses.replace(self, rule=rule)

    def __call__(
        self, params: Array, error: Both, subject: Subjects, shared: Both
    ) -> tuple[Candidates, Candidates | None]:
        of_levels = self.split(params)[0]
        joint_levels, prior_levels = jnp.ones(1), jnp.ones(1)
        if self.levels:
            with_levels = subject._replace(features=subject.features.levels)
            joint, prior = self.levels(of_levels, error.levels, with_levels, shared.levels)
            joint_levels, prior_levels = joint.weights, (prior or joint).weights
        features = subject.features.values
        priors, posteriors, log_densities = self.distributions(params, error.values, features)

        def at_nodes(level_weights: Array, normals: Normals, index: int) -> Candidates:
            design, grid = subject.covariates.candidates, None
            assert design is not None
            if features.grids:
                design = design[:, index]
                grid = features.grids[index]._replace(nodes=shared.values)
            means = jnp.broadcast_to(normals.mean, (len(design), self.columns))
            weights, columns = jax.vmap(
                lambda mean, of_level: self.rule(normals._replace(mean=mean), of_level, grid)
            )(means, design)
            row = subject.covariates._replace(candidates=columns.reshape(self.nodes, -1))
            return Candidates(row, (level_weights[:, None] * weights).ravel())

        log_scale = lax.stop_gradient(log_densities.max())
        joint = at_nodes(joint_levels * jnp.exp(log_densities - log_scale), posteriors, 0)
        prior = at_nodes(prior_levels, priors, 1) if self.entry else None
        return joint._replace(log_scale=log_scale), prior

    def outside(self, params: Array, error: Both, shared: Both) -> Array | float:
        of_levels, _, _, *of_instruments = self.split(params)
        total = self.levels.outside(of_levels, error.levels, shared.levels) if self.levels else 0.0
        parts = zip(self.instruments, of_instruments, error.values, strict=True)
        return total + sum(instrument.outside(*rest) for instrument, *rest in parts)

    def distributions(
        self, params: Array, error: PyTree, features: ValueFeatures
    ) -> tuple[Normals, Normals, Array]:
        """One row's true values before and after its readings, and the readings' log density.

        The (L, k) means and the (L,) densities are those at each level.
        """
        (value, noise), log_density, assigned = self.measure(params, error, features.readings)
        if not self.predictors:
            return assigned, Normals(value, noise), jnp.reshape(log_density, 1)
        _, slopes, root, *_ = self.split(params)
        mean = features.predictors @ slopes.reshape(self.predictors, -1)
        truth, first = covariance_of(root, self.columns - self.assigned), self.assigned
        doses = [
            Normals(part[0][:first], part[1][:first, :first]) for part in (assigned, (value, noise))
        ]
        value, noise = value[first:], noise[first:, first:]
        noise_share = eliminate(truth + noise, noise)[0].T
        log_densities = jax.vmap(
            lambda away: normal_log_density(jnp.outer(away, away), 1.0, truth + noise)
        )(value - mean)
        posterior = Normals(value - (value - mean) @ noise_share.T, noise_share @ truth)
        both = [Normals(mean, truth), posterior]
        if first:
            after_doses = jax.vmap(lambda *parts: _stacked(parts), (None, _BY_LEVEL), _BY_LEVEL)
            both = list(map(after_doses, doses, both))
        return both[0], both[1], log_densities + log_density

    def measure(self, params: Array, error: PyTree, readings: PyTree) -> Measured:
        """All instruments together; their errors are independent."""
        parts = zip(self.instruments, self.split(params)[3:], error, readings, strict=True)
        measured = [instrument(part, given, row) for instrument, part, given, row in parts]
        normals, log_densities, assigned = zip(*measured, strict=True)
        return Measured(_stacked(normals), sum(log_densities), _stacked(assigned))

    def split(self, params: Array) -> list[Array]:
        ends = np.cumsum(self._sizes)
        return [params[end - size : end] for size, end in zip(self._sizes, ends, strict=True)]

    @property
    def _sizes(self) -> list[int]:
        return [
            self.levels.size if self.levels else 0,
            self.predictors * (self.columns - self.assigned),
            triangle(self.columns - self.assigned),
            *(instrument.size for instrument in self.instruments),
        ]


def _stacked(parts: tuple[Normals, ...]) -> Normals:
    means, covariances = zip(*parts, strict=True)
    return Normals(jnp.concatenate(means), block_diag(*covariances))
