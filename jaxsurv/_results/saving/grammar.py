"""The fixed grammar of a saved formula.

Formulas are evaluated as Python, so one from a file is accepted only if every part of it is on
these lists: columns, plain constants, arithmetic, comparisons, and calls of known pure functions.
"""

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxsurv._data.expressions.evaluation import ATTRIBUTES, METHODS
from jaxsurv._data.expressions.transforms import CONSTANTS, MAX_COLUMNS, R_FUNCTIONS
from jaxsurv._data.formula import Formula
from jaxsurv._exceptions import DataError

_NUMPY = (
    "abs arcsinh arctan cbrt ceil clip cos digitize exp exp2 expm1 floor isin log log10 log1p log2 "
    "logical_and logical_not logical_or maximum minimum round sign sin sqrt square tanh where "
    "max mean median min nanmean nanmedian nanpercentile nanquantile nanstd percentile quantile "
    "std sum var"
)
_BASES = ("poly", "bs", "cc", "cr", "cs")
FUNCTIONS = frozenset(
    [
        *_BASES,
        *R_FUNCTIONS,
        *("_range_", "exp10", "len", "pd.cut", "pd.qcut", "pd.Timedelta", "pd.Timestamp"),
        *("C", "I", "abs", "center", "exp", "exp2", "log", "log10", "log2", "round"),
        *("scale", "standardize", "Diff", "Helmert", "Poly", "Sum", "Treatment"),
        *(f"contr.{name}" for name in ("SAS", "diff", "helmert", "poly", "sum", "treatment")),
        *(f"np.{name}" for name in _NUMPY.split()),
    ]
)
_METHODS = (*METHODS, "isin", "max", "mean", "median", "min", "quantile", "std", "sum", "var")
_KEYWORD_TEXT = (
    "Boundary_knots a_max a_min backward base bins breaks by center constraints contrasts days "
    "ddof decimals degree df dig_lab duplicates extrapolation hours include_intercept "
    "include_lowest inclusive knots labels length_out levels lower lower_bound na_rm no precision "
    "probs q raw ref reference rescale reverse right scale scores test to upper upper_bound weeks "
    "x yes"
)
_KEYWORDS = frozenset(_KEYWORD_TEXT.split())
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
    *(ast.Not, ast.In, ast.NotIn),
)
_LONGEST = 100_000


def check_text(text: str) -> None:
    """Before parsing: refuse a formula whose terms would multiply beyond any use."""
    outside = re.sub(r"`[^`]*`", "x", text)
    for _ in range(20):
        outside = re.sub(r"\w\([^()]*\)", "x", outside)
    powers = [int(power[:9]) for power in re.findall(r"(?:\*\*|\^)\W*(\d+)", outside)]
    products = max(map(len, re.sub(r"[^*+]", "", outside).split("+")))
    if len(text) > _LONGEST or products > 12 or sum(powers) > 12:
        raise DataError("The formula is too large for a saved fit.")


def check_formula(formula: Formula, constants: Mapping[str, Any]) -> None:
    """Refuse a right side that is outside the grammar. The left side is never evaluated."""
    for part in formula.right_expressions:
        # The code is the very text that would be evaluated.
        tree = ast.parse(part.code, mode="eval").body
        # What x[g == 1] leaves is rows of the data, unless it is summarised in turn.
        learnt = part.learnt or {}
        rows = [key for key in learnt if key[-1] == "]" and np.ndim(learnt[key])]
        wrong = _Checker(part.variables, constants).first_wrong(tree)
        if wrong is not None or rows:
            shown = rows[0] if wrong is None else ast.unparse(wrong)
            for identifier, name in part.variables.items():
                shown = shown.replace(identifier, name)
            raise DataError(
                f"A saved formula cannot hold {shown!r}, as {part.text!r} does: only columns, "
                "plain constants, arithmetic and common transforms are safe to load. Compute that "
                "term as a column of the data, and fit again."
            )


