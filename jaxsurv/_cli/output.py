"""Results to standard output; warnings and errors to standard error."""

from __future__ import annotations

import contextlib
import json
import math
import re
import sys
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import typer

from jaxsurv._exceptions import DataError, FitWarning

if TYPE_CHECKING:
    from jaxsurv._results.fit import Fit

BAD_INPUT = 2
NOT_CONVERGED = 3


def show(text: str, *, to_error: bool = False) -> None:
    """Print users' text as it is, except for control codes and what the terminal cannot encode."""
    stream = sys.stderr if to_error else sys.stdout
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda code: repr(code[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Show warnings, and bad input, as one message each with no traceback."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = lambda message, *_, **__: show(f"Warning: {message}", to_error=True)
        try:
            yield
        except DataError as problem:
            show(f"Error: {problem}", to_error=True)
            raise typer.Exit(BAD_INPUT) from None


def as_json(fit: Fit) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    result = _describe(fit)
    if fit.naive is not fit:
        result["naive"] = _describe(fit.naive)
    if "error_rates" in fit.details:
        result["error_rates"] = fit.details["error_rates"].to_dict("records")
    return json.dumps(_finite(result), indent=2, allow_nan=False, default=str)


def _describe(fit: Fit) -> dict[str, Any]:
    names = ("formula", "method", "converged", "n", "n_events", "n_missing", "loglik", "variance")
    return {name: getattr(fit, name) for name in names} | {
        "coef": fit.coef.to_dict(),
        "se": fit.se.to_dict(),
        "conf_int": {name: row.tolist() for name, row in fit.conf_int().iterrows()},
        "notes": fit.notes,
        "warnings": fit.warnings,
    }


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
