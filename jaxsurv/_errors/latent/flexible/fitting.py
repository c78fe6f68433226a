"""Fit the mixture to the readings alone, and hand it to a partial or to a full likelihood."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.gaps import Gaps
from jaxsurv._data.messages import listing
from jaxsurv._engine.covariates import Covariates, LatentCovariate
from jaxsurv._engine.error_model import ErrorModel, join_models
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.problem import Problem
from jaxsurv._engine.search import search
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.features import strata_features, uncorrelated
from jaxsurv._errors.latent import sources
from jaxsurv._errors.latent.designs import Designs
from jaxsurv._errors.latent.flexible.components import (
    COMPONENTS,
)
from jaxsurv._errors.latent.flexible.error_size import count_readings, size_predictors
from jaxsurv._errors.latent.flexible.model import (
    NODES,
    Mixture,
    MixtureRow,
    ReadingsLikelihood,
    Within,
)
from jaxsurv._errors.latent.flexible.placing import find_nodes, fit_sample, node_chances
from jaxsurv._errors.latent.instruments import PooledRow
from jaxsurv._errors.latent.values import Both
from jaxsurv._errors.mismeasured.measurements import Measurements, outcome_features
from jaxsurv._errors.mismeasured.quadrature import columns_at
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.memory import require_memory
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length
from jaxsurv.core._objective import PyTree


class Nodes(NamedTuple):
    """A partial likelihood's (n, K, q) `columns`, their padded `chances`, and a model of those."""

    columns: np.ndarray
    chances: np.ndarray
    error_model: ErrorModel


