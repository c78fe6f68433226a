"""Choose and run the estimator for misclassified covariates."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxsurv._data.formula import columns_of
from jaxsurv._data.study import Study
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified.classification import Classification, classify
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.misclassified.report import RateReport
from jaxsurv._estimators.corrected_score import fit_corrected_score, fit_induced
from jaxsurv._estimators.hybrid import fit_hybrid
from jaxsurv._estimators.weighted_km.fitting import fit_weighted_km
from jaxsurv._exceptions import DataError


def _fit_simex(classification: Classification, study: Study, settings: Settings) -> Estimation:
    from jaxsurv._estimators.simex.misclassified import fit_mc_simex  # it builds on this package

    return fit_mc_simex(classification, study, settings)


_ESTIMATORS: dict[str, Callable[[Classification, Study, Settings], Estimation]] = {
    "corrected-score": fit_corrected_score,
    "weighted-km": fit_weighted_km,
    "weighted-km-linear": fit_weighted_km,
    "hybrid": fit_hybrid,
    "induced": fit_induced,
    "simex": _fit_simex,
}
_ONE_ROW_PER_SUBJECT = ("weighted-km", "weighted-km-linear", "hybrid")


def estimate(errors: Sequence[Misclassified], study: Study, settings: Settings) -> Estimation:
    """Fit, and add the rates to what is reported."""
    method = settings.choose_method((*_ESTIMATORS, "likelihood"), "for a misclassified covariate")
    settings.refuse_baseline(method)
    is_split = study.survival.has_split_rows(study.cluster)
    if is_split and method in _ONE_ROW_PER_SUBJECT:
        raise split_rows_error(method, "'corrected-score' or 'induced'")
    classification = classify(errors, study, settings)
    if method != "corrected-score":
        refuse_varying_by_outcome(method, classification, study)
    if settings.variance == "model" and classification.is_estimated_in_cohort:
        raise DataError(
            "The same people inform the rates and the hazards, which model-based standard errors "
            "would ignore. Leave out variance, or use 'bootstrap'."
        )
    warnings = []
    if is_split and study.cluster is None:
        warnings.append(
            "Some rows seem to continue others. If one reading serves several rows of a subject, "
            "name the subject's column in cluster, or the standard errors will be too small."
        )
    estimation = _ESTIMATORS[method](classification, study, settings)
    return with_rates(estimation, classification.reports).adding(warnings=warnings)


def with_rates(estimation: Estimation, reports: Sequence[RateReport]) -> Estimation:
    """Add the rates to what is reported."""
    return estimation.adding(
        warnings=[message for report in reports for message in report.warnings()],
        tables={report.title: report.table() for report in reports},
        details={"error_rates": pd.concat([own.entries() for own in reports], ignore_index=True)},
        checks=[check for report in reports for check in report.checks()],
    )


def split_rows_error(method: str, others: str) -> DataError:
    return DataError(
        f"The method {method!r} needs one row for each subject, but some rows take up where "
        f"others stop. For time-dependent covariates use {others}. If each row is a subject, say "
        "so by naming the subjects' column in cluster."
    )


def refuse_varying_by_outcome(method: str, classification: Classification, study: Study) -> None:
    if varies_by_outcome(classification, study):
        raise DataError(
            f"The method {method!r} assumes that the error does not depend on the outcome. For "
            "rates that do, the method that works is 'corrected-score'."
        )


def varies_by_outcome(classification: Classification, study: Study) -> bool:
    outcome = set(columns_of(study.formula.arguments[-2:]))
    for component in classification.components:
        if len(component.groups) > 1:
            group = component.rows.group
            subjects = np.bincount(group, classification.first_row == np.arange(len(group)))
            share = np.minimum(np.bincount(group, study.survival.event) / subjects, 1)
            if outcome & set(as_names(component.error.by)) or np.isin(share, (0, 1)).all():
                return True
    return False
