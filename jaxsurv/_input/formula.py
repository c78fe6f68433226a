"""Split a formula into its outcome, covariates, strata and offsets."""

import ast
import builtins
import functools
import keyword
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula as Terms
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS, stateful_transform

from jaxsurv._exceptions import DataError
from jaxsurv._input.messages import unknown_column

TIME_COLUMN = "_event_time_"  # the column that tt(x, f) reads
_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_read_terms = functools.lru_cache(maxsize=128)(Terms)


@dataclass(frozen=True)
class Expression:
    """Python code over columns, such as `status == 2`.

    Attributes:
        text: as the user wrote it.
        code: with an identifier in place of each name in backticks.
        variables: the column behind each identifier that is one.
    """

    text: str
    code: str
    variables: Mapping[str, str]

    @property
    def columns(self) -> list[str]:
        return list(self.variables.values())

    def evaluate(self, table: pd.DataFrame, context: Mapping[str, Any]) -> pd.Series:
        """Its value for each row, named after the text."""
        if self.code in self.variables:
            return table[self.variables[self.code]]
        values = {identifier: table[name] for identifier, name in self.variables.items()}
        try:
            with np.errstate(all="ignore"):
                result = eval(self.code, {**TRANSFORMS, **context, **values})
            return pd.Series(getattr(result, "values", result), index=table.index, name=self.text)
        except Exception as problem:
            raise DataError(f"Cannot compute {self.text!r} in the formula: {problem}") from None


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        outcome: the function on the left, such as "Surv", applied to `arguments`.
        terms: formulaic's terms. They include an intercept, which sets how factors are coded.
        term_columns: the columns that each term reads.
        bare_columns: the columns that appear as they are, outside any function.
        context: the caller's own functions and constants that the formula uses.
    """

    text: str
    outcome: str
    arguments: tuple[Expression, ...]
    terms: tuple[Any, ...]
    term_columns: tuple[tuple[str, ...], ...]
    bare_columns: tuple[str, ...]
    strata: tuple[Expression, ...]
    offsets: tuple[Expression, ...]
    context: Mapping[str, Any]
    cluster: str | None = None
    has_time_terms: bool = False

    @property
    def outcome_columns(self) -> list[str]:
        return columns_of(self.arguments)

    @property
    def covariate_columns(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.term_columns for name in names))

    @property
    def right_columns(self) -> list[str]:
        """Every column on the right side."""
        return [*self.covariate_columns, *columns_of(self.strata + self.offsets)]


def columns_of(expressions: tuple[Expression, ...]) -> list[str]:
    """The columns that any of `expressions` reads."""
    return [name for expression in expressions for name in expression.columns]


@stateful_transform
def _tt(values: Any, function: Any, _context: Any = None) -> Any:
    return function(values, _context.data[TIME_COLUMN])


def parse_formula(
    text: str, columns: Collection[Any], scope: Mapping[str, Any], reserved: Collection[str] = ()
) -> Formula:
    """Parse `text` against a table's `columns`; other names are looked up in `scope`."""
    example = "such as 'Surv(time, event) ~ age + sex'"
    if not isinstance(text, str):
        raise DataError(f"The formula comes first and is text, {example}.")
    quoted = _quote_odd_names(text, columns)
    sides = re.fullmatch(rf"\s*(\w+)\s*\(((?:{_QUOTED}|[^~])*)\)\s*~(.*\S.*)", quoted, re.DOTALL)
    if sides is None:
        raise DataError(f"Cannot read the formula {text!r}. Write one {example}.")
    parser = _Parser(columns, {**scope, "tt": _tt})
    try:
        parsed = _read_terms(f"{_keywords_in_calls(sides[3])} + 1")
    except (FormulaicError, SyntaxError) as problem:
        reason = str(problem).partition("\n")[0]
        raise DataError(f"Cannot read the right side of the formula {text!r}: {reason}") from None
    if not hasattr(parsed, "ordering"):
        raise DataError(f"The formula {text!r} has more than two parts. Write one {example}.")

    terms, term_columns, bare = [], [], []
    special: dict[str, list[Expression]] = {"strata": [], "offset": [], "cluster": []}
    for term in parsed:
        read: list[str] = []
        for factor in term.factors:
            call = re.fullmatch(r"(strata|offset|cluster)\((.*)\)", factor.expr, re.DOTALL)
            if call and len(term.factors) > 1:
                raise DataError(
                    f"{factor.expr} cannot be part of the interaction {term}. For an effect "
                    "that differs between strata, write x:C(group) + strata(group)."
                )
            if call:
                special[call[1]] += parser.arguments(call[2])
                break
            if factor.eval_method.value == "lookup":
                bare.append(parser.column(factor.expr))
                read.append(factor.expr)
            else:
                read += columns_of(parser.arguments(factor.expr))
                read += [TIME_COLUMN] * factor.expr.startswith("tt(")
        else:
            terms.append(term)
            term_columns.append(tuple(read))
    return Formula(
        text,
        sides[1],
        parser.arguments(sides[2]),
        tuple(terms),
        tuple(term_columns),
        tuple(bare),
        tuple(special["strata"]),
        tuple(special["offset"]),
        parser.context,
        next(iter(columns_of(tuple(special["cluster"]))), None),
        "tt" in parser.context,
    )


