"""Notice when a model's right side reads what is known only once follow-up has ended."""

import ast

from jaxsurv._data.expressions.expression import Expression, columns_of
from jaxsurv._data.formula import Formula
from jaxsurv._data.messages import listing


def outcome_in_terms(formula: Formula) -> tuple[str, ...]:
    """A warning for a `Surv` formula whose terms, strata or offsets use its outcome."""
    outcome = known_at_exit(formula)
    used = [name for name in dict.fromkeys(formula.right_columns) if name in outcome]
    if not used:
        return ()
    remedy = "Use only what was known while the subject was at risk."
    if _lengthening(formula) & set(formula.covariate_columns):
        remedy = (
            "For an effect of x that changes with time, write x + tt(x, log); or split follow-up "
            "with split_follow_up (jaxsurv split) and write x:C(period)."
        )
    return (
        f"The right side of the formula uses {listing(used)}, which belongs to the outcome and is "
        f"known only when follow-up ends, so the results are not valid. {remedy}",
    )


def known_at_exit(formula: Formula) -> set[str]:
    """The columns of a `Surv` outcome, less those that describe the entry."""
    times = _lengthening(formula)
    at_entry = set(columns_of(formula.arguments[:-1])) - times
    return times | (set(formula.arguments[-1].columns) - at_entry)


def _lengthening(formula: Formula) -> set[str]:
    """The columns that lengthen follow-up. Those that only set its origin are known at entry."""
    *start, stop, _ = formula.arguments
    late, early = _signed(stop), _signed(start[0]) if start else set()
    longer = {name for name, sign in late - early if sign > 0}
    longer |= {name for name, sign in early - late if sign < 0}
    return longer | set(stop.columns) if len(set(stop.columns)) == 1 else longer


def _signed(expression: Expression) -> set[tuple[str, int]]:
    """Each column that is read, with -1 where it is subtracted."""

    def walk(node: ast.AST, sign: int) -> set[tuple[str, int]]:
        match node:
            case ast.Name(name) if name in expression.variables:
                return {(expression.variables[name], sign)}
            case ast.BinOp(left, ast.Sub(), right):
                return walk(left, sign) | walk(right, -sign)
            case ast.UnaryOp(ast.USub(), operand):
                return walk(operand, -sign)
        return {item for child in ast.iter_child_nodes(node) for item in walk(child, sign)}

    return walk(ast.parse(expression.code, mode="eval"), 1)
