"""Reach the maximum of a large cohort in few passes, from that of a sample."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._engine import solving as engine
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.devices import chosen, on_cpu, place
from jaxsurv._runtime.parts import cut, total_over
from jaxsurv.core._full_likelihood import Sample
from jaxsurv.core._objective import PyTree

_PART = 8_192  # rows; it divides the padded length of every large cohort
_LAST_STEP = 3e-6  # in standard errors of one subject, and so about the change in the information
_NEAR = 0.03  # in standard errors of a sample
_MOST_CHEAP_STEPS = 30
_MOST_NEWTON_STEPS = 8
_CLEARLY_CURVED = 1e-9  # the smallest eigenvalue of the information, scaled to a unit diagonal


#: A step's size, given its squared length in standard errors too. Below one it can be the last.
Size = Callable[[np.ndarray, float], float]


def from_sample(
    value_and_score: Callable[[np.ndarray], Any],
    derivatives: Callable[[np.ndarray], core.Derivatives],
    sample: core.Solution,
    size: Size,
) -> core.Solution | None:
    """The cohort's maximum, or None if the `sample`'s is not near enough."""
    params = cheap_steps(value_and_score, np.asarray(sample.params), size, sample.information)
    return full_steps(derivatives, params, size)


def cheap_steps(
    value_and_score: Callable[[np.ndarray], Any],
    params: np.ndarray,
    size: Size,
    information: Any = None,
) -> np.ndarray:
    """Where BFGS steps lead, for an objective whose information costs many scores.

    Without an `information`, and while the steps are long, they take up any stand-in for it that
    comes with the value and score.
    """
    value, score, *metric = jax.device_get(value_and_score(params))
    if information is None and not _is_usable(metric):
        return params
    inverse = np.linalg.inv(metric[0] if information is None else information)
    sizes: list[float] = []
    for count in range(_MOST_CHEAP_STEPS):
        step = inverse @ score
        sizes.append(size(step, step @ score))
        # The slower of the last two rates of shrinking tells how long the next step would be.
        rate = max(np.divide(sizes[1:], sizes[:-1])[-2:], default=1)
        if sizes[-1] * min(2 * rate, 1) < 1:
            params = params + step
            break
        for length in 4.0 ** -np.arange(5):
            new_value, new_score, *metric = jax.device_get(value_and_score(params + length * step))
            if is_better := new_value >= value - 1e-12 * abs(value):
                break
        step, change = length * step, score - new_score
        is_fresh = step @ score > 1 and _is_usable(metric)
        if not (is_better and (is_fresh or change @ step > 0)):
            break
        if is_fresh:
            inverse = np.linalg.inv(metric[0])
        elif count == 0:  # a sample's thinner risk sets put its information out by a factor
            inverse *= (change @ step) / (change @ inverse @ change)
        if change @ step > 0:
            turn = np.eye(len(step)) - np.outer(step, change) / (change @ step)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (change @ step)
        params, value, score = params + step, new_value, new_score
    return params


def _is_usable(metric: list[np.ndarray]) -> bool:
    return any(np.isfinite(own).all() and np.linalg.cond(own) < 1e14 for own in metric)


def full_steps(
    derivatives: Callable[[np.ndarray], core.Derivatives], params: np.ndarray, size: Size
) -> core.Solution | None:
    """Newton's steps from near a maximum; None if they need the solver's safeguards."""
    before = np.inf
    for count in range(_MOST_NEWTON_STEPS):
        value, score, information = jax.device_get(derivatives(params))
        scale = np.sqrt(np.abs(np.diag(information)))
        if not (np.isfinite(value + score.sum() + information.sum()) and scale.all()):
            return None
        scaled = information / np.outer(scale, scale)
        if np.linalg.eigvalsh(scaled).min(initial=1) < _CLEARLY_CURVED:
            return None
        step = np.linalg.solve(scaled, score / scale) / scale
        # On the plateau of a monotone likelihood the steps shrink too, but only by a factor of e.
        if (distance := step @ score) > before / 4:
            return None
        params, before = params + step, distance
        if size(step, distance) < 1:
            found = engine.stand_in(params, information)
            return found._replace(value=value + distance / 2, steps=found.steps + count)
    return None


def sample_rows(event: np.ndarray, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows, and how many each stands for. The rarer of events and censorings gets up to half."""
    rare, common = sorted((np.flatnonzero(event), np.flatnonzero(~event)), key=len)
    random = np.random.default_rng(seed)
    taken = random.choice(rare, min(len(rare), size // 2), replace=False)
    rest = random.choice(common, size - len(taken), replace=False)
    scales = [len(rare) / max(len(taken), 1), len(common) / len(rest)]
    return np.concatenate([np.sort(taken), np.sort(rest)]), np.repeat(
        scales, [len(taken), len(rest)]
    )


@dataclass(frozen=True)
class InParts:
    """A cohort's weights and subjects in parts of equal size, which are evaluated side by side."""

    parts: list[tuple[Array, PyTree]]

    @classmethod
    def of(cls, weights: Array, subjects: PyTree, sample: int | None) -> "InParts":
        """No larger than a `sample` of so many rows, to share its programs; or else whole."""
        size = min(_PART, sample or 1) if on_cpu() else len(weights) // max(len(chosen()), 1)
        if sample is None or len(weights) % size:
            return cls([place((weights, subjects), len(weights))])
        rows = jax.tree.map(np.asarray, (weights, subjects))
        return cls(cut(lambda take: take(rows), len(weights), size))

    def value_and_score(self, objective: Any, params: np.ndarray, like: engine.Solved) -> Any:
        """With the error parameters and the fixed arrays of a fit to a sample."""
        return self._total(value_and_score, objective, like.error, like.data, params)

    def approach(self, problem: engine.Problem, error: PyTree) -> np.ndarray:
        """A start for Newton's method that is near the maximum of these few rows."""
        weights = np.concatenate([part[0] for part in self.parts])
        cheap = partial(self._total, value_and_score, problem.objective, error, problem.data)

        def size(step: np.ndarray, distance: float) -> float:
            return np.sqrt(abs(distance) / weights.mean()) / _NEAR

        return cheap_steps(cheap, problem.start, size)

    def maximum_near(self, sample: engine.Solved) -> core.Solution | None:
        """From the fit to a sample, if that is close enough."""
        objective: Any = sample.problem.objective
        total = float(np.sum(np.asarray(sample.units.weights)))
        exact = partial(self._total, engine.derivatives, objective, sample.error, sample.data)

        def size(step: np.ndarray, distance: float) -> float:
            return np.sqrt(abs(distance) / total) / _LAST_STEP

        if not objective.is_interior(sample.params, sample.data):
            return None
        if objective.has_quick_information(sample.data):
            found = full_steps(exact, sample.params, size)
        else:
            cheap = partial(self.value_and_score, objective, like=sample)
            found = from_sample(cheap, exact, sample.solution, size)
        return found if found and objective.is_interior(found.params, sample.data) else None

    def _total(
        self, measure: Any, objective: Any, error: PyTree, data: PyTree, params: np.ndarray
    ) -> Any:
        error, shared = jax.device_get((error, data._replace(subjects=None)))

        def of_part(part: tuple[Array, PyTree]) -> PyTree:
            sample: Sample = shared._replace(subjects=part[1], share=1 / len(self.parts))
            return measure(objective, params, part[0], error, sample)

        return total_over(of_part, self.parts)


@compiled(0)
def value_and_score(objective: Any, *arguments: PyTree) -> tuple[Array, ...]:
    own = getattr(objective, "outer_derivatives", None)
    return (own or jax.value_and_grad(objective))(*arguments)
