"""The corrected score for a misread cause, alone or with an error in the covariates."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import prepare_covariates
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.estimator import Support
from jaxsurv._engine.partial_likelihood.event_weights import fit_weighted_events
from jaxsurv._engine.partial_likelihood.parts import SumOverCohort
from jaxsurv._engine.problem import Problem
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.causes.checks import check_causes
from jaxsurv._errors.causes.description import MISREAD_CAUSE, MisclassifiedCause
from jaxsurv._errors.causes.reading import read_causes
from jaxsurv._errors.misclassified.description import MISCLASSIFIED
from jaxsurv._errors.misclassified.report import with_rates
from jaxsurv._errors.mismeasured.description import CLASSICAL
from jaxsurv._estimators.built_in import BuiltIn, ForMisclassified, ForMismeasured
from jaxsurv._estimators.corrected_score import fit_corrected_score
from jaxsurv._estimators.nakamura import fit_nakamura
from jaxsurv._exceptions import DataError
from jaxsurv._sampling.designs import sampling_of

_NOTE = "Predictions take other causes as censoring. For absolute risks, use fit_causes."


@dataclasses.dataclass(frozen=True)
class ForMisreadCause(BuiltIn):
    """`fit` is the corrected score for the covariates, whose errors the class `reader` reads."""

    reader: type[BuiltIn] = BuiltIn

    def _estimate(self, study: Study, errors: Sequence[Any], settings: Settings) -> Estimation:
        (error,) = (each for each in errors if isinstance(each, MisclassifiedCause))
        others = [each for each in errors if each is not error]
        _refuse_dependent(error, others, study)
        sampling = sampling_of(study, settings)
        causes = read_causes(error, study, sampling, settings)
        fit = partial(fit_weighted_events, causes.weighting(len(study.table)))
        if others:
            of_covariates = self.reader(self.name, partial(self.fit, fit=fit), self.support)
            estimation = of_covariates._estimate(study, others, settings)
        else:
            covariates = prepare_covariates(study, settings.relative_risk, may_share=True)
            risk, is_sum = core.CoxRisk(settings.relative_risk), settings.relative_risk == "exp"
            by_rows = SumOverCohort(risk, study, settings.ties) if is_sum else None
            start = np.zeros(len(covariates.centre))
            problem = Problem(core.PartialLikelihood(risk), start, None, by_rows=by_rows)
            estimation = fit(self.name, problem, covariates, study, sampling, settings)
        assert estimation.solved is not None
        information = np.asarray(estimation.solved.solution.information)
        checker = partial(check_causes, causes, study, information)
        return with_rates(estimation, [causes.report]).adding(
            notes=[*causes.notes, _NOTE], warnings=causes.warnings, checkers=[checker]
        )


def _refuse_dependent(error: MisclassifiedCause, others: Sequence[Any], study: Study) -> None:
    """The product of two corrections is unbiased only if their errors are independent."""
    for other in others:
        if other.differential or error.column in other._columns()[0]:
            raise DataError(
                f"Beside MisclassifiedCause, the error of {other._subject!r} cannot depend on the "
                "outcome. If both were reviewed in a sample, use Validated."
            )
        if set(other._names) & set(as_names(error.by)):
            raise DataError(
                f"The rates of {error.column!r} cannot vary by {other._subject!r}, which is itself "
                "in error."
            )


_support = partial(Support, variances=("robust", "bootstrap"), time_terms=False, case_cohort=False)
#: Its rows in the table of estimators. They follow those for the covariates' errors alone.
FOR_MISREAD_CAUSES = (
    ForMisreadCause(
        "corrected-score",
        fit_corrected_score,
        _support((MISREAD_CAUSE, MISCLASSIFIED), differential_error=True),
        ForMisclassified,
    ),
    ForMisreadCause(
        "corrected-score",
        fit_nakamura,
        _support((MISREAD_CAUSE, CLASSICAL), any_relative_risk=False),
        ForMismeasured,
    ),
)
