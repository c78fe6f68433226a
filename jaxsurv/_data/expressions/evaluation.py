"""Evaluate an expression, remember what it learns from the rows, and tell if it mixes them.

A part that reduces columns to a summary, such as x.mean(), is computed once, on the fitted rows.
What remains is row-wise for certain only if each operation in it is on the lists here.
"""

import ast
import builtins
import functools
import inspect
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxsurv._data.expressions import operators, transforms
from jaxsurv._data.expressions.operators import comparable_dates, in_days, kind_of, without_na
from jaxsurv._data.expressions.transforms import CONSTANTS, FIXED, R_FUNCTIONS, STAND_INS

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LOGICAL = {
    np.logical_and: functools.partial(operators.combine, True),
    np.logical_or: functools.partial(operators.combine, False),
    np.logical_not: operators.negate,
}
_ELEMENTWISE = (
    *(*transforms.ELEMENTWISE.values(), FIXED["I"], FIXED["log"], FIXED["exp10"], abs, round),
    *(np.where, np.clip, np.round),
)
# These are row-wise in their first argument.
_BASES = ("bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize", "C")
_OF_ONE_COLUMN = (
    *(library[name] for library in (FIXED, TRANSFORMS) for name in _BASES),
    *(*transforms.LEARNING.values(), pd.cut, pd.qcut, np.digitize, np.isin),
)
METHODS = ("abs", "between", "clip", "round", "isna", "notna", "total_seconds")
ATTRIBUTES = ("dt", "days", "year", "month", "day")
_SUMMARY_KINDS = (np.ndarray, pd.Series, pd.Index, pd.Categorical, list, tuple)


class NotLearntError(Exception):
    """A saved fit lacks what a transform learnt."""


