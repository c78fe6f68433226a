"""The design matrix: at the recorded values, at candidate true values, and for new rows."""

import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from jaxsurv._data.expressions.operators import in_days, kind_of, without_na
from jaxsurv._data.expressions.transforms import MAX_COLUMNS
from jaxsurv._data.formula import Formula, is_stratum
from jaxsurv._data.labels import positions
from jaxsurv._data.messages import listing, refuse_rows
from jaxsurv._data.tables import as_numbers, refuse_numbers_as_text
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import from_columns

MAX_CELLS = 2_000_000_000
_COLLINEAR = 1e-11  # a column's share of variance that the others do not explain


@dataclass(frozen=True)
class Design:
    """How the terms of a formula became columns.

    It holds no rows, except for a term that must be checked against them: see `Expression`.
    """

    formula: Formula
    spec: Any  # formulaic's ModelSpec: how the factors' values are coded
    types: Mapping[str, Any]  # of the columns that the terms read
    names: list[str]
    terms: Mapping[str, list[int]]  # the positions of each term's columns

    def evaluate(self, table: pd.DataFrame) -> np.ndarray:
        """(n, p) for any table with the formula's columns."""
        conformed = table.copy(deep=False)
        for name, fitted in self.types.items():
            conformed[name] = as_fitted(table[name], fitted)
        if len(table) == 0:
            return np.empty((0, len(self.names)))
        values = _factor_values(self.formula.terms, self.formula, conformed)
        matrix, spec = _materialize(self.spec, self.formula, conformed, values)
        if (names := _names(spec)) != self.names:
            raise DataError(
                f"The formula now gives the columns {listing(names)}, but the fit has "
                f"{listing(self.names)}."
            )
        return matrix[: len(table)]

    def columns_reading(self, variables: Collection[str]) -> list[int]:
        """The positions of the columns that depend on any of `variables`."""
        return [
            column
            for term in self._terms_reading(variables)
            for column in self.terms.get(str(term), ())
        ]

    def evaluate_with(
        self, table: pd.DataFrame, values: Mapping[str, Any], *, check: bool = True
    ) -> np.ndarray:
        """(n, q) the columns of `columns_reading(values)`, with those variables replaced.

        A replacement is one value, or one for each row. With `check`, a result that is not finite
        is an error.
        """
        changed = table.copy(deep=False)
        for name, value in values.items():
            column = np.broadcast_to(value, len(table))
            if isinstance(table[name].dtype, pd.CategoricalDtype):
                changed[name] = pd.Categorical(column, dtype=table[name].dtype)
            else:
                changed[name] = column.copy()
        terms = self._terms_reading(values)
        spec = self.spec.subset(list(map(_looked_up, terms)), ordering="none")
        context = f" at a possible true value of {listing(values)}" if check else None
        factors = _factor_values(terms, self.formula, changed, context, trust=True)
        return _materialize(spec, self.formula, changed, factors, context)[0][: len(table)]

    def _terms_reading(self, variables: Collection[str]) -> list[Any]:
        pairs = zip(self.formula.terms, self.formula.term_columns, strict=True)
        return [term for term, columns in pairs if any(name in variables for name in columns)]


def build_design(formula: Formula, table: pd.DataFrame) -> tuple[Design, np.ndarray]:
    """The design and its (n, p) matrix, without the intercept. Rows of padding may follow."""
    types = dict(zip(table.columns, table.dtypes, strict=True))
    types = {name: types[name] for name in formula.covariate_columns}
    numbers = {name for name, dtype in types.items() if dtype.kind in "biuf"}
    for name in (name for name in formula.bare_columns if name not in numbers):
        refuse_numbers_as_text(table[name])
        if types[name].kind in "mM":
            raise DataError(f"Column {name!r} holds dates or durations. Convert it to a number.")
    _refuse_long_bases(formula, len(table))
    formula = formula.learn(_with_floats(formula, table))
    # Plain numbers go into the matrix as they are.
    is_plain = {str(term) for term in formula.terms} - {"1"} <= numbers & {*formula.bare_columns}
    values = {} if is_plain else _factor_values(formula.terms, formula, table, is_fitted=True)
    _refuse_wide(formula, values, len(table))
    matrix, spec = _materialize(None, formula, table, values)
    _require_width(matrix.shape[1], len(table))
    skipped = len(spec.column_names) - matrix.shape[1]
    terms = {
        str(term): [column - skipped for column in columns]
        for term in formula.terms
        if not _is_absorbed(term) and (columns := spec.term_indices[term])
    }
    return Design(formula, spec, types, _names(spec), terms), matrix


