"""Values as strict JSON. Whatever JSON lacks is an object with one key, which names its kind."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._exceptions import DataError

_ARRAY_TYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}


def encode(value: Any) -> Any:
    """A form that `json` can write, from which `decode` gives an equal value."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    match value:
        case float() if not math.isfinite(value):
            return {"float": repr(value)}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [encode(item) for item in value]
        case tuple():
            return {"tuple": encode(list(value))}
        case Mapping():
            return {"mapping": [[encode(key), encode(item)] for key, item in value.items()]}
        case np.ndarray() if value.dtype.kind in _ARRAY_TYPES:
            items = value.ravel().tolist()
            items = items if np.isfinite(value).all() else encode(items)
            return {"array": [_ARRAY_TYPES[value.dtype.kind], list(value.shape), items]}
        case pd.Timestamp():
            return {"timestamp": [value.isoformat(), value.tz and str(value.tz), value.unit]}
        case pd.Timedelta():
            return {"duration": value.isoformat()}
        case pd.Interval():
            return {"interval": encode([value.left, value.right, value.closed])}
        case pd.Index():
            return {"index": encode([list(value.names), value.tolist()])}
        case pd.Series():
            return {"series": encode([value.name, value.index, value.tolist()])}
        case pd.DataFrame():
            cells = [column.tolist() for _, column in value.items()]
            return {"table": encode([value.index, value.columns, cells])}
        case _ if value is pd.NaT or value is pd.NA:
            return None
    raise DataError(
        f"A saved fit cannot hold a {type(value).__name__}. Use numbers, text or dates."
    )


def decode(value: Any) -> Any:
    """The inverse of `encode`. It raises ValueError, TypeError or KeyError for anything else."""
    if isinstance(value, list):
        return [decode(item) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return _DECODERS[kind](decode(content))


def _array(kind: str, shape: list[int], items: list[Any]) -> np.ndarray:
    if kind not in _ARRAY_TYPES.values() or None in items:
        raise ValueError(f"an array of {kind!r} has something else in it")
    return np.array(items, kind).reshape(shape)


def _timestamp(text: str, zone: str | None, unit: Any) -> pd.Timestamp:
    moment = pd.Timestamp(text).as_unit(unit)
    # pandas would open a file for a zone written as a path.
    if zone is not None and (zone.startswith(("dateutil/", "/")) or ".." in zone):
        raise ValueError(f"{zone!r} is not a time zone")
    return moment if zone is None else moment.tz_convert(zone)


def _index(names: list[Any], items: list[Any]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(items, names=names)
    return pd.Index(items, name=names[0], tupleize_cols=False)


def _table(index: pd.Index, columns: pd.Index, cells: list[list[Any]]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(cells)), index).set_axis(columns, axis="columns")


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "mapping": dict,
    "array": lambda parts: _array(*parts),
    "timestamp": lambda parts: _timestamp(*parts),
    "duration": pd.Timedelta,
    "interval": lambda parts: pd.Interval(*parts),
    "index": lambda parts: _index(*parts),
    "series": lambda parts: pd.Series(parts[2], parts[1], name=parts[0]),
    "table": lambda parts: _table(*parts),
}
