"""The subjects on whom the checks work, and what each true level would do to the estimate.

Subjects lie along the last axis of every array, where NumPy is quickest.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.misclassified.predictors import (
    Features,
    Predictors,
    cohort_predictors,
    shared_predictors,
)
from jaxsurv._errors.misclassified.rates import Patterns
from jaxsurv._errors.misclassified.report import RateReport
from jaxsurv._errors.misclassified.risk_sums import RiskSums
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._objective import PyTree
from jaxsurv.core._relative_risk import RelativeRisk, log_relative_risk
from jaxsurv.core._solver import invert_on_host

# Of each kind of subject: with or without an event, and read again or not.
_USUALLY_KEPT = 2_000
_SHARE_KEPT = 0.02
_SEED = 0x5EED_C0DE  # not one that simulated data may have come from
_MOST_CELLS = 2**21  # subjects times levels times coefficients


class Weights(NamedTuple):
    """(m,) weights, the factors of squares in the variance of a weighted total, and clusters."""

    values: np.ndarray
    squares: np.ndarray
    cluster: np.ndarray | None = None

    @property
    def people(self) -> np.ndarray:
        """How many independent subjects each row stands for."""
        return self.values**2 / self.squares

    def take(self, rows: np.ndarray) -> "Weights":
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def variance(self, terms: np.ndarray) -> np.ndarray:
        """(p,) of the weighted totals of (p, m) terms of mean zero."""
        variance = terms**2 @ self.squares
        if self.cluster is None:
            return variance
        totals = np.array([np.bincount(self.cluster, row * self.values) for row in terms])
        return np.maximum(variance, (totals**2).sum(axis=1))


@dataclass(frozen=True)
class Readings:
    """What m subjects' readings of one component say of their K true levels, if its rates hold."""

    report: RateReport
    rows: Patterns
    features: Features
    weights: Weights
    event: np.ndarray | None

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.report.matrices)

    @cached_property
    def indicators(self) -> np.ndarray:
        """(readings, K, m) each has the true level's indicator as its mean; zero if not taken."""
        return np.array([self.at(self.inverse, column, 0.0) for column in self.rows.readings.T])

    @cached_property
    def taken(self) -> np.ndarray:
        return sum(1 * (column >= 0) for column in self.rows.readings.T)  # type: ignore[return-value]

    @cached_property
    def projection(self) -> np.ndarray:
        """(f, m) gives the coefficients of a weighted regression on the features."""
        weighted = self.features.values * self.weights.values
        return np.linalg.pinv(weighted @ self.features.values.T, 1e-10, hermitian=True) @ weighted

    @cached_property
    def prior(self) -> np.ndarray:
        """(K, m) a rough prevalence given the features. The tests need it only for their power."""
        means = self.indicators.sum(axis=0) / np.maximum(self.taken, 1)
        overall = means @ self.weights.values / self.weights.values.sum()
        fitted = means @ self.projection.T @ self.features.values
        return normalized(np.maximum(fitted, np.maximum(overall, 0.01)[:, None] / 10))

    @cached_property
    def given_readings(self) -> np.ndarray:
        """(K, m) the chance of each true level."""
        by_recorded = self.report.matrices.swapaxes(1, 2)
        evidence = (self.at(by_recorded, column, 1.0) for column in self.rows.readings.T)
        return normalized(reduce(np.multiply, evidence, self.prior))

    @cached_property
    def posterior(self) -> np.ndarray:
        """The same, with the true level where it is known."""
        truth, levels = self.rows.truth, np.arange(len(self.prior))[:, None]
        return np.where(truth >= 0, truth == levels, self.given_readings)

    def at(self, tables: np.ndarray, level: np.ndarray, missing: float = 0.0) -> np.ndarray:
        """(K, m) each subject's row of its group's table, from (groups, K, K)."""
        size = tables.shape[-1]
        rows = np.vstack([tables.reshape(-1, size), np.full(size, missing)])
        return rows.T.take(np.where(level < 0, -1, self.rows.group * size + level), axis=1)

    def group_totals(self, values: np.ndarray) -> np.ndarray:
        """(..., groups) the weighted totals of (..., m) values."""
        return values @ (self.features.values[: len(self.inverse)] * self.weights.values).T

    @cached_property
    def noise(self) -> np.ndarray:
        """(groups, K, K, K) the covariance of a reading's indicators, at each true level."""
        squares = np.einsum("gkl,gli,glj->gkij", self.report.matrices, self.inverse, self.inverse)
        identity = np.eye(squares.shape[-1])
        return squares - identity[:, :, None] * identity[:, None]

    @cached_property
    def uncertainty(self) -> np.ndarray:
        """(groups, K) one over the number of readings that would fix each row of rates so well."""
        rates = self.report.matrices
        binomial = (rates * (1 - rates)).sum(axis=-1)
        return (self.report.errors**2).sum(axis=-1) / np.where(binomial > 0, binomial, np.inf)