def new_spec(terms: Iterable[Any], **state: Any) -> Any:
    """formulaic codes values that are computed here, so to it each factor is a column."""
    terms = list(terms)
    # Strata are given columns, later dropped, so that their interactions are coded as in R.
    strata = [[factor for factor in term.factors if is_stratum(factor)] for term in terms]
    first = [*filter(_is_absorbed, terms), *(Term(factors) for factors in strata if factors)]
    ordered = list(dict.fromkeys(map(_looked_up, [*first, *terms])))
    return ModelSpec.from_spec(
        SimpleFormula(ordered, _ordering="none"), output="numpy", na_action="ignore", **state
    )


def _looked_up(term: Any) -> Any:
    return Term(
        Factor(factor.expr, metadata={"is_stratum": is_stratum(factor)})
        if factor.eval_method.value == "python"
        else factor
        for factor in term.factors
    )


def _is_absorbed(term: Any) -> bool:
    """Whether the baseline takes its place, as it does the intercept's."""
    return str(term) == "1" or all(factor.metadata.get("is_stratum") for factor in term.factors)


def _names(spec: Any) -> list[str]:
    return [name for part in spec.structure if not _is_absorbed(part.term) for name in part.columns]


def _factor_values(
    terms: Iterable[Any],
    formula: Formula,
    table: pd.DataFrame,
    check_context: str | None = "",
    *,
    trust: bool = False,
    is_fitted: bool = False,
) -> dict[str, Any]:
    """The value of each factor of `terms`, by its name."""
    values, shown = {}, _with_floats(formula, table)
    for name in dict.fromkeys(factor.expr for term in terms for factor in term.factors):
        if (expression := formula.factors.get(name)) is None:
            continue
        if name in formula.bare_columns:
            values[name] = table[name].reset_index(drop=True)
            continue
        if is_fitted:  # these rows are the ones that it may depend on
            expression = dataclasses.replace(expression, reads_other_rows=False)
        value = expression.values(shown, formula.context, trust=trust or is_fitted)
        values[name] = _checked(name, value, table.index, check_context)
    return values


def _checked(name: str, value: Any, index: pd.Index, context: str | None) -> Any:
    plain = getattr(value, "__wrapped__", value)
    if isinstance(plain, dict):
        return value
    if np.shape(plain)[:1] != (len(index),):
        raise DataError(f"The term {name!r} does not give a value for each row.")
    if plain is value and np.ndim(value) == 1:
        value = plain = pd.Series(value).reset_index(drop=True)
    if not _is_categorical(value):
        if kind_of(plain) == "M":
            raise DataError(f"The term {name!r} holds dates. Subtract a date of origin.")
        return without_na(in_days(value))
    if context is not None:
        refuse_rows(
            index,
            np.asarray(pd.isna(plain)),  # it would pass for the reference level
            f"The factor {name!r} has no level{context}",
            "Widen its levels, or leave those rows out.",
        )
    return value


def _is_categorical(value: Any) -> bool:
    if hasattr(value, "__formulaic_metadata__"):
        return value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    return isinstance(value, pd.Series) and value.dtype.kind == "O"


def as_fitted(column: pd.Series, fitted: Any) -> Any:
    """New values in the type that was fitted: formulaic would not match 1 to the level True."""
    if not isinstance(fitted, pd.CategoricalDtype) and fitted.kind != "b":
        is_number = fitted.kind in "iuf" and column.dtype.kind not in "iuf"
        return as_numbers(column, f"Column {column.name!r}") if is_number else column
    levels = [False, True] if fitted.kind == "b" else fitted.categories.tolist()
    rows, values = pd.factorize(column)
    places = positions(values.tolist(), levels)
    refuse_rows(
        column.index,
        places[rows] < 0,
        f"Column {column.name!r} has {listing(values[places < 0])}",
        f"The model knows only the levels {listing(levels, 12)}.",
    )
    codes = places[rows]
    return codes == 1 if fitted.kind == "b" else pd.Categorical.from_codes(codes, dtype=fitted)