class Evaluation:
    """One pass over some rows.

    Attributes:
        learnt: summaries and the states of transforms, by their code. It grows if `is_learning`.
        is_row_wise: whether every operation so far is known to treat each row on its own.
    """

    def __init__(
        self,
        columns: Mapping[str, pd.Series],
        caller_names: Mapping[str, Any],
        learnt: dict[str, Any],
        *,
        is_learning: bool,
        is_python: bool,
    ) -> None:
        self._columns, self._caller_names, self.learnt = columns, caller_names, learnt
        self._is_learning, self._is_python = is_learning, is_python
        self._length = len(next(iter(columns.values()), ()))
        self._fixed = TRANSFORMS if is_python else FIXED
        self._counted_dates: list[Any] = []
        self.is_row_wise = True

    def value(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            names = (self._columns, self._caller_names, self._fixed, CONSTANTS)
            return next(scope[node.id] for scope in names if node.id in scope)
        key = ast.unparse(node)
        if self._is_summary(key):
            return self.learnt[key]
        before, known, reads_rows = self.is_row_wise, set(self.learnt), self._reads_rows(node)
        result = self._compute(node)
        # pandas would take formulaic's factors and bases for scalars.
        if hasattr(result, "__formulaic_metadata__") or not reads_rows:
            return result
        is_vector = isinstance(result, _SUMMARY_KINDS) and np.ndim(result) == 1
        is_quantiles = isinstance(node, ast.Call) and ast.unparse(node.func).endswith("quantile")
        is_summary = pd.api.types.is_scalar(result) or (
            is_vector and (is_quantiles or len(result) != self._length)
        )
        if is_summary and self._is_learning:
            for inner in set(self.learnt) - known:
                del self.learnt[inner]  # it may hold rows, as x[x > 0] does in x[x > 0].mean()
            self.learnt[key], self.is_row_wise = result, before
        elif type(result) is np.ndarray and is_vector and kind_of(result) in "bmM":
            result = pd.Series(result)
        return result

    def _is_summary(self, key: str) -> bool:
        return key in self.learnt and not isinstance(self.learnt[key], dict)

    def _reads_rows(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in self._columns
        if self._is_summary(ast.unparse(node)):
            return False
        called = node.func if isinstance(node, ast.Call) else None
        return any(
            self._reads_rows(part)
            for part in ast.iter_child_nodes(node)
            if not (part is called and isinstance(part, ast.Name))
        )

    def _require(self, is_known: bool, node: ast.expr) -> None:
        self.is_row_wise &= is_known or not self._reads_rows(node)

    def _aligned(self, nodes: Iterable[ast.expr], values: Iterable[Any]) -> bool:
        """A list beside a column would be matched to the rows by position."""
        pairs = zip(nodes, values, strict=True)
        return all(self._reads_rows(node) or np.ndim(value) == 0 for node, value in pairs)

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Call(args=arguments, keywords=keywords) if all(
                keyword.arg for keyword in keywords
            ) and not _has_star(arguments):
                return self._call(node)
            case ast.Attribute(value=owner, attr=name):
                value = self.value(owner)
                self._require(name in ATTRIBUTES, node)
                if name == "dt" and not isinstance(owner, ast.Name) and kind_of(value) == "f":
                    value = pd.to_timedelta(pd.Series(value), "D")  # it was turned into days
                return getattr(value, name)
            case ast.Subscript(value=owner, slice=index):
                value = self.value(owner)[self.value(index)]
                self._require(False, node)
                return value
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(bound and self.value(bound) for bound in (lower, upper, step)))
            case ast.List(elts=items) | ast.Tuple(elts=items) if not _has_star(items):
                values = [self.value(item) for item in items]
                self._require(False, node)
                return values if isinstance(node, ast.List) else tuple(values)
            case ast.UnaryOp(op=sign, operand=operand):
                value = self.value(operand)
                if self._is_python:
                    return _OPERATORS[type(sign)](value)
                if isinstance(sign, ast.Not | ast.Invert):
                    return (operators.negate if type(sign) is ast.Not else operators.invert)(value)
                return _OPERATORS[type(sign)](value * 1 if kind_of(value) == "b" else value)
            case ast.BoolOp(op=sign, values=parts):
                values = [self.value(part) for part in parts]
                self._require(self._aligned(parts, values), node)
                combine = functools.partial(operators.combine, isinstance(sign, ast.And))
                return functools.reduce(combine, values)
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
                return self._binary(operators.calculate, sign, left, right)
            case ast.Compare(left=first, ops=signs, comparators=rest) if not any(
                isinstance(sign, ast.Is | ast.IsNot) for sign in signs
            ):
                tests = map(
                    functools.partial(self._binary, operators.compare), signs, [first, *rest], rest
                )
                return functools.reduce(functools.partial(operators.combine, True), tests)
        self._require(False, node)
        names = {**CONSTANTS, **R_FUNCTIONS, **self._fixed, **self._caller_names, **self._columns}
        return eval(ast.unparse(node), names)

    def _binary(self, rule: Callable[..., Any], sign: ast.AST, *parts: ast.expr) -> Any:
        values = [self.value(part) for part in parts]
        if isinstance(sign, ast.In | ast.NotIn):
            self._require(False, parts[1])
            return operators.is_in(*values) ^ isinstance(sign, ast.NotIn)
        if not self._aligned(parts, values) and any(map(self._reads_rows, parts)):
            self.is_row_wise = False
        function = _OPERATORS[type(sign)]
        return function(*values) if self._is_python else rule(function, *values)

    def _function(self, name: str) -> Any:
        if callable(self._caller_names.get(name)):
            return self._caller_names[name]
        return self._fixed.get(name) or R_FUNCTIONS.get(name) or getattr(builtins, name)

    def _call(self, node: ast.Call) -> Any:
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        values = [self.value(part) for part in parts]
        if isinstance(node.func, ast.Attribute):
            owner = self.value(node.func.value)
            if self._reads_rows(node.func.value):
                return self._method(node, node.func.attr, owner, parts, values)
            function = getattr(owner, node.func.attr)
        else:
            is_named = isinstance(node.func, ast.Name)
            function = self._function(ast.unparse(node.func)) if is_named else self.value(node.func)
        is_ufunc = isinstance(function, np.ufunc) and function.signature is None
        if is_ufunc and len(node.args) > function.nin:
            raise ValueError(f"{function.__name__} takes {function.nin} argument(s).")
        is_elementwise = is_ufunc or _is_among(function, _ELEMENTWISE)
        of_one_column = _is_among(function, _OF_ONE_COLUMN)
        self._require(
            (is_elementwise and self._aligned(parts, values))
            or (of_one_column and not any(map(self._reads_rows, parts[1:]))),
            node,
        )
        if not self._is_python and function is not FIXED["I"]:
            values = comparable_dates([without_na(value) for value in values])
            if _is_among(function, (R_FUNCTIONS["as_numeric"], R_FUNCTIONS["as_integer"])):
                # As numbers they would meet unchecked.
                self._counted_dates += values
                operators.refuse_mixed_zones(self._counted_dates)
            if (is_elementwise or of_one_column) and function is not abs:
                values = _durations_as_days(values)
                function = (STAND_INS | _LOGICAL).get(function, function)
        arguments, options = _split_arguments(node, values)
        if getattr(function, "__is_stateful_transform__", False):
            return self._stateful(node, function, arguments, options)
        return function(*arguments, **options)

    def _stateful(
        self, node: ast.Call, function: Any, arguments: list[Any], options: dict[str, Any]
    ) -> Any:
        key = ast.unparse(node)
        if self._is_learning:
            state = self.learnt.setdefault(key, {})
        elif isinstance(self.learnt.get(key), dict):
            state = dict(self.learnt[key])
        else:
            raise NotLearntError
        if not arguments:
            arguments = [options.pop(next(iter(inspect.signature(function).parameters)))]
        result = function(*arguments, _state=state, **options)
        if not self._is_learning and state.keys() != self.learnt[key].keys():
            raise NotLearntError
        return result

    def _method(
        self, node: ast.Call, name: str, owner: Any, parts: list[ast.expr], values: list[Any]
    ) -> Any:
        is_lookup = name == "isin" and not any(map(self._reads_rows, parts))
        self._require(is_lookup or (name in METHODS and self._aligned(parts, values)), node)
        if type(owner) is np.ndarray and not hasattr(owner, name):
            owner = pd.Series(owner)
        owner, *values = comparable_dates([owner, *values])
        arguments, options = _split_arguments(node, values)
        if name in ("astype", "between") and isinstance(owner, pd.Series) and owner.hasnans:
            # Both would turn a missing value into something else.
            present = owner.notna()
            arguments = [
                part[present] if isinstance(part, pd.Series) else part for part in arguments
            ]
            result = getattr(owner[present], name)(*arguments, **options)
            return (result.astype("boolean") if result.dtype == bool else result).reindex(
                owner.index
            )
        return getattr(owner, name)(*arguments, **options)


def _has_star(nodes: list[ast.expr]) -> bool:
    return any(isinstance(node, ast.Starred) for node in nodes)


def _is_among(function: Any, functions: Iterable[Any]) -> bool:
    return any(function is other for other in functions)


def _split_arguments(node: ast.Call, values: list[Any]) -> tuple[list[Any], dict[str, Any]]:
    names = [str(keyword.arg) for keyword in node.keywords]
    return values[: len(node.args)], dict(zip(names, values[len(node.args) :], strict=True))


def _durations_as_days(values: list[Any]) -> list[Any]:
    """Unless durations are set against each other, as in np.minimum(a - b, c - b)."""
    kinds = [kind_of(item[0] if isinstance(item, list) and item else item) for item in values]
    return values if kinds.count("m") > 1 else [in_days(value) for value in values]
