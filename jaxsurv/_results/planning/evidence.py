"""What a fit can say of the influences that the subjects' true values would have."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.selection import Frame
from jaxsurv._data.study import Study
from jaxsurv._engine.partial_fit import influences_of_root
from jaxsurv._engine.partial_likelihood.fitting import cox_at
from jaxsurv._engine.settings import Settings
from jaxsurv._exceptions import DataError
from jaxsurv._results.model import FittedModel, Source
from jaxsurv._sampling.designs import sampling_of

_DRAWS = 16  # of each row's true values, among which its outcome chooses


class Evidence(NamedTuple):
    """The true influences of the subjects that were drawn from `frame`, per unit of `weights`.

    Attributes:
        auxiliary: what the `method` of the analysis rakes to.
        first_phase: the variance if everyone were validated.
    """

    frame: Frame
    influences: np.ndarray
    weights: np.ndarray
    auxiliary: np.ndarray | None
    first_phase: float
    method: str
    basis: str


def cox_influences(study: Study, coef: np.ndarray, settings: Settings) -> np.ndarray:
    """(n, p) R's dfbeta for Cox regression on a study, at any coefficients."""
    settings = Settings(relative_risk=settings.relative_risk)
    found = influences_of_root(cox_at(coef, study, sampling_of(study, settings), settings)[0])
    influences = found.by_weight[: len(study.table)] * study.case_weights[:, None]
    if not np.isfinite(influences).all():
        raise DataError("A plan needs the fit to the recorded values, which did not converge.")
    return influences


def from_validated(fit: FittedModel, source: Source, place: int) -> Evidence:
    """Of the coefficient at `place`, from the earlier waves."""
    study, selection = source.study, source.study.selection
    assert selection is not None
    by_row = cox_influences(study, fit._estimation.coef, source.settings)[:, [place]]
    totals, weights = selection.totals(by_row)[:, 0], selection.weights
    first_phase = _sandwich(by_row[:, 0], study) - (1 - 1 / weights) @ totals**2
    basis = f"It rests on the {len(totals):,} subjects validated so far."
    found = totals / weights, weights, selection.auxiliary, first_phase
    return Evidence(selection.frame, *found, fit.method, basis)


def _sandwich(influences: np.ndarray, study: Study) -> float:
    totals = influences if study.cluster is None else np.bincount(study.cluster, influences)
    return float(totals @ totals)


def from_recorded(
    fit: FittedModel, cohort: Study, naive: np.ndarray, place: int, random: np.random.Generator
) -> Evidence:
    """Nobody has been validated, so everyone's influence is guessed."""
    subject = np.arange(len(naive))
    if cohort.survival.has_split_rows(cohort.cluster):
        if cohort.cluster is None:
            raise DataError("Some rows seem to continue others. Name the subjects in cluster.")
        subject = pd.factorize(cohort.cluster)[0]
    ones = np.ones(subject.max() + 1)
    frame = Frame(subject, np.zeros(len(ones), int), [()], ones > 0, ones)
    estimation, source = fit._with_data("plan")
    true, auxiliary, method = naive, None, "weighted"
    basis = (
        "It takes the recorded values for the true ones, so expect a larger se if their error is "
        "large. A fit with Misclassified or Mismeasured allows for that."
    )
    if estimation.draw_truth is not None:
        imputed = dataclasses.replace(cohort, matrix=_imputed(fit, cohort, random))
        true, method = cox_influences(imputed, estimation.coef, source.settings), "raking"
        auxiliary = np.column_stack([ones, frame.totals(naive)])
        basis = "It rests on true values that were drawn by the error as described."
    first_phase = _sandwich(true[:, place], cohort)
    return Evidence(
        frame, frame.totals(true)[:, place], ones, auxiliary, first_phase, method, basis
    )


def _imputed(fit: FittedModel, cohort: Study, random: np.random.Generator) -> np.ndarray:
    """(n, p) a draw of the true design, given the readings and the outcome."""
    outcome, predictor = cohort.survival, fit._predictor
    draw_truth, hazard = fit._with_arrays._estimation.draw_truth, predictor.baseline.hazard
    assert draw_truth is not None
    strata = np.zeros(len(outcome.event), int) if cohort.strata is None else cohort.strata
    exposure, offset = np.zeros(len(strata)), 0 * strata if cohort.offset is None else cohort.offset
    for stratum, rows in pd.Series(strata).groupby(strata).indices.items():
        exposure[rows] = np.exp(hazard.log_cumulative(stratum, outcome.stop[rows]))
        if (start := outcome.start) is not None:
            exposure[rows] -= np.exp(hazard.log_cumulative(stratum, start[rows]))
    best, chosen = np.full(len(strata), -np.inf), cohort.matrix.copy()
    for _ in range(_DRAWS):
        values, matrix = draw_truth(random), cohort.matrix.copy()
        columns = cohort.design.evaluate_with(cohort.table, values, check=False)
        matrix[:, cohort.design.columns_reading(values)] = columns
        with np.errstate(all="ignore"):
            log_risk = predictor.log_risk(matrix, offset)
            # The largest log-likelihood plus Gumbel noise is a draw in proportion to likelihood.
            score = outcome.event * log_risk - exposure * np.exp(log_risk)
            score += random.gumbel(size=len(score))
        is_better = score > best
        best[is_better], chosen[is_better] = score[is_better], matrix[is_better]
    return chosen
