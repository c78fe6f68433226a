"""The values of an error parameter at which a conclusion changes."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.parameters import Parameter
from jaxsurv._engine.settings import require_choice
from jaxsurv._exceptions import DataError
from jaxsurv._results.bias.refits import Refits, read_parameters
from jaxsurv._results.bias.table import read_term
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.model import FittedModel

_REACH = 3.0  # how far a parameter that is no rate is searched, in multiples of its value
# In a batch and in whole fits: the steps to the end of the search, then the halvings of one step.
_EFFORT = {True: (48, 24), False: (8, 8)}
_COLUMNS = [
    "parameter",
    "direction",
    "stated",
    "tipping_point",
    "coef",
    "lower",
    "upper",
    "searched_to",
]


def tipping_points(
    fit: FittedModel,
    term: str,
    names: Any,
    between: Any,
    null: float,
    conclusion: str,
    level: float,
) -> pd.DataFrame:
    parameters = read_parameters(fit, None if names is None else as_names(names))
    if names is None:  # a mean or a covariance of zero suggests no range
        ranged = [stated for stated in parameters if stated.is_rate or stated.value != 0]
        parameters = ranged or parameters
    position = fit.coef.index.get_loc(read_term(term, fit.coef))
    require_choice("conclusion", conclusion, ("interval", "estimate"))
    if not isinstance(null, numbers.Real) or not np.isfinite(null):
        raise DataError(f"null must be a finite value of the coefficient, not {null!r}.")
    if between is not None and len(parameters) > 1:
        raise DataError("between is the range of one parameter. Name that parameter.")
    z = normal_quantile(level)

    def verdict(intervals: np.ndarray) -> np.ndarray:
        """1 above the null, -1 below it, 0 if the interval holds it; NaN without an estimate."""
        coef, lower, upper = intervals.T if conclusion == "interval" else intervals.T[[0, 0, 0]]
        return (lower > null) * 1.0 - (upper < null) + 0 * coef

    rows = []
    for parameter in parameters:
        ends = _ends(parameter, between)
        refits = Refits(fit, [parameter], np.mean(ends, keepdims=True))

        def intervals_at(values: Any, refits: Refits = refits) -> np.ndarray:
            coef, se, _, unreliable = refits(np.reshape(values, (-1, 1)))
            coef[unreliable] = np.nan
            return coef[:, [position]] + z * se[:, [position]] * [0, -1, 1]

        for direction, end in zip(("down", "up"), ends, strict=True):
            if end != parameter.value:
                effort = _EFFORT[refits.is_batched]
                point = _search(intervals_at, verdict, parameter.value, end, *effort)
                rows.append((parameter.name, direction, parameter.value, *point))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _ends(parameter: Parameter, between: Any) -> tuple[float, float]:
    value = parameter.value
    if between is None and parameter.is_rate:
        return 0.0, 1.0
    if between is None and value != 0:
        room = (_REACH - 1) * abs(value)
        return 0.0 if parameter.is_size else value - room, value + room
    try:
        low, high = map(float, between)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low <= value <= high < np.inf or low == high:
        raise DataError(
            f"Give the range to search for {parameter.name} as between=(low, high), around its "
            f"stated value {value:g}."
        )
    return low, high


def _search(
    intervals_at: Callable[[Any], np.ndarray],
    verdict: Callable[[np.ndarray], np.ndarray],
    stated: float,
    end: float,
    steps: int,
    halvings: int,
) -> tuple[float, ...]:
    """The nearest change of verdict, the estimate and its limits there, and how far that was.

    If reliable estimates give out first, there is no tipping point, and the search ends there.
    """
    values = np.linspace(stated, end, steps + 1)
    intervals = intervals_at(values)
    verdicts = verdict(intervals)
    if not (differs := verdicts != verdicts[0]).any():
        return *[np.nan] * 4, end
    first = differs.argmax()
    near, far, beyond = values[max(first - 1, 0)], values[first], intervals[first]
    for _ in range(halvings):
        middle = (near + far) / 2
        there = intervals_at(middle)
        if verdict(there)[0] == verdicts[0]:
            near = middle
        else:
            far, beyond = middle, there[0]
    return (*[np.nan] * 4, near) if np.isnan(beyond).any() else (far, *beyond, far)