def like(true: pd.Series, recorded: pd.Series) -> pd.Series:
    """Other readings of a column, none of them missing, in the type that it has."""
    if (true.dtype.kind in "mM" or recorded.dtype.kind in "mM") and (
        true.dtype.kind != recorded.dtype.kind
    ):
        raise DataError(f"{true.name!r} and {recorded.name!r} must both hold dates, or neither.")
    values = pd.Series(as_fitted(true, recorded.dtype), true.index)
    is_whole = recorded.dtype.kind in "iu" and not (values % 1).any()
    return values.astype(np.int64) if is_whole else values


def _refuse_long_bases(formula: Formula, rows: int) -> None:
    for name in formula.factors:
        if basis := re.fullmatch(
            r"(?:poly|bs|cr|cs|cc|ns)\(.*?, ?(?:df=|degree=)?(\d+)\b.*\)", name
        ):
            _require_width(int(basis[1]), rows)


def _refuse_wide(formula: Formula, values: Mapping[str, Any], rows: int) -> None:
    """Count the columns before they are made. Every term gets at least this many."""
    total, counts = 0, {name: _size_of(name, value, formula) for name, value in values.items()}
    for term in formula.terms:
        sizes = [counts.get(factor.expr, 1) for factor in term.factors]
        if (width := math.prod(sizes)) > MAX_COLUMNS:
            raise DataError(
                f"The term {term} has {width:,} levels; the limit is {MAX_COLUMNS:,} columns. "
                "Merge levels, or use strata(...)."
            )
        total += math.prod(max(size - 1, 1) for size in sizes)
    _require_width(total - 1, rows)


def _require_width(columns: int, rows: int) -> None:
    if columns > MAX_COLUMNS or columns * rows > MAX_CELLS:
        raise DataError(
            f"The design has {columns:,} columns or more, in {rows:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Merge levels, remove terms, or use "
            "strata(...)."
        )


def _size_of(name: str, value: Any, formula: Formula) -> int:
    """A factor's number of levels or basis functions. With one level it would vanish silently."""
    plain = getattr(value, "__wrapped__", value)
    if not _is_categorical(value):
        return len(plain) if isinstance(plain, dict) else math.prod(np.shape(plain)[1:])
    levels = pd.Series(plain).unique()
    if len(levels) == 1:
        columns = formula.factors[name].columns
        is_column = len(columns) == 1 and (
            name in formula.bare_columns or formula.factors[name].factor_columns
        )
        what = f"Column {columns[0]!r}" if is_column else f"The factor {name!r}"
        raise DataError(
            f"{what} is constant (always {listing(levels)}), so its effect cannot be estimated. "
            "Remove it from the formula."
        )
    return len(levels)


def _with_floats(formula: Formula, table: pd.DataFrame) -> pd.DataFrame:
    """Integers in products and powers could overflow. Those of factors keep their labels."""
    multiplied, factors = set[str](), formula.factor_columns
    for term, columns in zip(formula.terms, formula.term_columns, strict=True):
        if "*" in str(term):
            multiplied.update(columns)
        # The labels of C(x * 2) are integers too. R's factor() sees to that itself.
        factors.update(name for name in columns if re.search(rf"C\({re.escape(name)}\b", str(term)))
    names = [name for name in multiplied - factors if table[name].dtype.kind == "i"]
    return table.astype(dict.fromkeys(names, float)) if names else table


