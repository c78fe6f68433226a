"""Pad a small design's columns, so that a changed formula finds its programs compiled."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._engine.episodes import Episodes, OverEpisodes
from jaxsurv._runtime.devices import chosen
from jaxsurv._runtime.padding import padded_width
from jaxsurv.core._event_weights import WeightedEvents
from jaxsurv.core._objective import PyTree
from jaxsurv.core._row_derivatives import reads_linear_predictor


@dataclass(frozen=True)
class PaddedObjective:
    """An objective and its data, with columns of zeros added and the error-prone columns last.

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
        places = np.arange(size) + added * (np.arange(size) >= known)
        if not isinstance(risk, core.CoxRisk) and risk.order is not None:
            places, risk = places[np.argsort(risk.order)], dataclasses.replace(risk, order=None)
        return cls(type(objective)(risk), data, places, size + added)

    def point(self, params: PyTree, weights: PyTree, error: PyTree) -> tuple[PyTree, ...]:
        """The objective and its arguments."""
        return self.objective, self._pad(params), weights, error, self.data

    def solution(self, solution: core.Solution) -> core.Solution:
        information: Any = np.eye(self.size)
        information[np.ix_(self.places, self.places)] = solution.information
        diverging: Any = np.zeros(self.size, bool)
        params = self._pad(solution.params)
        return solution._replace(params=params, information=information, diverging=diverging)

    def unpad(self, values: PyTree, axis: int = -1) -> PyTree:
        """Along an `axis` of parameters."""
        if np.array_equal(self.places, np.arange(self.size)):
            return values
        return jax.tree.map(lambda leaf: np.asarray(leaf).take(self.places, axis), values)

    def _pad(self, params: PyTree) -> Any:
        padded = np.zeros(self.size)
        padded[self.places] = params
        return padded
