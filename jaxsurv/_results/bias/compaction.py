"""Make a partial likelihood's data as small as they can be, before solving it many times."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine import solving as engine
from jaxsurv._engine.partial_likelihood.fitted import lay_out
from jaxsurv._engine.settings import Settings
from jaxsurv._runtime.padding import LARGE, pad_with_first, pad_with_zeros
from jaxsurv.core._objective import PyTree

_STEP = 128


def compacted(solved: engine.Solved, study: Study, settings: Settings) -> engine.Solved:
    """With little padding, and equal censored rows as one with a count, where that is the same."""
    problem, units, model = solved.problem, solved.units, solved.problem.error_model
    assert model is not None
    is_counted = units.clusters is None and (units.counts or study.weights is None)
    rows = len(study.table)
    if (
        not (isinstance(problem.data, core.Cohort) and is_counted)
        or model.reads_cohort
        or rows > LARGE
    ):
        return solved
    cohort = jax.tree.map(np.asarray, problem.data)
    if study.offset is None:
        cohort = cohort._replace(rows=cohort.rows._replace(offset=None))
    own_event = np.where(study.survival.event, np.arange(rows), -1)
    parts = [leaf[:rows].reshape(rows, -1) for leaf in jax.tree.leaves(cohort.rows)]
    keys = pd.DataFrame(
        np.column_stack([*parts, *(own[:rows] for own in cohort.risk_sets._row_cells), own_event])
    )
    group = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    chosen = np.unique(group, return_index=True)[1]
    length = _rounded(len(chosen))
    data = core.Cohort(
        jax.tree.map(lambda leaf: pad_with_first(leaf[chosen], length), cohort.rows),
        lay_out(study.subset(chosen), settings.ties, _rounded),
    )
    weights: Any = pad_with_zeros(np.bincount(group, study.case_weights), length)
    parameters = jax.tree_util.Partial(_at_weights, model.parameters, units.weights)
    problem = dataclasses.replace(
        problem, data=data, error_model=model._replace(parameters=parameters)
    )
    units = dataclasses.replace(units, weights=weights, counts=True)
    return dataclasses.replace(solved, problem=problem, units=units)


def _rounded(length: int) -> int:
    return -(-max(length, 1) // _STEP) * _STEP


def _at_weights(parameters: Any, original: Array, weights: Array, inputs: Array) -> PyTree:
    return parameters(original, inputs)
