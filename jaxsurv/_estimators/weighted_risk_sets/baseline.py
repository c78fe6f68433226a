"""The baseline hazard of the weighted risk sets, and its bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum

from jaxsurv import core
from jaxsurv._data.near_ties import without_noise
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import Sources, assemble
from jaxsurv._engine.hazards import HazardVariance, HazardVariances, StepHazard
from jaxsurv._engine.partial_likelihood.step_variance import between_knots, choose_knots
from jaxsurv._engine.partial_likelihood.steps import log_hazard_steps
from jaxsurv._engine.problem import Maximum
from jaxsurv._engine.settings import Bootstrap, Settings
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._precision import standard_settings

_KNOTS, _FEWEST_KNOTS = 256, 8


@dataclass(frozen=True)
class WeightedFit:
    """A solution, and the distribution that it took for each true time."""

    solved: Maximum
    times: Any
    study: Study

    def hazard(self) -> StepHazard:
        """(5.34) of the thesis: each risk set's step, at the expected time of its own failure."""
        solved, sets = self.solved, self.solved.data.risk_sets
        point = solved.params, solved.problem.data.per_copy, None, solved.data
        with standard_settings():
            log_steps = np.asarray(log_hazard_steps(solved.problem.objective, *point))
        is_event = np.asarray(sets.is_event)
        strata, times = (values[np.asarray(sets.event_row)[is_event]] for values in self._places())
        return StepHazard.of_steps(strata, times, log_steps[is_event])

    def variances(
        self, shifted: Sequence[tuple["WeightedFit", ...]], settings: Settings
    ) -> HazardVariances:
        """`shifted` are the fits at one standard error to either side of each estimated error."""
        hazard, solved, width = self.hazard(), self.solved, len(self.solved.params)
        labels = range(len(self.study.strata_labels))
        steps = [hazard.natural_times(stratum) for stratum in labels]
        knots = [
            choose_knots(len(times), max(_KNOTS // len(steps), _FEWEST_KNOTS)) for times in steps
        ]
        ends = np.cumsum([0, *map(len, knots)])
        size = padded_length(int(ends[-1]), _KNOTS)
        # Each failure's step goes to the first knot at or after it.
        strata, times = self._places()
        cell = np.full(len(times), size)
        for stratum in labels:
            rows = (strata == stratum) & self.study.survival.event
            cell[rows] = ends[stratum] + np.searchsorted(
                steps[stratum][knots[stratum]], times[rows]
            )
        problem, cell = solved.problem, pad_with_first(cell, len(solved.sampling.weights))
        refit = jax.tree_util.Partial(
            _Refit(problem.solver, problem.objective, size), solved.params, problem.data, cell
        )
        resamples = settings.variance if isinstance(settings.variance, Bootstrap) else Bootstrap()
        sources = Sources(width + size, None, refit=refit, unknowns=width)
        joint = assemble(sources, solved.sampling, resamples, settings.seed).matrix
        pairs = [[(fit.solved.params, fit.hazard()) for fit in pair] for pair in shifted]

        def of_stratum(stratum: int) -> HazardVariance:
            at = steps[stratum][knots[stratum]]
            places = np.r_[:width, width + ends[stratum] : width + ends[stratum + 1]]
            totals = np.exp(hazard.log_cumulative(stratum, at))
            covariance = joint[np.ix_(places, places)]
            for pair in pairs:
                up, down = (
                    np.append(coef, np.diff(np.exp(other.log_cumulative(stratum, at)), prepend=0))
                    for coef, other in pair
                )
                covariance = covariance + np.outer(up - down, up - down) / 4
            found = HazardVariance.of_joint(covariance, width, np.tri(len(at)) / totals[:, None])
            return between_knots(found, knots[stratum], len(steps[stratum]))

        return [of_stratum(stratum) for stratum in labels].__getitem__

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's stratum and, if it fails, its expected time."""
        event, times = self.study.survival.event, np.maximum(self.times.expected(), 0.0)
        times[event] = without_noise(times[event])
        return (0 * event if self.study.strata is None else self.study.strata), times


@dataclass(frozen=True)
class _Refit:
    """The coefficients of a resample, then its rise in the cumulative hazard up to each knot."""

    solve: Any
    objective: Any
    size: int

    def __call__(self, start: Array, data: Any, cell: Array, weights: Array) -> tuple[Array, Array]:
        solution, cohort = self.solve(self.objective, start, weights, None, data)
        logs = self.objective.log_hazard_steps(solution.params, data.each(weights), None, cohort)
        rises = segment_sum(jnp.exp(logs), cell[cohort.risk_sets.event_row], self.size)
        return jnp.append(solution.params, rises), solution.status == core.Status.CONVERGED
