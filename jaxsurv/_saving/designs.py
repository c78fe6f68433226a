"""A design, as what was learnt from the data: levels, centres and knots."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor

from jaxsurv._exceptions import DataError
from jaxsurv._input.design import Design
from jaxsurv._input.formula import parse_formula
from jaxsurv._saving.grammar import FUNCTIONS, check_formula, check_text

_TYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64", "m": "m8[ns]", "M": "M8[ns]"}


def describe_design(design: Design) -> dict[str, Any]:
    formula, spec = design.formula, design.spec
    constants = {name: own for name, own in formula.context.items() if _is_constant(name, own)}
    check_formula(formula, constants)
    return {
        "formula": formula.text,
        "columns": list(dict.fromkeys([*formula.outcome_columns, *formula.right_columns])),
        "constants": constants,
        "names": design.names,
        "terms": design.terms,
        "reads_other_rows": design.reads_other_rows,
        "types": {
            name: kind.categories if isinstance(kind, pd.CategoricalDtype) else _TYPES[kind.kind]
            for name, kind in design.types.items()
        },
        "ordered": [name for name, kind in design.types.items() if getattr(kind, "ordered", False)],
        "transforms": spec.transform_state,
        "levels": {
            code: list(state["categories"])
            for code, (_, state) in spec.encoder_state.items()
            if "categories" in state
        },
    }


def restore_design(stored: Mapping[str, Any]) -> Design:
    """Nothing is evaluated until the formula has passed the grammar."""
    text, constants = stored["formula"], dict(stored["constants"])
    if not all(_is_constant(name, value) for name, value in constants.items()):
        raise DataError("A saved formula's constants must be numbers, text or lists of those.")
    check_text(text)
    # The left side is never evaluated, so the names that it calls need not exist.
    left = text.partition("~")[0]
    idle = dict.fromkeys("".join(c if c.isalnum() or c == "_" else " " for c in left).split())
    formula = parse_formula(text, stored["columns"], idle | constants)
    formula = dataclasses.replace(formula, context=constants)
    check_formula(formula, constants)
    levels = {
        code: (Factor.Kind.CATEGORICAL, {"categories": own})
        for code, own in stored["levels"].items()
    }
    spec = ModelSpec.from_spec(
        list(formula.terms),
        output="numpy",
        na_action="ignore",
        transform_state=dict(stored["transforms"]),
        encoder_state=levels,
    )
    types = {}
    for name in formula.covariate_columns:
        kind = stored["types"][name]
        is_plain = isinstance(kind, str) and kind in _TYPES.values()
        types[name] = (
            np.dtype(kind) if is_plain else pd.CategoricalDtype(kind, name in stored["ordered"])
        )
    names, terms = list(stored["names"]), dict(stored["terms"])
    return Design(formula, spec, types, names, terms, bool(stored["reads_other_rows"]))


def _is_constant(name: str, value: Any) -> bool:
    is_free = name not in {own.partition(".")[0] for own in FUNCTIONS} and not name.startswith("__")
    items = value if isinstance(value, list | tuple) else [value]
    return is_free and all(isinstance(own, int | float | str | np.number) for own in items)
