"""Split a formula into its outcome, covariates, strata and offsets."""

import dataclasses
import functools
import itertools
import keyword
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
from formulaic import Formula as Terms
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from jaxsurv._data.expressions.expression import TIME_COLUMN, Expression, Parser, columns_of, tidy
from jaxsurv._data.expressions.spelling import TESTS, Token, split, tokenize, walk, written
from jaxsurv._exceptions import DataError

_EXAMPLE = "such as 'Surv(time, event) ~ age + sex'"
_SPECIAL = ("strata", "offset", "cluster")
_read_terms = functools.lru_cache(maxsize=128)(Terms)


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        outcome: the function on the left, such as "Surv", applied to `arguments`.
        terms: formulaic's terms. They include an intercept, which sets how factors are coded.
        term_columns: the columns that each term reads.
        bare_columns: the columns that appear as they are, outside any function.
        context: the caller's own functions and constants that the formula uses.
        factors: the expression behind each factor of the terms, by the factor's name.
        dot_columns: the columns that `.` stands for.
        is_python: whether operators follow Python's rules, as in a saved fit of version 1.
        keywords: the arguments on the left that were given by name.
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
    factors: Mapping[str, Expression] = dataclasses.field(default_factory=dict)
    dot_columns: tuple[str, ...] = ()
    is_python: bool = False
    keywords: Mapping[str, Expression] = dataclasses.field(default_factory=dict)

    @property
    def outcome_columns(self) -> list[str]:
        return columns_of([*self.arguments, *self.keywords.values()])

    @property
    def covariate_columns(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.term_columns for name in names))

    @property
    def right_columns(self) -> list[str]:
        """Every column on the right side."""
        return [*self.covariate_columns, *columns_of(self.strata + self.offsets)]

    @property
    def right_expressions(self) -> tuple[Expression, ...]:
        return (*self.factors.values(), *self.strata, *self.offsets)

    @property
    def factor_columns(self) -> set[str]:
        """The columns whose values a term takes for levels, as C(x) and factor(x) do."""
        return {name for factor in self.factors.values() for name in factor.factor_columns}

    def with_right(self, change: Callable[[Expression], Expression]) -> Self:
        """A copy with `change(expression)` for each expression on the right side."""
        return dataclasses.replace(
            self,
            factors={name: change(part) for name, part in self.factors.items()},
            strata=tuple(map(change, self.strata)),
            offsets=tuple(map(change, self.offsets)),
        )

    def learn(self, table: pd.DataFrame) -> Self:
        """A copy whose right side keeps the means, knots and levels of these rows."""
        return self.with_right(lambda expression: expression.learn(table, self.context))


def parse_formula(
    text: str,
    columns: Collection[Any],
    scope: Mapping[str, Any],
    reserved: Collection[str] = (),
    *,
    left_scope: Mapping[str, Any] | None = None,
    is_python: bool = False,
) -> Formula:
    """Parse `text` against a table's `columns`; other names are looked up in `scope`.

    Args:
        reserved: columns that `.` leaves out, besides the outcome's.
        left_scope: in place of `scope`, for a left side that will not be evaluated.
    """
    if not isinstance(text, str):
        raise DataError(f"The formula comes first and is text, {_EXAMPLE}.")
    try:
        tokens = tokenize(text, columns)
    except SyntaxError as problem:
        side = "the right side of " * (text.partition("~")[0].strip()[-1:] == ")")
        raise DataError(f"Cannot read {side}the formula {text!r}: {problem}.") from None
    if len(tokens) < 4 or not re.fullmatch(r"\w+\(~", "".join(token.text for token in tokens[:3])):
        raise DataError(f"Cannot read the formula {text!r}. Write one {_EXAMPLE}.")
    parser = Parser(columns, scope, is_python)
    left = parser if left_scope is None else Parser(columns, left_scope, is_python)
    arguments, keywords = _left_side(left, tokens[1].inside)
    right = _RightSide(parser)
    skeleton = right.skeleton(tokens[3:])
    dot: tuple[str, ...] = ()
    if "." in skeleton.split():
        used = columns_of([*arguments, *keywords.values()])
        dot = _other_columns(columns, [*reserved, *used, *right.special_columns()])
        if left_scope is None:
            right.check_names()  # or a misspelt `. - id` would leave id in the model
        others = f"({' + '.join(map(right.stand_in_for_column, dot))})"
        skeleton = " ".join(others if word == "." else word for word in skeleton.split())
    try:
        parsed = _read_terms(f"{skeleton} + 1")
    except (FormulaicError, SyntaxError) as problem:
        reason = right.restore(str(problem).partition("\n")[0])
        raise DataError(f"Cannot read the right side of the formula {text!r}: {reason}") from None
    if not hasattr(parsed, "ordering"):
        raise DataError(
            f"The formula {text!r} has more than two parts. Write one {_EXAMPLE}, with any "
            "condition inside I(...)."
        )
    terms = tuple(filter(None, map(right.read_term, parsed)))
    factors = right.factors
    return Formula(
        text,
        tokens[0].text,
        arguments,
        terms,
        tuple(
            tuple(columns_of([factors[part.expr] for part in term.factors if part.expr in factors]))
            for term in terms
        ),
        tuple(part.expr for term in terms for part in term.factors if _is_bare(part)),
        tuple(right.special["strata"]),
        tuple(right.special["offset"]),
        parser.context,
        _cluster_column(right.special["cluster"]),
        TIME_COLUMN in columns_of(list(factors.values())),
        factors,
        dot,
        is_python,
        keywords,
    )


