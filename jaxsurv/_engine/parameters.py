"""The numbers that descriptions of error state: their names, and descriptions with other ones."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.labels import positions
from jaxsurv._data.messages import plain
from jaxsurv._engine.descriptions import ErrorDescription, Estimate, OutcomeDescription
from jaxsurv._results.bias.probes import probe

_RATES = ("sensitivity", "specificity", "sensitivity_by_lag", "negative_predictive")
_MATRICES = ("matrix", "predictive", "cov")
_SIZES = ("sd", "earlier", "later")
_UNBOUNDED = ("mean", "parameters")


@dataclass(frozen=True)
class Parameter:
    """One number: the entry at `path` within an `argument` of the description at `owner`."""

    name: str
    value: float
    owner: int
    argument: str
    path: tuple[Any, ...]

    @property
    def is_rate(self) -> bool:
        return self.argument in (*_RATES, "matrix", "predictive")

    @property
    def is_size(self) -> bool:
        return self.argument in _SIZES

    @property
    def is_idle(self) -> bool:
        """Whether it says that there is no such error, so that the fit has no place for it."""
        return self.value == 0 if self.is_size else (self.argument, self.value) == _WELL_AT_ENTRY


_WELL_AT_ENTRY = ("negative_predictive", 1)


def stated_parameters(errors: Sequence[ErrorDescription]) -> dict[str, Parameter]:
    """By name. If several descriptions state one argument, each name starts with its subject."""
    found = []
    for owner, error in enumerate(errors):
        for argument in (*_RATES, *_MATRICES, *_SIZES, *_UNBOUNDED):
            for path, value in _entries(_argument(error, argument), argument):
                name = argument + f"[{', '.join(str(plain(key)) for key in path)}]" * bool(path)
                found.append(Parameter(name, value, owner, argument, path))
    owners = Counter(argument for _, argument in {(own.owner, own.argument) for own in found})
    named = [
        dataclasses.replace(own, name=f"{_subject(errors[own.owner])}.{own.name}")
        if owners[own.argument] > 1
        else own
        for own in found
    ]
    return {own.name: own for own in named}


def restated(
    errors: Sequence[ErrorDescription], values: Mapping[Parameter, float | Estimate]
) -> list[ErrorDescription]:
    """With other values, which keep no standard error of the old ones.

    A matrix, or an `Estimate` of several values, loses all of its own if one entry is changed.
    """
    changes: dict[int, dict[str, dict[tuple[Any, ...], Any]]] = {}
    for parameter, value in values.items():
        own = changes.setdefault(parameter.owner, {}).setdefault(parameter.argument, {})
        own[parameter.path] = value
    result: list[Any] = list(errors)
    for owner, arguments in changes.items():
        new = {
            name: _with_entries(_argument(errors[owner], name), name, entries)
            for name, entries in arguments.items()
        }
        result[owner] = dataclasses.replace(result[owner], **new)
    return result


def _subject(error: Any) -> str:
    if isinstance(error, OutcomeDescription):
        return "test" if hasattr(error, "sensitivity") else "time"
    name = "+".join(error._names)
    return f"`{name}`" if name in ("test", "time") else name


def _argument(error: Any, name: str) -> Any:
    """What is given, with the zeros that are implied, and without mere starting values."""
    given = getattr(error, name, None)
    if name == "parameters" and given is not None and (error.truth or error.replicates):
        return None
    if given is not None or not hasattr(error, name):
        return given
    implied = {"earlier": "delay", "mean": "truth"}.get(name)
    return 0.0 if name == "later" or (implied and getattr(error, implied) is None) else None


def _plain(given: Any) -> Any:
    return given.value if isinstance(given, Estimate) else given


def _items(given: Any) -> list[tuple[Any, Any]] | None:
    """The entries of a dictionary or a list; None for anything else."""
    if isinstance(given, Mapping | pd.Series):
        return list(given.items())
    return list(enumerate(given)) if np.iterable(given) and not isinstance(given, str) else None


def _entries(given: Any, argument: str) -> Iterator[tuple[tuple[Any, ...], float]]:
    given = _plain(given)
    if given is None or isinstance(given, str) or callable(given):
        return
    if argument in _MATRICES and not isinstance(given, Mapping | pd.Series):
        cells, places = _matrix(given, argument)
        for path, place in places.items():
            if not isinstance(cells[place], str):
                yield path, float(cells[place])
    elif (items := _items(given)) is None:
        yield (), float(given)
    else:
        for key, item in items:
            yield from (((key, *path), value) for path, value in _entries(item, argument))


def _with_entries(given: Any, argument: str, entries: Mapping[tuple[Any, ...], Any]) -> Any:
    if not entries:
        return given
    given = _plain(given)
    if argument in _MATRICES and not isinstance(given, Mapping | pd.Series):
        return (_with_covariances if argument == "cov" else _with_rates)(given, argument, entries)
    if (items := _items(given)) is None:
        return entries[()]
    changed = {
        key: _with_entries(
            item, argument, {path[1:]: new for path, new in entries.items() if path[0] == key}
        )
        for key, item in items
    }
    if isinstance(given, pd.Series):
        return pd.Series(list(changed.values()), given.index, object)
    return changed if isinstance(given, Mapping) else list(changed.values())


def _matrix(given: Any, argument: str) -> tuple[np.ndarray, dict[Any, tuple[int, int]]]:
    """Its plain cells, and the places of the free ones by their labels.

    Those are the upper triangle of a covariance, and the error rates off the diagonal.
    """
    if isinstance(given, pd.DataFrame):
        given = _squared_up(given)
    cells = np.vectorize(_plain, otypes=[object])(np.atleast_2d(np.array(given, object)))
    labels = given.index if isinstance(given, pd.DataFrame) else range(len(cells))
    return cells, {
        (labels[row], labels[column]): (row, column)
        for row, column in np.ndindex(cells.shape)
        if (row <= column if argument == "cov" else row != column)
    }


def _squared_up(table: pd.DataFrame) -> pd.DataFrame:
    """With its columns in the order of its rows."""
    return table.iloc[:, positions(table.index.tolist(), table.columns.tolist())]


def _like(cells: np.ndarray, given: Any) -> Any:
    return (
        pd.DataFrame(cells, given.index, given.index) if isinstance(given, pd.DataFrame) else cells
    )


def _with_rates(given: Any, argument: str, entries: Mapping[tuple[Any, ...], Any]) -> Any:
    """The diagonal keeps each row's sum; to do so for a probe, it must be the one plain entry."""
    cells, places = _matrix(given, argument)
    is_probed = any(isinstance(new, Estimate) for new in entries.values())
    for path, (row, column) in places.items():
        old = cells[row, column]
        cells[row, column] = new = entries.get(path, probe(old, None) if is_probed else old)
        cells[row, row] += old - _plain(new)
    return _like(cells, given)


def _with_covariances(given: Any, argument: str, entries: Mapping[tuple[Any, ...], Any]) -> Any:
    cells, places = _matrix(given, argument)
    errors = np.zeros(cells.shape)
    for path, new in entries.items():
        for place in (places[path], places[path][::-1]):
            cells[place], errors[place] = _plain(new), getattr(new, "se", 0.0)
    return Estimate(_like(cells, given), errors) if errors.any() else _like(cells, given)
