"""From an estimator's results to a `Fit`."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._outcomes.visits.outcome import Visits
from jaxsurv._results.fit import Fit
from jaxsurv._results.model import Source
from jaxsurv._results.prediction import Predictor
from jaxsurv._results.time_varying import TimeVaryingFit
from jaxsurv._results.visits.fit import VisitsFit
from jaxsurv.core import Status


def make_fit(
    study: Study, estimation: Estimation, source: Source, naive: Callable[[], Fit] | None
) -> Fit:
    """Name the results, and make sure that a failed search cannot pass for an estimate."""
    cov, settings = estimation.cov.copy(), source.settings
    failure = _describe_failure(estimation, study.design.names, settings, naive is not None)
    if estimation.status == Status.DIVERGING and estimation.diverging.any() and naive is None:
        # Under separation the other coefficients have a proper limit.
        lost = estimation.diverging | (np.diag(cov) < 0)
        cov[lost], cov[:, lost] = np.nan, np.nan
        cov[lost, lost] = np.inf
    elif failure:
        cov[:] = np.nan
    without_variance = () if failure else _clear_rounding(cov, estimation, study.design.names)
    predictor = Predictor(
        study.design,
        source.study.strata_labels,
        estimation.coef,
        settings.relative_risk,
        estimation.baseline,
    )
    return fit_type(isinstance(study.outcome, Visits), study.whole is not None)(
        study.formula.text,
        estimation.method,
        *(study.whole or study).outcome.counts(),
        study.n_missing,
        not failure,
        estimation.loglik,
        estimation.variance,
        (*study.notes, *estimation.notes),
        (*failure, *study.warnings, *estimation.warnings, *without_variance),
        dataclasses.replace(estimation, cov=cov),
        predictor,
        naive,
        source,
    )


def fit_type(is_of_visits: bool, has_time_terms: bool) -> type[Fit]:
    if is_of_visits:
        return VisitsFit
    return TimeVaryingFit if has_time_terms else Fit


def _clear_rounding(cov: np.ndarray, estimation: Estimation, names: list[str]) -> tuple[str, ...]:
    """Zero the variances that are only rounding, as for a term that varies in one cluster alone."""
    if estimation.solved is None or estimation.solved.sampling.cluster_count is None:
        return ()
    information = np.diag(estimation.solved.solution.information)[: len(names)]
    lost = np.abs(np.diag(cov) * information) < 1e-12
    if not lost.any():
        return ()
    cov[lost], cov[:, lost] = 0.0, 0.0
    return (
        f"The clusters leave no variance for {listing(np.array(names)[lost].tolist(), 10)}, so "
        "there is no interval or test. A term must vary within several clusters.",
    )


def _describe_failure(
    estimation: Estimation, names: list[str], settings: Settings, corrected: bool
) -> tuple[str, ...]:
    if estimation.status == Status.CONVERGED:
        if (np.diag(estimation.cov) >= 0).all() and np.isfinite(estimation.cov).all():
            return ()
        return ("The fit did not converge to an estimate with a finite variance.",)
    runaway = [name for name, flag in zip(names, estimation.diverging, strict=True) if flag]
    if estimation.status == Status.DIVERGING and runaway:
        reason = f"the coefficient of {listing(runaway, 10)} has no finite estimate. "
        if corrected:
            reason += (
                "Either the data are separated, or the error is too large for the number of "
                "events: check the error parameters, merge levels, or try another method"
            )
        else:
            reason += (
                "This is separation: for example, a group has no events, or has all the early "
                "ones. Merge levels or remove the term"
            )
    else:
        reason = {
            Status.DIVERGING: "a parameter other than the coefficients has no finite estimate",
            Status.STEP_LIMIT: "it reached the limit on steps",
            Status.SINGULAR: "the information is singular, so the data cannot tell some "
            "parameters apart",
            Status.NOT_FINITE: "the objective is not finite at the starting values",
        }[estimation.status]
        if settings.relative_risk != "exp":
            reason += ". The best value may lie on the boundary, where a relative risk is zero"
    return (f"The fit did not converge: {reason}.",)
