"""The full likelihood of times that were recorded with error."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import ReadCovariates
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.baselines import RoughTimes
from jaxsurv._engine.full_likelihood.fitting import baseline_for, full_estimation, full_problem
from jaxsurv._engine.full_likelihood.quadrature import refine_and_finish
from jaxsurv._engine.full_likelihood.rough_times import (
    rough_times_in_windows,
    rough_times_under_noise,
)
from jaxsurv._engine.problem import Maximum
from jaxsurv._engine.settings import Settings
from jaxsurv._engine.solving import fit_pilot, refit_pilot
from jaxsurv._errors.times.description import TimeDescription
from jaxsurv._errors.times.sizes import ErrorSizes
from jaxsurv._estimators.time_likelihood import censoring, noise, working_models
from jaxsurv._estimators.time_likelihood.checks import TimeChecks
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._uncertain_times import BerksonError, ClassicalError, RecordedTimes

_NARROW = 0.1  # the mean sd of a narrow error, as a share of the early event times' range
_CLEAR_EVIDENCE = 5.0  # the gain in log-likelihood that overturns the usual clock of censoring


def fit_time_likelihood(
    study: Study, error: TimeDescription, settings: Settings, read: ReadCovariates
) -> Estimation:
    """Integrate the true times out."""
    sizes, clock, sampling = (
        error._sizes(study, settings),
        error.censoring,
        sampling_of(study, settings),
    )
    event, weights = study.survival.event, study.case_weights
    mean, sd = sizes.moments()
    expected = np.maximum(sizes.time - mean, sizes.entry)
    rough = _rough_times(sizes, event, weights)
    at_zero = event & (sd == 0) & (expected == rough.origin)
    baseline = baseline_for(
        study, sampling, settings, rough, event, at_zero, noise.overshoot(sizes, weights)
    )
    models_censoring = sizes.kind != "berkson" and bool((~event & (sd > 0)).any())
    by_covariates = models_censoring and error.censoring_covariates and study.matrix.size > 0
    covariates = read(study, settings)
    observed = RecordedTimes(sizes.time, event, sizes.fixed, sizes.source)  # type: ignore[arg-type]
    followed, rough_followed, spread = sizes, rough, _early_range(rough)
    if sizes.entry.any():
        followed = censoring.on_own_clock(sizes, event, weights)
        rough_followed = _rough_times(followed, event, weights)
        since_entry = _rough_times(sizes.entering_at(0 * sizes.entry), event, weights)
        spread = min(spread, _early_range(since_entry))
        observed = observed._replace(entry=sizes.entry, censoring_entry=followed.entry)  # type: ignore[arg-type]
    narrow = sd.mean() < _NARROW * spread
    outcome = _first_outcome(sizes.kind, narrow and not by_covariates, models_censoring)
    model = ErrorModel.of_inputs(sizes.inputs)

    def pilot_on(clock: str) -> Maximum:
        joint = baseline
        if by_covariates:
            centre = covariates.centre
            joint = censoring.add_by_covariates(
                baseline, rough_followed, followed, study, centre, clock
            )
        elif models_censoring:
            joint = censoring.add_to(baseline, rough_followed, sd[~event], clock)
        problem = full_problem(
            study, sampling, settings, covariates, joint, outcome, observed, model
        )
        problem = dataclasses.replace(problem, is_likelihood=sizes.kind != "berkson")
        return fit_pilot(problem, sampling, settings.seed)

    pilot = first = pilot_on(clock or "true")
    # Under narrow errors the two clocks give the same coefficients.
    if models_censoring and clock is None and not narrow:
        if by_covariates:
            rival, rest = pilot_on("recorded"), 0.0
        else:
            rival = refit_pilot(pilot, censoring.on_recorded_clock(pilot.problem))
            rows, shares = (slice(None), weights) if pilot.sample is None else pilot.sample[:2]
            rest = censoring.recorded_loglik(followed, rows, event, shares)
        gain = (_maximum(rival) + rest - _maximum(pilot)) / sampling.weight_of_subject
        if gain > _CLEAR_EVIDENCE:
            clock, pilot = "recorded", rival
    clock = clock or "true"
    solved = refine_and_finish(pilot, settings)
    estimation = full_estimation(study, covariates, baseline, solved, np.unique(expected[event]))
    # Where most rows are censored, who fails says more about the coefficients than when.
    needs_shape = baseline.name != "exponential" and np.average(event, weights=weights) > 0.5
    doubts = noise.doubts(sizes, weights / sampling.weight_of_subject, bool(needs_shape))
    # A clock that the data chose is checked against the other, since covariates may have swayed it.
    is_chosen = clock == "recorded" and error.censoring is None and not by_covariates
    posterior = partial(working_models.by_pieces, study, sizes, followed)
    recorded = partial(posterior, clock) if clock == "recorded" else None
    if (
        is_plain := not covariates.latent
        and settings.relative_risk == "exp"
        and pilot.problem.is_likelihood
    ):
        fitted = first if is_chosen else solved
        posterior = partial(
            working_models.by_likelihood, study, sizes, followed, fitted, covariates
        )
    checks = TimeChecks(study, error, sizes, sampling.counts, posterior, recorded)
    if not (models_censoring and study.matrix.size):
        checker = checks.checker()
    elif is_chosen:
        checker = checks.of_chosen_clock((pilot.params - first.params)[: study.matrix.shape[1]])
    elif clock == "recorded":
        checker = checks.checker()
    else:
        checker = checks.of_true_clock(by_covariates, is_plain)
    scale = " since entry" * bool(sizes.entry.any() and not followed.entry.any())
    estimation = estimation.adding(
        checkers=[checker],
        notes=[f"Censoring goes by the {clock} time{scale}{' and the covariates' * by_covariates}."]
        * models_censoring,
        warnings=() if clock == "recorded" else doubts,
        details={"censoring": clock} if models_censoring else {},
        feasibility=[sizes.feasibility(event)],
        is_tailored=True,
    )
    return estimation.adding(notes=sizes.notes, warnings=sizes.warnings, tables=sizes.tables)


def _maximum(pilot: Maximum) -> float:
    return float(pilot.solution.value) if pilot.converged else -np.inf


def _rough_times(sizes: ErrorSizes, event: np.ndarray, weights: np.ndarray) -> RoughTimes:
    first, second = sizes.values()
    if sizes.kind == "uniform":
        lower = np.maximum(sizes.time - first, sizes.entry)
        rough = rough_times_in_windows(lower, sizes.time + second, event, weights)
    else:
        rough = rough_times_under_noise(sizes.entry, sizes.time - first, second, event, weights)
    return rough.entering_at(sizes.entry if sizes.entry.any() else None, weights)


def _early_range(rough: RoughTimes) -> float:
    return float(np.ptp(rough.event_quantiles(np.array([0.1, 0.7]))))


def _first_outcome(kind: str, narrow: bool, models_censoring: bool) -> Any:
    """The outcome model, with as many nodes as are usually enough."""
    if kind == "berkson":
        return BerksonError(20)
    if kind == "normal":
        return ClassicalError("normal", 20 if narrow else 32)
    return ClassicalError("uniform", 0 if not models_censoring else 2 if narrow else 16)
