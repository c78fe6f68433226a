"""The fixed grammar of a saved formula.

Formulas are evaluated as Python, so one from a file is accepted only if every part of it is on
these lists: columns, plain constants, arithmetic, comparisons, and calls of known pure functions.
"""

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any

from jaxsurv._exceptions import DataError
from jaxsurv._input.design import MAX_COLUMNS
from jaxsurv._input.formula import Formula

_NUMPY = (
    "abs arcsinh arctan cbrt ceil clip cos digitize exp exp2 expm1 floor isin log log10 log1p log2 "
    "logical_and logical_not logical_or maximum minimum round sign sin sqrt square tanh where"
)
_BASES = ("poly", "bs", "cc", "cr", "cs")
FUNCTIONS = frozenset(
    [
        *_BASES,
        *("C", "I", "abs", "center", "exp", "exp2", "log", "log10", "log2", "round"),
        *("scale", "standardize", "Diff", "Helmert", "Poly", "Sum", "Treatment"),
        *(f"contr.{name}" for name in ("SAS", "diff", "helmert", "poly", "sum", "treatment")),
        *(f"np.{name}" for name in _NUMPY.split()),
    ]
)
_METHODS = ("abs", "between", "clip", "isin")  # of a column
_KEYWORDS = frozenset(
    [
        "a_max",
        "a_min",
        "backward",
        "base",
        "center",
        "constraints",
        "contrasts",
        "ddof",
        "decimals",
        "degree",
        "df",
        "extrapolation",
        "include_intercept",
        "inclusive",
        "knots",
        "levels",
        "lower",
        "lower_bound",
        "raw",
        "reference",
        "rescale",
        "reverse",
        "right",
        "scale",
        "scores",
        "upper",
        "upper_bound",
    ]
)
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
# Neither kind of quoting can hold the other's marks, so every parser sees the same tokens.
_TOKEN = re.compile(r"""`[^`'"\\\n]+`|'[^`'"\\\n]*'|"[^`'"\\\n]*"|[^`'"\\#;]""")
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
    # Each piece is checked as the very text that would be evaluated.
    pieces = [(part.code, set(part.variables)) for part in formula.strata + formula.offsets]
    for term, own in zip(formula.terms, formula.term_columns, strict=True):
        computed = (factor for factor in term.factors if factor.eval_method.value != "lookup")
        pieces += [(factor.expr, set(own)) for factor in computed]
    for code, columns in pieces:
        if (problem := _problem_in(code, columns, constants)) is not None:
            raise DataError(
                f"A saved formula cannot hold {problem}, as {code!r} does: only columns, plain "
                "constants, arithmetic and common transforms are safe to load. Compute that term "
                "as a column of the data, and fit again."
            )


def _problem_in(code: str, columns: Collection[str], constants: Mapping[str, Any]) -> str | None:
    tokens = _TOKEN.findall(code)
    if "".join(tokens) != code:
        return "a backslash, a comment, or quotes within quotes"
    quoted = [token[1:-1] for token in tokens if token[0] == "`"]
    # formulaic reads `a` as a itself, so a quoted name must be a column and nothing else.
    if any(name not in columns for name in quoted):
        return "an unknown column"
    plain = "".join(" _column_ " if token[0] == "`" else token for token in tokens)
    try:
        tree = ast.parse(plain.strip(), mode="eval").body
        wrong = _Checker({*columns, "_column_"}, constants).first_wrong(tree)
    except (SyntaxError, ValueError, RecursionError):
        return "text that is not an expression"
    return None if wrong is None else repr(ast.unparse(wrong))


class _Checker:
    def __init__(self, columns: Collection[str], constants: Mapping[str, Any]) -> None:
        self._columns, self._constants = columns, constants

    def first_wrong(self, node: ast.expr) -> ast.expr | None:
        parts = self._parts(node)
        return node if parts is None else next(filter(None, map(self.first_wrong, parts)), None)

    def _parts(self, node: ast.expr) -> list[ast.expr] | None:
        """What is left to check of a node that is allowed."""
        match node:
            case ast.Constant(value=str(text)):
                return None if set(text) & set("'\"\\`") else []
            case ast.Constant(value=int() | float() | None):
                return []
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)], keywords=[]):
                return [*node.args] if name in self._columns else None
            case ast.Name(id=name) if name in self._columns or name in self._constants:
                return []
            case ast.Name() | ast.Attribute() if self._is_known(node):
                return []
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return items
            case ast.UnaryOp(op=operator, operand=operand) if isinstance(operator, _OPERATORS):
                return [operand]
            case ast.Compare(left=left, ops=operators, comparators=rest):
                return (
                    [left, *rest] if all(isinstance(own, _OPERATORS) for own in operators) else None
                )
            case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _OPERATORS):
                # Repeating a list, or a tower of powers, could take all the memory.
                is_tower = isinstance(operator, ast.Pow) and not self._reads_column(node)
                is_large = is_tower and not all(self._is_small(own, 64) for own in (left, right))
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
                    *(own.value for own in keywords if own.arg in ("df", "degree")),
                ]
                if ast.unparse(function) in _BASES and not all(
                    self._is_small(own, MAX_COLUMNS) or self._is_sequence(own) for own in sizes
                ):
                    return None
                if isinstance(function, ast.Attribute) and not self._is_known(function):
                    is_method = function.attr in _METHODS and self._reads_column(function.value)
                    return [function.value, *values] if is_method else None
                return values if self._is_known(function) else None
        return None

    def _is_known(self, node: ast.expr) -> bool:
        return ast.unparse(node) in FUNCTIONS or ast.unparse(node) in ("np.pi", "np.e", "np.inf")

    def _reads_column(self, node: ast.expr) -> bool:
        return any(isinstance(own, ast.Name) and own.id in self._columns for own in ast.walk(node))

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
