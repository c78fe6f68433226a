"""The full likelihood of times that were recorded with error."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._fitting import engine
from jaxsurv._fitting.baselines import RoughTimes
from jaxsurv._fitting.compilation import compiled
from jaxsurv._fitting.covariates import prepare_covariates
from jaxsurv._fitting.full import baseline_for, full_estimation, full_problem, weight_of_one
from jaxsurv._fitting.settings import Settings
from jaxsurv._input.study import Study
from jaxsurv._results.estimation import Estimation
from jaxsurv._times import censoring
from jaxsurv._times.rough import rough_times_in_windows, rough_times_under_noise
from jaxsurv._times.sizes import ErrorSizes
from jaxsurv.core import Status
from jaxsurv.core._full_likelihood import ErrorParameters
from jaxsurv.core._objective import PyTree
from jaxsurv.core._uncertain_times import BerksonError, ClassicalError, RecordedTimes

_REHEARSAL_ROWS = 16_384
_MOST_NODES = 128
_INTEGRATION_ERROR = 0.1  # the most that more nodes may move a coefficient, in standard errors
_NARROW = 0.1  # the mean sd of a narrow error, as a share of the early event times' range
_CLEAR_EVIDENCE = 5.0  # the gain in log-likelihood that overturns the usual clock of censoring


def fit_likelihood(
    study: Study, settings: Settings, sizes: ErrorSizes, clock: str | None
) -> Estimation:
    """Integrate the true times out. `clock` is the description's `censoring`."""
    event, weights = study.survival.event, study.case_weights
    mean, sd = sizes.moments()
    expected = np.maximum(sizes.time - mean, 0.0)
    rough = _rough_times(sizes, event, weights)
    baseline = baseline_for(study, settings, rough, event, event & (sd == 0) & (expected == 0))
    models_censoring = sizes.kind != "berkson" and bool((~event & (sd > 0)).any())
    joint = censoring.add_to(baseline, rough, sd[~event]) if models_censoring else baseline
    covariates = prepare_covariates(study, settings.relative_risk)
    observed = RecordedTimes(sizes.time, event, sizes.fixed, sizes.source)  # type: ignore[arg-type]
    narrow = sd.mean() < _NARROW * np.ptp(rough.event_quantiles(np.array([0.1, 0.7])))
    outcome = _first_outcome(sizes.kind, narrow, models_censoring)
    problem = dataclasses.replace(
        full_problem(study, settings, covariates, joint, outcome, observed),
        error_model=engine.ErrorModel(_AS_GIVEN, sizes.inputs, sizes.variances, False),
        is_likelihood=sizes.kind != "berkson",
    )
    units = engine.Units.of(weights, study.cluster, settings)
    problem = censoring.on_clock(problem, clock) if models_censoring else problem
    # Another form of risk that suits a sample may be negative in the rest of the cohort.
    rehearsal = _Rehearsal.of(study, settings, units, may_sample=settings.relative_risk == "exp")
    trial = rehearsal.solve(problem)
    if rehearsal.is_sample and trial.solved.status != Status.CONVERGED:
        rehearsal = _Rehearsal.of(study, settings, units, may_sample=False)
        trial = rehearsal.solve(problem)
    # Under narrow errors the two clocks give the same coefficients.
    if models_censoring and clock is None and not narrow:
        rival = rehearsal.solve(censoring.on_clock(trial.problem, "recorded"))
        rows, shares = rehearsal.rows, rehearsal.shares
        rest = censoring.recorded_loglik(sizes.time[rows], event[rows], shares, sd[rows])
        gain = (rival.value + rest - trial.value) / rehearsal.one
        if gain > _CLEAR_EVIDENCE:
            clock, trial = "recorded", rival
    clock = clock or "true"
    trial, warnings = rehearsal.refine(trial, units.weights, study.matrix.shape[1])

    solved = engine.solve(trial.problem, units, settings)
    times = np.unique(expected[event])
    estimation = full_estimation(study, covariates, baseline, trial.problem, solved, times)
    return estimation.adding(
        notes=[f"Censoring goes by the {clock} time."] if models_censoring else [],
        warnings=warnings + (() if clock == "recorded" else _too_much_noise(sizes, weights)),
        details={"censoring": clock} if models_censoring else {},
    )


def _too_much_noise(sizes: ErrorSizes, weights: np.ndarray) -> tuple[str, ...]:
    """A warning if the recorded times vary clearly less than their normal error alone would."""
    mean, sd = sizes.moments()
    if sizes.kind != "normal" or not sd.any():
        return ()
    centred = sizes.time - mean - np.average(sizes.time - mean, weights=weights)
    shares = weights * sd**2 / (weights @ sd**2)
    ratio = (weights @ centred**2) / (weights @ sd**2)
    if ratio >= np.exp(-4 * np.sqrt(2 * shares @ shares)):
        return ()
    return (
        f"The recorded times have only {ratio:.0%} of the variance that their error alone would "
        "give. Check sd, and that it is in the unit of the times.",
    )


