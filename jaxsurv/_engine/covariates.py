"""Turn a study's design into the core's rows: centred, padded and on the device."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsurv._data.design import spaced_rows
from jaxsurv._data.expressions.expression import columns_of
from jaxsurv._data.study import Study
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.cores import in_blocks
from jaxsurv._runtime.devices import place
from jaxsurv._runtime.padding import (
    LARGE,
    aligned_empty,
    pad_with_first,
    padded_length,
    rows_in_cache,
)
from jaxsurv.core import Rows
from jaxsurv.core._full_likelihood import CovariateModel
from jaxsurv.core._objective import PyTree
from jaxsurv.core._relative_risk import RelativeRisk

_NEAR_ZERO = 30.0  # standard deviations; a mean so far out costs the information three digits


@dataclass(frozen=True)
class LatentCovariate:
    """Covariates that a full likelihood sums over.

    Attributes:
        start: for the `model`'s own parameters.
        features: what it reads of each padded row; `shared` is the rest of its data.
        report: adds what there is to say about them to a solved estimation.
        is_costly: whether the model has many nodes and many parameters.
    """

    model: CovariateModel
    start: np.ndarray
    features: PyTree
    shared: PyTree
    error_model: ErrorModel | None
    report: Callable[[Estimation], Estimation]
    is_costly: bool = False


@dataclass(frozen=True)
class Covariates:
    """Rows for the core.

    Attributes:
        order: the coefficient of each column of `[design, candidates]`, if they were split.
        centre: (p,) what was subtracted from each column; the fitted baseline refers to it, and
            to `offset_centre`.
    """

    rows: Rows
    order: tuple[int, ...] | None
    centre: np.ndarray
    offset_centre: float
    latent: LatentCovariate | None = None


#: How a full likelihood gets the covariates of a study that has a row for each subject.
ReadCovariates = Callable[[Study, Settings], Covariates]


def as_recorded(study: Study, settings: Settings) -> Covariates:
    """The `ReadCovariates` of covariates without error."""
    return prepare_covariates(study, settings.relative_risk)


def prepare_covariates(
    study: Study,
    relative_risk: RelativeRisk,
    *,
    uncertain: Sequence[int] = (),
    candidates: np.ndarray | None = None,
    pattern: np.ndarray | None = None,
    may_share: bool = False,
) -> Covariates:
    """Rows at the recorded values or, for the `uncertain` columns, at `candidates` (n, K, q).

    With `may_share`, a large design that lies near zero anyway is neither centred nor copied.
    """
    check_relative_risk(study, relative_risk)
    rows, width = study.matrix.shape
    length = padded_length(rows)
    shared = None
    if may_share and rows > LARGE and study.padded_matrix is not None:
        some = spaced_rows(study.matrix)
        if (np.abs(some.mean(axis=0)) < _NEAR_ZERO * some.std(axis=0)).all():
            shared = study.padded_matrix
    centre = centre_of(study, relative_risk) if shared is None else np.zeros(width)
    offset_centre = 0.0 if study.offset is None else float(study.offset.mean())
    known = [index for index in range(width) if index not in uncertain]

    def centred(values: np.ndarray, by: np.ndarray, columns: Any = slice(None)) -> np.ndarray:
        result = aligned_empty((length, *values.shape[1:-1], len(by)))
        step = rows_in_cache(result[0].size)
        # In blocks that stay in cache, and with no broadcast along a short axis, which is slow.
        tiled = np.tile(by, (min(rows, step), *values.shape[1:-1], 1))

        def subtract(block: slice) -> None:
            given = values[block][..., columns]
            np.subtract(given, tiled[: len(given)], result[block])

        in_blocks(subtract, rows, step)
        result[rows:] = result[0]
        return result

    offset = None if study.offset is None else pad_with_first(study.offset - offset_centre, length)
    if offset is None and not (may_share and rows > LARGE):
        offset = np.zeros(length)  # so that fits with and without one share compiled code
    prepared: list[Any] = [
        centred(study.matrix, centre[known], _as_slice(known)) if shared is None else shared,
        offset,
        None if candidates is None else centred(candidates, centre[list(uncertain)]),
        None if pattern is None else pad_with_first(pattern.astype(np.int32), length),
    ]
    order = (*known, *uncertain) if uncertain else None
    return Covariates(place(Rows(*prepared), length), order, centre, offset_centre)


def _as_slice(columns: list[int]) -> slice | list[int]:
    """Neighbouring columns can be read in place."""
    is_run = columns and columns[-1] - columns[0] == len(columns) - 1
    return slice(columns[0], columns[-1] + 1) if is_run else columns


def centre_of(study: Study, relative_risk: RelativeRisk) -> np.ndarray:
    """The columns' means; but only the exponential form is unchanged by a shift."""
    if relative_risk != "exp":
        return np.zeros(study.matrix.shape[1])
    return np.ones(len(study.matrix)) @ study.matrix / len(study.matrix)


def check_error_prone(study: Study, name: str) -> None:
    """Refuse an error-prone column that is not a covariate, or is more than one."""
    formula = study.formula
    if name in (*columns_of(formula.strata + formula.offsets), *formula.outcome_columns):
        raise DataError(
            f"The error-prone column {name!r} can only be a covariate. Take it out of "
            f"strata(...), offset(...) and {formula.outcome}(...)."
        )
    if name not in formula.covariate_columns:
        raise DataError(
            f"The error-prone column {name!r} is not in the formula {formula.text!r}. Add it, or "
            "describe the column that is there."
        )


def check_relative_risk(study: Study, function: RelativeRisk) -> None:
    """Try a user's relative risk on one row."""
    if not callable(function):
        return
    row = study.matrix[0]
    usage = (
        "relative_risk(x, b) takes one row of covariates and the coefficients, both of shape "
        f"({len(row)},), and returns one positive number, using jax.numpy"
    )
    at_zero = try_function(function, usage, row, np.zeros_like(row))
    if at_zero.size != 1 or not at_zero.item() > 0:
        raise DataError(f"{usage}. At b = 0, where the search starts, it gave {at_zero}.")


def try_function(function: Callable[..., Any], usage: str, *arguments: np.ndarray) -> np.ndarray:
    """Call a user's JAX function once, so that a mistake in it gets a plain message."""
    try:
        # JAX reads the last entry when an index is too large; NumPy says so. A function that only
        # takes JAX arrays fails here in other ways, which do not matter.
        with contextlib.suppress(AttributeError, TypeError, ValueError), np.errstate(all="ignore"):
            function(*(argument.copy() for argument in arguments))
        return np.asarray(jax.jit(lambda *each: jax.numpy.asarray(function(*each)))(*arguments))
    except (TypeError, ValueError, IndexError) as problem:
        raise DataError(f"{usage}. Calling it failed: {problem}") from problem
