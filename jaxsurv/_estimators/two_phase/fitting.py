"""The inverse-probability fit, and raking (Breslow and others, 2009)."""

import dataclasses
from functools import partial

import numpy as np

from jaxsurv._data.messages import rows_named
from jaxsurv._data.study import Study
from jaxsurv._data.tables import select
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.validated.description import Validated
from jaxsurv._errors.validated.reading import describe, read_frame, true_study
from jaxsurv._estimators.cox import fit_cox
from jaxsurv._estimators.two_phase.auxiliaries import imputed_influences, naive_influences
from jaxsurv._estimators.two_phase.checks import check_design
from jaxsurv._exceptions import DataError
from jaxsurv._sampling.designs import sampling_of
from jaxsurv._sampling.raking import raked

_EXTREME = 0.05  # one subject's share of the squared weights
_SUBJECTS_PER_VARIABLE = 20


def fit_two_phase(cohort: Study, error: Validated, settings: Settings) -> Estimation:
    method = str(settings.method_name)
    if cohort.weights is not None and sampling_of(cohort, settings).counts:
        raise DataError(
            "Validated cannot take weights as counts, since single subjects are drawn. Give each "
            "a row; or, if they are sampling weights, give variance='robust'."
        )
    if error.predictors and method != "imputed-raking":
        raise DataError(f"The method {method!r} uses no predictors; 'imputed-raking' does.")
    frame = read_frame(error, cohort)
    plain = true_study(error, cohort, frame)
    study = _weighted(plain)
    if method != "weighted" and len(cohort.design.names) and not frame.is_drawn.all():
        auxiliary = naive_influences(cohort, settings)
        if method == "imputed-raking" and (first := fit_cox(study, settings)).status == 0:
            imputed = imputed_influences(error, cohort, study, first.coef)
            auxiliary = np.hstack([auxiliary, imputed])
        study = _weighted(_raked(plain, frame.totals(auxiliary), method))
    estimation = fit_cox(study, settings)
    assert estimation.solved is not None
    note, strata = describe(error, frame, study)
    return dataclasses.replace(estimation, method=method, loglik=None, rows=study).adding(
        notes=[note],
        warnings=[*study.outcome.warnings, *_doubts(study), *_weights_lost(error, cohort)],
        tables={"Validation": strata} if error.strata else None,
        details={"validation": strata.set_index("stratum")},
        checkers=[partial(check_design, cohort, study, estimation.solved)],
    )


def _weighted(study: Study) -> Study:
    assert study.selection is not None
    weights = study.case_weights * study.selection.weights[study.selection.subject]
    return dataclasses.replace(study, weights=weights)


def _raked(study: Study, influences: np.ndarray, method: str) -> Study:
    """To the sizes of the strata, and to the totals of the subjects' (M, a) `influences`."""
    assert study.selection is not None
    frame, weights = study.selection.frame, study.selection.weights
    auxiliary = np.hstack([frame.indicators(), influences[frame.is_drawn]])
    totals = np.append(np.bincount(frame.stratum), np.ones(len(influences)) @ influences)
    selection = dataclasses.replace(
        study.selection,
        weights=raked(weights, auxiliary, totals),
        auxiliary=auxiliary,
        corrects_for_leverage=method != "raking",  # whose variance is R's
    )
    return dataclasses.replace(study, selection=selection)


def _weights_lost(error: Validated, cohort: Study) -> list[str]:
    """The sizes of strata are counted among the rows that are left."""
    truth = next(iter(error.columns.values()))
    if not error.strata or cohort.kept.all() or cohort.table[truth].hasnans or not cohort.read_data:
        return []
    if not select(cohort.read_data(), [truth])[truth].hasnans:
        return []
    return [
        "The subset or missing values have left only validated rows, so they are not weighted to "
        "stand for the others. Use only columns that are known for everyone; or give each row's "
        "probability in place of strata."
    ]


def _doubts(study: Study) -> list[str]:
    assert study.selection is not None
    selection = study.selection
    frame, weights, auxiliary = selection.frame, selection.weights, selection.auxiliary
    if frame.is_drawn.all():
        return []
    doubts = frame.warnings()
    is_extreme = (weights**2 > _EXTREME * (weights @ weights))[selection.subject]
    if is_extreme.any():
        doubts.append(
            f"Some weights are extreme, up to {weights.max():,.0f} where the median is "
            f"{np.median(weights):,.3g}: {rows_named(study.table.index, is_extreme)}. The "
            "estimate rests on those few, and its standard errors may be too small. Validate more "
            "rows like them."
        )
    variables = 0 if auxiliary is None else auxiliary.shape[1] - len(frame.labels)
    if len(weights) < _SUBJECTS_PER_VARIABLE * variables:
        doubts.append(
            f"The weights of only {len(weights):,} subjects were raked to {variables} influences, "
            "so the standard errors may be too small. Compare with method='weighted'."
        )
    return doubts
