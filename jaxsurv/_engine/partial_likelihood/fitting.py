"""Fit a partial likelihood to a study. Ordinary Cox regression is the plainest case."""

from functools import partial

import numpy as np

from jaxsurv import core
from jaxsurv._data.design import first_dependent, spaced_rows
from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._engine import solving as engine
from jaxsurv._engine.covariates import Covariates, prepare_covariates
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.partial_likelihood.fitted import PiecedCohort, View, lay_out
from jaxsurv._engine.partial_likelihood.large_partial import Settles, solve_after_sample
from jaxsurv._engine.partial_likelihood.steps import step_hazard, step_spreads
from jaxsurv._engine.partial_likelihood.ties import as_discrete, partial_likelihood, ties_note
from jaxsurv._engine.settings import Settings
from jaxsurv._exceptions import DataError


def fit_cox(study: Study, settings: Settings) -> Estimation:
    """Ordinary Cox regression on the recorded values."""
    settings.refuse_baseline("naive")
    covariates = prepare_covariates(study, settings.relative_risk, may_share=True)
    problem = engine.Problem(
        partial_likelihood(core.CoxRisk(settings.relative_risk), settings),
        np.zeros(study.matrix.shape[1]),
        core.Cohort(covariates.rows, lay_out(study, settings.ties)),
    )
    return fit_partial("naive", problem, covariates, study, settings)[0]


def fit_partial(
    method: str,
    problem: engine.Problem,
    covariates: Covariates,
    study: Study,
    settings: Settings,
    settles: Settles | None = None,
) -> tuple[Estimation, engine.Solved]:
    """Solve `problem`, whose data are a `Cohort` and whose parameters are the coefficients."""
    units = engine.Units.of(study.case_weights, study.cluster, settings)
    is_discrete = settings.ties == "discrete"
    if is_discrete:
        solved = engine.solve(as_discrete(problem, study), units, settings)
    else:
        solved = solve_after_sample(problem, units, study, settings, settles)
    refuse_constant_in_risk_sets(problem, solved, units, study)
    cohort = problem.data if is_discrete else solved.data
    view = View.of(problem.objective.risk, solved, PiecedCohort(cohort), study)  # type: ignore[attr-defined]
    return estimation_of(method, solved, view, covariates, settings), solved


def estimation_of(
    method: str, solved: engine.Solved, view: View, covariates: Covariates, settings: Settings
) -> Estimation:
    """Report a solved partial likelihood, with the baseline of its `view`."""
    baseline = Baseline(
        partial(step_hazard, view, settings),
        covariates.centre,
        covariates.offset_centre,
        partial(step_spreads, view, partial(engine.moves_of, solved), settings),
    )
    return Estimation.of(
        method,
        solved,
        len(solved.params),
        loglik=float(solved.solution.value) if solved.problem.is_likelihood else None,
        baseline=baseline,
        notes=(ties_note(settings),),
        view=lambda: view,
    )


def refuse_constant_in_risk_sets(
    problem: engine.Problem, solved: engine.Solved, units: engine.Units, study: Study
) -> None:
    """Name a column that varies in the table, but not within any risk set."""
    sample, event = spaced_rows(study.matrix), study.survival.event
    events = np.count_nonzero(event) if study.weights is None else study.weights @ event
    with np.errstate(all="ignore"):
        precision = np.diag(solved.solution.information) / (sample.var(axis=0) * events)
    if solved.status == core.Status.CONVERGED and not (precision < 1e-9).any():
        return
    at_start = engine.derivatives(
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