def _left_side(
    parser: Parser, tokens: Sequence[Token]
) -> tuple[tuple[Expression, ...], dict[str, Expression]]:
    """The arguments that are given by position, and those by name."""
    arguments, keywords, parts = [], {}, split(tokens, ",")
    for part in parts if parts[-1] else parts[:-1]:
        if len(part) > 2 and part[1].text == "=" and part[0].text not in keywords:
            keywords[part[0].text] = parser.expression(part[2:])
        else:
            arguments.append(parser.expression(part))
    return tuple(arguments), keywords


def parse_expression(text: str, columns: Collection[Any], scope: Mapping[str, Any]) -> Expression:
    """One expression, such as a condition on rows. Evaluate it with `scope` as its context."""
    parser = Parser(columns, scope)
    if text in columns:
        return parser.column(text)
    try:
        return parser.expression(tokenize(text, columns))
    except SyntaxError as problem:
        raise DataError(f"Cannot read {text!r}: {problem}.") from None


def is_stratum(factor: Any) -> bool:
    """Whether a factor of an interaction is strata(...)."""
    return not _is_bare(factor) and factor.expr.startswith("strata(")


def _is_bare(factor: Any) -> bool:
    return factor.eval_method.value == "lookup"


def _cluster_column(parts: Sequence[Expression]) -> str | None:
    if len(parts) > 1 or any(part.code not in part.variables for part in parts):
        raise DataError("cluster(...) names one column, once. Compute the clusters as a column.")
    return parts[0].text if parts else None


def _other_columns(columns: Collection[Any], used: Sequence[str]) -> tuple[str, ...]:
    headings = set(map(getattr(columns, "heading_of", str), used))
    others = tuple(name for name in columns if name not in headings and name != TIME_COLUMN)
    if not others:
        raise DataError("The formula has '.' for all other columns, but the data have no others.")
    if odd := [name for name in others if not isinstance(name, str)]:
        raise DataError(f"'.' takes in the column {odd[0]!r}, whose name is not text. Rename it.")
    return others


