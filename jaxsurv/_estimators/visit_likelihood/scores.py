"""Each subject's scores at the estimate: by the model's parameters, and by ways to leave it.

A score is the posterior mean, over the latent states, of what it would be were the state known.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._engine.large_cohorts import sample_rows
from jaxsurv._engine.problem import Solved
from jaxsurv._errors.imperfect_test.rates import Rate, Rates
from jaxsurv._estimators.visit_likelihood.candidates import RiskModel, candidate_risks
from jaxsurv._estimators.visit_likelihood.evidence import (
    Truth,
    accumulate,
    add_sums_after,
    by_cell,
    sum_by_state,
    sums_before,
)
from jaxsurv._estimators.visit_likelihood.score_tests import Directions, ScoreTests, Units
from jaxsurv._outcomes.visits.schedule import Schedule
from jaxsurv._runtime.compilation import compiled
from jaxsurv.core._visits_entry import entry_intercept
from jaxsurv.core._visits_search import CERTAIN

SENSITIVITY, SPECIFICITY = "sensitivity", "specificity"

_NEAR_LIMIT = 1e-6  # a rate of one moves this far inside, where its score has a direction
_CROSS_REACTING = 0.01  # the share at which its score is taken: at zero it has no bound
_SUBJECTS = 2**15  # a larger cohort is sampled, down to an eighth
_FEWEST_SUBJECTS, _MOST_CELLS = 2**10, 2**22  # cells are subjects times states times candidates


class Fitted(NamedTuple):
    """A fit of an imperfect test. `roots` are as in `VisitHazard`."""

    study: Study
    schedule: Schedule
    rates: Rates
    truth: Truth | None
    solved: Solved
    roots: np.ndarray


class _Errors(NamedTuple):
    """As one rate has it: whether each test erred, less the chance of that; and its `source`."""

    residuals: np.ndarray
    source: Any
    is_possible: bool


class Scores:
    """Of all subjects, or of a sample that is rich in those with a positive result."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, schedule, solved = fitted, fitted.schedule, fitted.solved
        objective: Any = solved.problem.objective
        self.rows, self.units = _sample(fitted)
        self._shape = schedule.size + 2, len(self.rows)
        self._stratum = schedule.stratum[self.rows]
        self._values = np.array([quantity.value for quantity in fitted.rates.quantities] + [0.0])
        angles = solved.params[objective.positions(len(solved.params))[1]]
        self._values[fitted.rates.free] = np.cos(angles) ** 2

        coefficients, _, nuisance = objective.split(solved.params)
        self._risks = candidate_risks(
            RiskModel(objective.covariate, objective.relative_risk, objective.order),
            solved.data.subjects,
            self.rows,
            coefficients,
            (nuisance, solved.error and solved.error.covariate, solved.data.shared),
        )
        design = self._risks.design
        mean = (design[:, 0] * self._risks.weights).sum(axis=1) @ self.units.weights
        self._centred = design - (mean / self.units.weights.sum())[:, None, None, None]
        self._read_states(self._read_results())
        self._totals: dict[str, np.ndarray] = {}

    def tests(self) -> ScoreTests:
        """Ready to test, with the model's own parameters allowed for."""
        rates, objective = self._fitted.rates, self._fitted.solved.problem.objective
        roots = self._fitted.roots
        is_free = ((roots > 0) & (roots < CERTAIN)).T.take(self._stratum, axis=1)
        by_risk = _total_to(self._by_step, self._risks.log_risk.shape)
        by_rate = np.zeros((len(rates.quantities), len(self.rows)))
        for source in rates.uncertain:
            by_rate[source] = self._by_quantity(source)
        # Scores are by the log odds of an error, and standard errors are those of the rates.
        chances = off_the_bounds(self._values[:-1])[:, None]
        sizes, axes = np.linalg.eigh(rates.covariance()[np.ix_(rates.stated, rates.stated)])
        outside = (by_rate / (chances * (1 - chances)))[rates.stated]
        tests = ScoreTests(
            self.units,
            self._by_step.sum(axis=1) * is_free,
            self._stratum,
            np.einsum("pvkn,vkn->pn", self._risks.slopes, by_risk),
            (axes * np.sqrt(np.maximum(sizes, 0))).T @ outside,
        )
        tests.allow_for(by_rate[rates.free])
        if objective.entry_slopes:  # type: ignore[attr-defined]
            tests.allow_for(self.entry_by_covariates().scores)
        return tests

    def entry_level(self) -> Directions:
        """More are ill at entry."""
        return Directions(self._by_entry.sum(axis=0)[None])

    def entry_by_covariates(self) -> Directions:
        """The covariates change who is ill at entry, but not how many are."""
        shares = self._risks.weights * self._ill * (1 - self._ill) * self.units.weights
        design = self._centred[:, 0]
        mean = np.tensordot(design, shares / max(shares.sum(), np.finfo(float).tiny))
        return Directions.along([self._by_entry], design - mean[:, None, None], self.units.weights)

    def first_visit_by_covariates(self) -> Directions:
        """The covariates have other effects on each stratum's first hazard that is not zero."""
        first = (self._fitted.roots > 0).argmax(axis=1)[self._stratum][None, None]
        residuals = np.take_along_axis(self._by_step, first, axis=0)[0]
        visit = np.minimum(first, self._centred.shape[1] - 1)[None]
        design = np.take_along_axis(self._centred, visit, axis=1)[:, 0]
        return Directions.along([residuals], design, self.units.weights)

    def errs(self, kind: str) -> bool:
        """Whether the fitted test ever makes this kind of error."""
        return any(part.is_possible for part in self._errors[kind])

    def count_errors(self, kind: str) -> float:
        """About how many of them there were."""
        by_subject = np.maximum(self._by_visit(kind), 0).sum(axis=0)
        return by_subject @ (self.units.weights / self.units.lumps)

    def stated(self, kind: str) -> list[int]:
        """The quantities of this kind that are not estimated; -1 stands for all columns."""
        counts = (np.bincount(np.ravel(part.source) + 1) for part in self._errors[kind])
        used = {int(source) - 1 for count in counts for source in np.flatnonzero(count)}
        return sorted(used - {*self._fitted.rates.free})

    def rate_levels(self, stated: Sequence[tuple[str, int]]) -> Directions:
        """The test errs more often than each of these kinds and quantities says."""
        return Directions(np.array([self._by_visit(*rate).sum(axis=0) for rate in stated]))

    def rates_by_covariates(self, kinds: Sequence[str]) -> Directions:
        """The covariates change how often the test errs."""
        design = np.einsum("pvkn,kn->pvn", self._centred, self._risks.weights)
        parts = [_total_to(self._by_visit(kind), design.shape[1:]) for kind in kinds]
        return Directions.along(parts, design, self.units.weights)

    def persistence(self, kinds: Sequence[str]) -> Directions:
        """Two of a subject's tests both err more often than chance has it."""

        def by_state(kind: str, terms: list[np.ndarray]) -> np.ndarray:
            sums = [by_cell(term, self._cell, self._shape) for term in terms]
            if kind == SPECIFICITY:
                return sums_before(sums[0])
            return add_sums_after(np.zeros(self._shape), sums)

        def of_pairs(kind: str) -> np.ndarray:
            terms = [part.residuals for part in self._errors[kind]]
            twice = by_state(kind, terms) ** 2
            twice -= by_state(kind, [term**2 for term in terms])
            return np.einsum("sn,sn->n", twice, self._states[-len(twice) :]) / 2

        return Directions(np.array([of_pairs(kind) for kind in kinds]))

    def cross_reaction(self) -> np.ndarray:
        """(n,) by the share of subjects whose results are a coin's toss until they fail."""
        logs = by_cell(np.log(0.5) - self._log_if_well, self._cell, self._shape)
        ratios = np.exp(np.minimum(sums_before(logs), 200.0))
        gain = np.einsum("sn,sn->n", ratios, self._states[1:]) + self._states[0] - 1
        return gain / (1 + _CROSS_REACTING * gain)

    def _read_results(self) -> np.ndarray:
        """(J + 2, n) the results' probability in each state, but for a factor."""
        schedule, rates, truth = self._fitted.schedule, self._fitted.rates, self._fitted.truth
        visits, subject = schedule.visits, schedule.visits.subject
        used = visits.tested
        if schedule.starts_with_negatives():  # if they had to be negative, they are no evidence
            used = used & (visits.rank > 0)
        if len(self.rows) < schedule.subjects:
            place = np.full(schedule.subjects, -1)
            place[self.rows] = np.arange(len(self.rows))
            subject = place[subject]
            used = used & (subject >= 0)
        taken: Any = slice(None) if used.all() else np.flatnonzero(used)
        self._cell = schedule.position[taken] * len(self.rows) + subject[taken]
        positive, among_tests = visits.positive[taken], used[visits.tested]
        logs: list[np.ndarray] = []

        def errors(rate: Rate, wrong: np.ndarray) -> _Errors:
            rate = Rate(*(part[among_tests] if np.ndim(part) else part for part in rate))
            right = off_the_bounds(self._fitted_values(rate))
            logs.append(np.where(wrong, np.log(1 - right), np.log(right)))
            return _Errors(wrong - (1 - right), rate.source, bool(np.any(right < 1 - _NEAR_LIMIT)))

        self._errors = {
            SENSITIVITY: [errors(rate, ~positive) for rate in rates.sensitivity],
            SPECIFICITY: [errors(rates.specificity, positive)],
        }
        self._log_if_well = logs[-1]
        total = sum_by_state([*logs, np.zeros(2)], self._cell, self._shape)
        if truth is not None:
            state = np.arange(len(total))[:, None]
            total[(state < truth.earliest[self.rows]) | (state > truth.latest[self.rows])] = -np.inf
        total -= total.max(axis=0)
        return np.exp(total, out=total)

    def _read_states(self, results: np.ndarray) -> None:
        """The states' posterior, and each candidate's scores by the log steps and by entry."""
        self._ill = self._chance_of_illness()
        squares = (self._fitted.roots**2).T
        squares = squares if squares.shape[1] == 1 else squares.take(self._stratum, axis=1)
        steps = squares[:, None] * np.exp(self._risks.log_risk)
        escapes = np.exp(-steps)
        joint = np.empty((len(results), *steps.shape[1:]))
        joint[0], joint[1] = self._risks.weights * self._ill, self._risks.weights * (1 - self._ill)
        for visit, escape in enumerate(escapes, 1):
            np.multiply(joint[visit], escape, out=joint[visit + 1])
        by_step = joint[2:] * results[1:-1, None]
        joint[1:-1] -= joint[2:].copy()
        joint *= results[:, None]
        tails = accumulate(joint[::-1].copy())[::-1]
        scale = 1 / np.maximum(tails[0].sum(axis=0), np.finfo(float).tiny)
        self._by_step = (by_step - tails[2:]) * steps * scale
        self._by_entry = (joint[0] - self._ill * tails[0]) * scale
        self._states = joint.sum(axis=1) * scale

    def _chance_of_illness(self) -> np.ndarray:
        """At entry: (K, n), or less where it does not vary."""
        rates, solved = self._fitted.rates, self._fitted.solved
        objective: Any = solved.problem.objective
        ill = 1 - self._fitted_values(rates.well_at_entry)
        common = float(ill) if rates.well_at_entry.source in rates.uncertain else 0.0
        ill = ill[self.rows] if np.ndim(ill) else ill
        if not objective.entry_slopes:
            return np.asarray(ill)
        slopes = solved.params[objective.entry_places(len(solved.params))]
        intercept = float(_entry_intercept(slopes, np.float64(common), solved.data.entry))
        raised = ill * np.exp(intercept + np.tensordot(slopes, self._risks.design[:, 0], 1))
        return raised / (1 - ill + raised)

    def _fitted_values(self, rate: Rate) -> np.ndarray:
        return np.where(np.less(rate.source, 0), rate.values, self._values[rate.source])

    def _by_visit(self, kind: str, source: int | None = None) -> np.ndarray:
        """(J, n) the errors less those expected; of the tests with a `source`, if one is given."""
        parts = self._errors[kind]
        if source is not None and not all(np.all(part.source == source) for part in parts):
            terms = [part.residuals * (part.source == source) for part in parts]
            return self._expected(kind, terms)
        if kind not in self._totals:
            self._totals[kind] = self._expected(kind, [part.residuals for part in parts])
        return self._totals[kind]

    def _expected(self, kind: str, terms: Sequence[np.ndarray]) -> np.ndarray:
        """(J, n) each rate's terms, times the chance that it is the one that applies."""
        sums = [by_cell(term, self._cell, self._shape)[1:-1] for term in terms]
        if kind == SPECIFICITY:
            return sums[0] * accumulate(self._states[:1:-1].copy())[::-1]
        total = np.zeros_like(sums[0])
        for lag, by_visit in enumerate(sums[: len(total) + 1]):
            onsets = self._states if lag < len(sums) - 1 else accumulate(self._states.copy())
            first = max(lag - 1, 0)
            total[first:] += by_visit[first:] * onsets[first + 1 - lag : -1 - lag]
        return total

    def _by_quantity(self, source: int) -> np.ndarray:
        rates = self._fitted.rates
        if source == rates.well_at_entry.source:
            return self._by_entry.sum(axis=0)
        is_specificity = rates.quantities[source].name == SPECIFICITY
        return self._by_visit(SPECIFICITY if is_specificity else SENSITIVITY, source).sum(axis=0)


