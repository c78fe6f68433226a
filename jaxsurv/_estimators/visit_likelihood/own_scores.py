"""Each subject's scores and posterior under a smooth baseline, all of which come from autodiff."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy.special import xlogy

from jaxsurv._estimators.visit_likelihood.evidence import by_cell
from jaxsurv._estimators.visit_likelihood.score_tests import Directions, ScoreTests
from jaxsurv._estimators.visit_likelihood.scores import SENSITIVITY, Scores, off_the_bounds
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._full_likelihood import Sample
from jaxsurv.core._objective import PyTree
from jaxsurv.core._precision import standard_settings
from jaxsurv.core._visits_smooth import SmoothVisitLikelihood, SubjectScores, subject_scores


class OwnScores(Scores):
    """`Scores`, whose visits are each subject's own. All checks share one sequence of tests."""

    def tests(self) -> ScoreTests:
        return self._tests

    def by_gaps(self) -> tuple[Directions, np.ndarray]:
        """The hazard goes with the log of the gap between tests; and the (p,) likely bias.

        If illness shortens a gap by some share, those who fall ill within that share of a gap
        after their last planned visit are seen too, but those who stay well then are not.
        """
        schedule: Any = self._fitted.schedule
        is_test = np.zeros(schedule.times.shape, bool)
        is_test[schedule.visits.subject[schedule.informs], schedule.position[schedule.informs]] = 1
        times, weights = schedule.times[self.rows].T, self.units.weights
        last = np.maximum.accumulate(np.where(is_test[self.rows].T, times, times[0]))[:-1]
        first, second = times[:-1] - last, times[1:] - last
        widths = np.where(second > first, second - first, np.inf)
        log_gaps = (xlogy(second, second) - xlogy(first, first)) / widths
        residuals = self._found.periods
        if schedule.visits.died is not None:
            # A period's length also tells who survived it, so take off what deaths alone explain
            # for a subject who is well at its start.
            alone = self._given(np.ones(self._shape))
            well, well_alone = (
                np.cumsum(each.states[::-1], axis=0)[-2:0:-1] for each in (self._found, alone)
            )
            residuals = residuals - well * alone.periods / np.where(well_alone > 0, well_alone, 1)

        design = np.vstack([np.ones(len(self.rows)), self._mean_design()])
        shares = residuals**2 * weights
        regression = np.linalg.pinv(design * shares.sum(axis=0) @ design.T) @ design
        usual = regression @ (shares * log_gaps).sum(axis=0) @ design
        shortening = -np.sum(residuals * (log_gaps - usual) * weights) / shares.sum()
        follow_up = np.average(times[-1] - times[0], weights=weights * (self._states[-1] + 1e-9))
        bias = regression @ (shares.sum(axis=0) * shortening * np.exp(usual) / follow_up)
        return Directions.along([residuals], log_gaps[None], weights), bias[1:]

    def rise_by_covariates(self) -> Directions:
        """The covariates change the factor by which illness multiplies the hazard of death."""
        objective: Any = self._fitted.solved.problem.objective
        by_rise = self._found.params[objective.death_places(len(self._found.params))][-1]
        design = self._mean_design()
        return Directions(design * by_rise, np.zeros((len(design),) * 2))

    def _mean_design(self) -> np.ndarray:
        """(p, n) at the first visit."""
        return np.einsum("pkn,kn->pn", self._centred[:, 0], self._risks.weights)

    @cached_property
    def _tests(self) -> ScoreTests:
        rates, by_params = self._fitted.rates, self._found.params
        objective: Any = self._fitted.solved.problem.objective
        coefficients, baselines, _ = objective.split(np.arange(len(by_params)))
        by_rate = np.zeros((len(rates.quantities), len(self.rows)))
        for source in rates.uncertain:
            by_rate[source] = self._by_quantity(source)
        # Scores are by the log odds of an error, and standard errors are those of the rates.
        chances = off_the_bounds(self._values[:-1])
        scales = np.sqrt(np.diag(rates.covariance())) / (chances * (1 - chances))
        tests = ScoreTests(
            self.units,
            np.take_along_axis(by_params, baselines[self._stratum].T, axis=0),
            self._stratum,
            by_params[coefficients],
            (scales[:, None] * by_rate)[rates.stated],
        )
        further = objective.death_places(len(by_params)), objective.entry_places(len(by_params))
        tests.allow_for(
            np.vstack([*(by_params[places] for places in further), by_rate[rates.free]])
        )
        return tests

    def _read_states(self, results: np.ndarray) -> None:
        self._found, weights = self._given(results), self._risks.weights
        # A covariate in error enters a direction as its mean, given the readings.
        self._states, self._by_step = self._found.states, self._found.periods[:, None] * weights
        self._ill = self._chance_of_illness()
        self._by_entry = weights * (self._states[0] - (weights * self._ill).sum(axis=0))

    def _given(self, results: np.ndarray) -> SubjectScores:
        """With these (J + 2, n) probabilities of the results in place of the fit's own."""
        solved = self._fitted.solved
        well = self._fitted_values(self._fitted.rates.well_at_entry)
        well = well[self.rows] if np.ndim(well) else well
        with np.errstate(divide="ignore"):
            logs = np.log(np.vstack([results[:1] * (1 - well), results[1:] * well]))
        rows = pad_with_first(self.rows, padded_length(len(self.rows)))
        subjects = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], solved.data.subjects)
        evidence = subjects.observed.evidence._replace(
            log_known=pad_with_first(logs.T, len(rows)), powers=None
        )
        subjects = subjects._replace(observed=subjects.observed._replace(evidence=evidence))
        sample = solved.data._replace(subjects=subjects)
        found = _subject_scores(solved.problem.objective, solved.params, solved.error, sample)
        return SubjectScores(*(np.asarray(part)[:, : len(self.rows)] for part in found))

    def _expected(self, kind: str, terms: Sequence[np.ndarray]) -> np.ndarray:
        """With any tests at entry, which count with those of the first visit."""
        total, ill = super()._expected(kind, terms), self._states[0]
        at_entry = by_cell(terms[0], self._cell, self._shape)[0]
        total[0] += at_entry * (ill if kind == SENSITIVITY else 1 - ill)
        return total


