"""Estimators built on the distribution of the true values given what was recorded.

Regression calibration takes the relative risk of the expected design, and Prentice (1982) the
expected relative risk. Risk-set calibration refits the distribution as follow-up goes on.
"""

import dataclasses
from functools import partial

import jax
import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv._data.messages import counted
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import Covariates
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_likelihood.fitting import fit_partial, partial_problem
from jaxsurv._engine.problem import Problem
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.latent.flexible.checks import check_predictions
from jaxsurv._errors.latent.flexible.fitting import Nodes, fit_for_partial_likelihood
from jaxsurv._errors.mismeasured.calibration import (
    borrow_for_small_risk_sets,
    calibrate,
    prepare_calibration,
)
from jaxsurv._errors.mismeasured.conditional import Conditional, mean_monomials, weights_of_nodes
from jaxsurv._errors.mismeasured.periods import cut_at_events
from jaxsurv._errors.mismeasured.quadrature import check_quadrature, lay_grid
from jaxsurv._errors.mismeasured.rows import prepare_rows
from jaxsurv._estimators.calibration import depletion
from jaxsurv.core._normal_risks import AveragedRisk, NormalRisk
from jaxsurv.core._objective import PyTree


def fit_conditional(conditional: Conditional, study: Study, settings: Settings) -> Estimation:
    """Fit "induced", or one of the calibrations."""
    method, measurements = str(settings.method_name), conditional.measurements
    uses_nodes = measurements.design.polynomial is None or callable(settings.relative_risk)
    notes, warnings, nodes, of_model = [], list[str](), None, None
    if measurements.is_flexible and measurements.has_error:
        mixture, remarks = fit_for_partial_likelihood(measurements)
        notes, warnings = [mixture.note], [*remarks]
        of_model = partial(check_predictions, mixture)
        nodes, uses_nodes = mixture.for_partial_likelihood(), True
    problem, covariates = _problem(method, conditional, settings, uses_nodes, nodes)
    sampling, episodes = measurements.sampling, conditional.episodes.study
    estimation = fit_partial(method, problem, covariates, study, sampling, settings, episodes)
    assert estimation.solved is not None
    assert estimation.partial_fit is not None
    solved, partial_fit = estimation.solved, estimation.partial_fit()
    risk = partial_fit.risk

    rows = covariates.rows
    risks = depletion.true_risks(
        risk,
        solved,
        jax.tree.map(np.asarray, rows),
        None if uses_nodes else conditional.normals,
        settings.relative_risk,
    )
    normals_model = None if uses_nodes else conditional.error_model()
    baseline = depletion.corrected_baseline(
        estimation.baseline, partial_fit, solved, risks, normals_model, settings
    )
    if solved.status == core.Status.CONVERGED and uses_nodes and nodes is None:
        assert rows.candidates is not None
        notes.append(f"Gauss-Hermite quadrature: {rows.candidates.shape[1]} nodes.")
        coarse = _problem(method, conditional, settings, True, coarse=True)[0]
        warnings += check_quadrature(coarse, solved)
    estimation = dataclasses.replace(estimation, baseline=baseline)
    if method != "risk-set-calibration":
        loss = partial(depletion.loss_of_risk, risks, baseline, measurements)
        estimation = estimation.adding(checkers=[conditional.checker(settings, loss, of_model)])
    return estimation.adding(notes=notes, warnings=warnings, is_tailored=uses_nodes)


def fit_by_risk_set(conditional: Conditional, study: Study, settings: Settings) -> Estimation:
    """Regression calibration that is refitted in each period of follow-up."""
    measurements = conditional.measurements
    episodes = cut_at_events(study)
    periods = len(episodes.first_times)
    calibration, sizes = prepare_calibration(measurements, study, episodes)
    recorded = measurements.normals, measurements.sampling.weights
    moments = calibrate(calibration, *recorded)[0]
    calibration, alone = borrow_for_small_risk_sets(calibration, moments, sizes, periods)
    note = f"The calibration was refitted in {counted(periods, 'period')} of follow-up"
    if not alone.all():
        note += (
            f"; in {(~alone).sum()}, from time {episodes.first_times[~alone][0]:g}, the risk sets "
            "were too small or varied too little, so only the means were"
        )
    at_risk = np.bincount(episodes.period, episodes.share * study.case_weights[episodes.owner])
    table = pd.DataFrame({"time": episodes.first_times, "at_risk": at_risk, "refitted": alone})
    refitted = Conditional(
        measurements, episodes, calibration, calibrate(calibration, *recorded)[1]
    )
    estimation = fit_conditional(refitted, study, settings)
    return estimation.adding(notes=[f"{note}."], details={"calibration_periods": table})


def _problem(
    method: str,
    conditional: Conditional,
    settings: Settings,
    uses_nodes: bool,
    nodes: Nodes | None = None,
    *,
    coarse: bool = False,
) -> tuple[Problem, Covariates]:
    design, owner = conditional.measurements.design, conditional.episodes.owner
    is_averaged = method != "induced" or settings.relative_risk == "linear"
    normals, is_split = conditional.normals, method == "risk-set-calibration"
    form = at_nodes = None
    fitted: PyTree = None if uses_nodes else normals
    if nodes is not None:
        at_nodes, fitted = nodes.columns, nodes.chances
    elif uses_nodes:
        grid, at_nodes = lay_grid(design, normals, owner, coarse=coarse)
        form = jax.tree_util.Partial(weights_of_nodes, grid)
    elif is_averaged:
        assert design.polynomial is not None
        form = jax.tree_util.Partial(mean_monomials, np.zeros(design.polynomial.shape[1]))
        fitted = normals.mean if design.is_linear else None
    covariates = prepare_rows(design, settings, owner if is_split else None, at_nodes)
    risk: PyTree = NormalRisk(covariates.order)
    if is_averaged or uses_nodes:
        kind = AveragedRisk if is_averaged else core.InducedRisk
        risk = kind(settings.relative_risk, covariates.order)

    episodes = conditional.episodes.study
    problem = partial_problem(risk, covariates, episodes, settings, owner if is_split else None)
    # Refitted on the survivors, the calibration itself depends on the outcomes.
    model = conditional.error_model(form) if nodes is None else nodes.error_model
    changes: PyTree = {"error_model": model, "fitted_error": fitted, "is_likelihood": not is_split}
    return dataclasses.replace(problem, **changes), covariates
