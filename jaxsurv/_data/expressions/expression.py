"""Expressions over columns, such as `status == 2`: parsed, learnt and applied to new rows."""

import ast
import builtins
import contextlib
import copy
import dataclasses
import functools
import inspect
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.evaluation import Evaluation, NotLearntError
from jaxsurv._data.expressions.operators import truth
from jaxsurv._data.expressions.spelling import Token, as_python, is_only_r, split, written
from jaxsurv._data.expressions.transforms import CONSTANTS, FIXED, R_FUNCTIONS
from jaxsurv._data.messages import unknown_column
from jaxsurv._exceptions import DataError

TIME_COLUMN = "_event_time_"  # the column that tt(x, f) reads
_FACTORS = {"C", "factor", "as_factor", "relevel", "strata", "pd.Categorical"}


@dataclass(frozen=True)
class Expression:
    """Code over columns.

    Attributes:
        text: as the user wrote it.
        code: in Python's spelling, with an identifier in place of each name in backticks.
        variables: the column behind each identifier that is one.
        caller_names: those of the caller's functions and constants that it uses.
        is_python: whether operators follow Python's rules, as in a saved fit of version 1.
        learnt: its means, knots and levels. Until it has learnt, it takes them from any rows.
        fitted: the fitted rows, if it calls a function that may or may not be row-wise.
    """

    text: str
    code: str
    variables: Mapping[str, str]
    caller_names: frozenset[str] = frozenset()
    is_python: bool = False
    learnt: Mapping[str, Any] | None = None
    fitted: pd.DataFrame | None = dataclasses.field(default=None, compare=False, repr=False)
    reads_other_rows: bool = False

    @property
    def columns(self) -> list[str]:
        return list(self.variables.values())

    @property
    def factor_columns(self) -> set[str]:
        """The columns whose values it takes for levels, as factor(x) does and cut does not."""
        if self.code in self.variables:
            return set()
        columns = set()
        for node in ast.walk(ast.parse(self.code)):
            if (
                isinstance(node, ast.Call)
                and ast.unparse(node.func) in _FACTORS - self.caller_names
            ):
                parts = [*node.args, *(option.value for option in node.keywords)]
                columns |= {ast.unparse(part) for part in parts}
        return {name for key, name in self.variables.items() if key in columns}

    def evaluate(self, table: pd.DataFrame, context: Mapping[str, Any]) -> pd.Series:
        """Its value for each row, named after the text."""
        if self.code in self.variables:
            return table[self.variables[self.code]]
        result = self.values(table, context)
        with self._explained():
            result = getattr(result, "__wrapped__", result)
            result = result.array if isinstance(result, pd.Series) else result
            return pd.Series(result, index=table.index, name=self.text)

    def values(
        self, table: pd.DataFrame, context: Mapping[str, Any], *, trust: bool = False
    ) -> Any:
        """Whatever it gives, such as a basis. With `trust`, the checks at fitting are enough."""
        if self.reads_other_rows:
            raise self._refusal()
        result, evaluation = self._run(table, context)
        if evaluation.is_row_wise or self.learnt is None:
            return result
        if self.fitted is None:
            raise self._refusal()
        if not trust:
            # The new rows and the fitted ones must give together what they give apart.
            both = pd.concat([self.fitted, table[self.fitted.columns]], ignore_index=True)
            apart = [_as_table(part) for part in (self._run(self.fitted, context)[0], result)]
            if not _agree(_as_table(self._run(both, context)[0]), pd.concat(apart)):
                raise self._refusal()
        return result

    def settled(self, table: pd.DataFrame, context: Mapping[str, Any]) -> np.ndarray:
        """The rows in which one side of & or | gives the answer, whatever the other lacks."""
        tree, result = ast.parse(self.code, mode="eval").body, np.zeros(len(table), bool)
        if not isinstance(tree, ast.BoolOp):
            return result
        for side in tree.values:
            names = {node.id for node in ast.walk(side) if isinstance(node, ast.Name)}
            variables = {key: name for key, name in self.variables.items() if key in names}
            part = dataclasses.replace(self, code=ast.unparse(side), variables=variables)
            values = part.evaluate(table, context)
            with self._explained():
                true, false = truth(values)
            is_complete = table[part.columns].notna().all(axis="columns").to_numpy()
            result |= is_complete & (false if isinstance(tree.op, ast.And) else true)
        return result

    def learn(self, table: pd.DataFrame, context: Mapping[str, Any]) -> Self:
        """A copy that keeps what it takes from these rows, unless it has learnt already."""
        if self.learnt is not None or self.code in self.variables:
            return self
        result, evaluation = self._run(table, context)
        learnt = dataclasses.replace(self, learnt=evaluation.learnt)
        if evaluation.is_row_wise:
            return learnt
        rows = table[list(dict.fromkeys(self.columns))].reset_index(drop=True).copy()
        with self._explained():
            whole = _as_table(result)
        is_mixing = len(whole) != len(rows) or learnt._changes_among_fewer(rows, whole, context)
        return dataclasses.replace(learnt, fitted=rows, reads_other_rows=is_mixing)

    def _changes_among_fewer(
        self, table: pd.DataFrame, whole: pd.DataFrame, context: Mapping[str, Any]
    ) -> bool:
        for rows in _trials(pd.concat([table, whole.iloc[:, :1]], axis="columns")):
            try:
                if not _agree(_as_table(self._run(table.iloc[rows], context)[0]), whole.iloc[rows]):
                    return True
            except DataError:
                if len(rows) > 1:  # a row-wise function may still be unable to take a lone row
                    return True
        return False

    def _run(self, table: pd.DataFrame, context: Mapping[str, Any]) -> tuple[Any, Evaluation]:
        evaluation = Evaluation(
            {key: table[name].reset_index(drop=True) for key, name in self.variables.items()},
            {name: context[name] for name in self.caller_names},
            dict(self.learnt or {}),
            is_learning=self.learnt is None,
            is_python=self.is_python,
        )
        with self._explained(), np.errstate(all="ignore"):
            return evaluation.value(ast.parse(self.code, mode="eval").body), evaluation

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except NotLearntError:
            raise self._refusal() from None
        except Exception as problem:
            raise DataError(f"Cannot compute {self.text!r} in the formula: {problem}") from None

    def _refusal(self) -> DataError:
        return DataError(
            f"{self.text!r} depends on other rows in a way that the fit does not remember, so it "
            "means something else in new data. Write its means and quantiles in the formula "
            "itself, as in I(x > median(x)), or compute it as a column, and fit again."
        )


