"""The distribution of each row's true values, given what was recorded."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxsurv._data.study import Study
from jaxsurv._engine.checks import Checker
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.mismeasured.calibration import (
    Calibration,
    Moments,
    calibrate,
    prepare_calibration,
    true_given_recorded,
)
from jaxsurv._errors.mismeasured.checks.assumptions import Depletion, OfModel, check_assumptions
from jaxsurv._errors.mismeasured.checks.remedies import Remedies
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv._errors.mismeasured.periods import Episodes, whole_rows
from jaxsurv._errors.mismeasured.quadrature import Grid, lay_grid, probabilities
from jaxsurv._errors.mismeasured.report import check_variance
from jaxsurv.core._normal_risks import Normals, monomials
from jaxsurv.core._objective import PyTree

_VALIDATED_PER_STRATUM = 10


@dataclass(frozen=True)
class Conditional:
    """The episodes, and their calibration; Berkson error needs none, as it is stated this way.

    Attributes:
        normals: each episode's fitted distribution, in NumPy and padded.
        moments: those of a calibration for all of follow-up.
    """

    measurements: Measurements
    episodes: Episodes
    calibration: Calibration | None
    normals: Normals
    moments: Moments | None = None

    def checker(
        self,
        settings: Settings,
        depletion: Depletion | None = None,
        of_model: OfModel | None = None,
    ) -> Checker:
        """For a calibration of whole rows, and the method that `settings` name."""
        remedies = Remedies(self.measurements, str(settings.method_name), settings)
        return partial(
            check_assumptions,
            remedies,
            self.normals,
            self.moments,
            depletion=depletion,
            of_model=of_model,
        )

    def error_model(self, form: PyTree = None) -> ErrorModel:
        """Each episode's `Normals`, or `form(normals)`."""
        estimated = self.calibration is not None and self.measurements.has_error
        return self.measurements.error_model(
            _conditional, self.calibration, form, reads_cohort=estimated
        )


def condition(
    measurements: Measurements, study: Study, prefer_validated: bool
) -> tuple[Conditional, list[str]]:
    """The calibration for all of follow-up, and every warning about the error."""
    warnings = [message for reading in measurements.readings for message in reading.warnings]
    sample = measurements.subjects > 0
    if measurements.is_berkson:
        episodes = whole_rows(study, sample)
        return Conditional(measurements, episodes, None, measurements.normals), warnings
    validated = [
        reading.validated for reading in measurements.readings if reading.validated is not None
    ]
    is_regression = False
    if prefer_validated and validated:
        # Fitted to these rows alone, the calibration is the regression of the truth on what was
        # recorded, which holds even if they were chosen by their covariates.
        chosen = sample & np.logical_and.reduce(validated) & ~measurements.has_zero
        strata = np.zeros(len(sample), int) if study.strata is None else study.strata
        counts = np.bincount(strata, chosen * measurements.subjects)
        if counts[strata[sample]].min() >= _VALIDATED_PER_STRATUM:
            sample, is_regression = chosen, True
    for reading in measurements.readings:
        warnings += (
            () if is_regression and reading.validated is not None else reading.chosen_by_value
        )
    episodes = whole_rows(study, sample)
    calibration, sizes = prepare_calibration(measurements, study, episodes)
    moments, normals = calibrate(calibration, measurements.normals, measurements.sampling.weights)
    warnings += check_variance(measurements, moments, sizes[0])
    return Conditional(measurements, episodes, calibration, normals, moments), warnings


def expected_design(conditional: Conditional) -> np.ndarray:
    """(n, p) the mean of the design, given what was recorded."""
    design, normals = conditional.measurements.design, conditional.normals
    matrix, constant = design.study.matrix.copy(), np.zeros(())
    if design.polynomial is None:
        grid, candidates = lay_grid(design, normals, conditional.episodes.owner)
        form = jax.tree_util.Partial(weights_of_nodes, grid)
    else:
        constant, candidates = design.polynomial[:, 0], design.polynomial[:, 1:]
        form = jax.tree_util.Partial(mean_monomials, np.zeros(design.polynomial.shape[1]))
    table = conditional.error_model(form).evaluate(conditional.measurements.sampling.weights)
    varying = np.einsum("nk,nkq->nq", table[: len(matrix)], candidates)
    matrix[:, design.uncertain] = constant + varying
    return matrix


def _conditional(
    normals: Normals, weights: Array, calibration: Calibration | None, form: PyTree
) -> PyTree:
    if calibration is not None:
        normals = true_given_recorded(normals, weights, calibration)
    return normals if form is None else form(normals)


def weights_of_nodes(grid: Grid, normals: Normals) -> Array:
    return probabilities(normals, grid)


def mean_monomials(like: Array, normals: Normals) -> Array:
    """All but the first, which is constant."""
    return jax.vmap(lambda row: monomials(row.mean, len(like), row.covariance)[1:])(normals)
