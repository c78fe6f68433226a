"""Evaluate a full likelihood a part of its subjects at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.large_cohorts import quasi_newton_steps, sample_rows
from jaxsurv._engine.problem import InParts, Subsample, SumOverRows
from jaxsurv._engine.search import derivatives_at
from jaxsurv._engine.settings import Settings
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.devices import chosen, on_cpu, place
from jaxsurv._runtime.padding import LARGE
from jaxsurv._runtime.parts import cut, total_over
from jaxsurv.core._full_likelihood import FullLikelihood, Sample
from jaxsurv.core._objective import PyTree

_SAMPLE_ROWS = (4_096, 16_384)
_COSTLY_ROWS = 1_024
_PART = 8_192  # rows; it divides the padded length of every large cohort
_LAST_STEP = 3e-6  # in standard errors of one subject, and so about the change in the information
_NEAR = 0.03  # in standard errors of a sample


@dataclass(frozen=True)
class SumOverSubjects(SumOverRows):
    """The subjects' `event`s and `weights`. Unless `may_sample`, the cohort is taken whole.

    If the information `is_costly`, even a modest cohort starts from a sample.
    """

    event: np.ndarray
    weights: np.ndarray
    may_sample: bool
    is_costly: bool = False

    @classmethod
    def of(cls, study: Study, settings: Settings, is_costly: bool = False) -> Self:
        # Another form of risk that suits a sample may be negative in the rest of the cohort.
        may_sample = settings.relative_risk == "exp"
        return cls(study.survival.event, study.case_weights, may_sample, is_costly)

    @property
    def _sample_size(self) -> int | None:
        rows = len(self.event) if self.may_sample else 0
        if rows > LARGE:
            return _SAMPLE_ROWS[rows > 4 * LARGE]
        return _COSTLY_ROWS if self.is_costly and rows > _COSTLY_ROWS else None

    def draw(self, seed: int) -> Subsample | None:
        if self._sample_size is None:
            return None
        rows, scales = sample_rows(self.event, self._sample_size, seed)
        weights = self.weights[rows] * scales
        return Subsample(
            rows, weights, lambda _, distance: np.sqrt(abs(distance) / weights.sum()) / _LAST_STEP
        )

    def take(self, data: Sample, rows: np.ndarray) -> Sample:
        subjects = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], data.subjects)
        return data._replace(subjects=subjects, share=1.0)  # as a part has, to share its programs

    def in_parts(self, objective: Any, weights: PyTree, error: PyTree, data: Sample) -> InParts:
        """No larger than the sample, to share its programs; or else whole."""
        length, sample = len(weights), self._sample_size
        size = min(_PART, sample or 1) if on_cpu() else length // max(len(chosen()), 1)
        if sample is None or length % size:
            parts, share = [place((weights, data.subjects), length)], None
        else:
            rows = jax.tree.map(np.asarray, (weights, data.subjects))
            parts = [part for part in cut(lambda take: take(rows), length, size) if part[0].any()]
            share = 1 / len(parts)
        return _SubjectsInParts(objective, error, data._replace(share=share), parts)


class _SubjectsInParts(InParts):
    def __init__(
        self, objective: FullLikelihood, error: PyTree, data: Sample, parts: list[PyTree]
    ) -> None:
        self._objective, self._data, self._parts = objective, data, parts
        shared = data._replace(subjects=None)  # type: ignore[arg-type]
        self._fixed = jax.device_get((error, shared))

    def value_and_score(self, params: np.ndarray) -> tuple[PyTree, ...]:
        return self._total(_outer_derivatives_of, params)

    def derivatives(self, params: np.ndarray) -> core.Derivatives:
        return self._total(derivatives_of, params)

    @property
    def has_quick_information(self) -> bool:
        return self._objective._has_quick_information(self._data)

    def approach(self, start: np.ndarray) -> np.ndarray:
        mean_weight = np.mean([weights for weights, _ in self._parts])
        return quasi_newton_steps(
            self.value_and_score,
            start,
            lambda _, distance: np.sqrt(abs(distance) / mean_weight) / _NEAR,
        )

    def is_interior(self, params: np.ndarray) -> bool:
        return self._objective._is_interior(params, self._data)

    def _total(self, measure: Callable[..., PyTree], params: np.ndarray) -> PyTree:
        error, shared = self._fixed

        def of_part(part: PyTree) -> PyTree:
            weights, subjects = part
            sample = shared._replace(subjects=subjects)
            return measure(self._objective, params, weights, error, sample)

        return total_over(of_part, self._parts)


def derivatives_of(*arguments: PyTree) -> core.Derivatives:
    """`core.derivatives` of a full likelihood, compiled and in NumPy."""
    if arguments[-1].share is None:
        return derivatives_at(*arguments)
    return jax.device_get(_derivatives_of_part(*arguments))


def _outer_derivatives(objective: FullLikelihood, *arguments: PyTree) -> core.Derivatives:
    return objective._outer_derivatives(*arguments)


def _outer_derivatives_of(*arguments: PyTree) -> core.Derivatives:
    return (_outer_of_whole if arguments[-1].share is None else _outer_of_part)(*arguments)


# A part is small, but its programs run so often that they repay optimising.
_derivatives_of_part = compiled(0, for_parts=True, is_long=True)(core.derivatives)
_outer_of_part = compiled(0, for_parts=True, is_long=True)(_outer_derivatives)
_outer_of_whole = compiled(0, runs_once=True)(_outer_derivatives)