def _trials(table: pd.DataFrame) -> Iterator[np.ndarray]:
    """The rows backwards; and, in the order of each column, both halves and both extremes."""
    yield np.arange(len(table))[::-1]
    for _, column in table.items():
        order = np.argsort(pd.factorize(column, sort=True)[0], kind="stable")
        yield from filter(len, (*np.array_split(order, 2), order[:1], order[-1:]))


def _as_table(values: Any) -> pd.DataFrame:
    values = getattr(values, "__wrapped__", values)
    table = pd.DataFrame(values if isinstance(values, dict) or np.ndim(values) else [values])
    return table.set_axis(range(table.shape[1]), axis="columns").reset_index(drop=True)


def _agree(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    if first.shape != second.shape:
        return False
    if all(kind.kind in "biuf" for kind in (*first.dtypes, *second.dtypes)):
        a, b = (column.to_numpy(float, na_value=np.nan) for column in (first, second))
        size = np.abs(b[np.isfinite(b)]).max(initial=0)
        return np.allclose(a, b, rtol=1e-9, atol=1e-13 * size, equal_nan=True)
    a, b = (
        column.astype(object).where(column.notna(), None).to_numpy() for column in (first, second)
    )
    return bool((a == b).all())


def columns_of(expressions: Sequence[Expression]) -> list[str]:
    """The columns that any of `expressions` reads."""
    return [name for expression in expressions for name in expression.columns]


class Parser:
    """It finds each name among the columns, the known functions or the caller's `scope`.

    Attributes:
        context: what it has taken from the scope.
    """

    def __init__(
        self, columns: Collection[Any], scope: Mapping[str, Any], is_python: bool = False
    ) -> None:
        self._columns, self._scope, self._is_python = columns, scope, is_python
        self.context: dict[str, Any] = {}

    def column(self, name: str) -> Expression:
        if name not in self._columns:
            raise unknown_column(name, self._columns)
        return Expression(name, "column", {"column": name})

    def arguments(self, tokens: Sequence[Token]) -> tuple[Expression, ...]:
        parts = split(tokens, ",")
        return tuple(map(self.expression, parts if parts[-1] else parts[:-1]))

    def expression(self, tokens: Sequence[Token]) -> Expression:
        quoted: dict[str, str] = {}
        plain = _without_quotes(tokens, quoted)
        try:
            tree = ast.parse(written(plain if self._is_python else as_python(plain)), mode="eval")
            if isinstance(tree.body, ast.Tuple):
                raise SyntaxError
        except (SyntaxError, ValueError):
            raise DataError(
                f"Cannot read {written(tokens)!r} in the formula. Give arguments by position, "
                "compare with ==, and put backticks around a name that has spaces or symbols."
            ) from None
        if isinstance(tree.body, ast.Name):
            name, code = quoted.get(tree.body.id, tree.body.id), tree.body.id
            return dataclasses.replace(self.column(name), code=code, variables={code: name})
        text = tidy(tokens, keep_q=False)
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        timed = [call for call in calls if ast.unparse(call.func) == "tt"]
        if timed:
            _expand_time_term(timed, text, self._scope)
        return self._resolved(tree, quoted, text)

    def _resolved(self, tree: ast.AST, quoted: dict[str, str], text: str) -> Expression:
        nodes = list(ast.walk(tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        dotted = {
            id(node.value): ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)
        }
        variables, caller_names = {}, set()
        for node in nodes:
            if isinstance(node, ast.BoolOp) and any(map(_compares_numbers, node.values)):
                raise DataError(
                    f"In {text!r}, comparisons come before & and |, so two numbers are compared "
                    "with each other. Add brackets."
                )
            if not isinstance(node, ast.Name):
                continue
            name, is_called = quoted.get(node.id, node.id), id(node) in called
            if node.id in quoted and (is_called or name not in self._columns):
                raise unknown_column(name, self._columns)
            if name == TIME_COLUMN or (name in self._columns and not is_called):
                variables[node.id] = name
            elif name in FIXED or (is_called and hasattr(builtins, name)):
                continue
            elif name in self._scope and _is_callers(name, self._scope[name], is_called):
                self.context[name] = self._scope[name]
                caller_names.add(name)
            elif is_called and name not in R_FUNCTIONS:
                raise DataError(f"The formula calls an unknown function, {name!r}.")
            elif not is_called and name not in CONSTANTS:
                raise unknown_column(dotted.get(id(node), name), self._columns)
        return Expression(
            text, ast.unparse(tree), variables, frozenset(caller_names), self._is_python
        )


def _is_callers(name: str, value: Any, is_called: bool) -> bool:
    """Whether the caller's `value` is what the formula means by `name`."""
    if is_called and name in R_FUNCTIONS:
        same = (getattr(library, name, None) for library in (np, math))
        return callable(value) and not any(value is other for other in same)
    # An array from outside the table would not follow it when rows are left out.
    is_array = isinstance(getattr(value, "shape", None), tuple) and value.shape != ()
    return not is_array and not (name == "pd" and value is pd)


def _compares_numbers(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare) and not any(
        isinstance(part, ast.Name) for part in ast.walk(node)
    )


def _expand_time_term(calls: list[ast.Call], text: str, scope: Mapping[str, Any]) -> None:
    """Turn tt(x, f) into f(x, time), or into x * f(time) if f takes one argument."""
    call, time = calls[0], ast.Name(TIME_COLUMN)
    parts = [*call.args, *(option.value for option in call.keywords)]
    count = _count_arguments(parts[1], scope) if len(calls) == 1 and len(parts) == 2 else 0
    if count not in (1, 2):
        raise DataError(
            f"{text!r} needs a covariate and a function of time, as in tt(age, log), or of both, "
            "as in tt(age, function(x, t) x * log(t + 20))."
        )
    covariate, function = parts
    arguments = [covariate, time][-count:]
    value: ast.expr = ast.Call(function, arguments, [])
    if isinstance(function, ast.Lambda):  # written out, it can be checked and saved
        names = [argument.arg for argument in function.args.args]
        value = _Substitution(dict(zip(names, arguments, strict=True))).visit(function.body)
    value = value if count == 2 else ast.BinOp(covariate, ast.Mult(), value)
    call.func, call.args, call.keywords = ast.Name("I"), [value], []


def _count_arguments(node: ast.expr, scope: Mapping[str, Any]) -> int:
    """How many arguments a function needs."""
    if isinstance(node, ast.Lambda):
        return len(node.args.args)
    name, *attributes = ast.unparse(node).split(".")
    if not all(word.isidentifier() for word in (name, *attributes)):
        return 0
    of_caller = (
        {name: scope[name]} if name in scope and _is_callers(name, scope[name], True) else {}
    )
    try:
        function = functools.reduce(getattr, attributes, (R_FUNCTIONS | of_caller | FIXED)[name])
        if isinstance(function, np.ufunc):
            return function.nin
        parameters = inspect.signature(function).parameters.values()
    except (AttributeError, KeyError, TypeError, ValueError):
        return 0
    needed = sum(
        part.default is part.empty and part.kind < part.VAR_POSITIONAL for part in parameters
    )
    return needed or 2


class _Substitution(ast.NodeTransformer):
    def __init__(self, values: Mapping[str, ast.expr]) -> None:
        self._values = values

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return copy.deepcopy(self._values.get(node.id, node))


def _without_quotes(
    tokens: Sequence[Token], quoted: dict[str, str], *, keep_q: bool = False
) -> list[Token]:
    """An identifier in place of each `name` and Q('name'). `quoted` gains the names."""
    result: list[Token] = []
    for token in tokens:
        name = token.text[1:-1] if token.text[0] == "`" else None
        is_q = not keep_q and token.text == "(" and result and result[-1].text == "Q"
        if is_q and len(token.inside) == 1 and token.inside[0].text[0] in "'\"":
            name, token = token.inside[0].text[1:-1], result.pop()
        if name is None:
            inside = _without_quotes(token.inside, quoted, keep_q=keep_q)
            result.append(token._replace(inside=tuple(inside)))
        else:
            known = {column: identifier for identifier, column in quoted.items()}
            identifier = known.get(name, f"_quoted_{len(quoted)}_")
            quoted[identifier] = name
            result.append(Token(identifier, (), token.is_spaced))
    return result


def tidy(tokens: Sequence[Token], *, keep_q: bool = True) -> str:
    """An expression's name: spaced as Python would, unless only R could read it."""
    quoted: dict[str, str] = {}
    text = written(_without_quotes(tokens, quoted, keep_q=keep_q))
    if not is_only_r(tokens):
        with contextlib.suppress(SyntaxError, ValueError):
            text = ast.unparse(ast.parse(text, mode="eval"))
    for identifier, name in quoted.items():
        text = text.replace(identifier, f"`{name}`")
    return text
