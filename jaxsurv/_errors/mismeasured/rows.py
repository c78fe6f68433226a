"""Steps that every estimator for a mismeasured covariate takes."""

import dataclasses

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine import solving as engine
from jaxsurv._engine.covariates import Covariates, prepare_covariates
from jaxsurv._engine.partial_likelihood.fitting import fit_cox
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.mismeasured.expansion import TrueDesign
from jaxsurv._runtime.padding import bucket, pad_with_first


def prepare_rows(
    design: TrueDesign,
    settings: Settings,
    owner: np.ndarray | None = None,
    at_nodes: np.ndarray | None = None,
) -> Covariates:
    """Rows, or pieces of the rows `owner`, that look up their errors by position.

    Their candidates are the columns `at_nodes`, or else the design's polynomial if it has one.
    """
    whole = prepare_covariates(design.study, settings.relative_risk, uncertain=design.uncertain)
    owner = np.arange(len(design.study.table)) if owner is None else owner
    length, centre = bucket(len(owner)), whole.centre[design.uncertain]
    index = pad_with_first(owner, length)
    candidates = None
    if at_nodes is not None:
        candidates = pad_with_first(at_nodes - centre, length)
    elif design.polynomial is not None:
        candidates = design.polynomial[index]
        candidates[:, 0] -= centre
    known, offset = (np.asarray(part)[index] for part in whole.rows[:2])
    # Padding copies the first row, so that whatever is computed from it stays finite.
    rows = (known, offset, candidates, pad_with_first(np.arange(len(owner)), length))
    return dataclasses.replace(whole, rows=core.Rows(*jax.device_put(rows)))


def refuse_unidentified(solution: core.Solution, study: Study, settings: Settings) -> None:
    """After a suspect fit, let the ordinary one name a covariate that no risk set varies in."""
    events = study.case_weights @ study.survival.event
    precision = np.abs(np.diag(solution.information)) / (study.matrix.var(axis=0) * events)
    if solution.status != core.Status.CONVERGED or (precision < 1e-9).any():
        fit_cox(study, Settings(ties=settings.ties, relative_risk=settings.relative_risk))


def solve_checked(
    problem: engine.Problem, units: engine.Units, study: Study, settings: Settings
) -> engine.Solved:
    """`engine.solve`, with the refusals of an ordinary fit."""
    solved = engine.solve(problem, units, settings)
    refuse_unidentified(solved.solution, study, settings)
    return solved
