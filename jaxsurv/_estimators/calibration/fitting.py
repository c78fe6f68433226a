"""Estimators built on the distribution of the true values given what was recorded.

Regression calibration takes the relative risk of the expected design, and Prentice (1982) the
expected relative risk. Risk-set calibration refits the distribution as follow-up goes on.
"""

import dataclasses
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine import solving as engine
from jaxsurv._engine.covariates import Covariates
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_likelihood.fitted import OverPieces, PiecedCohort, View, lay_out
from jaxsurv._engine.partial_likelihood.fitting import estimation_of
from jaxsurv._engine.partial_likelihood.ties import partial_likelihood
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.mismeasured.calibration import Calibration, true_given_recorded
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv._errors.mismeasured.periods import Pieces
from jaxsurv._errors.mismeasured.quadrature import Grid, check_quadrature, lay_grid, probabilities
from jaxsurv._errors.mismeasured.rows import prepare_rows, solve_checked
from jaxsurv._estimators.calibration import depletion
from jaxsurv._runtime.padding import bucket, pad_with_first, pad_with_zeros
from jaxsurv.core._normal_risks import AveragedRisk, NormalRisk, Normals, monomials
from jaxsurv.core._objective import PyTree


@dataclass(frozen=True)
class Conditional:
    """The pieces, and their calibration; Berkson error needs none, as it is stated this way."""

    measurements: Measurements
    pieces: Pieces
    calibration: Calibration | None

    def error_model(self, form: PyTree = None) -> engine.ErrorModel:
        """Each piece's `Normals`, or `form(normals)`."""
        estimated = self.calibration is not None and self.measurements.has_error
        return self.measurements.error_model(
            _conditional, self.calibration, form, reads_cohort=estimated
        )

    def normals(self) -> Normals:
        return jax.device_get(self.error_model().evaluate(self.measurements.units.weights))


def fit_conditional(
    method: str, conditional: Conditional, study: Study, settings: Settings
) -> Estimation:
    """Fit "induced", or one of the calibrations."""
    measurements, pieces = conditional.measurements, conditional.pieces
    normals = conditional.normals()
    uses_nodes = measurements.design.polynomial is None or callable(settings.relative_risk)
    problem, covariates = _problem(method, conditional, normals, settings, uses_nodes)
    solved = solve_checked(problem, measurements.units, study, settings)
    risk = problem.objective.likelihood.risk  # type: ignore[attr-defined]
    view = dataclasses.replace(View.of(risk, solved, solved.data, study), pieces=pieces.study)
    estimation = estimation_of(method, solved, view, covariates, settings)
    notes, warnings = [], []

    rows = covariates.rows
    risks = depletion.true_risks(
        risk,
        solved,
        jax.tree.map(np.asarray, rows),
        None if uses_nodes else normals,
        settings.relative_risk,
    )
    normals_model = None if uses_nodes else conditional.error_model()
    baseline = depletion.corrected_baseline(
        estimation.baseline, view, solved, risks, normals_model, settings
    )
    if solved.status == core.Status.CONVERGED:
        if method != "risk-set-calibration":
            warnings += depletion.check_rare_events(method, risks, baseline, measurements, study)
        if uses_nodes:
            assert rows.candidates is not None
            notes.append(f"Gauss-Hermite quadrature: {rows.candidates.shape[1]} nodes.")
            coarse = _problem(method, conditional, normals, settings, True, coarse=True)[0]
            warnings += check_quadrature(coarse, solved, measurements.units)
    estimation = dataclasses.replace(estimation, baseline=baseline)
    return estimation.adding(notes=notes, warnings=warnings, is_tailored=uses_nodes)


def expected_design(conditional: Conditional) -> np.ndarray:
    """(n, p) the mean of the design, given what was recorded."""
    design, normals = conditional.measurements.design, conditional.normals()
    matrix = design.study.matrix.copy()
    if design.polynomial is None:
        grid, candidates = lay_grid(design, normals, conditional.pieces.owner)
        form = jax.tree_util.Partial(_at_nodes, grid)
    else:
        candidates = design.polynomial
        form = jax.tree_util.Partial(_moments, np.zeros(candidates.shape[1]))
    table = conditional.error_model(form).evaluate(conditional.measurements.units.weights)
    matrix[:, design.uncertain] = np.einsum("nk,nkq->nq", table[: len(matrix)], candidates)
    return matrix


def _problem(
    method: str,
    conditional: Conditional,
    normals: Normals,
    settings: Settings,
    uses_nodes: bool,
    *,
    coarse: bool = False,
) -> tuple[engine.Problem, Covariates]:
    design, owner = conditional.measurements.design, conditional.pieces.owner
    is_averaged = method != "induced" or settings.relative_risk == "linear"
    form = at_nodes = None
    if uses_nodes:
        grid, at_nodes = lay_grid(design, normals, owner, coarse=coarse)
        form = jax.tree_util.Partial(_at_nodes, grid)
    elif is_averaged:
        assert design.polynomial is not None
        form = jax.tree_util.Partial(_moments, np.zeros(design.polynomial.shape[1]))
    covariates = prepare_rows(design, settings, owner, at_nodes)
    risk: PyTree = NormalRisk(covariates.order)
    if is_averaged or uses_nodes:
        kind = AveragedRisk if is_averaged else core.InducedRisk
        risk = kind(settings.relative_risk, covariates.order)

    length = bucket(len(owner))
    cohort = core.Cohort(covariates.rows, lay_out(conditional.pieces.study, settings.ties))
    is_real = pad_with_zeros(np.ones(len(owner)), length)
    problem = engine.Problem(
        OverPieces(partial_likelihood(risk, settings)),
        np.zeros(design.study.matrix.shape[1]),
        PiecedCohort(cohort, pad_with_first(owner, length), is_real),
        conditional.error_model(form),
        # Refitted on the survivors, the calibration itself depends on the outcomes.
        is_likelihood=method != "risk-set-calibration",
    )
    return problem, covariates


def _conditional(
    normals: Normals, weights: Array, calibration: Calibration | None, form: PyTree
) -> PyTree:
    if calibration is not None:
        normals = true_given_recorded(normals, weights, calibration)
    return normals if form is None else form(normals)


def _at_nodes(grid: Grid, normals: Normals) -> Array:
    return probabilities(normals, grid)


def _moments(like: Array, normals: Normals) -> Array:
    return jax.vmap(lambda own: monomials(own.mean, len(like), own.covariance))(normals)
