"""The numbers that descriptions of error state: their names, and descriptions with other ones."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.labels import positions
from jaxsurv._data.messages import plain
from jaxsurv._engine.descriptions import Domain, ErrorDescription
from jaxsurv._engine.estimates import Estimate, Varied, names_of


@dataclass(frozen=True)
class Parameter:
    """One number: the entry at `path` within an `argument` of the description at `owner`.

    Attributes:
        means_no_error: whether it says that there is no such error, so that a fit has no place
            for it.
    """

    name: str
    value: float
    owner: int
    argument: str
    path: tuple[Any, ...]
    domain: Domain
    means_no_error: bool

    @property
    def is_rate(self) -> bool:
        return self.domain in ("rate", "rates")

    @property
    def is_size(self) -> bool:
        return self.domain in ("sd", "size")

    def varied(self, value: float) -> Varied:
        """`value` as a named input of an error model."""
        return Varied(value, 1.0, names=self.name)


def stated_parameters(errors: Sequence[ErrorDescription]) -> dict[str, Parameter]:
    """By name. If several descriptions state one argument, each name starts with its subject."""
    entries = [
        (owner, argument, stated, path, value)
        for owner, error in enumerate(errors)
        for argument, stated in error._arguments().items()
        for path, value in _entries(stated.given, stated.domain)
    ]
    owners = Counter(argument for _, argument in {entry[:2] for entry in entries})
    parameters = {}
    for owner, argument, stated, path, value in entries:
        name = f"{errors[owner]._subject}." * (owners[argument] > 1) + argument
        name += f"[{', '.join(str(plain(key)) for key in path)}]" * bool(path)
        parameters[name] = Parameter(
            name, value, owner, argument, path, stated.domain, value == stated.no_error
        )
    return parameters


def restated(
    errors: Sequence[ErrorDescription], values: Mapping[Parameter, float | Estimate]
) -> list[ErrorDescription]:
    """With other values, which keep no standard error of the old ones.

    A matrix, or an `Estimate` of several values, loses all of its own if one entry is changed.
    """
    changes: dict[int, dict[str, dict[tuple[Any, ...], Any]]] = {}
    for parameter, value in values.items():
        entries = changes.setdefault(parameter.owner, {}).setdefault(parameter.argument, {})
        entries[parameter.path] = value
    result = list(errors)
    for owner, arguments in changes.items():
        stated = errors[owner]._arguments()
        result[owner] = errors[owner]._with_arguments(
            {
                name: _with_entries(stated[name].given, stated[name].domain, entries)
                for name, entries in arguments.items()
            }
        )
    return result


def _plain(given: Any) -> Any:
    return given.value if isinstance(given, Estimate) else given


def _items(given: Any) -> list[tuple[Any, Any]] | None:
    """The entries of a dictionary or a list; None for anything else."""
    if isinstance(given, Mapping | pd.Series):
        return list(given.items())
    return list(enumerate(given)) if np.iterable(given) and not isinstance(given, str) else None


def _entries(given: Any, domain: Domain) -> Iterator[tuple[tuple[Any, ...], float]]:
    given = _plain(given)
    if given is None or isinstance(given, str) or callable(given):
        return
    if domain in ("rates", "covariance") and not isinstance(given, Mapping | pd.Series):
        cells, places = _matrix(given, domain)
        for path, place in places.items():
            if not isinstance(cells[place], str):
                yield path, float(cells[place])
    elif (items := _items(given)) is None:
        yield (), float(given)
    else:
        for key, item in items:
            yield from (((key, *path), value) for path, value in _entries(item, domain))


def _with_entries(given: Any, domain: Domain, entries: Mapping[tuple[Any, ...], Any]) -> Any:
    if not entries:
        return given
    given = _plain(given)
    if domain in ("rates", "covariance") and not isinstance(given, Mapping | pd.Series):
        return (_with_covariances if domain == "covariance" else _with_rates)(
            given, domain, entries
        )
    if (items := _items(given)) is None:
        return entries[()]
    changed = {
        key: _with_entries(
            item, domain, {path[1:]: new for path, new in entries.items() if path[0] == key}
        )
        for key, item in items
    }
    if isinstance(given, pd.Series):
        return pd.Series(list(changed.values()), given.index, object)
    return changed if isinstance(given, Mapping) else list(changed.values())


def _matrix(given: Any, domain: Domain) -> tuple[np.ndarray, dict[Any, tuple[int, int]]]:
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
        if (row <= column if domain == "covariance" else row != column)
    }


def _squared_up(table: pd.DataFrame) -> pd.DataFrame:
    """With its columns in the order of its rows."""
    return table.iloc[:, positions(table.index.tolist(), table.columns.tolist())]


def _like(cells: np.ndarray, given: Any) -> Any:
    return (
        pd.DataFrame(cells, given.index, given.index) if isinstance(given, pd.DataFrame) else cells
    )


def _with_rates(given: Any, domain: Domain, entries: Mapping[tuple[Any, ...], Any]) -> Any:
    """The diagonal keeps each row's sum."""
    cells, places = _matrix(given, domain)
    for path, new in entries.items():
        row, column = places[path]
        cells[row, row] += cells[row, column] - _plain(new)
        cells[row, column] = new
    return _like(cells, given)


def _with_covariances(given: Any, domain: Domain, entries: Mapping[tuple[Any, ...], Any]) -> Any:
    cells, places = _matrix(given, domain)
    names = np.full(cells.shape, None)
    for path, new in entries.items():
        for place in (places[path], places[path][::-1]):
            cells[place], names[place] = _plain(new), names_of(new).item()
    if not (is_varied := names.astype(bool)).any():
        return _like(cells, given)
    return Varied(_like(cells, given), 1.0 * is_varied, names=names)
