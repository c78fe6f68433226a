"""Fit a partial likelihood to a study. Ordinary Cox regression is the plainest case."""

from functools import partial

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._exceptions import DataError
from jaxsurv._fitting import engine
from jaxsurv._fitting.compilation import compiled
from jaxsurv._fitting.covariates import Covariates, prepare_covariates
from jaxsurv._fitting.padding import bucket, pad_with_first, pad_with_zeros
from jaxsurv._fitting.settings import Settings
from jaxsurv._input.design import first_dependent
from jaxsurv._input.messages import listing
from jaxsurv._input.study import Study
from jaxsurv._results.estimation import Estimation
from jaxsurv._results.prediction import Baseline, StepHazard
from jaxsurv.core._objective import ROW_BLOCK, PyTree


def fit_cox(study: Study, settings: Settings) -> Estimation:
    """Ordinary Cox regression on the recorded values."""
    settings.refuse_baseline("naive")
    covariates = prepare_covariates(study, settings.relative_risk)
    problem = engine.Problem(
        core.PartialLikelihood(core.CoxRisk(settings.relative_risk)),
        np.zeros(study.matrix.shape[1]),
        core.Cohort(covariates.rows, lay_out_risk_sets(study, settings)),
    )
    return fit_partial("naive", problem, covariates, study, settings)[0]


def lay_out_risk_sets(study: Study, settings: Settings) -> core.RiskSets:
    """The study's risk sets, padded as its rows are. Padding rows are censored, of weight zero."""
    outcome = study.survival
    length = bucket(len(outcome.event))
    # The extra rows end before the first time, so that they are in no risk set.
    stop = pad_with_zeros(outcome.stop_rank + 2, length)
    stop[len(outcome.event) :] = 1
    start = None if outcome.start_rank is None else pad_with_zeros(outcome.start_rank + 2, length)
    # For a small cohort every shape follows from the number of rows alone.
    smallest = min(length, 2 * ROW_BLOCK)
    return core.risk_sets(
        stop,
        pad_with_zeros(outcome.event, length),
        start=start,
        strata=None if study.strata is None else pad_with_first(study.strata, length),
        ties=settings.ties,
        pad=partial(bucket, smallest=smallest),
    )


def fit_partial(
    method: str, problem: engine.Problem, covariates: Covariates, study: Study, settings: Settings
) -> tuple[Estimation, engine.Solved]:
    """Solve `problem`, whose data are a `Cohort` and whose parameters are the coefficients."""
    units = engine.Units.of(study.case_weights, study.cluster, settings)
    solved = engine.solve(problem, units, settings)
    refuse_constant_in_risk_sets(problem, solved, units, study)
    point = solved.params, units.weights, solved.error, solved.data
    steps = partial(baseline_steps, problem.objective, *point, study)
    estimation = Estimation.of(
        method,
        solved,
        len(problem.start),
        loglik=float(solved.solution.value) if problem.is_likelihood else None,
        baseline=Baseline(steps, covariates.centre, covariates.offset_centre),
        notes=(f"Ties: {settings.ties.capitalize()}.",),
    )
    return estimation, solved


def refuse_constant_in_risk_sets(
    problem: engine.Problem, solved: engine.Solved, units: engine.Units, study: Study
) -> None:
    """Name a column that varies in the table, but not within any risk set."""
    sample = study.matrix[:: max(1, len(study.matrix) // 10_000)]
    events = study.case_weights @ study.survival.event
    with np.errstate(all="ignore"):
        precision = np.diag(solved.solution.information) / (sample.var(axis=0) * events)
    if solved.status == core.Status.CONVERGED and not (precision < 1e-9).any():
        return
    at_start = _derivatives(
        problem.objective, problem.start, units.weights, solved.error, problem.data
    )
    information = np.asarray(at_start.information)
    expected = study.matrix.var(axis=0) * events
    scaled = information / np.sqrt(np.outer(expected, expected))
    # A corrected score's information can be indefinite by chance, which is another matter.
    if not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled).min(initial=0) < -1e-9:
        return
    found = first_dependent(information, expected, study.design.names)
    if found and getattr(getattr(problem.objective, "risk", None), "relative_risk", "") == "exp":
        relation = f"is collinear with {listing(found[1])}" if found[1] else "is constant"
        raise DataError(
            f"The covariate {found[0]!r} {relation} within every risk set (as when it is a "
            "function of the strata or of time), so its effect cannot be estimated. Remove it "
            "from the formula."
        )


def baseline_steps(
    objective: PyTree, params: PyTree, weights: PyTree, error: PyTree, cohort: PyTree, study: Study
) -> StepHazard:
    """Breslow's estimator, or Efron's, with the objective's own risk-set sums."""
    with jax.enable_x64(True):
        log_steps = _log_hazard_steps(objective, params, weights, error, cohort)
    is_event = np.asarray(cohort.risk_sets.is_event)
    rows = np.asarray(cohort.risk_sets.event_row)[is_event]
    strata = np.zeros(len(rows), int) if study.strata is None else study.strata[rows]
    return StepHazard.of_steps(strata, study.survival.stop[rows], np.asarray(log_steps)[is_event])


@compiled(0)
def _log_hazard_steps(objective: core.PartialLikelihood, *arguments: PyTree) -> jax.Array:
    return objective.log_hazard_steps(*arguments)


_derivatives = compiled(0)(core.derivatives)
