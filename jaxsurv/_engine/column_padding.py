"""Pad a small design's columns, so that a changed formula finds its programs compiled."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._engine.episodes import Episodes, OverEpisodes
from jaxsurv._runtime.devices import chosen
from jaxsurv._runtime.padding import FEW_ROWS, padded_width
from jaxsurv.core._event_weights import WeightedEvents
from jaxsurv.core._normal_risks import AveragedRisk
from jaxsurv.core._objective import PyTree
from jaxsurv.core._row_derivatives import reads_linear_predictor


@dataclass(frozen=True)
class PaddedObjective:
    """An objective and its data, with columns of zeros added and the error-prone columns last.

    A small cohort's terms get factors too, as they have in a test of proportional hazards.

    Attributes:
        places: where each of the true parameters lies among the `size` padded ones.
    """

    objective: Any
    data: PyTree
    places: np.ndarray
    size: int

    @classmethod
    def of(cls, objective: Any, data: PyTree, size: int) -> Self:
        """Anything but a partial likelihood of a linear predictor stays as it is."""
        if (
            isinstance(objective, OverEpisodes)
            and isinstance(data, Episodes)
            and data.owner is None
        ):
            objective, data = objective.likelihood, data.cohort
        is_plain = type(objective) in (core.PartialLikelihood, WeightedEvents) and len(chosen()) < 2
        if not (is_plain and reads_linear_predictor(objective.risk)):
            return cls(objective, data, np.arange(size), size)
        risk, design = objective.risk, data.rows.design
        rows, known = design.shape
        added = padded_width(known, rows) - known
        if added:
            design = np.hstack([np.asarray(design), np.zeros((rows, added))])
            data = data._replace(rows=data.rows._replace(design=jax.device_put(design)))
        if rows <= FEW_ROWS and isinstance(data.risk_sets, core.RiskSets):
            kept = np.ones(len(data.risk_sets.is_event)) if data.kept is None else data.kept
            data = data._replace(kept=np.asarray(kept, float))
        places = np.arange(size) + added * (np.arange(size) >= known)
        if not isinstance(risk, core.CoxRisk) and risk.order is not None:
            places, risk = places[np.argsort(risk.order)], dataclasses.replace(risk, order=None)
        return cls(type(objective)(risk), data, places, size + added)

    def point(self, params: PyTree, weights: PyTree, error: PyTree) -> tuple[PyTree, ...]:
        """The objective and its arguments."""
        return self.objective, self.pad(params), weights, error, self.data

    def pad(self, values: PyTree) -> Any:
        """With zeros, along every axis."""
        padded = np.zeros((self.size,) * np.ndim(values))
        padded[np.ix_(*[self.places] * padded.ndim)] = values
        return padded

    def unpad(self, values: PyTree, axis: int = -1) -> PyTree:
        """Along an `axis` of parameters."""
        if np.array_equal(self.places, np.arange(self.size)):
            return values
        return jax.tree.map(lambda leaf: np.asarray(leaf).take(self.places, axis), values)


def at_fixed_error(objective: Any, error: PyTree, data: PyTree) -> tuple[Any, PyTree, PyTree]:
    """A small calibration as the Cox regression that it then is, whose program it can share."""
    risk = objective.risk if type(objective) is core.PartialLikelihood else None
    if type(risk) is not AveragedRisk or len(data.rows.design) > FEW_ROWS or len(chosen()) > 1:
        return objective, error, data
    error, (known, offset, candidates, pattern) = jax.device_get((error, data.rows))
    constant, varying = np.split(candidates, [candidates.shape[1] - error.shape[1]], axis=1)
    expected = constant.sum(axis=1) + np.einsum("nk,nkq->nq", error[pattern], varying)
    design: Any = np.hstack([known, expected])
    rows = core.Rows(design if risk.order is None else design[:, np.argsort(risk.order)], offset)
    return core.PartialLikelihood(core.CoxRisk(risk.relative_risk)), None, data._replace(rows=rows)