class Sample:
    """A cohort, thinned where it has many subjects of one kind, at a fit's coefficients.

    Attributes:
        rows: the places of the `study`'s rows in the cohort.
        first_row: the row of the `study` on which each row's readings first appear.
        subjects: those first rows.
    """

    def __init__(
        self, classification: Classification, study: Study, settings: Settings, coef: np.ndarray
    ) -> None:
        self.classification, self.coef = classification, coef
        self._relative_risk = settings.relative_risk
        self.rows, scales = _thinned(classification, study)
        self.first_row, weights = classification.first_row, study.case_weights[self.rows]
        are_counts = study.cluster is None and settings.variance != "robust"
        are_counts &= study.has_whole_weights
        squares = scales * (weights if are_counts else weights**2)
        squares += scales * (scales - 1) * weights**2
        if len(self.rows) < len(study.table):
            study = dataclasses.replace(study.subset(self.rows), weights=weights * scales)
            self.first_row = np.searchsorted(self.rows, self.first_row[self.rows])
        self.study, self._candidates = study, classification.candidates.take(self.rows, axis=0)
        self.subjects = np.flatnonzero(self.first_row == np.arange(len(self.rows)))
        self.weights = Weights(weights * scales, squares, study.cluster).take(self.subjects)

    @cached_property
    def sums(self) -> RiskSums:
        return RiskSums(self.study)

    @cached_property
    def predictors(self) -> Predictors:
        """Of each row."""
        uncertain = self.classification.uncertain
        return cohort_predictors(self.study, self.sums, uncertain, self._candidates, self.first_row)

    @cached_property
    def readings(self) -> list[Readings]:
        """Of each component."""
        predictors = Predictors(*(part.take(self.subjects, axis=1) for part in self.predictors))
        found, places = [], self.rows[self.subjects]
        for report in self.classification.reports_by_row:
            rows = Patterns(*(leaf.take(places, axis=0) for leaf in report.component.rows))
            features = Features.of(predictors, rows.group, len(report.matrices))
            found.append(Readings(report, rows, features, self.weights, predictors.outcome[0] > 0))
        return found

    def outside(self, place: int) -> tuple[Readings, np.ndarray]:
        """A component's validation table, and (f, m) its features for the cohort's subjects."""
        report, count = self.classification.reports_by_row[place], len(self.rows)
        outside = report.component.outside
        assert outside is not None
        event = self.predictors.outcome[0]
        shared = shared_predictors(outside, self.classification, self.study, event)
        group = np.append(report.component.rows.group[self.rows], outside.rows.group)
        both = Features.of(shared, group, len(report.matrices))
        readings = Readings(
            report,
            outside.rows,
            both._replace(values=both.values[:, count:]),
            Weights(outside.weights, outside.squares),
            shared.outcome[0, count:] > 0 if len(shared.outcome) else None,
        )
        return readings, both.values.take(self.subjects, axis=1)

    def risks(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(K, n) each row's relative risk at each joint level, and (K, p, n) its log's slopes."""
        study, (rows, size, _) = self.study, self._candidates.shape
        design = np.empty((size, len(coef), rows))
        design[:] = study.matrix.T
        design[:, self.classification.uncertain] = self._candidates.transpose(1, 2, 0)
        if self._relative_risk == "exp":
            design -= design[0].mean(axis=1, keepdims=True)
            logs, slopes = coef @ design, design
        else:
            padded = pad_with_first(design.transpose(2, 0, 1), padded_length(rows))
            found = _logs_and_slopes(self._relative_risk, coef, padded)
            logs, slopes = (np.moveaxis(np.asarray(part)[:rows], 0, -1) for part in found)
        logs = logs if study.offset is None else logs + study.offset
        return np.exp(logs - logs.max()), slopes

    def influences(self, place: int) -> np.ndarray:
        """(K, p, m) how the estimate moves with a subject's weight on each level of a component.

        It is zero where the true level is known, and the fit uses it.
        """
        readings = self.readings[place]
        influences = self._joint_influences
        if len(self.readings) > 1:
            factors = [part.posterior for part in self.readings]
            factors[place] = np.ones_like(readings.posterior)
            before = int(np.prod([len(factor) for factor in factors[:place]]))
            shape = before, len(readings.posterior), -1, *influences.shape[1:]
            influences = (influences * _joint(factors)[:, None]).reshape(shape).sum(axis=(0, 2))
        is_unused = readings.report.component.error.validation is not None
        return influences * (self.weights.values * ((readings.rows.truth < 0) | is_unused))

    @cached_property
    def _joint_influences(self) -> np.ndarray:
        """Cox's score residuals at each joint level, times the inverse information."""
        sums, (risks, slopes) = self.sums, self.risks(self.coef)
        chances = _joint([part.posterior for part in self.readings])
        is_split = len(self.subjects) < len(self.rows)
        if is_split:
            chances = chances.take(np.searchsorted(self.subjects, self.first_row), axis=1)
        weighted = chances * risks
        steps = sums.hazard(weighted.sum(axis=0))
        means = sums.at_risk(np.einsum("kn,kpn->pn", weighted, slopes)) * steps / sums.events
        residuals = sums.during(means * steps) - slopes * sums.during(steps)
        residuals *= risks[:, None]
        events = np.flatnonzero(self.study.survival.event)
        centred = slopes[..., events] - means[:, sums.last[events]]
        residuals[..., events] += centred
        shares = (chances * self.study.case_weights)[:, None, events]
        information = (shares * centred @ centred.swapaxes(1, 2)).sum(axis=0)
        if is_split:
            order = np.argsort(self.first_row, kind="stable")
            starts = np.searchsorted(self.first_row[order], self.subjects)
            residuals = np.add.reduceat(residuals[..., order], starts, axis=-1)
        return invert_on_host(information) @ residuals


def normalized(values: np.ndarray) -> np.ndarray:
    return values / values.sum(axis=0)


def _joint(factors: list[np.ndarray]) -> np.ndarray:
    return reduce(lambda left, right: (left[:, None] * right).reshape(-1, left.shape[1]), factors)


def _thinned(classification: Classification, study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the subjects who are kept, and one over each one's chance of that."""
    first_row, count = classification.first_row, len(classification.first_row)
    most = min(
        max(_USUALLY_KEPT, _SHARE_KEPT * count),
        _MOST_CELLS / (classification.levels.size * study.matrix.shape[1]),
    )
    if count <= most:
        return np.arange(count), np.ones(count)
    further = [
        column >= 0
        for component in classification.components
        for column in (component.rows.truth, *component.rows.readings.T[1:])
    ]
    kind = 2 * np.logical_or.reduce(further)
    kind[first_row[study.survival.event]] += 1
    scales = np.maximum(np.bincount(kind[first_row]) / most, 1)[kind]
    rows = np.flatnonzero((np.random.default_rng(_SEED).random(count) * scales < 1)[first_row])
    return rows, scales[first_row[rows]]


@compiled(0)
def _logs_and_slopes(relative_risk: RelativeRisk, coef: Array, design: Array) -> PyTree:
    def log_risk(params: Array, row: Any) -> Array:
        return log_relative_risk(relative_risk, params, core.Rows(row))

    of_row = jnp.vectorize(jax.value_and_grad(log_risk), signature="(p),(p)->(),(p)")
    return of_row(coef, design)
