"""All mismeasured columns of a study together, with their errors checked."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv._data.gaps import Gaps
from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._data.subjects import first_rows
from jaxsurv._data.tables import group_codes
from jaxsurv._engine.covariates import check_error_prone
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.error_model import ErrorModel, Inputs
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.features import uncorrelated, whitening
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.evidence import is_logged
from jaxsurv._errors.mismeasured.expansion import Scale, TrueDesign, beyond_design, other_covariates
from jaxsurv._errors.mismeasured.published import read_published
from jaxsurv._errors.mismeasured.reading import Reading, Rows, read_description
from jaxsurv._errors.mismeasured.reference import read_referenced
from jaxsurv._errors.mismeasured.regression import Predictors, share_left
from jaxsurv._errors.mismeasured.sources import Sources
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import LARGE, pad_with_first, padded_length, padded_width
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._normal_risks import Normals
from jaxsurv.core._objective import PyTree


@dataclass(frozen=True)
class Measurements:
    """The k error-prone columns.

    Attributes:
        design: the design as a function of their true values.
        others: what else the model knows of a row, padded.
        first_row: (n,) the row on which each row's measurement first appears.
        subjects: (n,) how many independent measurements a row stands for.
        normals: each row's value and error, in NumPy and padded.
    """

    errors: tuple[Mismeasured, ...]
    readings: tuple[Reading, ...]
    design: TrueDesign
    others: Predictors
    first_row: np.ndarray
    subjects: np.ndarray
    sampling: SamplingDesign
    model: ErrorModel
    normals: Normals

    @property
    def names(self) -> tuple[str, ...]:
        return self.design.scale.names

    @property
    def predictors(self) -> tuple[str, ...]:
        return _predictors_of(self.errors)

    @property
    def notes(self) -> list[str]:
        notes = [note for reading in self.readings for note in reading.notes]
        helpers = f"The true {listing(self.names)}: also predicted by {listing(self.predictors)}."
        return notes + [helpers] * bool(self.predictors)

    @property
    def is_berkson(self) -> bool:
        return bool(self.errors[0].berkson)

    @property
    def is_flexible(self) -> bool:
        return any(error._is_flexible for error in self.errors)

    @property
    def has_zero(self) -> np.ndarray:
        """(n,) the rows that a model of logarithms must leave out."""
        return np.asarray(self.design.scale.is_zero.any(axis=1))

    @property
    def has_error(self) -> bool:
        return bool(np.any(self.normals.covariance))

    def source_of(self, column: int) -> tuple[Mismeasured, Reading, int]:
        """One of the k columns' description and reading, and its place in them."""
        return [
            (error, reading, place)
            for error, reading in zip(self.errors, self.readings, strict=True)
            for place in range(len(error._names))
        ][column]

    def features_of(self, rows: np.ndarray) -> np.ndarray:
        """(m, r) the `others`, uncorrelated and without their padding."""
        columns, basis = self.others
        return columns[rows] @ basis[:, basis.any(axis=0)]

    def error_model(
        self, function: Callable[..., PyTree], *arguments: PyTree, reads_cohort: bool = False
    ) -> ErrorModel:
        """`function(normals, weights, *arguments)` as the error parameters of an objective."""
        model = self.model.with_parameters(_after, jax.tree_util.Partial(function), arguments)
        return dataclasses.replace(model, reads_cohort=reads_cohort or model.reads_cohort)


def _after(
    sources: PyTree, step: PyTree, arguments: PyTree, weights: Array, inputs: Array
) -> PyTree:
    return step(sources(weights, inputs), weights, *arguments)


def read_measurements(
    errors: Sequence[Mismeasured], study: Study, settings: Settings
) -> Measurements:
    """Read and check every description."""
    names = tuple(name for error in errors for name in error._names)
    if len(set(names)) < len(names):
        raise DataError(f"A column is described twice among {listing(names)}. Describe it once.")
    if len({bool(error.berkson) for error in errors if error._is_an_error}) > 1:
        raise DataError(
            "Berkson and classical errors cannot be corrected together. Give berkson=True for all "
            "of the columns or for none."
        )
    if len(errors) > 1 and any(error._has_one_reference for error in errors):
        raise DataError(
            "With one reference reading, columns must be calibrated together: write "
            "Mismeasured([a, b], reference=[a_reference, b_reference]). To mix kinds of error, "
            "take two reference readings."
        )
    predictors = _predictors_of(errors)
    for name in predictors:
        if name in (*study.formula.outcome_columns, *study.formula.right_columns):
            raise DataError(
                f"The predictor {name!r} is in the formula. The calibration uses the covariates "
                "anyway, and must not use the outcome. Leave it out of predictors."
            )
    for name in names:
        check_error_prone(study, name)
        _refuse_categories(study, name)

    sampling = sampling_of(study, settings)
    first_row = _find_first_rows(errors, study)
    subjects = (first_row == np.arange(len(first_row))) * (
        study.case_weights if sampling.counts else 1.0
    )
    subjects = subjects * Gaps.of(study).is_complete
    others, as_measured = _other_features(study, names, predictors, first_row)
    event = np.bincount(first_row, study.survival.event, len(first_row)) > 0
    strata = np.zeros(len(event), int) if study.strata is None else study.strata[first_row]
    weights = study.case_weights * (subjects > 0)
    squares = weights if sampling.counts else weights**2
    freedom = partial(share_left, weights, squares, np.zeros(len(event), int), 1)
    rows = Rows(
        study,
        subjects,
        event,
        strata,
        lambda groups: freedom(groups)[0],
        settings.method_name,
    )

    in_error = [name for error in errors if error._is_an_error for name in error._names]

    def read(error: Mismeasured) -> Reading:
        features = [np.empty((len(event), 0))]
        if error.adjusted:
            features = [uncorrelated(other_covariates(study, in_error, ())[first_row])]
        elif error.reference is not None and error._names != names:
            features = [uncorrelated(other_covariates(study, error._names, predictors)[first_row])]
        elif error.truth and len(in_error) < len(names):
            features = [uncorrelated(other_covariates(study, in_error, predictors))]
        elif error.truth or error.reference is not None:
            columns, basis = as_measured.columns[: len(event)], as_measured.basis
            features = [(columns - columns.mean(axis=0)) @ basis]
        if error.differential and error.truth:
            features.append(outcome_features(study, first_row))
        reader = read_description if error.reference is None else read_referenced
        return (read_published if error._published else reader)(error, rows, np.hstack(features))

    readings = tuple(map(read, errors))
    others = _widened(others if settings.method == "risk-set-calibration" else as_measured)
    recorded = np.hstack([reading.recorded for reading in readings])
    logged = np.array([is_logged(error) for error in errors for _ in error._names])
    is_zero = np.hstack([reading.is_zero for reading in readings])
    scale = Scale(names, logged, recorded.mean(axis=0), is_zero)
    ends = np.cumsum([len(reading.inputs) for reading in readings]).tolist()
    sources = Sources(tuple(reading.source for reading in readings), scale.origin, tuple(ends))
    model = ErrorModel(
        jax.tree_util.Partial(Sources.__call__, sources),
        Inputs.joined([reading.inputs for reading in readings]),
        any(reading.reads_cohort for reading in readings),
    )
    normals = jax.device_get(model.evaluate(sampling.weights))
    design = TrueDesign.of(study, scale, recorded - scale.origin, normals)
    if design.polynomial is None and errors[0]._has_one_reference:
        raise DataError(
            f"With one reference reading the terms in {listing(names)} must be linear or "
            "quadratic, since the spread of the true values is unknown. Transform both columns "
            "first, or take a second reference reading."
        )
    return Measurements(
        tuple(errors), readings, design, others, first_row, subjects, sampling, model, normals
    )