def _materialize(
    spec: Any,
    formula: Formula,
    table: pd.DataFrame,
    values: Mapping[str, Any],
    check_context: str | None = "",
) -> tuple[np.ndarray, Any]:
    """The columns that the baseline leaves, and the spec with its levels. None is a new spec.

    Rows of padding may follow the table's.
    """
    terms = formula.terms if spec is None else tuple(spec.formula)
    names = [name for term in terms if (name := str(term)) != "1"]
    columns = [table[name] for name in names if name in formula.bare_columns]
    if len(columns) == len(names) and all(column.dtype.kind in "biuf" for column in columns):
        # Numbers that enter as they are need only their names from formulaic.
        matrix = from_columns([column.to_numpy() for column in columns], len(table))
        spec = _plain_spec(terms, tuple((column.name, column.dtype) for column in columns))
    else:
        matrix, spec = _by_formulaic(new_spec(terms) if spec is None else spec, values, len(table))
        matrix = matrix[:, matrix.shape[1] - len(_names(spec)) :]
    with np.errstate(all="ignore"):
        is_finite = check_context is None or np.isfinite(matrix.sum())
    if not is_finite:
        for name, column in zip(_names(spec), matrix.T, strict=True):
            refuse_rows(
                table.index,
                ~np.isfinite(column[: len(table)]),
                f"The covariate {name!r} is infinite or undefined{check_context}",
                "Correct those rows, leave them out, or change the transform.",
            )
    return matrix, spec


@functools.lru_cache(maxsize=128)
def _plain_spec(terms: tuple[Any, ...], types: tuple[tuple[str, Any], ...]) -> Any:
    row = pd.DataFrame({name: np.zeros(1, dtype) for name, dtype in types}, index=[0])
    return new_spec(terms).get_model_matrix(row).model_spec


def _by_formulaic(spec: Any, values: Mapping[str, Any], rows: int) -> tuple[np.ndarray, Any]:
    # Interactions multiply their factors, and integers could overflow.
    values = {
        name: value.astype(float)
        if type(value) is pd.Series and value.dtype.kind in "iu"
        else value
        for name, value in values.items()
    }
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            result = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=values)
        return np.asarray(result, dtype=float), result.model_spec
    except DataMismatchWarning as problem:
        raise DataError(f"A factor has a level that the model lacks: {problem}") from None
    except (FormulaicError, TypeError, ValueError) as problem:
        raise DataError(f"Cannot compute the formula's right side: {problem}") from None


def spaced_rows(matrix: np.ndarray) -> np.ndarray:
    """Some thousands of rows, or all if there are no more."""
    return matrix[:: len(matrix) // 8192 + 1]


def check_rank(matrix: np.ndarray, names: list[str]) -> None:
    """Refuse constant and collinear columns, by name."""
    some = spaced_rows(matrix)
    sd = some.std(axis=0)
    if len(some) < len(matrix) and (sd > 1e-6 * np.abs(some).max(axis=0, initial=0)).all():
        standard = (some - some.mean(axis=0)) / sd
        if np.linalg.eigvalsh(standard.T @ standard / len(some)).min(initial=1) > 1e-4:
            return  # more rows cannot lower the rank
    mean = matrix.mean(axis=0)
    squares = np.zeros((len(names), len(names)))
    for block in np.array_split(matrix, len(matrix) // 8192 + 1):
        centred = block - mean
        squares += centred.T @ centred
    for name, sd, level in zip(names, np.diag(squares) / len(matrix), mean, strict=True):
        if np.sqrt(sd) <= 1e-13 * abs(level):
            raise DataError(
                f"The covariate {name!r} is constant, so its effect cannot be estimated. "
                "Remove it from the formula."
            )
    if dependent := first_dependent(squares, np.diag(squares), names):
        name, others = dependent
        raise DataError(
            f"The covariate {name!r} is collinear with {listing(others)}, so their effects "
            "cannot be told apart. Remove one of them from the formula."
        )


def first_dependent(
    squares: np.ndarray, variances: np.ndarray, names: list[str]
) -> tuple[str, list[str]] | None:
    """The first column of a cross-product matrix that earlier ones explain, and those ones."""
    scaled = squares / np.sqrt(np.outer(variances, variances))
    if np.linalg.eigvalsh(scaled).min(initial=1.0) > _COLLINEAR:
        return None
    remaining = scaled.copy()
    for index, name in enumerate(names):
        if remaining[index, index] <= _COLLINEAR:
            slopes = np.linalg.solve(scaled[:index, :index], scaled[:index, index])
            return name, [names[other] for other in np.flatnonzero(np.abs(slopes) > 1e-5)]
        remaining -= np.outer(remaining[index], remaining[index]) / remaining[index, index]
    return None
