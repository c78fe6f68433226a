"""The likelihoods, the solver and the variance engine, as pure JAX functions in float64."""

from jaxsurv.core._baselines import Weibull
from jaxsurv.core._corrected_score import solve_corrected_score
from jaxsurv.core._cox import fit_cox
from jaxsurv.core._full_likelihood import (
    Candidates,
    ErrorParameters,
    ExactTimes,
    FullLikelihood,
    Sample,
    Subjects,
)
from jaxsurv.core._lbfgs import maximize_lbfgs
from jaxsurv.core._objective import Derivatives, derivatives
from jaxsurv.core._partial_likelihood import Cohort, PartialLikelihood
from jaxsurv.core._relative_risk import Rows
from jaxsurv.core._risks import CorrectedRisk, CoxRisk, InducedRisk, RowTerms
from jaxsurv.core._solver import Solution, Status, maximize
from jaxsurv.core._variance import Influence, bootstrap, influence, model_covariance, sandwich
from jaxsurv_kernels import RiskSets, risk_sets

__all__ = [
    "Candidates",
    "Cohort",
    "CorrectedRisk",
    "CoxRisk",
    "Derivatives",
    "ErrorParameters",
    "ExactTimes",
    "FullLikelihood",
    "InducedRisk",
    "Influence",
    "PartialLikelihood",
    "RiskSets",
    "RowTerms",
    "Rows",
    "Sample",
    "Solution",
    "Status",
    "Subjects",
    "Weibull",
    "bootstrap",
    "derivatives",
    "fit_cox",
    "influence",
    "maximize",
    "maximize_lbfgs",
    "model_covariance",
    "risk_sets",
    "sandwich",
    "solve_corrected_score",
]
