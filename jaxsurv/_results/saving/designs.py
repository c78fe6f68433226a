"""A design, as what was learnt from the data: levels, centres and knots."""

import ast
import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from jaxsurv._data.design import Design, new_spec
from jaxsurv._data.expressions.expression import Expression
from jaxsurv._data.expressions.transforms import FIXED
from jaxsurv._data.formula import parse_formula
from jaxsurv._exceptions import DataError
from jaxsurv._results.saving.grammar import check_formula, check_text

_TYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64", "m": "m8[ns]", "M": "M8[ns]"}


def describe_design(design: Design) -> dict[str, Any]:
    formula, spec = design.formula, design.spec
    constants = {
        name: value for name, value in formula.context.items() if _is_constant(name, value)
    }
    check_formula(formula, constants)
    cluster = [] if formula.cluster is None else [formula.cluster]
    return {
        "formula": formula.text,
        "operators": "python" if formula.is_python else "r",
        "columns": list(
            dict.fromkeys(
                [*formula.dot_columns, *formula.outcome_columns, *formula.right_columns, *cluster]
            )
        ),
        "dot": list(formula.dot_columns),
        "constants": constants,
        "names": design.names,
        "terms": design.terms,
        "types": {
            name: kind.categories if isinstance(kind, pd.CategoricalDtype) else _TYPES[kind.kind]
            for name, kind in design.types.items()
        },
        "ordered": [name for name, kind in design.types.items() if getattr(kind, "ordered", False)],
        "learnt": [dict(part.learnt or {}) for part in formula.right_expressions],
        "levels": {
            code: list(state["categories"])
            for code, (_, state) in spec.encoder_state.items()
            if "categories" in state
        },
    }


def restore_design(stored: Mapping[str, Any], version: int) -> Design:
    """Nothing is evaluated until the formula has passed the grammar."""
    text, constants = stored["formula"], dict(stored["constants"])
    if not all(_is_constant(name, value) for name, value in constants.items()):
        raise DataError("A saved formula's constants must be numbers, text or lists of those.")
    check_text(text)
    columns, dot = stored["columns"], stored["dot"] if version > 1 else ()
    formula = parse_formula(
        text,
        columns,
        constants,
        set(columns) - set(dot),
        # The left side is never evaluated, so the names that it calls need not exist.
        left_scope=dict.fromkeys(re.findall(r"\w+", text)),
        is_python=version == 1 or {"python": True, "r": False}[stored["operators"]],
    )
    check_formula(formula, constants)
    parts = formula.right_expressions
    states = stored["learnt"] if version > 1 else [_from_version_1(part, stored) for part in parts]
    if len(states) != len(parts):
        raise ValueError("what was learnt does not match the formula")
    remaining = iter(states)
    formula = formula.with_right(
        lambda part: dataclasses.replace(part, learnt=_as_learnt(next(remaining)))
    )
    levels = {
        code: (Factor.Kind.CATEGORICAL, {"categories": categories})
        for code, categories in stored["levels"].items()
    }
    spec = new_spec(formula.terms, encoder_state=levels)
    types = {}
    for name in formula.covariate_columns:
        kind = stored["types"][name]
        is_plain = isinstance(kind, str) and kind in _TYPES.values()
        types[name] = (
            np.dtype(kind) if is_plain else pd.CategoricalDtype(kind, name in stored["ordered"])
        )
    names, terms = list(stored["names"]), dict(stored["terms"])
    if sorted(place for term in terms.values() for place in term) != list(range(len(names))):
        raise ValueError("its terms do not match its coefficients")
    return Design(formula, spec, types, names, terms)


def _as_learnt(stored: Mapping[str, Any]) -> dict[str, Any]:
    """With NumPy's numbers: a power of Python's integers could take all the memory."""
    kinds: dict[type, Any] = {int: np.int64, float: np.float64, list: np.array, tuple: np.array}
    return {
        key: kinds[type(value)](value) if type(value) in kinds else value
        for key, value in stored.items()
    }


def _from_version_1(expression: Expression, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Version 1 has formulaic's states, by calls in which a column's name is an identifier."""
    learnt = {}
    for node in ast.walk(ast.parse(expression.code)):
        if isinstance(node, ast.Call):
            code = plain = quoted = ast.unparse(node)
            for identifier, name in expression.variables.items():
                if identifier != name:
                    safe = "_" * name[0].isdigit() + re.sub(r"\W", "_", name)
                    plain = plain.replace(identifier, safe)
                    quoted = quoted.replace(identifier, f"Q({name!r})")
            for key in (quoted, plain):
                if key in stored["transforms"]:
                    learnt[code] = dict(stored["transforms"][key])
    return learnt


def _is_constant(name: str, value: Any) -> bool:
    is_free = name not in FIXED and not name.startswith("__")
    items = value if isinstance(value, list | tuple) else [value]
    return is_free and all(isinstance(item, int | float | str | np.number) for item in items)
