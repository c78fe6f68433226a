"""Make a partial likelihood's data as small as they can be, before solving it many times."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_fit import risk_sets_of
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.settings import Settings
from jaxsurv._runtime.padding import LARGE, pad_with_first, pad_with_zeros
from jaxsurv.core._event_weights import WeightedEvents
from jaxsurv.core._objective import PyTree

_STEP = 128


def compacted(estimation: Estimation, study: Study, settings: Settings) -> Solved:
    """With little padding, and equal censored rows as one with a count, where that is the same."""
    solved = estimation.solved
    assert solved is not None
    problem, sampling, model = solved.problem, solved.sampling, solved.problem.error_model
    assert model is not None
    is_counted = sampling.has_independent_rows and (sampling.counts or study.weights is None)
    rows = len(study.table)
    is_cohort = isinstance(problem.data, core.Cohort) and estimation.partial_fit is not None
    is_cohort &= not isinstance(problem.objective, WeightedEvents)
    if not (is_cohort and is_counted) or model.reads_cohort or rows > LARGE:
        return solved
    cohort = jax.tree.map(np.asarray, problem.data)
    objective: Any = problem.objective
    # A user's risk may expect the offsets to be there.
    if study.offset is None and isinstance(objective.risk, core.CorrectedRisk | core.InducedRisk):
        cohort = cohort._replace(rows=cohort.rows._replace(offset=None))
    event_row = np.where(study.survival.event, np.arange(rows), -1)
    parts = [leaf[:rows].reshape(rows, -1) for leaf in jax.tree.leaves(cohort.rows)]
    parts += [cells[:rows] for cells in cohort.risk_sets._row_cells]
    keys = pd.DataFrame(np.column_stack([*parts, event_row]))
    group = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    chosen = np.unique(group, return_index=True)[1]
    length = _rounded(len(chosen))
    data = core.Cohort(
        jax.tree.map(lambda leaf: pad_with_first(leaf[chosen], length), cohort.rows),
        risk_sets_of(study.subset(chosen), settings.ties, _rounded),
    )
    weights: Any = pad_with_zeros(np.bincount(group, study.case_weights), length)
    model = model.with_parameters(_at_weights, sampling.weights)
    problem = dataclasses.replace(problem, data=data, error_model=model)
    return dataclasses.replace(solved, problem=problem, sampling=sampling.as_counts(weights))


def _rounded(length: int) -> int:
    return -(-max(length, 1) // _STEP) * _STEP


def _at_weights(parameters: Any, original: Array, weights: Array, inputs: Array) -> PyTree:
    return parameters(original, inputs)
