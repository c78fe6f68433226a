"""Residuals, each a derivative of the fitted objective.

By a row's offset it gives the martingale residual, and the score's derivative by a row's weight
gives the score residual. Those are R's for a Cox fit, and carry over to the corrected objectives.
"""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._engine.episodes import Episodes, OverEpisodes
from jaxsurv._engine.partial_fit import PartialFit
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.settings import require_choice
from jaxsurv._engine.solving import influences_of, slopes_at, solution_at
from jaxsurv._exceptions import DataError
from jaxsurv._results.model import FittedModel
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.memory import require_memory
from jaxsurv.core._event_weights import EventError
from jaxsurv.core._objective import Objective, PyTree

KINDS = ("martingale", "score", "schoenfeld", "dfbeta")
_COPIES = 5  # of the result, that are held at once on the way to it


def residuals(fit: FittedModel, kind: str) -> pd.Series | pd.DataFrame:
    require_choice("kind", kind, KINDS)
    estimation, source = fit._with_data("residuals")
    labels = source.study.table.index if estimation.subjects is None else estimation.subjects
    rows, names = len(labels), fit._names
    # The discrete rule for ties has no derivative by the weights.
    solved = None if source.settings.ties == "discrete" else estimation.solved
    has_event_weights = solved is not None and isinstance(solved.error, EventError)
    offered = {
        "martingale": solved or estimation.partial_fit,
        "score": solved,
        "schoenfeld": None if has_event_weights else estimation.partial_fit,
        "dfbeta": solved or estimation.influences,
    }
    if offered[kind] is None:
        others = ", ".join(repr(name) for name in KINDS if offered[name] is not None) or "none"
        rule = " with ties='discrete'" * (source.settings.ties == "discrete")
        raise DataError(
            f"The method {fit.method!r}{rule} has no {kind} residuals; it has {others}."
        )
    width = 1 if kind == "martingale" else len(names if solved is None else solved.params)
    require_memory(
        8 * _COPIES * rows * width,
        f"The {kind} residuals",
        "Take them from a fit to a sample of the rows.",
    )
    with fit._on_device("residuals"):
        partial_fit = estimation.partial_fit() if estimation.partial_fit else None
        if kind == "martingale":
            return pd.Series(_martingale(partial_fit, solved)[:rows], labels, name="martingale")
        if kind == "schoenfeld":
            assert partial_fit is not None
            return _schoenfeld(partial_fit, names)
        if kind == "score":
            assert solved is not None
            at_estimate = solved.problem.objective, solution_at(solved.params), *solved.arguments
            values = np.asarray(slopes_at(*at_estimate).by_weight).T[:rows]
        else:
            influences = estimation.influences if solved is None else influences_of(solved)
            assert influences is not None
            weights = source.study.case_weights if solved is None else solved.sampling.weights
            values = influences.by_weight[:rows] * np.asarray(weights)[:rows, None]
    return pd.DataFrame(values[:, : len(names)], labels, names)


def _martingale(partial_fit: PartialFit | None, solved: Solved | None) -> np.ndarray:
    if partial_fit is not None:
        weights, owner = partial_fit.sampling.weights, partial_fit.data.owner
        slopes = np.asarray(_by_offset(partial_fit.objective, *partial_fit.point))
        slopes = slopes if owner is None else np.bincount(owner, slopes, len(weights))
    else:
        assert solved is not None
        weights = solved.sampling.weights
        point = solved.params, weights, solved.error, solved.data
        slopes = np.asarray(_by_offset(solved.problem.objective, *point))
    return slopes / np.where(np.asarray(weights) > 0, weights, 1.0)


def _schoenfeld(partial_fit: PartialFit, names: list[str]) -> pd.DataFrame:
    events = partial_fit.events()
    of_events, of_steps = jax.device_get(_event_slopes(partial_fit.objective, *partial_fit.point))
    slots, counted = events.tie_groups(), np.asarray(partial_fit.data.cohort.counted)[events.term]
    # A step is one over the risk set's sum, so its slope is minus the risk set's mean.
    means = pd.DataFrame(of_steps[events.term]).groupby(slots).transform("mean").to_numpy()
    values = np.where(counted[:, None], of_events[events.term] + means, np.nan)
    order = np.argsort(slots, kind="stable")
    labels = partial_fit.study.table.index.to_flat_index()[events.row[order]]
    index = pd.MultiIndex.from_arrays([labels, events.time[order]], names=["row", "time"])
    return pd.DataFrame(values[order], index, names)


@compiled(0)
def _by_offset(
    objective: Objective, params: Array, weights: Array, error: PyTree, data: PyTree
) -> Array:
    def is_rows(node: Any) -> bool:
        return isinstance(node, core.Rows)

    rows = next(filter(is_rows, jax.tree.leaves(data, is_leaf=is_rows)))

    def shifted(change: Array) -> Array:
        # Covariates that change over visits have an offset for each.
        change = change.reshape(-1, *[1] * (rows.design.ndim - 2)) + 0 * rows.design.sum(axis=-1)
        moved = rows._replace(offset=change if rows.offset is None else rows.offset + change)
        new = jax.tree.map(lambda node: moved if is_rows(node) else node, data, is_leaf=is_rows)
        return objective(params, weights, error, new)

    return jax.grad(shifted)(jax.numpy.zeros(len(rows.design)))


@compiled(0)
def _event_slopes(
    objective: OverEpisodes, params: Array, weights: Array, error: PyTree, data: Episodes
) -> tuple[Array, Array]:
    """(terms, p) by the coefficients: of each event's own term, and of its log step."""

    def both(point: Array) -> tuple[Array, Array]:
        terms = objective.likelihood.row_terms(point, error, data.cohort.rows).event_term
        steps = objective.log_hazard_steps(point, weights, error, data)
        return terms[data.cohort.risk_sets.event_row], steps

    return jax.jacfwd(both)(params)
