"""MC-SIMEX for categorical covariates: misclassify again, by a power of the matrix."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._data.subjects import first_rows
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_fit import risk_sets_of
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.misclassified.mixing import Mixing
from jaxsurv._estimators.simex.fitting import read_method, simulate_and_extrapolate
from jaxsurv._estimators.simex.refits import Remeasured, Simulation
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._objective import PyTree

_LOGARITHM_POINTS = 96
_ROUNDING = 1e-9


class _Case(NamedTuple):
    """The level's position, and (n, K) the share of each row that is now read as each level."""

    level: PyTree
    shares: PyTree


def fit_mc_simex(classification: Classification, study: Study, settings: Settings) -> Estimation:
    """Küchenhoff, Mwalili and Lesaffre's method."""
    method = read_method(settings)
    if classification.is_predictive:
        raise DataError(
            "SIMEX misclassifies again by P(recorded | true), which predictive does not give. "
            "State matrix, or use the method 'corrected-score' or 'induced'."
        )
    levels = (0.0, *method.levels)
    _refuse_without_logarithm(classification, levels)
    sampling = sampling_of(study, settings)
    model = classification.error_model(_Powers(levels))
    error = model.evaluate(sampling.weights)
    _refuse_negative(np.asarray(error), classification, levels)

    chances = np.maximum(np.asarray(error)[:, classification.pattern, classification.recorded], 0)
    chances /= chances.sum(axis=-1, keepdims=True)
    covariates = classification.covariates(study, settings, by_row=True)
    risk_sets = risk_sets_of(study, settings.ties)
    length = len(sampling.weights)
    lookup = [
        pad_with_first(codes, length) for codes in (classification.pattern, classification.recorded)
    ]
    first_row = np.arange(len(study.table))
    if study.cluster is not None:
        first_row = first_rows(study, classification.recorded)
    counts = np.rint(study.case_weights).astype(int) if sampling.counts else None
    risk = core.CorrectedRisk(settings.relative_risk, covariates.order)
    simulation = Simulation(
        Remeasured(core.PartialLikelihood(risk), _rebuild),
        error,
        jax.device_put((core.Cohort(covariates.rows, risk_sets), *lookup)),
        partial(_draw, chances, np.array(levels), first_row, counts, length),
        length * chances.shape[-1],
    )
    estimation = simulate_and_extrapolate(
        simulation, model, covariates, risk_sets, classification.uncertain, study, settings
    )
    if any(
        (component.rows.truth >= 0).any() or (component.rows.readings[:, 1:] >= 0).any()
        for component in classification.components
    ):
        note = "SIMEX refits the first reading of every row; further ones inform only the rates."
        return estimation.adding(notes=[note])
    return estimation


@dataclass(frozen=True)
class _Powers:
    """(levels, P, K, K) each pattern's matrix to the power of each level."""

    levels: tuple[float, ...]

    def __call__(self, mixing: Mixing, weights: Array, inputs: Array) -> Array:
        return jax.vmap(self.of_matrix, out_axes=1)(mixing.matrices(weights, inputs))

    def of_matrix(self, matrix: Array) -> Array:
        whole = jnp.stack([jnp.linalg.matrix_power(matrix, int(level)) for level in self.levels])
        fractions = np.array(self.levels) % 1
        if not fractions.any():
            return whole
        # log(A) is the integral over t in (0, 1) of inv(I + t (A - I)) (A - I). Unlike an
        # eigendecomposition, that can be differentiated where eigenvalues repeat.
        nodes, weights = np.polynomial.legendre.leggauss(_LOGARITHM_POINTS)
        identity = jnp.eye(len(matrix))
        path = identity + (nodes[:, None, None] + 1) / 2 * (matrix - identity)
        logarithm = jnp.tensordot(weights / 2, jnp.linalg.inv(path), 1) @ (matrix - identity)
        return whole @ jax.vmap(jax.scipy.linalg.expm)(fractions[:, None, None] * logarithm)


def _remedy(classification: Classification) -> str:
    return (
        f"No misclassification, repeated, gives the matrix of {classification.levels.name} that "
        "way. Use whole levels, as in Simex(levels=(1, 2, 3)), or method='corrected-score', which "
        "needs no power."
    )


def _refuse_without_logarithm(classification: Classification, levels: tuple[float, ...]) -> None:
    if all(level.is_integer() for level in levels):
        return
    for report in classification.reports:
        eigenvalues = np.linalg.eigvals(report.matrices).ravel()
        negative = eigenvalues[(eigenvalues.real <= 0) & (np.abs(eigenvalues.imag) < _ROUNDING)]
        if len(negative):
            raise DataError(
                f"The matrix has the eigenvalue {negative.real.min():.3g}, which is not positive, "
                f"so it has no valid fractional power. {_remedy(classification)}"
            )


def _refuse_negative(
    powers: np.ndarray, classification: Classification, levels: tuple[float, ...]
) -> None:
    if powers.min() >= -_ROUNDING:
        return
    level, _, true, recorded = np.unravel_index(np.argmin(powers), powers.shape)
    labels = classification.levels.labels
    raise DataError(
        f"The matrix has no valid fractional power {levels[level]:g}: it would read the level "
        f"{labels[true]!r} as {labels[recorded]!r} with the probability {powers.min():.3g}. This "
        "happens when an error that two steps can make is never or hardly ever seen. "
        f"{_remedy(classification)}"
    )


def _rebuild(error: Array, shared: PyTree, case: _Case) -> tuple[Array, core.Cohort]:
    """A draw has no derivative by the matrix, but its mean has, and the sums are linear in it."""
    cohort, pattern, recorded = shared
    expected = error[case.level, pattern, recorded]
    return case.shares + (expected - lax.stop_gradient(expected)), cohort


def _draw(
    chances: np.ndarray,
    all_levels: np.ndarray,
    first_row: np.ndarray,
    counts: np.ndarray | None,
    length: int,
    generator: np.random.Generator,
    levels: np.ndarray,
) -> _Case:
    positions = np.searchsorted(all_levels, levels)
    chances = chances[positions]
    if counts is None:
        # One uniform number serves every level, so that the points lie on a smooth curve.
        is_first = first_row == np.arange(len(first_row))
        uniform = generator.random(is_first.sum())[np.cumsum(is_first)[first_row] - 1]
        pair = np.stack([uniform, 1 - uniform])[:, None, :, None]
        drawn = (pair > np.cumsum(chances, axis=-1)[..., :-1]).sum(axis=-1)
        shares = np.eye(chances.shape[-1])[drawn]
    else:
        shares = generator.multinomial(counts, np.stack([chances, chances])) / counts[:, None]
    padded = np.moveaxis(pad_with_first(np.moveaxis(shares, 2, 0), length), 0, 2)
    return _Case(np.stack([positions, positions]), padded)
