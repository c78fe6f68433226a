"""A scenario's batched estimator, in place of options of `fit` that ask for the same thing."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from jaxsurv._data.near_ties import merge_near_ties
from jaxsurv._simulation.scenarios.base import BatchedEstimator, Columns, Scenario, is_built_in
from jaxsurv._simulation.sweeps.through_fit import ThroughFit


@dataclass(frozen=True)
class StandIn:
    """Any replicate in which `estimator` fails, or might differ, goes to `fit` with `options`."""

    estimator: BatchedEstimator
    options: ThroughFit = field(compare=False)

    @classmethod
    def of(cls, options: ThroughFit, scenario: Scenario) -> Self | None:
        """None if the scenario has no estimator for just these options."""
        given = dict(options.options)
        # A subclass may draw other columns, or describe another error.
        if not (options.is_plain and is_built_in(scenario._code)):
            return None
        method = given.pop("method", None)
        if "error" in given and given.pop("error") is None and method is None:
            method = "naive"
        elif "error" in options.options:
            return None
        estimator = None if given else scenario._methods.get(method)
        return None if estimator is None else cls(estimator, options)

    def __call__(self, data: Columns, scenario: Scenario) -> Any:
        return self.estimator(data, scenario)


def has_plain_times(columns: Mapping[str, np.ndarray]) -> bool:
    """Whether `fit` would neither refuse nor merge any of a replicate's times."""
    if (time := columns.get("time")) is None:
        return True
    if not (time.min() > 0 and np.isfinite(time.max())):
        return False
    distinct = np.unique(time)
    return len(merge_near_ties(distinct).times) == len(distinct)