def parse_expression(text: str, columns: Collection[Any], scope: Mapping[str, Any]) -> Expression:
    """One factor of a term."""
    if text in columns:
        return Expression(text, "column", {"column": text})
    return _Parser(columns, scope).arguments(text)[0]


def _quote_odd_names(text: str, columns: Collection[Any]) -> str:
    """Put backticks around names that Python cannot read, such as in.subcohort and lambda."""

    def quote(match: re.Match[str]) -> str:
        word = match[0]
        odd = "." in word or keyword.iskeyword(word)
        return f"`{word}`" if odd and word in columns else word

    return re.sub(rf"{_QUOTED}|[^\W\d][\w.]*", quote, text)


def _keywords_in_calls(text: str) -> str:
    """Inside a function formulaic takes the backticks off `lambda`, so write Q('lambda') there."""
    open_brackets: list[bool] = []  # whether each belongs to Python code

    def rewrite(match: re.Match[str]) -> str:
        token = match[0]
        if token[-1] in "({":
            open_brackets.append(token != "(")
        elif token in ")}":
            del open_brackets[-1:]
        elif token[0] == "`" and keyword.iskeyword(token[1:-1]) and any(open_brackets):
            return f"Q('{token[1:-1]}')"
        return token

    return re.sub(rf"{_QUOTED}|\w?\(|[){{}}]", rewrite, text)


def _is_array(value: Any) -> bool:
    """An array from outside the table would not follow it when rows are left out."""
    return isinstance(getattr(value, "shape", None), tuple) and value.shape != ()


class _Parser:
    def __init__(self, columns: Collection[Any], scope: Mapping[str, Any]) -> None:
        self.columns, self.scope = columns, scope
        self.context: dict[str, Any] = {}

    def column(self, name: str) -> str:
        if name not in self.columns:
            raise unknown_column(name, self.columns)
        return name

    def arguments(self, text: str) -> tuple[Expression, ...]:
        """The comma-separated expressions in `text`."""
        quoted: dict[str, str] = {}

        def replace(match: re.Match[str]) -> str:
            name = match[2] or (match[0][1:-1] if match[0][0] == "`" else None)
            if name is None:
                return match[0]
            identifier = f"_quoted_{len(quoted)}_"
            quoted[identifier] = self.column(name)
            return identifier

        code = re.sub(rf"""\bQ\((["'])(.*?)\1\)|{_QUOTED}""", replace, text)
        try:
            listed = ast.parse(f"[{code}]", mode="eval").body
        except SyntaxError:
            listed = None
        if not isinstance(listed, ast.List):
            raise DataError(
                f"Cannot read {text!r} in the formula. Give arguments by position, compare with "
                "==, and put backticks around a name that has spaces or symbols."
            )
        return tuple(self._expression(node, quoted) for node in listed.elts)

    def _expression(self, tree: ast.expr, quoted: dict[str, str]) -> Expression:
        nodes = list(ast.walk(tree))
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise DataError("Inside a function, ^ is not a power. Write I(age**2), not I(age^2).")
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        variables = {}
        for node in nodes:
            if not isinstance(node, ast.Name):
                continue
            name, is_called = quoted.get(node.id, node.id), id(node) in called
            if name in self.columns and not is_called:
                variables[node.id] = name
            elif node is tree:
                raise unknown_column(name, self.columns)
            elif name in TRANSFORMS or (is_called and hasattr(builtins, name)):
                continue
            elif name in self.scope and not _is_array(self.scope[name]):
                self.context[name] = self.scope[name]
            elif is_called:
                hint = " Write C(...) for a factor." if name == "factor" else ""
                raise DataError(f"The formula calls an unknown function, {name!r}.{hint}")
            else:
                raise unknown_column(name, self.columns)
        text = code = ast.unparse(tree)
        for identifier, name in quoted.items():
            text = text.replace(identifier, name if code == identifier else f"`{name}`")
        return Expression(text, code, variables)
