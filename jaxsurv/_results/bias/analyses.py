"""Refit over a grid of assumed error parameters, or over random draws of them."""

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.messages import counted
from jaxsurv._engine.estimates import Estimate, value_and_se
from jaxsurv._engine.parameters import Parameter
from jaxsurv._engine.settings import read_seed
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._results.bias.refits import Refits, read_parameters
from jaxsurv._results.bias.results import BiasDraws, BiasGrid
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.model import FittedModel

MOST_POINTS = 1_000_000
_MANY_LOST = 0.05
_MOST_ARGUMENTS = 4  # of a distribution: the corners of a trapezoid
_SHORT_LIST = 100


def grid(fit: FittedModel, values: Any, named: Mapping[str, Any], level: float) -> BiasGrid:
    given = _merged(values, named, "values")
    parameters = read_parameters(fit, given)
    axes = [_numbers(listed, name) for name, listed in given.items()]
    for name, axis in zip(given, axes, strict=True):
        if len(np.unique(axis)) < len(axis):
            raise DataError(f"The values of {name} repeat. Give each once.")
    _check_count(math.prod(map(len, axes)), "points of a grid")
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return BiasGrid(*_refit(fit, parameters, points, level))


def draws(
    fit: FittedModel,
    distributions: Any,
    named: Mapping[str, Any],
    count: Any,
    seed: Any,
    level: float,
) -> BiasDraws:
    given = _merged(distributions, named, "a distribution")
    parameters = read_parameters(fit, given)
    lists = {
        name: _numbers(stated, name) for name, stated in given.items() if _is_list(stated, name)
    }
    lengths = {*map(len, lists.values()), *([] if count is None else [count])} or {1000}
    if len(lengths) > 1:
        raise DataError("Lists of draws must have one length, and draws can then be left out.")
    _check_count(count := lengths.pop(), "draws")
    for name in lists if count <= _MOST_ARGUMENTS else ():
        raise DataError(
            f"{name} is {lists[name].tolist()}, but a list is taken as the draws themselves, and "
            "these are too few. For limits and a mode give scipy.stats.triang((mode - low) / "
            "(high - low), low, high - low), for limits alone scipy.stats.uniform(low, high - "
            "low), and for a mean and its se Estimate(mean, se). For a few values use bias_grid."
        )
    # A stream for each parameter, so that its draws do not depend on the order of the arguments.
    noise, *streams = np.random.default_rng(read_seed(seed)).spawn(1 + len(given))
    points = np.column_stack(
        [
            lists[name]
            if name in lists
            else _draw(stated, name, count, streams[sorted(given).index(name)])
            for name, stated in given.items()
        ]
    )
    errors = noise.standard_normal((count, len(fit.coef)))
    fields: Any = (*_refit(fit, parameters, points, level), errors)
    result = BiasDraws(*fields)
    # A short list is more likely a grid than a sample, so it is held to more.
    if count < max(round(1 / (1 - level)), _SHORT_LIST * bool(lists)):
        warnings.warn(
            f"With only {counted(count, 'draw')} the intervals are unreliable, and likely to be "
            "too narrow. Use 1,000 or more.",
            FitWarning,
            stacklevel=3,
        )
    if result.n_infeasible + result.n_failed > _MANY_LOST * count:
        warnings.warn(
            f"Of {count:,} draws, {result.n_infeasible:,} are infeasible and {result.n_failed:,} "
            "have no estimate. The intervals leave them out, and so rest on a narrower "
            "distribution than the one given.",
            FitWarning,
            stacklevel=3,
        )
    return result


def _refit(fit: FittedModel, parameters: list[Parameter], points: np.ndarray, level: float) -> Any:
    normal_quantile(level)
    names = [parameter.name for parameter in parameters]
    estimates = Refits(fit, parameters, points.mean(axis=0))(points)
    if not estimates.feasible.any():
        raise DataError(
            f"No value of {' and '.join(names)} is feasible. Rates lie between 0 and 1, and sizes "
            "are not negative; fit one of the points to see why it is refused."
        )
    if unreliable := int((estimates.status == "unreliable").sum()):
        warnings.warn(
            f"At {unreliable:,} of {len(points):,} points the corrected score leaves out so many "
            "events that its estimate is unreliable; their status says so. Prefer "
            "method='likelihood', or a narrower range.",
            FitWarning,
            stacklevel=4,
        )
    stated = pd.Series([parameter.value for parameter in parameters], names)
    is_ratio = fit._predictor.relative_risk == "exp"
    return pd.DataFrame(points, columns=names), estimates, stated, fit.coef, level, is_ratio


def _merged(given: Any, named: Mapping[str, Any], what: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.DataFrame | None) or (given is None and not named):
        raise DataError(f"Give {what} for each parameter by its name, as in sensitivity=....")
    given = {} if given is None else dict(given.items())
    if twice := set(given) & set(named):
        raise DataError(f"{twice.pop()} is given twice.")
    return {**given, **named} or _merged(None, {}, what)


def _check_count(count: Any, what: str) -> None:
    if not isinstance(count, numbers.Integral) or not 1 <= int(count) <= MOST_POINTS:
        raise DataError(f"There can be 1 to {MOST_POINTS:,} {what}, not {count!r}.")


def _numbers(given: Any, name: str) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not len(values) or not np.isfinite(values).all():
        raise DataError(f"The values of {name} must be a list of finite numbers.")
    return values


def _is_list(given: Any, name: str) -> bool:
    if not (isinstance(given, Estimate) or hasattr(given, "rvs") or np.iterable(given)):
        raise DataError(
            f"{name} needs a distribution: one of scipy.stats such as beta(72, 28), an "
            f"Estimate(value, se=...) for a normal one, or a list of draws; not {given!r}."
        )
    return np.iterable(given)


def _draw(given: Any, name: str, count: int, stream: np.random.Generator) -> np.ndarray:
    if isinstance(given, Estimate):
        return stream.normal(*value_and_se(given, name), count)
    try:
        return _numbers(given.rvs(size=count, random_state=stream), name)
    except (TypeError, ValueError) as problem:
        raise DataError(f"Cannot draw from the distribution of {name}: {problem}") from None
