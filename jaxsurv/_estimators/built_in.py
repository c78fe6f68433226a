"""The library's own estimators. Each kind reads its errors from the study, fits, and reports."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import as_recorded
from jaxsurv._engine.descriptions import OutcomeDescription
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.estimator import Estimator, Support
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.latent.covariates import prepare_latent, read_latent
from jaxsurv._errors.latent.draws import draw_values
from jaxsurv._errors.misclassified.checks.checker import rate_checker
from jaxsurv._errors.misclassified.classification import classify, refuse_varying_by_outcome
from jaxsurv._errors.misclassified.prevalence import draw_levels
from jaxsurv._errors.misclassified.report import with_rates
from jaxsurv._errors.mismeasured.checks.assumptions import MODEL_THE_TRUTH
from jaxsurv._errors.mismeasured.conditional import condition
from jaxsurv._errors.mismeasured.measurements import read_measurements
from jaxsurv._errors.mismeasured.report import error_table, variance_check
from jaxsurv._exceptions import DataError


@dataclass(frozen=True)
class BuiltIn(Estimator):
    """`fit` takes `(study, *errors, settings)`; subclasses give it the errors as they were read."""

    name: str  # type: ignore[misc]
    fit: Callable[..., Estimation]
    support: Support

    @property
    def _support(self) -> Support:
        return self.support

    def _estimate(self, study: Study, errors: Sequence[Any], settings: Settings) -> Estimation:
        return self.fit(study, *errors, settings)


class ForMisclassified(BuiltIn):
    """`fit` takes `(classification, study, settings)`."""

    def _estimate(self, study: Study, errors: Sequence[Any], settings: Settings) -> Estimation:
        classification = classify(errors, study, settings)
        if not self.support.differential_error:
            refuse_varying_by_outcome(self.name, classification, study)
        if settings.variance == "model" and classification.is_estimated_in_cohort:
            raise DataError(
                "The same people inform the rates and the hazards, which model-based standard "
                "errors would ignore. Leave out variance, or use 'bootstrap'."
            )
        warnings = []
        if study.cluster is None and study.survival.has_split_rows(None):
            warnings.append(
                "Some rows seem to continue others. If one reading serves several rows of a "
                "subject, name the subject's column in cluster, or the standard errors will be "
                "too small."
            )
        estimation = self.fit(classification, study, settings)
        checker = rate_checker(classification, study, settings, is_alone=True)
        estimation = with_rates(estimation, classification.reports)
        draw = None if classification.is_differential else draw_levels(classification, study)
        return estimation.adding(warnings=warnings, checkers=[checker], draw_truth=draw)


@dataclass(frozen=True)
class ForMismeasured(BuiltIn):
    """`fit` takes `(conditional, study, settings)`.

    Attributes:
        calibrates_on_validated: whether the truth is regressed on the readings where it is known.
    """

    calibrates_on_validated: bool = False

    def _estimate(self, study: Study, errors: Sequence[Any], settings: Settings) -> Estimation:
        measurements = read_measurements(errors, study, settings)
        conditional, warnings = condition(measurements, study, self.calibrates_on_validated)
        estimation = self.fit(conditional, study, settings)
        table, calibration = error_table(measurements, conditional.moments), conditional.calibration
        is_normal = self.name in MODEL_THE_TRUTH and not measurements.is_flexible
        return estimation.adding(
            notes=measurements.notes,
            draw_truth=draw_values(measurements, conditional.normals, is_normal=is_normal),
            warnings=warnings,
            tables={"Measurement error": table},
            details={"measurement_error": table.set_index("column")},
            feasibility=[variance_check(measurements, calibration)] if calibration else [],
            checkers=[] if estimation.checkers else [conditional.checker(settings)],
        )


class ByLikelihood(BuiltIn):
    """`fit` takes `(study, *the outcome's error, settings, read)`, and sums over the covariates."""

    def _estimate(self, study: Study, errors: Sequence[Any], settings: Settings) -> Estimation:
        of_outcome = [error for error in errors if isinstance(error, OutcomeDescription)]
        study, latent = prepare_latent(errors, study)
        read = partial(read_latent, latent) if latent else as_recorded
        estimation = self.fit(study, *of_outcome, settings=settings, read=read)
        exact = [name for error in errors if error._is_exact for name in error._names]
        notes = [f"With no error, taken as exact: {listing(exact)}."]
        return estimation.adding(notes=notes * bool(exact))
