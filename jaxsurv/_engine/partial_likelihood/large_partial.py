"""Solve a large cohort's partial likelihood from the estimate of a sample."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine import large_cohorts as large
from jaxsurv._engine import solving as engine
from jaxsurv._engine.partial_likelihood.fitted import lay_out
from jaxsurv._engine.partial_likelihood.parts import PartialInParts, usual_part
from jaxsurv._engine.settings import Settings
from jaxsurv._runtime.padding import LARGE

# The most that one coefficient's last step may change a log relative risk, and so the information.
_LAST_STEP_OF_SAMPLE, _LAST_STEP = 0.1, 2e-6

#: For a problem with a solver of its own: whether that would stop at the plain maximum.
Settles = Callable[[PartialInParts, engine.Units], bool]


def solve_after_sample(
    problem: engine.Problem,
    units: engine.Units,
    study: Study,
    settings: Settings,
    settles: Settles | None = None,
) -> engine.Solved:
    """As `engine.solve`, which also takes over whenever this route meets any trouble."""
    # Another form of risk that suits a sample may be negative in the rest of the cohort.
    is_plain = settings.relative_risk == "exp" and settings.ties in ("efron", "breslow")
    if len(study.matrix) <= LARGE or not is_plain or not len(problem.start):
        return engine.solve(problem, units, settings)
    objective: Any = problem.objective
    error = problem.error_model and problem.error_model.evaluate(units.weights)
    size = usual_part(len(units.weights))
    rows, scales = large.sample_rows(study.survival.event, size, settings.seed)
    part = dataclasses.replace(study, table=study.table[[]]).subset(rows)
    reach = np.ptp(np.asfortranarray(part.matrix), axis=0)
    if not reach.all():  # the sample has missed a rare level, and says nothing of its effect
        return engine.solve(problem, units, settings)

    def in_units(limit: float) -> large.Size:
        return lambda step, _: (np.abs(step) * reach).max() / limit

    own_rows = jax.tree.map(lambda leaf: np.asarray(leaf).take(rows, 0), problem.data.rows)
    of_sample = core.Cohort(own_rows, lay_out(part, settings.ties))
    sample = PartialInParts(objective.risk, part.case_weights * scales, error, of_sample)
    found = large.full_steps(sample.derivatives, problem.start, in_units(_LAST_STEP_OF_SAMPLE))
    if found is None:
        return engine.solve(problem, units, settings)

    cohort = PartialInParts(objective.risk, units.weights, error, problem.data)
    found = large.from_sample(
        cohort.value_and_score, cohort.derivatives, found, in_units(_LAST_STEP)
    )
    if found is None:
        return engine.solve(problem, units, settings)
    if settles is not None and not settles(cohort, units):
        nearer = dataclasses.replace(problem, start=np.asarray(found.params))
        return engine.solve(nearer, units, settings)
    quicker = partial(cohort.variance_of_score, units, problem.error_model)
    return engine.solve(problem, units, settings, engine.Found(found, None, quicker))