def failed_by(
    last: np.ndarray,
    objective: SmoothVisitLikelihood,
    params: np.ndarray,
    error: PyTree,
    sample: Sample,
    times: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """(n, m) times and probabilities of having failed; by default at each one's `last` visit."""
    when = last[:, None] if times is None else np.broadcast_to(times, (len(last), len(times)))
    ends, chances = sample.subjects.observed.times, []
    latest = ends[:, -1] if objective.death_parameters else np.inf
    for time in pad_with_first(when, len(ends)).T:
        period, cut = _cut_at(np.clip(time, ends[:, 0], latest), sample)
        with standard_settings():
            totals = np.cumsum(np.asarray(_subject_scores(objective, params, error, cut).states), 0)
        chance = totals[period + 1, np.arange(len(ends))] / totals[-1]
        chances.append(np.where(time < ends[:, 0], np.nan, chance)[: len(last)])
    return when, np.reshape(chances, when.T.shape).T


def _cut_at(time: np.ndarray, sample: Sample) -> tuple[np.ndarray, Sample]:
    """The period in which each subject's `time` lies, and a sample in which that is cut in two."""
    rows, history = sample.subjects.covariates, sample.subjects.observed
    period = (history.times[:, 1:] < time[:, None]).sum(axis=1)

    def doubled(values: Any, place: np.ndarray) -> Any:
        size = values.shape[1]
        source = np.minimum(np.arange(size + 1) - (np.arange(size + 1) > place[:, None]), size - 1)
        return values[np.arange(len(values))[:, None], source]

    evidence = history.evidence
    log_known, powers = jax.tree.map(lambda leaf: doubled(leaf, period + 1), evidence[:2])
    history = history._replace(
        evidence=evidence._replace(log_known=log_known, powers=powers),
        times=np.sort(np.column_stack([history.times, time])),
    )
    if rows.design.ndim == 3:
        rows = jax.tree.map(lambda leaf: doubled(leaf, period), rows)
    subjects = sample.subjects._replace(covariates=rows, observed=history)
    return period, sample._replace(subjects=subjects)


_subject_scores = compiled(0)(subject_scores)
