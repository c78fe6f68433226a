"""Read the values of command-line options."""

import json
import re
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsurv._engine.estimates import Estimate
from jaxsurv._exceptions import DataError


def number(text: str) -> Any:
    """0.72, or the Estimate 0.72+-0.05. Other text is left as it is: it may name a column."""
    value, *se = re.split(r"\+-|±", text, maxsplit=1)
    try:
        parts = [float(part) for part in (value, *se)]
    except ValueError:
        return text.strip()
    return Estimate(*parts) if se else parts[0]


def numbers(text: str) -> list[Any]:
    """A list with commas between its items; ? is one that is to be estimated."""
    return [None if item.strip() == "?" else number(item) for item in text.split(",")]


def named_count(text: str, usual: int) -> tuple[str, int]:
    """A name, with or without a number as in dose=5."""
    found = re.fullmatch(r"(.*)=\s*(\d+)\s*", text)
    return (found[1].strip(), int(found[2])) if found else (text, usual)


def by_group(text: str) -> Any:
    """One number, or north=0.7,south=0.8."""
    if "=" not in text:
        return number(text)
    return groups(
        [item.rpartition("=")[::2] for item in text.split(",")], lambda item: numbers(item)[0]
    )


def groups(pairs: list[tuple[str, str]], read: Callable[[str], Any]) -> dict[Any, Any]:
    """Values by group. A label such as north:2020 is a group of two `by` columns."""
    labels = [
        tuple(label.strip().split(":")) if ":" in label else label.strip() for label, _ in pairs
    ]
    if "" in labels or len(set(labels)) < len(labels):
        raise DataError("Give each group once, with its label, as in north=0.7,south=0.8.")
    return {label: read(value) for label, (_, value) in zip(labels, pairs, strict=True)}


def matrix(text: str) -> Any:
    """Rows such as 0.98,0.02;0.28,0.72 or in JSON; a CSV file with labels; or FILE.py:NAME."""
    if ".py:" in text:
        return function(text)
    try:
        if text.lstrip().startswith("["):
            return json.loads(text)
        if ";" in text:
            return [numbers(row) for row in text.split(";") if row.strip()]
        with open(text, encoding="utf-8-sig") as stream:
            return pd.read_csv(stream, index_col=0, keep_default_na=False, skipinitialspace=True)
    except (OSError, ValueError) as problem:
        raise DataError(
            f"Cannot read the matrix {text!r}: {problem}. Give its rows as '0.98,0.02;0.28,0.72', "
            "or a CSV file with the levels in its first row and column."
        ) from None


def function(text: str) -> Any:
    """The function NAME in the user's FILE.py:NAME. Any other text is left as it is."""
    if ".py:" not in text:
        return text
    path, _, name = text.rpartition(":")
    defined = runpy.run_path(path).get(name) if Path(path).is_file() else None
    if not callable(defined):
        raise DataError(f"There is no file {path!r} that defines a function {name!r}.")
    return defined