def _predictors_of(errors: Sequence[Mismeasured]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for error in errors for name in as_names(error.predictors)))


def outcome_features(study: Study, first_row: np.ndarray) -> np.ndarray:
    """(n, 2) or fewer: whether a measurement is followed by an event, and how early."""
    outcome, rows = study.survival, len(first_row)
    events = np.bincount(outcome.stop_rank[outcome.event], minlength=len(outcome.times))
    passed = (np.cumsum(events) - events / 2)[outcome.stop_rank] / events.sum()
    counts, totals = (np.bincount(first_row, outcome.event * part, rows) for part in (1, passed))
    columns = np.column_stack([counts > 0, totals / np.maximum(counts, 1)])
    return uncorrelated(columns[first_row])


def _other_features(
    study: Study, names: Sequence[str], predictors: Sequence[str], first_row: np.ndarray
) -> tuple[Predictors, Predictors]:
    """The other covariates as features: for a model of all rows, and for one of the first rows.

    First rows cannot show how a term such as z:C(period) goes with the measurement, so with such
    terms each row has the features of its first.
    """
    rows, design = len(first_row), study.padded_matrix
    are_first = (first_row == np.arange(rows)).all()
    is_large = rows > LARGE and not predictors
    if are_first and is_large and design is not None and not beyond_design(study, names):
        # A large design is not copied; its error-prone columns get no part in the basis.
        basis = whitening(study.matrix, study.design.columns_reading(names))[1]
        return (Predictors(design, basis),) * 2
    columns = other_covariates(study, names, predictors)
    at_first = _predictors(columns[first_row])
    current = at_first if are_first or study.owner is not None else _predictors(columns)
    return current, at_first if at_first.basis.shape[1] < current.basis.shape[1] else current


def _predictors(columns: np.ndarray) -> Predictors:
    columns = columns[:, np.isfinite(columns).all(axis=0)]
    means, basis = whitening(columns)
    return Predictors(pad_with_first(columns - means, padded_length(len(columns))), basis)


def _widened(predictors: Predictors) -> Predictors:
    """With columns of zeros, so that a changed formula finds its programs compiled."""
    columns, basis = predictors
    spare = [(0, padded_width(size, len(columns)) - size) for size in basis.shape]
    columns = np.pad(columns, [(0, 0), spare[0]]) if spare[0][1] else columns
    return Predictors(columns, np.pad(basis, spare))


def _refuse_categories(study: Study, name: str) -> None:
    column = study.table[name]
    as_factor = name in study.formula.factor_columns
    if as_factor or column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype):
        raise DataError(
            f"The column {name!r} is categorical, but Mismeasured describes a continuous one. "
            "Use Misclassified(...)."
        )


def _find_first_rows(errors: Sequence[Mismeasured], study: Study) -> np.ndarray:
    outcome = study.survival
    if outcome.start_rank is None:
        return np.arange(len(study.table))
    names = list(
        dict.fromkeys(name for error in errors for part in error._columns() for name in part)
    )
    readings = group_codes(study.table[names])[0]
    # With a stated Berkson error nothing is estimated from the rows, so repeats do no harm.
    harmless = all(error.berkson and error.truth is None for error in errors)
    if study.cluster is None and not harmless:
        keys = readings * len(outcome.times)
        repeats = np.isin(keys + outcome.start_rank, keys + outcome.stop_rank)
        if repeats.mean() > 0.05 and outcome.has_split_rows(None):
            raise DataError(
                f"Some rows seem to continue others, with the same {listing(errors[0]._names)}. "
                "One measurement must not count as several: name the column that identifies "
                "subjects in cluster."
            )
    return first_rows(study, readings)