def _rough_times(sizes: ErrorSizes, event: np.ndarray, weights: np.ndarray) -> RoughTimes:
    first, second = sizes.values()
    if sizes.kind == "uniform":
        lower = np.maximum(sizes.time - first, 0.0)
        return rough_times_in_windows(lower, sizes.time + second, event, weights)
    return rough_times_under_noise(sizes.time - first, second, event, weights)


def _first_outcome(kind: str, narrow: bool, models_censoring: bool) -> Any:
    """The outcome model, with as many nodes as are usually enough."""
    if kind == "berkson":
        return BerksonError(20)
    if kind == "normal":
        return ClassicalError("normal", 20 if narrow else 32)
    return ClassicalError("uniform", 0 if not models_censoring else 2 if narrow else 16)


def _as_given(weights: Array, inputs: Array) -> ErrorParameters:
    return ErrorParameters(outcome=inputs)


_AS_GIVEN = jax.tree_util.Partial(_as_given)


@dataclass(frozen=True)
class _Trial:
    """A problem that starts where its rehearsal ended, if that converged."""

    problem: engine.Problem
    solved: engine.Solved

    @property
    def value(self) -> float:
        converged = self.solved.status == Status.CONVERGED
        return float(self.solved.solution.value) if converged else -np.inf


@dataclass(frozen=True)
class _Rehearsal:
    """Fits that settle the model before the real one. A large cohort is stood in for by a sample.

    Attributes:
        shares: the weights of the `rows`, which add up as the cohort's do.
        one: the weight of one subject.
    """

    rows: np.ndarray
    shares: np.ndarray
    units: engine.Units
    one: float
    is_sample: bool

    @classmethod
    def of(
        cls, study: Study, settings: Settings, units: engine.Units, *, may_sample: bool
    ) -> "_Rehearsal":
        weights, event = study.case_weights, study.survival.event
        one = weight_of_one(study, settings)
        if len(weights) <= 4 * _REHEARSAL_ROWS or not may_sample:
            plain = engine.Units(units.weights, None, False, "model")
            return cls(np.arange(len(weights)), weights, plain, one, False)
        # The rarer of events and censorings gets up to half of the sample.
        rare, common = sorted((np.flatnonzero(event), np.flatnonzero(~event)), key=len)
        random = np.random.default_rng(settings.seed)
        taken = random.choice(rare, min(len(rare), _REHEARSAL_ROWS // 2), replace=False)
        rest = random.choice(common, _REHEARSAL_ROWS - len(taken), replace=False)
        scales = [len(rare) / max(len(taken), 1), len(common) / len(rest)]
        rows = np.concatenate([taken, rest])
        shares = weights[rows] * np.repeat(scales, [len(taken), len(rest)])
        sampled = engine.Units(jax.device_put(shares), None, False, "model")
        return cls(rows, shares, sampled, one, True)

    def solve(self, problem: engine.Problem) -> _Trial:
        assert problem.error_model is not None
        known = problem.error_model._replace(variances=np.zeros(1))
        subjects = problem.data.subjects
        if self.is_sample:
            subjects = jax.tree.map(lambda leaf: np.asarray(leaf)[self.rows], subjects)
        data = problem.data._replace(subjects=subjects)
        smaller = engine.Problem(problem.objective, problem.start, data, known)
        solved = engine.solve(smaller, self.units, Settings())
        if solved.status == Status.CONVERGED:
            problem = dataclasses.replace(problem, start=solved.params)
        return _Trial(problem, solved)

    def refine(self, trial: _Trial, weights: Array, width: int) -> tuple[_Trial, tuple[str, ...]]:
        """Add nodes until that no longer moves the first `width` parameters.

        It is judged on the whole cohort, which has these `weights`: a sample would exaggerate.
        """
        while True:
            objective: Any = trial.problem.objective
            nodes, solved = objective.outcome.nodes, trial.solved
            if nodes == 0 or solved.status != Status.CONVERGED:
                return trial, ()
            finer = dataclasses.replace(objective, outcome=objective.outcome.finer())
            point = solved.params, weights, solved.error, trial.problem.data
            score = np.asarray(_score(finer, *point))
            if self.is_sample:
                own = np.asarray(_score(objective, *point))
                score = score - own
                # With the cohort's score at hand, a Newton step towards its maximum is free.
                start = solved.params + solved.covariance @ own
                trial = _Trial(dataclasses.replace(trial.problem, start=start), solved)
            # With no coefficients, the baseline's own parameters are what is reported.
            watched = slice(width or 1)
            moves = np.abs(solved.covariance @ score)[watched]
            worst = np.max(moves / np.sqrt(self.one * np.diag(solved.covariance)[watched]))
            if worst <= _INTEGRATION_ERROR:
                return trial, ()
            if 2 * nodes > _MOST_NODES:
                return trial, (
                    "The integral over the true time is imprecise: a finer one would move a "
                    f"coefficient by {worst:.2g} standard errors.",
                )
            trial = self.solve(dataclasses.replace(trial.problem, objective=finer))


@compiled(0)
def _score(objective: Any, *arguments: PyTree) -> Array:
    return jax.grad(objective)(*arguments)
