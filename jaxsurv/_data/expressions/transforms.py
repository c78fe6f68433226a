"""The functions that a formula can call: formulaic's, and R's under R's names.

One that learns from the fitted rows keeps what it learnt in `_state`, as formulaic's do.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from jaxsurv._data.expressions.operators import in_days, kind_of, truth
from jaxsurv._data.labels import positions
from jaxsurv._data.messages import listing
from jaxsurv._data.tables import group_codes

MAX_COLUMNS = 2000


def _count(value: Any, what: str, least: int = 1) -> int:
    if not least <= value <= MAX_COLUMNS or value != int(value):
        raise ValueError(f"{what} must be a whole number from {least} to {MAX_COLUMNS:,}.")
    return int(value)


def _listed(values: Any) -> list[Any]:
    return [values] if np.ndim(values) == 0 else pd.Series(values).tolist()


def concatenate(*parts: Any) -> np.ndarray:
    items = [item for part in parts for item in _listed(part)]
    # Objects keep a missing value from becoming the text "nan".
    return np.array(items, object if any(isinstance(item, str) for item in items) else None)


def seq(start: Any, to: Any, by: Any = None, length_out: Any = None) -> np.ndarray:
    if length_out is not None:
        return np.linspace(start, to, _count(length_out, "length.out"))
    by = (1 if to >= start else -1) if by is None else by
    values = start + by * np.arange(_count(np.floor((to - start) / by + 1e-10) + 1, "its length"))
    return np.minimum(values, to) if by > 0 else np.maximum(values, to)


@stateful_transform
def factor(x: Any, levels: Any = None, labels: Any = None, _state: Any = None) -> pd.Series:
    codes, distinct = pd.factorize(pd.Series(x), sort=True)
    if "levels" not in _state:
        chosen = distinct.tolist() if levels is None else _listed(levels)
        is_whole = all(isinstance(level, float) and level.is_integer() for level in chosen)
        _state["levels"] = [int(level) for level in chosen] if is_whole else chosen
    levels = _state["levels"]
    if len(set(levels)) < len(levels):
        raise ValueError("a level is given twice.")
    places = np.append(positions(distinct.tolist(), levels), -1)[codes]
    return _labelled(places, levels if labels is None else _listed(labels), len(levels))


def _labelled(codes: np.ndarray, labels: list[Any], size: int) -> pd.Series:
    """Levels with the same label are merged."""
    if len(labels) != size:
        raise ValueError(f"there are {size} levels, but {len(labels)} labels.")
    merged, names = pd.factorize(pd.Index(labels, tupleize_cols=False))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], names))


@stateful_transform
def relevel(x: Any, ref: Any, _state: Any = None) -> pd.Series:
    """As in R, text names the reference level and a number gives its position."""
    if kind_of(x) != "O":
        raise ValueError("relevel needs a factor. Write relevel(factor(x), ref='label').")
    if "levels" not in _state:
        levels = pd.Series(x).astype("category").cat.categories.tolist()
        position = positions([ref], levels)[0] if isinstance(ref, str | bool) else int(ref) - 1
        if not 0 <= position < len(levels):
            raise ValueError(
                f"ref must be one of the levels {listing(levels, 12)} in quotes, or its position."
            )
        _state["levels"] = [levels.pop(position), *levels]
    return factor(x, _state=_state)


@stateful_transform
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    _state: Any = None,
) -> pd.Series:
    x = np.asarray(x, float)
    if "breaks" not in _state:
        if np.size(breaks) == 1:
            low, high = np.nanmin(x), np.nanmax(x)
            edges = np.linspace(low, high, _count(np.ravel(breaks)[0], "breaks", 2) + 1)
            edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        else:
            edges = np.sort(np.asarray(breaks, float))
        if not (np.diff(edges) > 0).all():
            raise ValueError(f"the breaks {listing(edges, 12)} are not distinct.")
        _state["breaks"] = edges
    edges = _state["breaks"]
    codes = np.asarray(pd.cut(x, edges, right=right, labels=False), float)
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if labels is False:
        return pd.Series(codes + 1)
    names = _intervals(edges, right, include_lowest, dig_lab) if labels is None else _listed(labels)
    return _labelled(np.nan_to_num(codes, nan=-1).astype(int), names, len(edges) - 1)


def _intervals(edges: np.ndarray, right: bool, include_lowest: bool, least: int) -> list[str]:
    for digits in range(_count(least, "dig.lab"), max(least, 17) + 1):
        ends = [f"{edge + 0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if include_lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


def _remembering_bins(function: Callable[..., Any], size: str) -> Any:
    @stateful_transform
    def binned(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> pd.Series:
        given: Any = arguments[0] if arguments else options.get(size)
        if np.ndim(given) == 0:
            _count(given, size)
        elif function is pd.cut:
            return pd.Series(pd.cut(x, *arguments, **options))
        if "bins" not in _state:
            result, bins = function(pd.Series(x), *arguments, retbins=True, **options)
            _state.update(bins=bins, levels=getattr(result.dtype, "categories", None))
            return result
        right = function is pd.qcut or (*arguments[1:2], options.get("right", True))[0]
        codes = pd.cut(pd.Series(x), _state["bins"], right, False, include_lowest=True)
        if _state["levels"] is None:
            return codes
        codes = codes.fillna(-1).astype(int)
        return pd.Series(pd.Categorical.from_codes(codes, _state["levels"], ordered=True))

    return binned


@stateful_transform
def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """R's basis of natural cubic splines, which are straight beyond the boundary knots."""
    from scipy.interpolate import BSpline  # slow to import, and few formulas need it

    x = np.asarray(x, float)
    if "knots" not in _state:
        ends = (np.nanmin(x), np.nanmax(x)) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            shares = np.linspace(0, 1, _count(1 if df is None else df, "df") + 1)[1:-1]
            knots = np.quantile(x[(x >= ends[0]) & (x <= ends[1])], shares)
        inner = np.sort(np.ravel(knots))
        if not (ends[0] < ends[1] and ((ends[0] < inner) & (inner < ends[1])).all()):
            raise ValueError(
                f"the knots {listing(inner)} must lie strictly between {ends[0]:g} and "
                f"{ends[1]:g}. Lower df, or give knots=c(...)."
            )
        _state["knots"] = np.concatenate([[ends[0]] * 4, inner, [ends[1]] * 4]).astype(float)
    knots = _state["knots"]
    splines = np.eye(_count(len(knots) - 4, "the number of knots"))[:, 1:]
    curvature = BSpline(knots, splines, 3)(knots[[0, -1]], 2)
    natural = np.linalg.qr(curvature.T + 0.0, "complete")[0][:, 2:]
    basis, inside = BSpline(knots, splines @ natural, 3), np.clip(x, knots[0], knots[-1])
    values = basis(inside) + (x - inside)[:, None] * basis(inside, 1)
    return FactorValues(values, column_names=tuple(map(str, range(1, values.shape[1] + 1))))


