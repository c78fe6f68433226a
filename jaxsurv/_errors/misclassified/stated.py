"""Read rates that the user states, and check any misclassification matrix."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.labels import positions
from jaxsurv._data.messages import listing, plain
from jaxsurv._engine.covariates import try_function
from jaxsurv._engine.error_model import Inputs, in_natural_units
from jaxsurv._engine.estimates import Estimate, names_of, rate_and_se, read_vector
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.misclassified.levels import Levels
from jaxsurv._errors.misclassified.rates import FunctionRates, StatedRates
from jaxsurv._exceptions import DataError

_ROW_SUM_TOLERANCE = 1e-6
_SINGULAR = 1e8  # a condition number
_NEGATIVE = re.compile(
    r"un(exposed|treated|vaccinated|infected|affected)|no(\b|n|rmal)|neg|never|healthy|control",
    re.IGNORECASE,
)


class _Entries(NamedTuple):
    """(K, K) rates, their standard errors, and the names of those that are varied."""

    values: np.ndarray
    errors: np.ndarray
    names: np.ndarray


def stated_rates(
    error: Misclassified, levels: Levels, groups: Sequence[Any]
) -> tuple[StatedRates | FunctionRates, Inputs]:
    """The source of rates, and its inputs."""
    argument = "matrix" if error.predictive is None else "predictive"
    given = getattr(error, argument)
    if callable(given):
        return function_rates(error, levels, groups)
    if given is None:
        pairs = zip(
            _for_each_group(error.sensitivity, "sensitivity", error, groups),
            _for_each_group(error.specificity, "specificity", error, groups),
            strict=True,
        )
        entries = [_binary_entries(*pair, error.positive, levels) for pair in pairs]
        owners = [
            (error.specificity, error.sensitivity)[row == _positive(error.positive, levels)]
            for row in range(2)
        ]
    else:
        tables = _for_each_group(given, argument, error, groups)
        entries = [_matrix_entries(table, argument, levels) for table in tables]
        owners = [given] * levels.size

    matrices = np.stack([values for values, _, _ in entries])
    slopes: dict[tuple[int, int, int], np.ndarray] = {}
    input_names = {}
    for group, (values, errors, names) in enumerate(entries):
        check_matrix(values, argument, levels, in_group(groups[group]))
        for row, column in zip(*np.nonzero(_free_errors(values, errors, levels)), strict=True):
            # One Estimate given for all groups is one uncertain quantity, not one for each.
            owner = group if isinstance(owners[row], Mapping | pd.Series) else 0
            slope = slopes.setdefault((owner, row, column), np.zeros_like(matrices))
            name = input_names[owner, row, column] = names[row, column]
            # An error rate that is varied takes from the diagonal alone.
            plain_entries = np.eye(levels.size)[row] if name and row != column else values[row]
            slope[group, row] = _row_slope(plain_entries, errors[row], column)
    matrices /= matrices.sum(axis=-1, keepdims=True)
    stacked = np.stack(list(slopes.values()), -1) if slopes else np.zeros((*matrices.shape, 0))
    stacked, inputs = in_natural_units(stacked, input_names.values())
    return StatedRates(matrices, stacked), inputs


def function_rates(
    error: Misclassified, levels: Levels, groups: Sequence[Any]
) -> tuple[FunctionRates, Inputs]:
    """A matrix function at its stated parameters."""
    argument = "matrix" if error.predictive is None else "predictive"
    function, given = getattr(error, argument), error.parameters
    values, root, names = read_vector(given, "A parameter of the matrix function")
    shape = (len(groups), levels.size, levels.size)
    usage = (
        f"The {argument} function of {levels.name} takes the vector of parameters and returns, "
        f"using jax.numpy, an array of shape {shape[1:]}, or {shape} with one for each group"
    )
    matrices = try_function(function, usage, values)
    if matrices.shape not in (shape, shape[1:]):
        raise DataError(f"{usage}, not {matrices.shape}.")
    for matrix, group in zip(np.broadcast_to(matrices, shape), groups, strict=True):
        check_matrix(matrix, argument, levels, in_group(group))
    root, inputs = in_natural_units(root, names)
    return FunctionRates(values, root, function, shape), inputs


def check_positive(error: Misclassified, levels: Levels) -> tuple[str, ...]:
    """A warning if the later level, which is positive by default, has a negative name."""
    later = levels.labels[-1]
    if error.sensitivity is None or error.positive is not None or not _NEGATIVE.match(str(later)):
        return ()
    return (
        f"The sensitivity of {levels.name} was taken to be that of its later level, {later!r}. "
        f"Confirm that, or give positive={levels.labels[0]!r}.",
    )


def in_group(label: Any) -> str:
    """Words that name a `by` group; none if there are no groups."""
    return "" if label == () else f" in group {plain(label)!r}"


def are_usable(matrices: np.ndarray) -> np.ndarray:
    """Which of (..., K, K) matrices, whose rows sum to one, `check_matrix` would pass."""
    usable: Any = ((matrices >= -1e-14) & (matrices <= 1 + _ROW_SUM_TOLERANCE)).all(axis=(-2, -1))
    usable[usable] = np.linalg.cond(matrices[usable]) <= _SINGULAR
    return usable & ((matrices.shape[-1] > 2) | (np.trace(matrices, axis1=-2, axis2=-1) >= 1))


def check_matrix(matrix: np.ndarray, argument: str, levels: Levels, where: str) -> None:
    """Refuse anything but an invertible matrix of probabilities that is better than chance."""
    what = f"The {argument} of {levels.name}{where}"
    if not ((matrix >= 0) & (matrix <= 1 + _ROW_SUM_TOLERANCE)).all():
        raise DataError(f"{what} has rates that do not lie between 0 and 1: {matrix.tolist()}.")
    off = np.abs(matrix.sum(axis=1) - 1) > _ROW_SUM_TOLERANCE
    if off.any():
        rows = "true" if argument == "matrix" else "recorded"
        transposed = np.allclose(matrix.sum(axis=0), 1, rtol=0, atol=_ROW_SUM_TOLERANCE)
        remedy = "Its columns do sum to one, so transpose it: it" if transposed else "It"
        raise DataError(
            f"{what} has rows that do not sum to one: the row of level "
            f"{levels.labels[off.argmax()]!r} sums to {matrix[off.argmax()].sum():.7g}. {remedy} "
            f"needs a row of probabilities for each {rows} level."
        )
    if np.linalg.cond(matrix) > _SINGULAR:
        detail = " (sensitivity + specificity = 1)" if levels.size == 2 else ""
        raise DataError(
            f"{what} is singular{detail}: the readings cannot tell some true levels apart, so no "
            "correction is possible. Check the rates, or merge those levels."
        )
    if levels.size == 2 and np.trace(matrix) < 1:
        raise DataError(
            f"{what} makes the reading worse than a guess: sensitivity + specificity, its "
            f"diagonal, is {np.trace(matrix):.4g} and must exceed 1. Check that the levels are "
            "not swapped."
        )


def _for_each_group(
    given: Any, argument: str, error: Misclassified, groups: Sequence[Any]
) -> list[Any]:
    if not isinstance(given, Mapping | pd.Series):
        return [given] * len(groups)
    if error.by is None:
        raise DataError(f"{argument} is given for several groups; name their column with by=.")
    labels, values = zip(*given.items(), strict=True) if len(given) else ((), ())
    places = positions(groups, labels)
    if (places < 0).any():
        lacking = [group for group, place in zip(groups, places, strict=True) if place < 0]
        raise DataError(
            f"{argument} has no entry for {listing(lacking)} of {error.by!r}; it has "
            f"{listing(labels)}. Give one for every group."
        )
    return [values[place] for place in places]


def _positive(positive: Any, levels: Levels) -> int:
    place = 1 if positive is None else int(positions([positive], levels.labels)[0])
    if place < 0:
        raise DataError(
            f"positive is {positive!r}, but the levels of {levels.name} are "
            f"{listing(levels.labels)}."
        )
    return place


def _binary_entries(sensitivity: Any, specificity: Any, positive: Any, levels: Levels) -> _Entries:
    if levels.size != 2:
        raise DataError(
            f"Sensitivity and specificity need two levels, but {levels.name} has {levels.size}: "
            f"{listing(levels.labels)}. Give a matrix."
        )
    rates = [
        rate_and_se(specificity, f"The specificity of {levels.name}"),
        rate_and_se(sensitivity, f"The sensitivity of {levels.name}"),
    ]
    if (total := rates[0][0] + rates[1][0]) <= 1:
        raise DataError(
            f"For {levels.name}, sensitivity + specificity is {total:g}, but it must exceed 1: "
            "such a reading is no better than a guess. Check that these are the rates of correct "
            "readings, not of errors."
        )
    order = slice(None, None, 1 if _positive(positive, levels) else -1)
    (first, second), errors = np.transpose(rates[order])
    names = np.array([names_of(rate).item() for rate in (specificity, sensitivity)][order], object)
    values = np.array([[first, 1 - first], [1 - second, second]])
    return _Entries(values, np.diag(errors), np.tile(names, (2, 1)))


def _matrix_entries(given: Any, argument: str, levels: Levels) -> _Entries:
    if isinstance(given, Estimate):
        if given.se is None:
            raise DataError(f"An Estimate of {argument} takes se; cov is for a matrix function.")
        errors = given.se
        errors = errors if isinstance(errors, pd.DataFrame) else _labelled_like(errors, given.value)
        entries = _matrix_entries(given.value, argument, levels)
        return entries._replace(errors=_matrix_entries(errors, argument, levels).values)
    cells = (
        _in_level_order(given, argument, levels)
        if isinstance(given, pd.DataFrame)
        else np.array(given, dtype=object)
    )
    if cells.shape != (levels.size, levels.size):
        raise DataError(
            f"{levels.name} has {levels.size} levels ({listing(levels.labels, 12)}), so its "
            f"{argument} must be {levels.size} by {levels.size}, not of shape {cells.shape}. Give "
            "a row and a column for each level."
        )
    what = f"An entry in the {argument} of {levels.name}"
    pairs = np.array([[rate_and_se(cell, what) for cell in row] for row in cells])
    names = np.array([[names_of(cell).item() for cell in row] for row in cells], object)
    return _Entries(pairs[..., 0], pairs[..., 1], names)


def _labelled_like(values: Any, model: Any) -> Any:
    is_table = isinstance(model, pd.DataFrame)
    return pd.DataFrame(values, model.index, model.columns) if is_table else values


def _in_level_order(table: pd.DataFrame, argument: str, levels: Levels) -> np.ndarray:
    places = []
    for side, labels in (("row", table.index.tolist()), ("column", table.columns.tolist())):
        order = positions(levels.labels, labels)
        if (order < 0).any():
            lacking = [
                level for level, place in zip(levels.labels, order, strict=True) if place < 0
            ]
            raise DataError(
                f"The {argument} of {levels.name} has no {side} for the level {listing(lacking)}; "
                f"its {side}s are {listing(labels, 12)}. Label them with the levels in the data."
            )
        if len(labels) > levels.size:
            spare = [label for place, label in enumerate(labels) if place not in order]
            raise DataError(
                f"The {argument} of {levels.name} has a {side} for {listing(spare)}, a level that "
                "is never recorded or is listed twice. Remove it, or merge it with another."
            )
        places.append(order)
    return table.to_numpy(dtype=object)[np.ix_(*places)]


def _free_errors(values: np.ndarray, errors: np.ndarray, levels: Levels) -> np.ndarray:
    """Standard errors, leaving in each row a plain entry that keeps the row's sum at one."""
    for row in np.flatnonzero((errors > 0).all(axis=1)):
        if levels.size > 2 or not np.isclose(*errors[row]):
            raise DataError(
                f"Every entry in the row of level {levels.labels[row]!r} of {levels.name} has a "
                "standard error, but a row sums to one. Leave one entry as a plain number (or "
                "with se 0), or give a matrix function whose parameters have a covariance."
            )
        errors[row, 1 - row] = 0
    return errors


def _row_slope(values: np.ndarray, errors: np.ndarray, column: int) -> np.ndarray:
    """A row's change when one entry rises by its se, and its plain entries give way."""
    giving = np.where(errors > 0, 0, values) if values[errors == 0].any() else (errors == 0) * 1.0
    return errors[column] * (np.eye(len(values))[column] - giving / giving.sum())