class _Checker:
    def __init__(self, columns: Collection[str], constants: Mapping[str, Any]) -> None:
        self._columns, self._constants = columns, constants

    def first_wrong(self, node: ast.expr) -> ast.expr | None:
        parts = self._parts(node)
        return node if parts is None else next(filter(None, map(self.first_wrong, parts)), None)

    def _parts(self, node: ast.expr) -> list[ast.expr] | None:
        """What is left to check of a node that is allowed."""
        match node:
            case ast.Constant(value=str() | int() | float() | None):
                return []
            case ast.Name(id=name) if name in self._columns or name in self._constants:
                return []
            case ast.Name() | ast.Attribute() if self._is_known(node):
                return []
            case ast.Attribute(value=owner, attr=name) if name in ATTRIBUTES:
                return [owner] if self._reads_column(owner) else None
            case ast.Subscript(value=owner, slice=index) if self._is_column(owner):
                return [index]
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.BoolOp(values=items):
                return items
            case ast.UnaryOp(op=operator, operand=operand) if isinstance(operator, _OPERATORS):
                return [operand]
            case ast.Compare(left=left, ops=operators, comparators=rest):
                is_known = all(isinstance(operator, _OPERATORS) for operator in operators)
                return [left, *rest] if is_known else None
            case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _OPERATORS):
                # Repeating a list, or a tower of powers, could take all the memory.
                is_tower = isinstance(operator, ast.Pow) and not self._reads_column(node)
                is_large = is_tower and not all(self._is_small(side, 64) for side in (left, right))
                return (
                    None
                    if is_large or any(map(self._is_sequence, (left, right)))
                    else [left, right]
                )
            case ast.Call(func=function, args=arguments, keywords=keywords):
                values = [*arguments, *(keyword.value for keyword in keywords)]
                if any(keyword.arg not in _KEYWORDS for keyword in keywords):
                    return None
                sizes = [
                    *arguments[1:3],
                    *(keyword.value for keyword in keywords if keyword.arg in ("df", "degree")),
                ]
                if ast.unparse(function) in _BASES and not all(
                    self._is_small(size, MAX_COLUMNS) or self._is_sequence(size) for size in sizes
                ):
                    return None
                # Its later arguments can name a time zone, for which pandas may open a file.
                if ast.unparse(function) == "pd.Timestamp" and len(values) > 1:
                    return None
                if isinstance(function, ast.Name):
                    return values if function.id in FUNCTIONS else None
                if isinstance(function, ast.Attribute) and not self._is_known(function):
                    is_method = function.attr in _METHODS and self._reads_column(function.value)
                    return [function.value, *values] if is_method else None
                return values if self._is_known(function) else None
        return None

    def _is_known(self, node: ast.expr) -> bool:
        name = ast.unparse(node)
        is_hidden = name.partition(".")[0] in (*self._columns, *self._constants)
        values = ("np.pi", "np.e", "np.inf", "np.nan", *CONSTANTS.keys() - {"pd", "int", "float"})
        return not is_hidden and (name in FUNCTIONS or name in values)

    def _is_column(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id in self._columns

    def _reads_column(self, node: ast.expr) -> bool:
        return any(map(self._is_column, ast.walk(node)))

    def _value(self, node: ast.expr) -> Any:
        node = node.operand if isinstance(node, ast.UnaryOp) else node
        if isinstance(node, ast.Name):
            return self._constants.get(node.id)
        return node.value if isinstance(node, ast.Constant) else None

    def _is_small(self, node: ast.expr, limit: int) -> bool:
        value = self._value(node)
        return isinstance(value, int | float) and abs(value) <= limit

    def _is_sequence(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("I", "C"):
            return any(map(self._is_sequence, node.args[:1]))
        is_named = isinstance(self._value(node), str | list | tuple)
        return is_named or isinstance(node, ast.List | ast.Tuple)