def _sample(fitted: Fitted) -> tuple[np.ndarray, Units]:
    schedule, sampling = fitted.schedule, fitted.solved.sampling
    covariate: Any = fitted.solved.problem.objective.covariate  # type: ignore[attr-defined]
    cells = (schedule.size + 2) * (covariate.nodes if covariate else 1)
    size = min(max(_SUBJECTS, schedule.subjects // 8), max(_MOST_CELLS // cells, _FEWEST_SUBJECTS))
    rows, scales = np.arange(schedule.subjects), np.ones(schedule.subjects)
    if size < schedule.subjects:
        rows, scales = sample_rows(fitted.solved.problem.by_rows.event, size, 0)  # type: ignore[union-attr]
    weights = np.asarray(sampling.weights)[rows]
    lumps = 1 + weights * (scales - 1) if sampling.counts else weights * scales
    clusters = None if sampling.clusters is None else np.asarray(sampling.clusters)[rows]
    return rows, Units(weights * scales, lumps, clusters)


def off_the_bounds(rates: np.ndarray) -> np.ndarray:
    return np.clip(rates, _NEAR_LIMIT, 1 - _NEAR_LIMIT)


def _total_to(by_visit: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Summed over the visits, unless `shape` has them."""
    return by_visit if shape[0] > 1 else by_visit.sum(axis=0, keepdims=True)


_entry_intercept = compiled()(entry_intercept)
