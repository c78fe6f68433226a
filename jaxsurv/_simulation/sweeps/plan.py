"""The cells and estimators of a study, checked."""

import itertools
import json
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxsurv._data.messages import listing, nearest
from jaxsurv._engine.settings import Method
from jaxsurv._exceptions import DataError
from jaxsurv._simulation.scenarios.base import Scenario, is_built_in, name_of
from jaxsurv._simulation.sweeps.results import RESERVED
from jaxsurv._simulation.sweeps.through_fit import ThroughFit

MOST_RESULTS = 200_000_000
_MOST_CELLS = 100_000
_ASSUMED = "assumed_"


@dataclass(frozen=True)
class Cell:
    """One point of the grid: the scenario that makes the data, and the one that estimators see."""

    scenario: Scenario
    assumed: Scenario
    labels: Mapping[str, Any]


@dataclass(frozen=True)
class Plan:
    """Everything that fixes the result of each replicate."""

    cells: tuple[Cell, ...]
    estimators: Mapping[str, Any]
    seed: int

    @property
    def is_built_in(self) -> bool:
        """Whether none of the user's code is involved, which might change unseen."""
        code = [self.cells[0].scenario._code, *self.estimators.values()]
        return all(
            part.is_plain if isinstance(part, ThroughFit) else is_built_in(part) for part in code
        )

    def describe(self) -> dict[str, Any]:
        """As plain JSON values, by which a folder knows its study."""
        scenario = self.cells[0].scenario

        def source(estimator: Any) -> Any:
            if isinstance(estimator, ThroughFit):
                return estimator.describe()
            names = {id(function): name for name, function in scenario.estimators.items()}
            return names.get(id(estimator), name_of(estimator))

        description = {
            "scenario": scenario._name,
            "values": {
                name: value
                for name, value in scenario._values.items()
                if name not in self.cells[0].labels
                and value != scenario._defaults.get(name, math.nan)
            },
            "cells": [dict(cell.labels) for cell in self.cells],
            "estimators": [
                [label, source(estimator)] for label, estimator in self.estimators.items()
            ],
            "seed": self.seed,
        }
        return json.loads(json.dumps(description))


def make_plan(scenario: Scenario, grid: Any, estimators: Any, seed: Any) -> Plan:
    """Check the arguments of `sweep`."""
    cells = tuple(_cell(scenario, point) for point in _points(grid))
    labels = [json.dumps(cell.labels, sort_keys=True) for cell in cells]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise DataError(f"The grid has the cell {twice} twice. Give each value once.")
    return Plan(cells, _read_estimators(scenario, estimators), whole_number("seed", seed, 0))


def whole_number(name: str, given: Any, least: int) -> int:
    """`given`, if it is a whole number of at least `least`."""
    is_whole = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    if not is_whole or not least <= given < 2**63:
        raise DataError(f"{name} must be a whole number of at least {least}, not {given!r}.")
    return int(given)


def _points(grid: Any) -> list[dict[str, Any]]:
    if grid is None:
        return [{}]
    if hasattr(grid, "to_dict") and hasattr(grid, "columns"):
        grid = grid.to_dict("records")
    if isinstance(grid, Mapping):
        axes = [_axis(names, values) for names, values in grid.items()]
        named = [name for axis in axes for name in axis[0]]
        if len(set(named)) < len(named):
            raise DataError(f"The grid names a value twice among {listing(named, 20)}.")
        if (size := math.prod(map(len, axes))) > _MOST_CELLS:
            raise DataError(f"The grid has {size:,} cells; the limit is {_MOST_CELLS:,}.")
        return [
            {name: value for part in parts for name, value in part.items()}
            for parts in itertools.product(*axes)
        ]
    points = list(grid) if isinstance(grid, Iterable) else []
    if not points or not all(isinstance(point, Mapping) for point in points):
        raise DataError(
            "grid is a dictionary of lists to cross, such as {'n': [500, 1000]}, or a list with "
            "a dictionary for each cell."
        )
    if any(point.keys() != points[0].keys() for point in points):
        raise DataError("Every cell of the grid must name the same values.")
    return [{name: point[name] for name in points[0]} for point in points]


def _axis(key: Any, values: Any) -> list[dict[str, Any]]:
    """The points along one axis. Several names move together, through one value or one each."""
    names = list(key) if isinstance(key, tuple) else [name.strip() for name in str(key).split(",")]
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        values = [values]
    points = []
    for value in values:
        is_several = len(names) > 1 and isinstance(value, Iterable) and not isinstance(value, str)
        parts = list(value) if is_several else [value] * len(names)
        if len(parts) != len(names):
            raise DataError(f"The grid's {value!r} needs one value for each of {listing(names)}.")
        points.append(dict(zip(names, parts, strict=True)))
    if not points:
        raise DataError(f"The grid has no values for {listing(names)}.")
    return points


def _cell(base: Scenario, point: Mapping[str, Any]) -> Cell:
    if clashes := sorted(RESERVED & point.keys()):
        raise DataError(f"The results have their own column {clashes[0]!r}. Rename that value.")
    assumed = {
        name: name.removeprefix(_ASSUMED)
        for name in point
        if str(name).startswith(_ASSUMED) and name not in base._values
    }
    scenario = base.replace(**{name: point[name] for name in point if name not in assumed})
    seen = scenario.replace(**{target: point[name] for name, target in assumed.items()})
    for target in assumed.values():
        if not isinstance(scenario._values[target], float):
            raise DataError(f"{target!r} sets the shape of the data, so it cannot be assumed.")
    labels = {
        name: seen._values[assumed[name]] if name in assumed else scenario._values[name]
        for name in point
    }
    return Cell(scenario, seen, labels)


def _label(estimator: Any) -> str:
    if isinstance(estimator, Method):
        return estimator.name
    return estimator if isinstance(estimator, str) else name_of(estimator)


def _read_estimators(scenario: Scenario, given: Any) -> dict[str, Any]:
    known = scenario.estimators
    if given is None:
        given = list(known)
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    if isinstance(given, Mapping):
        pairs = [(str(label), estimator) for label, estimator in given.items()]
    else:
        pairs = [(_label(estimator), estimator) for estimator in given]
    if not pairs:
        raise DataError("Give the estimators to run: functions of (data, scenario).")
    result = {}
    for label, estimator in pairs:
        if label in result:
            raise DataError(f"Two estimators are called {label!r}. Label them in a dictionary.")
        if isinstance(estimator, str):
            if estimator not in known:
                raise DataError(
                    f"The scenario {scenario._name} has no estimator {estimator!r}."
                    f"{nearest(estimator, known)} It has {listing(known, 10) or 'none'}. For any "
                    "other method of fit, give its options under a label, as in "
                    f"{{{estimator!r}: {{'method': {estimator!r}}}}}."
                )
            estimator = known[estimator]
        elif isinstance(estimator, Mapping):
            estimator = ThroughFit.of(estimator, scenario)
        elif isinstance(estimator, Method):
            estimator = ThroughFit.of({"method": estimator}, scenario)
        elif not callable(estimator):
            raise DataError(
                "An estimator is a name, a function, a method or options of fit, "
                f"not {estimator!r}."
            )
        result[label] = estimator
    return result
