"""Turn each description's source of error into an instrument of the likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._data.gaps import UNREAD, Gaps
from jaxsurv._data.messages import listing
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._errors.latent.instruments import (
    Instrument,
    LinearInstrument,
    PooledInstrument,
    PooledRow,
    StatedInstrument,
    ValidatedInstrument,
    WithGaps,
    parameters_of,
)
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.reading import Reading
from jaxsurv._errors.mismeasured.sources import Linear, Pooled, Stated, Unbiased, Validated
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first
from jaxsurv.core._objective import PyTree

_UNINFORMATIVE = 1e10  # an error's variance, over that of the values


class Prepared(NamedTuple):
    """An instrument with its starting values, its padded rows and its error model."""

    instrument: Instrument
    start: np.ndarray
    rows: PyTree
    error_model: ErrorModel


def prepare(
    error: Mismeasured, reading: Reading, origin: np.ndarray, weights: np.ndarray, gaps: Gaps
) -> Prepared:
    """`origin` (k,) is that of this description's columns, and `weights` are padded."""
    prepared, marks = _as_read(error, reading, origin, weights), gaps.of_columns(error._names)
    if not marks.any():
        return prepared
    variances = np.outer(marks == UNREAD, _UNINFORMATIVE * reading.recorded.var(axis=0))
    more = (
        pad_with_first(part, len(weights))
        for part in (marks > 0, reading.recorded - origin, variances)
    )
    return prepared._replace(instrument=WithGaps(prepared.instrument), rows=(prepared.rows, *more))


def _as_read(
    error: Mismeasured, reading: Reading, origin: np.ndarray, weights: np.ndarray
) -> Prepared:
    source = reading.source
    if isinstance(source, Linear):
        rows = source.columns, np.tile(origin, (len(weights), 1))
        fit = jax.tree_util.Partial(type(source.fit).__call__, source.fit)
        model = ErrorModel(fit, reading.inputs, reading.reads_cohort)
        return Prepared(LinearInstrument(), np.zeros(0), rows, model)
    if isinstance(source, Validated):
        return _validated(error, reading, source, origin, weights)
    if isinstance(source.size, Pooled):
        return _pooled(error, reading, source, source.size, origin, weights)
    stated: Stated = source.size
    shift = jax.tree_util.Partial(_shift, stated.slopes)
    return Prepared(
        StatedInstrument(stated.is_sd, source.is_logged),
        np.zeros(0),
        (source.values - origin, source.scale, stated.entries),
        ErrorModel(shift, reading.inputs),
    )


def _pooled(
    error: Mismeasured,
    reading: Reading,
    source: Unbiased,
    pooled: Pooled,
    origin: np.ndarray,
    weights: np.ndarray,
) -> Prepared:
    used, (squares, freedom) = pooled.sample.used, pooled.sample.values
    shares = used * (reading.inputs.values if pooled.is_outside else weights)
    start = _start(np.tensordot(shares, squares, 1) / (shares @ freedom), error)
    recorded = pad_with_first(reading.recorded, len(weights))
    size = recorded.shape[1]
    sums = np.zeros((len(weights), size, size)), np.zeros(len(weights))
    if not pooled.is_outside:
        sums = used[:, None, None] * squares, used * freedom
    scale = recorded if error.relative and error.berkson else np.ones_like(recorded)
    return Prepared(
        PooledInstrument(size, source.is_logged),
        start,
        PooledRow(source.values - origin, source.scale, recorded - origin, scale, *sums),
        _outside_totals(reading, (squares, freedom)),
    )


def _validated(
    error: Mismeasured, reading: Reading, source: Validated, origin: np.ndarray, weights: np.ndarray
) -> Prepared:
    truth, recorded = (values - origin for values in source.sample.values)
    shares = source.sample.used * (reading.inputs.values if source.is_outside else weights)
    others = np.column_stack([np.ones(len(weights)), source.others])
    if not source.is_outside:
        # A feature that the validated rows cannot estimate would make the information singular.
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(source.others.T, aweights=shares)))
        others = np.column_stack([others[:, 0], source.others @ axes[:, sizes > 1e-9]])
    predictors = np.column_stack([truth, np.ones(len(truth)) if source.is_outside else others])
    root = np.sqrt(shares)[:, None]
    slopes = np.linalg.lstsq(root * predictors, root * recorded)[0]
    residuals = root * (recorded - predictors @ slopes)
    start = np.append(slopes, _start(residuals.T @ residuals / shares.sum(), error, truth.var()))
    exact = source.is_exact[:, None]
    first = pad_with_first(reading.recorded, len(weights)) - origin
    joint = np.column_stack([recorded, truth, np.ones(len(truth))])
    return Prepared(
        ValidatedInstrument(truth.shape[1], predictors.shape[1]),
        start,
        (first, np.where(exact, source.values - origin, 0.0), source.is_exact, others),
        _outside_totals(reading, joint[:, :, None] * joint[:, None, :]),
    )


def _start(covariance: np.ndarray, error: Mismeasured, scale: float = 0.0) -> np.ndarray:
    if not np.linalg.eigvalsh(covariance).min() > 1e-20 * scale + 1e-14 * np.abs(covariance).max():
        raise DataError(
            f"The further measurements show no error in {listing(error._names)}, so its "
            "likelihood has no maximum. Leave out that description, or state sd."
        )
    return parameters_of(covariance)


def _outside_totals(reading: Reading, values: PyTree) -> ErrorModel:
    """The sums of `values` over an outside study, whose rows are the inputs; else zeros."""
    count = len(reading.inputs)
    totals = jax.tree_util.Partial(_totals, jax.tree.map(lambda leaf: leaf[:count], values))
    return ErrorModel(totals, reading.inputs).with_inputs(in_objective=True)


def _totals(values: PyTree, weights: Array, inputs: Array) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.tensordot(inputs, leaf, 1), values)


def _shift(slopes: Array, weights: Array, inputs: Array) -> Array:
    return slopes @ inputs