def _spanning_constant(spline: Any) -> Any:
    """Without constraints the columns add up to one, so one must go, as a factor's does."""

    @stateful_transform
    def basis(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        values = spline(x, *arguments, _state=_state, **options)
        if _state["constraints"] is not None or options.get("extrapolation") == "zero":
            return values
        return FactorValues(values, spans_intercept=True, drop_field=1)

    return basis


def ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    true, false = truth(test)
    rows = pd.RangeIndex(max(map(np.size, (test, yes, no))))
    first, second = (
        pd.Series(branch.astype(object) if hasattr(branch, "cat") else branch, rows)
        for branch in (yes, no)
    )
    if first.dtype != second.dtype and {kind_of(first), kind_of(second)} <= set("biuf"):
        first, second = first * 1, second * 1
    chosen = first.where(np.broadcast_to(true, len(rows)), second)
    return chosen.where(np.broadcast_to(true | false, len(rows)))


def where(test: Any, yes: Any, no: Any) -> Any:
    """NumPy's, which would take a missing condition for true."""
    return ifelse(test, yes, no) if np.any(pd.isna(test)) else np.where(test, yes, no)


def strata(*parts: Any) -> pd.Series:
    """The strata as a factor, for an interaction."""
    codes, labels = group_codes(pd.DataFrame(dict(enumerate(map(pd.Series, parts)))))
    if len(parts) > 1:
        whole = [
            [int(part) if isinstance(part, float) and part.is_integer() else part for part in label]
            for label in labels
        ]
        labels = [", ".join(map(str, label)) for label in whole]
    return _labelled(codes, labels, len(labels))


def as_numeric(x: Any) -> Any:
    if kind_of(x) == "M":
        return in_days(x - pd.Timestamp(0, tz=getattr(getattr(x, "dt", x), "tz", None)))
    if kind_of(x) not in "biuf":
        raise ValueError("a factor has no numbers. Give them with ifelse(...), or as a column.")
    return x * 1.0


def log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _summary(name: str) -> Callable[..., Any]:
    """It passes over missing values, whatever na.rm says: their rows are not in the fit."""

    def summary(x: Any, *, na_rm: bool = True) -> Any:
        return getattr(pd.Series(x), name)()

    return summary


def quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> Any:
    quantiles = pd.Series(x).quantile(probs)
    return quantiles.to_numpy() if np.ndim(probs) else quantiles


_CUBIC = {name: _spanning_constant(TRANSFORMS[name]) for name in ("cr", "cs", "cc")}
#: These come before a caller's own names. formulaic's exp10 is the tenth power.
FIXED = {**TRANSFORMS, **_CUBIC, "log": log, "exp10": lambda x: 10.0**x, "_range_": seq}
CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NA": np.nan}
CONSTANTS |= {"NULL": None, "Inf": np.inf, "pi": np.pi, "pd": pd, "int": int, "float": float}
SUMMARIES = {name: _summary(name) for name in ("mean", "median", "var", "min", "max", "sum")}
SUMMARIES |= {"sd": _summary("std"), "quantile": quantile}
ELEMENTWISE = {
    **{name: getattr(np, name) for name in ("sqrt", "floor", "sign", "log1p", "expm1")},
    "ceiling": np.ceil,
    "pmin": lambda *parts: functools.reduce(np.minimum, parts),
    "pmax": lambda *parts: functools.reduce(np.maximum, parts),
    "ifelse": ifelse,
    "is_na": pd.isna,
    "as_numeric": as_numeric,
    "as_integer": lambda x: np.trunc(as_numeric(x)),
    "as_Date": lambda x: pd.to_datetime(np.asarray(x)[()], format="ISO8601"),
    "strata": strata,
}
LEARNING = {"factor": factor, "as_factor": factor, "relevel": relevel, "cut": cut, "ns": ns}
R_FUNCTIONS = {**SUMMARIES, **ELEMENTWISE, **LEARNING, "c": concatenate, "seq": seq}
#: What is called in place of a library's function.
STAND_INS = {
    pd.cut: _remembering_bins(pd.cut, "bins"),
    pd.qcut: _remembering_bins(pd.qcut, "q"),
    np.where: where,
}
