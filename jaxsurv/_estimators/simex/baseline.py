"""The baseline hazard of SIMEX: each log step, extrapolated at the estimated coefficients.

With those held, the steps change far more evenly with the level than the coefficients do.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import Influences
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.hazards import HazardVariances, StepHazard
from jaxsurv._engine.partial_fit import Events
from jaxsurv._engine.partial_likelihood import step_variance
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._estimators.simex.extrapolation import polynomial_weights
from jaxsurv._estimators.simex.method import Simex
from jaxsurv._estimators.simex.refits import (
    Remeasured,
    Simulation,
    noise_generator,
    total_log_steps,
)
from jaxsurv.core._objective import PyTree
from jaxsurv.core._precision import standard_settings

_PAIRS_FOR_SLOPES = 2


@dataclass(frozen=True)
class SimexBaseline:
    """What is needed to make the same draws again."""

    simulation: Simulation
    method: Simex
    seed: int
    coef: np.ndarray
    sampling: SamplingDesign
    risk_sets: core.RiskSets
    study: Study

    def hazard(self) -> StepHazard:
        simulation, method = self.simulation, self.method
        with standard_settings():
            total = partial(total_log_steps, simulation, self.coef, self.sampling.weights)
            added = sum(map(total, simulation.batches(method, self.seed)))
            points = np.vstack([total(simulation.as_recorded(method))[0], added / method.draws])
        events = Events.of(self.risk_sets, self.study)
        log_steps = self._extrapolation() @ points
        return StepHazard.of_steps(events.stratum, events.time, log_steps[events.term])

    def variances(self, model: ErrorModel, influences: Influences | None) -> HazardVariances:
        assert influences is not None
        draw, generator = self.simulation.draw, noise_generator(self.seed)
        pairs = [draw(generator, np.array(self.method.levels)) for _ in range(_PAIRS_FOR_SLOPES)]
        cases = jax.tree.map(lambda *leaves: np.concatenate(leaves), *pairs)
        recorded = jax.tree.map(lambda leaf: leaf[0, 0], draw(generator, np.zeros(1)))
        steps = jax.tree_util.Partial(
            _Steps(self.simulation.objective),
            (self.simulation.shared, model.parameters, recorded, cases, self._extrapolation()),
        )
        events = Events.of(self.risk_sets, self.study)
        return step_variance.from_influence(
            steps, self.coef, model, self.sampling, influences, events
        )

    def _extrapolation(self) -> np.ndarray:
        """The weight of each level, from zero, in the value at minus one."""
        levels = np.array([0.0, *self.method.levels])
        return polynomial_weights(levels, min(2, len(levels) - 1), -np.ones(1))[0]


@dataclass(frozen=True)
class _Steps:
    """The extrapolated log steps from a few draws, for their derivatives.

    Those by the coefficients and the error average over all rows, so few draws will do. One row's
    own influence would be mostly their noise, so it is taken from the data as recorded.
    """

    objective: Remeasured

    def __call__(self, fixed: PyTree, params: Array, weights: Array, inputs: Array) -> Array:
        shared, parameters, recorded, cases, extrapolation = fixed
        error, held = parameters(weights, inputs), lax.stop_gradient(weights)

        def log_steps(weights: Array, case: PyTree) -> Array:
            rebuilt, cohort = self.objective.rebuild(error, shared, case)
            found = self.objective.likelihood.log_hazard_steps(params, weights, rebuilt, cohort)
            return jnp.where(cohort.risk_sets.is_event, found, 0.0)

        added = jax.vmap(jax.vmap(partial(log_steps, held)))(cases).mean(axis=0)
        return log_steps(weights, recorded) + extrapolation[1:] @ (
            added - log_steps(held, recorded)
        )