class _RightSide:
    """formulaic expands the terms, but sees only a stand-in for each factor."""

    def __init__(self, parser: Parser) -> None:
        self._parser = parser
        self._factors_seen: list[tuple[str, Sequence[Token] | None]] = []  # no tokens for a column
        self.factors: dict[str, Expression] = {}
        self.special: dict[str, list[Expression]] = {name: [] for name in _SPECIAL}

    def skeleton(self, tokens: Sequence[Token]) -> str:
        words, start = [], 0
        while start < len(tokens):
            token, end = tokens[start], start + 1
            is_number = re.fullmatch(r"[\d.]+", token.text)
            if token.text == "{" or (token.text == "(" and _is_condition(token.inside)):
                words.append(self._stand_in_for_code(token.inside))
            elif token.is_bracket:
                words.append(f"( {self.skeleton(token.inside)} )")
            elif token.text in TESTS - {"|"}:
                raise DataError(
                    f"Put the condition with {token.text} inside I(...), as in "
                    "I(age > 60 & sex == 1)."
                )
            elif is_number or not (token.is_operand or token.text.isidentifier()):
                words.append(token.text)
            else:
                while end < len(tokens) and re.match(r"[(\[]|\.[^\W\d]", tokens[end].text):
                    end += 1
                words.append(
                    self._stand_in_for_code(tokens[start:end])
                    if end > start + 1
                    else self.stand_in_for_column(token.text.strip("`"))
                )
            start = end
        return " ".join(words)

    def stand_in_for_column(self, name: str) -> str:
        if (name, None) not in self._factors_seen:
            self._factors_seen.append((name, None))
        return f"_{self._factors_seen.index((name, None))}_"

    def _stand_in_for_code(self, tokens: Sequence[Token]) -> str:
        if len(tokens) == 1 and tokens[0].text.isidentifier():
            return self.stand_in_for_column(tokens[0].text)
        name = tidy(tokens)
        for token in walk(tokens):
            if token.text[0] == "`" and keyword.iskeyword(token.text[1:-1]):
                name = name.replace(token.text, f"Q('{token.text[1:-1]}')")
        for index, (known, other) in enumerate(self._factors_seen):
            if known == name and other is not None:
                if self._code(other) == self._code(tokens):
                    return f"_{index}_"
                name = f"({written(tokens)})"  # tidying took off brackets that matter in R
        self._factors_seen.append((name, tokens))
        return f"_{len(self._factors_seen) - 1}_"

    def _code(self, tokens: Sequence[Token]) -> list[str]:
        parts = tokens[1].inside if _special_name(tokens) else tokens
        return [part.code for part in self._parser.arguments(parts)]

    def restore(self, message: str) -> str:
        return re.sub(r"\b_(\d+)_\b", lambda match: self._factors_seen[int(match[1])][0], message)

    def check_names(self) -> None:
        for name, tokens in self._factors_seen:
            if tokens is None:
                self._parser.column(name)

    def special_columns(self) -> list[str]:
        """The columns that stand alone in strata(...), offset(...) or cluster(...)."""
        calls = [tokens for _, tokens in self._factors_seen if tokens and _special_name(tokens)]
        parts = [part for tokens in calls for part in self._parser.arguments(tokens[1].inside)]
        return [part.text for part in parts if part.code in part.variables]

    def read_term(self, term: Any) -> Any:
        """The term with its real factors, or None if it gives the design no columns."""
        factors = []
        for factor in term.factors:
            if not _is_bare(factor):
                factors.append(factor)
                continue
            name, tokens = self._factors_seen[int(factor.expr.strip("_"))]
            if tokens and (special := _special_name(tokens)):
                known = [part.text for part in self.special[special]]
                parts = self._parser.arguments(tokens[1].inside)
                if not parts:
                    raise DataError(f"{name} needs a column between its brackets.")
                self.special[special] += [
                    part for part in parts if special == "offset" or part.text not in known
                ]
                if len(term.factors) == 1:
                    return None
                if special != "strata":
                    shown = self.restore(str(term))
                    raise DataError(f"{name} cannot be part of the interaction {shown}.")
            expression = self._parser.expression(tokens) if tokens else self._parser.column(name)
            self.factors[name] = expression
            factors.append(Factor(name, eval_method="python" if tokens else "lookup"))
        return None if all(map(is_stratum, factors)) else Term(factors)


def _special_name(tokens: Sequence[Token]) -> str | None:
    is_call = len(tokens) == 2 and tokens[1].text == "("
    return tokens[0].text if is_call and tokens[0].text in _SPECIAL else None


def _is_condition(tokens: Sequence[Token]) -> bool:
    """As in R, brackets around a condition make it a term."""
    words = [token.text for token in tokens]
    return bool(TESTS.intersection(words)) or ("%in%", "c") in itertools.pairwise(words)
