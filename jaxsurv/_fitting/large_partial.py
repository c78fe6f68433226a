"""Solve a large cohort's partial likelihood from the estimate of a sample."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._fitting import devices, engine, large
from jaxsurv._fitting.compilation import compiled
from jaxsurv._fitting.padding import LARGE
from jaxsurv._fitting.settings import Settings
from jaxsurv._fitting.views import lay_out
from jaxsurv._input.study import Study
from jaxsurv.core._corrected_score import doubtful_risk_sets

_SAMPLE_ROWS = (16_384, 32_768)
# The most that one coefficient's last step may change a log relative risk, and so the information.
_LAST_STEP_OF_SAMPLE, _LAST_STEP = 0.1, 2e-6


def solve_after_sample(
    problem: engine.Problem, units: engine.Units, study: Study, settings: Settings
) -> engine.Solved:
    """As `engine.solve`, which also takes over whenever this route meets any trouble."""
    # Another form of risk that suits a sample may be negative in the rest of the cohort.
    is_plain = settings.relative_risk == "exp" and settings.ties in ("efron", "breslow")
    if len(study.matrix) <= LARGE or not is_plain or not len(problem.start):
        return engine.solve(problem, units, settings)
    error = problem.error_model and problem.error_model.evaluate(units.weights)
    size = _SAMPLE_ROWS[len(study.matrix) > 4 * LARGE]
    rows, scales = large.sample_rows(study.survival.event, size, settings.seed)
    reach = np.ptp(study.matrix[rows], axis=0)
    if not reach.all():  # the sample has missed a rare level, and says nothing of its effect
        return engine.solve(problem, units, settings)

    def at(measure: Callable[..., Any], weights: Any, data: core.Cohort) -> Callable[..., Any]:
        return lambda params: measure(problem.objective, params, weights, error, data)

    def in_units(limit: float) -> large.Size:
        return lambda step, _: (np.abs(step) * reach).max() / limit

    sample = core.Cohort(
        jax.tree.map(lambda leaf: np.asarray(leaf)[rows], problem.data.rows),
        lay_out(dataclasses.replace(study, table=study.table[[]]).subset(rows), settings.ties),
    )
    of_sample = at(engine.derivatives, np.asarray(units.weights)[rows] * scales, sample)
    found = large.full_steps(of_sample, problem.start, in_units(_LAST_STEP_OF_SAMPLE))
    if found is None:
        return engine.solve(problem, units, settings)

    problem = dataclasses.replace(problem, data=devices.place(problem.data, len(units.weights)))
    data = problem.data._replace(risk_sets=_for_search(problem.data.risk_sets, study, units))
    cheap, exact = (
        at(own, units.weights, data) for own in (large.value_and_score, engine.derivatives)
    )
    found = large.from_sample(cheap, exact, found, in_units(_LAST_STEP))
    if found is None or problem.solve is engine.solve_by_newton:
        return engine.solve(problem, units, settings, found and (found, None))
    assert problem.solve is core.solve_corrected_score
    if np.any(at(doubtful, units.weights, data)(found.params)[0]):
        return engine.solve(
            dataclasses.replace(problem, start=np.asarray(found.params)), units, settings
        )
    return engine.solve(problem, units, settings, (found, None))


def _for_search(sets: core.RiskSets, study: Study, units: engine.Units) -> core.RiskSets:
    if study.weights is not None:
        return _for_weights(sets, units.weights)
    return dataclasses.replace(
        sets, _term_weights=devices.place(np.asarray(sets.is_event, float), len(units.weights))
    )


@compiled()
def _for_weights(sets: core.RiskSets, weights: Any) -> core.RiskSets:
    return sets._for_weights(weights)


doubtful = compiled(0)(doubtful_risk_sets)