@dataclass(frozen=True)
class FittedMixture:
    """The maximum of a `ReadingsLikelihood`, with its `data`, in NumPy.

    Attributes:
        error_model: that of the instrument.
        chances: (n, K) padded: the probabilities of the nodes, given the readings.
        fitted_to: the data that it maximises, if they have readings that `data` leaves out.
    """

    measurements: Measurements
    objective: ReadingsLikelihood
    params: np.ndarray
    data: PyTree
    error_model: ErrorModel
    chances: np.ndarray
    fitted_to: PyTree = None

    @classmethod
    def of(cls, measurements: Measurements, predictors: np.ndarray, is_joint: bool) -> Self:
        """`predictors` are (n, f). If it `is_joint`, it is the start of a fit with the outcome."""
        _refuse_unsupported(measurements)
        (error,), (reading,) = measurements.errors, measurements.readings
        design, sampling = measurements.design, measurements.sampling
        weights, first = np.asarray(sampling.weights), measurements.first_row
        prepared = sources.prepare(
            error, reading, design.scale.origin, weights, Gaps.of(design.study)
        )
        of_error = [size_predictors(measurements, predictors)]
        if error.differential and is_joint:
            of_error.append(outcome_features(design.study, first))
        readings = jax.tree.map(lambda leaf: leaf[first], prepared.rows)
        count = count_readings(measurements)
        row = MixtureRow(
            predictors[:, None], np.hstack(of_error), readings, count, measurements.has_zero
        )
        row = jax.tree.map(lambda leaf: pad_with_first(leaf, len(weights)), row)
        sizes = predictors.shape[1], row.of_error.shape[1]
        objective = ReadingsLikelihood(Mixture(prepared.instrument, *sizes, error.heteroscedastic))
        outside = prepared.error_model.with_data_weighted(sampling.weight_of_subject)
        given = outside.evaluate(sampling.weights)

        params, data = fit_sample(objective, measurements, row, given, prepared.start)
        fitted_to = None
        if reading.evidence and not is_joint and (inverse := reading.choice.inverse) is not None:
            # Readings taken by the outcome would carry it into the risk, so only the first is used.
            shares = pad_with_zeros(reading.evidence.used * inverse, len(weights))
            fitted_to = row, shares, data[2]
            row = _read_once(
                row, pad_with_first(reading.recorded - design.scale.origin, len(weights))
            )
            data = row, *data[1:]
        if not is_joint:
            params = _maximum(objective, params, weights, given, fitted_to or data)
        within, chances = jax.device_get(find_nodes(objective, params, given, data))
        data = row._replace(fitted=within), *data[1:]
        return cls(measurements, objective, params, data, prepared.error_model, chances, fitted_to)

    @property
    def note(self) -> str:
        name, model = listing(self.measurements.names), self.objective.model
        note = f"The true {name}: a smooth mixture of {COMPONENTS} normal distributions"
        note += ", besides its zeros" * bool(self.measurements.has_zero.any())
        varies = "; its error may have outliers, and its size depends on it and on the other terms"
        return f"{note}{varies * model.heteroscedastic}."

    def mean_given(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(m,) the expected true values, less their origin, if these were the only readings."""
        (row, used, components), measurements = self.data, self.measurements
        taken = pad_with_first(rows, length := padded_length(len(rows)))
        alone = pad_with_first(values[:, None] - measurements.design.scale.origin, length)
        row, used = jax.tree.map(lambda leaf: leaf[taken], (row._replace(fitted=None), used))
        given = self.error_model.evaluate(measurements.sampling.weights)
        data = _read_once(row, alone), used, components
        within, chances = jax.device_get(find_nodes(self.objective, self.params, given, data))
        return np.einsum("mk,mk->m", chances[: len(rows)], _values(within, len(rows))[..., 0])

    def draw_components(self, random: np.random.Generator) -> Within:
        """(n,) the distribution of each row's true value in a component drawn for it."""
        rows = np.arange(len(self.measurements.first_row))
        cumulative = (
            self.chances[rows].reshape(len(rows), len(NODES), -1).sum(axis=1).cumsum(axis=1)
        )
        component = (random.random((len(rows), 1)) > cumulative[:, :-1]).sum(axis=1)
        return Within(*(part[rows, component] for part in self.data[0].fitted))

    def for_partial_likelihood(self) -> Nodes:
        design, rows = self.measurements.design, len(self.measurements.first_row)
        values = _values(self.data[0].fitted, rows)
        columns, undefined = columns_at(design, values, self.chances[:rows], np.arange(rows))
        defined = pad_with_first(~undefined, len(self.chances))
        model = self.error_model.with_data_weighted(self.measurements.sampling.weight_of_subject)
        model = model.with_inputs(in_objective=False).with_parameters(
            _Refitted(self.objective), self.params, (self.fitted_to, self.data), defined
        )
        chances = self.chances * defined
        chances /= chances.sum(axis=1, keepdims=True)
        return Nodes(columns, chances, dataclasses.replace(model, reads_cohort=True))

    def for_full_likelihood(
        self,
        designs: Designs,
        levels: LatentCovariate | None,
        predictors: np.ndarray,
        settings: Settings,
        report: Callable[[Estimation], Estimation],
    ) -> Covariates:
        """`predictors` are (n, L, f), at each true level."""
        (row, _, components), rows = self.data, len(predictors)
        grids = [(_values(row.fitted, rows), self.chances[:rows])]
        found = [
            [columns_at(design, *grid, np.arange(rows)) for design in designs.by_level]
            for grid in grids
        ]
        undefined = np.stack([np.any([mask for _, mask in grid], axis=0) for grid in found], axis=1)
        row = row._replace(
            predictors=pad_with_first(predictors, len(self.chances)),
            defined=pad_with_first(~undefined, len(self.chances)),
        )
        changes: PyTree = {"levels": levels and levels.model}
        latent = LatentCovariate(
            dataclasses.replace(self.objective.model, **changes),
            np.append(levels.start if levels else [], self.params),
            Both(levels and levels.features, row),
            Both(levels and levels.shared, components),
            join_models(Both(levels and levels.error_model, self.error_model)),
            report,
            is_costly=True,
        )
        tables = [[columns for columns, _ in grid] for grid in found]
        return dataclasses.replace(designs.at_nodes(settings, tables), latent=latent)


def fit_for_partial_likelihood(measurements: Measurements) -> tuple[FittedMixture, tuple[str, ...]]:
    """With any warnings. The predictors are those of a normal calibration."""
    study, first = measurements.design.study, measurements.first_row
    strata, warnings = strata_features(study, f"the distribution of {listing(measurements.names)}")
    features = np.hstack([measurements.features_of(np.arange(len(first))), strata[first]])
    return FittedMixture.of(measurements, uncorrelated(features), False), warnings


def _read_once(row: MixtureRow, values: np.ndarray) -> MixtureRow:
    """As if (n, 1) `values` were the only readings."""
    readings: PyTree = row.readings
    if isinstance(readings, PooledRow):
        sums = (0 * part for part in (readings.squares, readings.freedom))
        readings = PooledRow(values, readings.recorded_scale, *readings[2:4], *sums)
    else:
        _, truth, is_validated, others = readings
        readings = values, truth, np.zeros_like(is_validated), others
    return row._replace(readings=readings, count=np.ones_like(row.count), fitted=None)


def _maximum(objective: ReadingsLikelihood, start: np.ndarray, *arguments: PyTree) -> np.ndarray:
    solution = search(Problem(objective, start, arguments[-1]), start, *arguments)[0]
    if solution.status != core.Status.CONVERGED:
        raise DataError(
            "No flexible distribution of the true values could be fitted. Check the error's size, "
            "or use method='corrected-score'."
        )
    return np.asarray(solution.params)


def _refuse_unsupported(measurements: Measurements) -> None:
    design, names = measurements.design, measurements.names
    if len(names) > 1:
        raise DataError(
            f"A flexible distribution is for one mismeasured column, not {listing(names)}; the "
            "likelihood needs it for zeros too. With linear terms, method='corrected-score' "
            "assumes no distribution."
        )
    require_memory(
        8 * len(design.study.table) * COMPONENTS * len(NODES) * (8 + 4 * len(design.uncertain)),
        f"A flexible distribution of {listing(names)}",
        "Use method='corrected-score', or fewer rows.",
    )


def _values(within: Within, rows: int) -> np.ndarray:
    """(rows, K, 1) the nodes."""
    means, variances = (part[:rows, None] for part in within)
    return (means + np.sqrt(variances) * NODES[:, None]).reshape(rows, -1, 1)


@dataclass(frozen=True)
class _Refitted:
    """The probabilities of the nodes, as the error parameters of a partial likelihood."""

    objective: ReadingsLikelihood

    def __call__(
        self, of_error: PyTree, start: Array, both: PyTree, defined: Array, *point: Array
    ) -> Array:
        error, (fitted_to, data) = of_error(*point), both
        solution = core.maximize(self.objective, start, point[0], error, fitted_to or data)
        weights, within = self.objective.posteriors(solution.params, error, data)
        chances = node_chances(weights, within, data[0].fitted) * defined
        penalty = jnp.where(solution.status == core.Status.CONVERGED, 0.0, jnp.nan)
        return chances / chances.sum(axis=1, keepdims=True) + penalty
