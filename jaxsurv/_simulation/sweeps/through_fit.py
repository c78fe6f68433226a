"""An estimator that calls `fit` on one table at a time, for methods that have no batched form."""

import inspect
import json
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import _fit
from jaxsurv._data.messages import listing, nearest
from jaxsurv._data.study import Study
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._engine.settings import Settings, read_settings
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.devices import read_devices
from jaxsurv._simulation.scenarios.base import HasError, HasFormula, Scenario, name_of
from jaxsurv._simulation.sweeps.results import NO_ESTIMATE, REFUSED

_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(_fit.fit).parameters.items()
    if name not in ("data", "seed")
}
_FOR_STUDY = _DEFAULTS.keys() & inspect.signature(_fit.read_study).parameters
# Reading a formula changes the warning filters for a moment, and all threads share those.
_READING = threading.Lock()


@dataclass(frozen=True, eq=False)
class ThroughFit:
    """Options of `fit`. The formula and the error are the scenario's unless they are given.

    `error` may be a function of the scenario.
    """

    options: Mapping[str, Any]

    @classmethod
    def of(cls, options: Mapping[str, Any], scenario: Scenario) -> "ThroughFit":
        for name in options:
            if name not in _DEFAULTS:
                raise DataError(
                    f"An estimator cannot set {name!r}.{nearest(name, _DEFAULTS)} It can set "
                    f"{listing(_DEFAULTS, 12)}."
                )
        if "formula" not in options and not isinstance(scenario, HasFormula):
            raise DataError(f"The scenario {scenario._name} has no formula. Give one to fit.")
        result = cls(dict(options))
        result.settings(0)
        result.errors(scenario)
        return result

    @property
    def is_plain(self) -> bool:
        return all(isinstance(value, str | None) for value in self.options.values())

    def describe(self) -> str:
        def text(value: Any) -> str:
            return name_of(value) if " at 0x" in repr(value) else repr(value)

        return json.dumps(self.options, sort_keys=True, default=text)

    def run(
        self, table: pd.DataFrame, scenario: Scenario, terms: Sequence[str], seed: int
    ) -> tuple[Any, Any, int, str | None]:
        """The estimates, standard errors and status; and the reason, if the data were refused."""
        errors = self.errors(scenario)
        try:
            fit = _fit.fit_study(self.read(table, scenario), errors, self.settings(seed))
        except DataError as problem:
            return np.nan, np.nan, REFUSED, str(problem)
        if lacking := [term for term in terms if term not in fit.coef]:
            reason = f"The fit has {listing(fit.coef.index)}, but not {listing(lacking)}."
            return np.nan, np.nan, REFUSED, reason
        status = int(fit._estimation.status) or (0 if fit.converged else NO_ESTIMATE)
        return fit.coef[list(terms)].to_numpy(), fit.se[list(terms)].to_numpy(), status, None

    def formula(self, scenario: Scenario) -> Any:
        default = scenario.formula if isinstance(scenario, HasFormula) else None
        return self.options.get("formula", default)

    def errors(self, scenario: Scenario) -> tuple[ErrorDescription, ...]:
        given = self.options.get("error")
        if "error" not in self.options and isinstance(scenario, HasError):
            given = scenario.error
        return _fit.as_errors(given(scenario) if callable(given) else given)

    def read(self, table: pd.DataFrame, scenario: Scenario) -> Study:
        options = {**_DEFAULTS, **self.options, "formula": self.formula(scenario)}
        reading = {name: options[name] for name in _FOR_STUDY}
        with _READING:
            return _fit.read_study(data=table, errors=self.errors(scenario), scope={}, **reading)

    def settings(self, seed: int) -> Settings:
        options = _DEFAULTS | dict(self.options)
        names = ("method", "ties", "relative_risk", "baseline", "variance")
        settings = read_settings(**{name: options[name] for name in names}, seed=seed)
        return replace(settings, devices=read_devices(options["device"]))
