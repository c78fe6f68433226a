"""Pose, solve and report a partial likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxsurv import core
from jaxsurv._data.design import first_dependent, spaced_rows
from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import Influences
from jaxsurv._engine.covariates import Covariates, prepare_covariates
from jaxsurv._engine.episodes import Episodes, OverEpisodes
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.partial_fit import PartialFit, risk_sets_of
from jaxsurv._engine.partial_likelihood.parts import SumOverCohort
from jaxsurv._engine.partial_likelihood.steps import step_hazard, step_variances
from jaxsurv._engine.partial_likelihood.ties import as_discrete, partial_likelihood, ties_note
from jaxsurv._engine.problem import Problem, Solved
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.search import derivatives_at
from jaxsurv._engine.settings import APPROXIMATE_TIES, Settings
from jaxsurv._engine.solving import influences_of, solve
from jaxsurv._exceptions import DataError
from jaxsurv.core._objective import PyTree
from jaxsurv.core._risks import Risk


def partial_problem(
    risk: Risk,
    covariates: Covariates,
    study: Study,
    settings: Settings,
    owner: np.ndarray | None = None,
) -> Problem:
    """The partial likelihood of `risk`, from coefficients of zero.

    With an `owner`, the `study` and the rows are those of episodes, each of that row.
    """
    objective: Any = partial_likelihood(risk, settings)
    data: PyTree = core.Cohort(covariates.rows, risk_sets_of(study, settings.ties))
    if owner is not None:
        objective, data = OverEpisodes(objective), Episodes.of(data, owner)
    # Another form of risk that suits a sample may be negative in the rest of the cohort.
    is_sum = settings.relative_risk == "exp" and settings.ties in APPROXIMATE_TIES
    by_rows = SumOverCohort(risk, study, settings.ties, owner) if is_sum else None
    return Problem(objective, np.zeros(len(covariates.centre)), data, by_rows=by_rows)


def fit_partial(
    method: str,
    problem: Problem,
    covariates: Covariates,
    study: Study,
    sampling: SamplingDesign,
    settings: Settings,
    episodes: Study | None = None,
) -> Estimation:
    """Solve and report a `partial_problem`. `episodes` is the study that it was made from."""
    is_discrete = settings.ties == "discrete"
    solved = solve(as_discrete(problem, study) if is_discrete else problem, sampling, settings)
    refuse_constant_in_risk_sets(solved.solution, study, sampling, settings)
    objective: Any = problem.objective
    data = problem.data if is_discrete else solved.data
    if isinstance(objective, OverEpisodes):
        fitted = PartialFit.of(objective.likelihood.risk, solved, data, study, episodes)
    else:
        fitted = PartialFit.of(objective.risk, solved, Episodes(data), study)
    return partial_estimation(method, solved, fitted, covariates, settings)


def partial_estimation(
    method: str, solved: Solved, fitted: PartialFit, covariates: Covariates, settings: Settings
) -> Estimation:
    """Report a solution, with the baseline and the residuals of `fitted`."""
    baseline = step_baseline(fitted, partial(influences_of, solved), covariates, settings)
    return Estimation.of(
        method,
        solved,
        len(solved.params),
        loglik=float(solved.solution.value) if solved.problem.is_likelihood else None,
        baseline=baseline,
        notes=(ties_note(settings),),
        ties=settings.ties,
        partial_fit=lambda: fitted,
    )


def step_baseline(
    fitted: PartialFit,
    influences: Callable[[], Influences],
    covariates: Covariates,
    settings: Settings,
) -> Baseline:
    """`influences` gives those of the coefficients."""
    return Baseline(
        partial(step_hazard, fitted, settings),
        covariates.centre,
        covariates.offset_centre,
        partial(step_variances, fitted, influences, settings),
    )


def cox_at(
    coef: np.ndarray, study: Study, sampling: SamplingDesign, settings: Settings
) -> tuple[PartialFit, Covariates]:
    """The ordinary partial likelihood, at coefficients that were found in another way."""
    risk = core.CoxRisk(settings.relative_risk)
    covariates = prepare_covariates(study, settings.relative_risk)
    data = Episodes(partial_problem(risk, covariates, study, settings).data)
    return PartialFit(risk, coef, data, None, None, sampling, study), covariates


def refuse_constant_in_risk_sets(
    solution: core.Solution, study: Study, sampling: SamplingDesign, settings: Settings
) -> None:
    """After a suspect fit, name a column that varies in the table but not within any risk set."""
    sample, event = spaced_rows(study.matrix), study.survival.event
    events = np.count_nonzero(event) if study.weights is None else study.weights @ event
    with np.errstate(all="ignore"):
        precision = np.abs(np.diag(solution.information)) / (sample.var(axis=0) * events)
    is_suspect = solution.status != core.Status.CONVERGED or (precision < 1e-9).any()
    if not is_suspect or settings.relative_risk != "exp":
        return
    cox = partial_problem(core.CoxRisk(), prepare_covariates(study, "exp"), study, Settings())
    at_zero = derivatives_at(cox.objective, cox.start, sampling.weights, None, cox.data)
    expected = study.matrix.var(axis=0) * events
    if found := first_dependent(np.asarray(at_zero.information), expected, study.design.names):
        relation = f"is collinear with {listing(found[1])}" if found[1] else "is constant"
        raise DataError(
            f"The covariate {found[0]!r} {relation} within every risk set (as when it is a "
            "function of the strata or of time), so its effect cannot be estimated. Remove it "
            "from the formula."
        )
