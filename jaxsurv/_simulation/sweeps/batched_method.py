"""A user's own `Estimator`, fitted to a whole batch of replicates under `vmap`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._engine.covariance import kind_of
from jaxsurv._engine.settings import Bootstrap, Settings
from jaxsurv._engine.solving import BatchedFit, variance_for
from jaxsurv._errors.custom import NamedParameters
from jaxsurv._estimators import custom
from jaxsurv._estimators.table import choose_estimator
from jaxsurv._exceptions import DataError
from jaxsurv._sampling.random_sample import RandomSample
from jaxsurv._simulation.scenarios.base import Scenario
from jaxsurv._simulation.sweeps.through_fit import ThroughFit

_BATCHED_OPTIONS = {"formula", "error", "method", "ties", "variance"}


@dataclass(frozen=True, eq=False)
class BatchedMethod:
    """The columns of a formula that needs no table: its `outcome`'s and its `covariates`."""

    method: custom.Estimator
    options: ThroughFit
    settings: Settings
    outcome: tuple[str, ...]
    covariates: tuple[str, ...]
    error_prone: tuple[int, ...]
    error_columns: tuple[str, ...]

    @classmethod
    def of(
        cls, options: ThroughFit, scenarios: Sequence[Scenario], table: pd.DataFrame
    ) -> Self | None:
        """None if the options need `fit` itself. `table` is a replicate of the first scenario."""
        settings, method = options.settings(0), options.options.get("method")
        if not isinstance(method, custom.Estimator) or options.options.keys() - _BATCHED_OPTIONS:
            return None
        errors = options.errors(scenarios[0])
        custom.named_parameters(method, errors)
        models = {
            repr(
                (
                    options.formula(scenario),
                    [error._columns() for error in options.errors(scenario)],
                )
            )
            for scenario in scenarios
        }
        try:
            study = options.read(table, scenarios[0])
        except DataError:  # `fit` will give the reason, or find other replicates usable
            return None
        choose_estimator(study, errors, settings)
        formula, names = study.formula, tuple(study.design.names)
        outcome = tuple(argument.text for argument in formula.arguments)
        reads = dict.fromkeys(
            name for error in errors for part in error._columns() for name in part
        )
        is_plain = all(name in table for name in (*outcome, *names)) and not (
            formula.strata or formula.offsets or formula.cluster or study.n_missing
        )
        if not is_plain or len(models) > 1 or isinstance(settings.variance, Bootstrap):
            return None
        if not table[outcome[-1]].isin([0, 1]).all():
            return None
        places = custom.error_prone_places(study, errors)
        return cls(method, options, settings, outcome, names, places, tuple(reads))

    def parameters(self, scenario: Scenario) -> NamedParameters:
        """They are arguments of the compiled program, so that cells can share it."""
        return custom.named_parameters(self.method, self.options.errors(scenario))

    def __call__(self, named: NamedParameters, data: Mapping[str, Any], _: Any) -> tuple[Any, ...]:
        """The estimates and standard errors by name, and a status. It is pure."""
        *times, status = (data[name] for name in self.outcome)
        start, stop, event = times[0] if len(times) == 2 else None, times[-1], status == 1
        ties: Any = "breslow" if self.settings.ties == "breslow" else "efron"
        arrays = custom.Arrays(
            jnp.column_stack([data[name] for name in self.covariates]).astype(float),
            self.error_prone,
            jnp.zeros(len(stop)),
            start,
            stop,
            event,
            None,
            core.risk_sets(stop, event, start=start, ties=ties),
            {name: data[name].astype(float) for name in self.error_columns},
        )
        problem = custom.engine_problem(self.method, arrays, named)
        sampling = RandomSample(jnp.ones(len(stop)))
        kind = kind_of(variance_for(problem, sampling, self.settings.variance))
        fit = BatchedFit(problem.objective, None, kind, named.is_estimated)
        solution, covariance, _ = fit(problem.start, problem.error_model, sampling, problem.data)  # type: ignore[arg-type]
        # What `fit` would refuse must not pass for an estimate.
        is_valid = ((status == 0) | event) & (stop >= 0 if start is None else stop > start)
        ending = jnp.where(is_valid.all(), solution.status, core.Status.NOT_FINITE)

        def by_name(values: Array) -> dict[str, Array]:
            return {name: values[place] for place, name in enumerate(self.covariates)}

        return by_name(solution.params), by_name(jnp.sqrt(jnp.diag(covariance))), ending
