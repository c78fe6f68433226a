"""The design matrix: at the recorded values, at candidate true values, and for new rows."""

import contextlib
import functools
import math
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term

from jaxsurv._exceptions import DataError
from jaxsurv._fitting.padding import from_columns
from jaxsurv._input.formula import Formula, parse_expression
from jaxsurv._input.labels import positions
from jaxsurv._input.messages import listing, refuse_rows
from jaxsurv._input.tables import as_numbers, refuse_numbers_as_text

MAX_COLUMNS = 2000
MAX_CELLS = 2_000_000_000
_COLLINEAR = 1e-11  # a column's share of variance that the others do not explain


@dataclass(frozen=True)
class Design:
    """How the terms of a formula became columns. It holds no rows."""

    formula: Formula
    spec: Any  # formulaic's ModelSpec: levels, knots and centres
    types: Mapping[str, Any]  # of the columns that the terms read
    names: list[str]
    terms: Mapping[str, list[int]]  # the positions of each term's columns
    reads_other_rows: bool = False

    def evaluate(self, table: pd.DataFrame) -> np.ndarray:
        """(n, p) for any table with the formula's columns."""
        if self.reads_other_rows:
            raise DataError(
                "A term of the formula depends on other rows, as x - x.mean() does, so it means "
                "something else in new data. Fit again with center(...) or scale(...); for "
                "strata(...) and offset(...), compute the values as a column first."
            )
        conformed = table.copy(deep=False)
        for name, fitted in self.types.items():
            conformed[name] = _as_fitted(table[name], fitted)
        if len(table) == 0:
            return np.empty((0, len(self.names)))
        matrix, spec = _materialize(self.spec, self.formula, conformed)
        if list(spec.column_names[1:]) != self.names:
            raise DataError(
                f"The formula now gives the columns {listing(spec.column_names[1:])}, but the fit "
                f"has {listing(self.names)}."
            )
        return matrix

    def columns_reading(self, variables: Collection[str]) -> list[int]:
        """The positions of the columns that depend on any of `variables`."""
        return [
            index - 1
            for term in self._terms_reading(variables)
            for index in self.spec.term_indices[term]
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
        spec = self.spec.subset(self._terms_reading(values), ordering="none")
        context = f" at a possible true value of {listing(values)}" if check else None
        return _materialize(spec, self.formula, changed, context)[0]

    def _terms_reading(self, variables: Collection[str]) -> list[Any]:
        pairs = zip(self.formula.terms, self.formula.term_columns, strict=True)
        return [term for term, columns in pairs if any(name in variables for name in columns)]


def build_design(formula: Formula, table: pd.DataFrame) -> tuple[Design, np.ndarray]:
    """The design and its (n, p) matrix, without the intercept."""
    types = dict(zip(table.columns, table.dtypes, strict=True))
    types = {name: types[name] for name in formula.covariate_columns}
    numbers = {name for name, dtype in types.items() if dtype.kind in "biuf"}
    for name in (name for name in formula.bare_columns if name not in numbers):
        refuse_numbers_as_text(table[name])
        if types[name].kind in "mM":
            raise DataError(f"Column {name!r} holds dates or durations. Convert it to a number.")
    _refuse_wide(formula, table, numbers)
    matrix, spec = _materialize(None, formula, table)
    _require_width(matrix.shape[1], len(table))
    _refuse_missing_levels(spec, formula, table)
    places = {str(term): [at - 1 for at in own] for term, own in spec.term_indices.items()}
    terms = {term: own for term, own in places.items() if term != "1" and own}
    reads_others = _reads_other_rows(spec, formula, table, matrix)
    design = Design(formula, spec, types, list(spec.column_names[1:]), terms, reads_others)
    return design, matrix


def _reads_other_rows(spec: Any, formula: Formula, table: pd.DataFrame, matrix: np.ndarray) -> bool:
    """Whether a row's columns change when it is evaluated among fewer rows."""
    if not any(_is_computed(factor) for term in formula.terms for factor in term.factors):
        return False
    few = slice(None, None, len(table) // 3 + 1)
    try:
        again = _materialize(spec, formula, table.iloc[few], None)[0]
    except DataError:
        return True
    return not np.allclose(again, matrix[few], rtol=1e-9, atol=1e-12)


def _is_computed(factor: Any) -> bool:
    return not re.fullmatch(r"[^()]*|C\([\w.` ]*(,.*)?\)", factor.expr)


def _as_fitted(column: pd.Series, fitted: Any) -> Any:
    """New values in the type that was fitted: formulaic would not match 1 to the level True."""
    if not isinstance(fitted, pd.CategoricalDtype) and fitted.kind != "b":
        is_number = fitted.kind in "iuf" and column.dtype.kind not in "iuf"
        return as_numbers(column, f"Column {column.name!r}") if is_number else column
    levels = [False, True] if fitted.kind == "b" else fitted.categories.tolist()
    found, values = pd.factorize(column)
    places = positions(values.tolist(), levels)
    refuse_rows(
        column.index,
        places[found] < 0,
        f"Column {column.name!r} has {listing(values[places < 0])}",
        f"The model knows only the levels {listing(levels, 12)}.",
    )
    codes = places[found]
    return codes == 1 if fitted.kind == "b" else pd.Categorical.from_codes(codes, dtype=fitted)


def _refuse_missing_levels(spec: Any, formula: Formula, table: pd.DataFrame) -> None:
    """A computed factor with no level, as from pd.cut, would pass for the reference level."""
    for factor in spec.factor_contrasts:
        if _is_computed(factor):
            undefined: set[int] = set()
            ModelSpec.from_spec([Term([factor])], output="sparse").get_model_matrix(
                table.reset_index(drop=True), context=formula.context, drop_rows=undefined
            )
            refuse_rows(
                table.index,
                np.isin(np.arange(len(table)), list(undefined)),
                f"The factor {factor.expr!r} has no level",
                "Widen its levels, or leave those rows out.",
            )


def _refuse_wide(formula: Formula, table: pd.DataFrame, numbers: Collection[str]) -> None:
    """Count the columns before they are made. Every term gets at least this many."""
    total = 0
    for term, columns in zip(formula.terms, formula.term_columns, strict=True):
        sizes = [
            1 if factor.expr in numbers else _size_of(factor, columns, formula, table)
            for factor in term.factors
        ]
        if (width := math.prod(sizes)) > MAX_COLUMNS:
            raise DataError(
                f"The term {term} has {width:,} levels; the limit is {MAX_COLUMNS:,} columns. "
                "Merge levels, or use strata(...)."
            )
        total += math.prod(max(size - 1, 1) for size in sizes)
    _require_width(total - 1, len(table))


def _require_width(columns: int, rows: int) -> None:
    if columns > MAX_COLUMNS or columns * rows > MAX_CELLS:
        raise DataError(
            f"The design has {columns:,} columns or more, in {rows:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Merge levels, remove terms, or use "
            "strata(...)."
        )


def _size_of(factor: Any, columns: Iterable[str], formula: Formula, table: pd.DataFrame) -> int:
    """A factor's number of levels or basis functions. With one level it would vanish silently."""
    code = factor.expr
    for name in columns:
        in_call = code.startswith((f"C({name})", f"C({name},", f"C(`{name}`"))
        if in_call or (name == code and isinstance(table[name].dtype, pd.CategoricalDtype)):
            levels = table[name].unique()
            if len(levels) == 1:
                raise DataError(
                    f"Column {name!r} is constant (always {listing(levels)}), so its effect cannot "
                    "be estimated. Remove it from the formula."
                )
            return len(levels)
    if code.startswith("C("):
        # If it cannot be computed, formulaic will say why.
        with contextlib.suppress(DataError):
            whole = parse_expression(code, table.columns, formula.context)
            return whole.evaluate(table, formula.context).nunique()
    basis = re.fullmatch(r"(?:poly|bs|cr|cs|cc)\(.*?, (?:df=|degree=)?(\d+)\b.*\)", code)
    return int(basis[1]) if basis else 1


def _multiplied(formula: Formula) -> set[str]:
    """Columns in products and powers, where integers could overflow. Factors keep their labels."""
    multiplied, factors = set[str](), set[str]()
    for term, columns in zip(formula.terms, formula.term_columns, strict=True):
        if "*" in str(term):
            multiplied.update(columns)
        factors.update(name for name in columns if f"C({name}" in str(term))
    return multiplied - factors


def _materialize(
    spec: Any, formula: Formula, table: pd.DataFrame, check_context: str | None = ""
) -> tuple[np.ndarray, Any]:
    """The columns, less the intercept's, and the spec with what it learnt. None is a new spec."""
    terms = formula.terms if spec is None else tuple(spec.formula)
    names = [name for term in terms if (name := str(term)) != "1"]
    columns = [table[name] for name in names if name in formula.bare_columns]
    if len(columns) == len(names) and all(column.dtype.kind in "biuf" for column in columns):
        # Numbers that enter as they are need only their names from formulaic.
        matrix = from_columns([column.to_numpy() for column in columns], len(table))
        spec = _plain_spec(terms, tuple((own.name, own.dtype) for own in columns))
    else:
        matrix, spec = _by_formulaic(_new_spec(terms) if spec is None else spec, formula, table)
        matrix = matrix[:, len(terms) - len(names) :]
    with np.errstate(all="ignore"):
        is_finite = check_context is None or np.isfinite(matrix.sum())
    if not is_finite:
        for name, column in zip(
            spec.column_names[len(terms) - len(names) :], matrix.T, strict=True
        ):
            refuse_rows(
                table.index,
                ~np.isfinite(column),
                f"The covariate {name!r} is infinite or undefined{check_context}",
                "Correct those rows, leave them out, or change the transform.",
            )
    return matrix, spec


def _new_spec(terms: tuple[Any, ...]) -> Any:
    return ModelSpec.from_spec(list(terms), output="numpy", na_action="ignore")


@functools.lru_cache(maxsize=128)
def _plain_spec(terms: tuple[Any, ...], types: tuple[tuple[str, Any], ...]) -> Any:
    row = pd.DataFrame({name: np.zeros(1, dtype) for name, dtype in types}, index=[0])
    return _new_spec(terms).get_model_matrix(row).model_spec


def _by_formulaic(spec: Any, formula: Formula, table: pd.DataFrame) -> tuple[np.ndarray, Any]:
    shown = table.reset_index(drop=True)
    for name in _multiplied(formula):
        if shown[name].dtype.kind == "i":
            shown[name] = shown[name].astype(float)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            result = spec.get_model_matrix(shown, context=formula.context)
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
    spread = some.std(axis=0)
    if len(some) < len(matrix) and (spread > 1e-6 * np.abs(some).max(axis=0, initial=0)).all():
        standard = (some - some.mean(axis=0)) / spread
        if np.linalg.eigvalsh(standard.T @ standard / len(some)).min(initial=1) > 1e-4:
            return  # more rows cannot lower the rank
    mean = matrix.mean(axis=0)
    squares = np.zeros((len(names), len(names)))
    for block in np.array_split(matrix, len(matrix) // 8192 + 1):
        centred = block - mean
        squares += centred.T @ centred
    for name, spread, level in zip(names, np.diag(squares) / len(matrix), mean, strict=True):
        if np.sqrt(spread) <= 1e-13 * abs(level):
            raise DataError(
                f"The covariate {name!r} is constant, so its effect cannot be estimated. "
                "Remove it from the formula."
            )
    if found := first_dependent(squares, np.diag(squares), names):
        raise DataError(
            f"The covariate {found[0]!r} is collinear with {listing(found[1])}, so their effects "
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
