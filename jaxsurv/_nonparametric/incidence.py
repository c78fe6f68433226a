"""`cumulative_incidence`: Aalen-Johansen curves, with the causes as recorded or corrected."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.causes import CauseCoding, Causes
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import describe
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.causes.checks import checked_for_curves
from jaxsurv._errors.causes.deaths import for_every_cause
from jaxsurv._errors.causes.description import MisclassifiedCause
from jaxsurv._errors.causes.reading import MisreadCauses, read_causes
from jaxsurv._errors.causes.weights import slopes_of_estimates
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._nonparametric.aalen_johansen import AalenJohansen, ErrorPart
from jaxsurv._nonparametric.groups import read_groups
from jaxsurv._nonparametric.incidence_curves import Incidence
from jaxsurv._nonparametric.variances import choose_variance
from jaxsurv._results.causes.limits import with_limits, within_bounds
from jaxsurv._results.inference import normal_quantile
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._precision import standard_settings

_RESULT_COLUMNS = {"cause", "time", "at_risk", "events", "censored", "n", "lower", "upper"}


def cumulative_incidence(
    formula: str,
    data: Any,
    *,
    error: MisclassifiedCause | None = None,
    censored: Any = 0,
    weights: str | None = None,
    cluster: str | None = None,
    subset: Any = None,
    missing: Any = None,
    timefix: bool = True,
    variance: str | None = None,
    level: float = 0.95,
) -> Incidence:
    """The Aalen-Johansen curve of each cause, for each combination of the right side's values.

    Standard errors are the infinitesimal jackknife's, as in R.

    Args:
        formula: `Surv(time, cause) ~ groups` or `Surv(start, stop, cause) ~ groups`. The causes
            may be numbers or text.
        error: a `MisclassifiedCause(...)`, to correct the curves.
        censored: the code of a row without an event, or a list of them. None is an empty cell.
        data, weights, cluster, subset, missing, timefix: as for `fit`.
        variance: "robust" takes whole weights as sampling weights; by default they are counts.
        level: of the intervals, which are symmetric in log(-log(1 - incidence)).

    Returns:
        The `Incidence`.

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "cause": [1, 0, 2, 1]})
        >>> js.cumulative_incidence("Surv(t, cause) ~ 1", data).at(4)["incidence"].tolist()
        [0.625, 0.375]
    """
    error = _read_error(error, censored)
    coding = CauseCoding(censored) if error is None else error._coding
    reading = coding.outcome_type(of_all=True), () if error is None else error._columns()[1]
    grouped = read_groups(formula, data, weights, cluster, None, subset, missing, timefix, *reading)
    study, status = grouped.study, grouped.study.formula.arguments[-1]
    recorded = coding.read(status.evaluate(study.table, study.formula.context))
    parts, groups = grouped.split_by(grouped.groups + grouped.strata)
    if clashes := [name for name in groups if name in _RESULT_COLUMNS or "incidence" in name]:
        raise DataError(f"The curves have their own column like {clashes[0]!r}. Rename that group.")
    label, settings = choose_variance(study, variance).label, Settings(variance=variance)  # type: ignore[arg-type]
    with standard_settings():
        sampling = sampling_of(study, settings)
    estimator, doubts = AalenJohansen.of(study, parts, sampling), recorded.warnings
    result = _as_recorded(estimator, study, recorded, parts, groups, level, label)
    if error is not None:
        error, doubts = for_every_cause(error, status, recorded.labels)
        with standard_settings():
            read = partial(read_causes, study=study, sampling=sampling, settings=settings)
            causes = checked_for_curves(partial(read, of_all=True), error, study)
            result = _corrected(result, estimator, causes, sampling)
        doubts += (*causes.warnings, *causes.report.warnings())
    for message in doubts:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def _read_error(error: Any, censored: Any) -> MisclassifiedCause | None:
    if isinstance(error, list | tuple) and len(error) < 2:
        error = error[0] if error else None
    if not isinstance(error, MisclassifiedCause | None):
        raise DataError(
            f"The curves take one MisclassifiedCause(...) as their error, not {error!r}. For an "
            "error in a covariate, use fit_causes."
        )
    return error and error._with_censored(censored)


def _as_recorded(
    estimator: AalenJohansen,
    study: Study,
    recorded: Causes,
    parts: np.ndarray,
    groups: pd.DataFrame,
    level: float,
    variance: str,
) -> Incidence:
    risks, size, outcome = estimator.risks, len(recorded.labels), study.survival
    shares = 1.0 * (recorded.codes[estimator.deaths] == np.arange(size)[:, None])
    counts = {
        "time": np.tile(risks.time, size),
        "at_risk": np.tile(estimator.at_risk, size),
        "events": np.concatenate([estimator.counted(own) for own in shares]),
        "censored": np.tile(risks.leaving(study.case_weights * ~outcome.event), size),
    }
    curve = (risks.part * size + np.arange(size)[:, None]).ravel()
    order = np.argsort(curve, kind="stable")
    values = pd.DataFrame(counts | _curves(estimator, shares, [None] * size, level)).iloc[order]
    start = -np.inf if outcome.start is None else outcome.start
    rows = {"part": parts, "start": start, "stop": outcome.stop, "weight": study.case_weights}
    has_ended = np.bincount(risks.part, estimator.at_risk == estimator.events) > 0
    shown = tuple(recorded.labels), level, variance, (recorded.note,)
    return Incidence(*shown, groups, curve[order], values, pd.DataFrame(rows), has_ended, {})


def _corrected(
    naive: Incidence, estimator: AalenJohansen, causes: MisreadCauses, sampling: SamplingDesign
) -> Incidence:
    inputs, pattern = causes.report.component.inputs, causes.pattern
    errors: list[Any] = [None] * len(naive.causes)
    if is_estimated := bool(causes.reads_cohort or inputs.variances.any()):
        at = causes.weights, causes.estimates, sampling.weights, inputs.values
        by_weight, by_input, moves = slopes_of_estimates(*at)
        shared = by_weight[: len(pattern)], by_input.T @ (inputs.variances[:, None] * by_input)
        errors = [ErrorPart(*shared, own) for own in np.transpose(moves, (2, 0, 1))[..., pattern]]
    curves = pd.DataFrame(_curves(estimator, causes.table[pattern].T, errors, naive.level))
    # The index of the values is each one's place before they were sorted by group.
    beside = naive._values[curves.columns].add_prefix("naive_")
    return dataclasses.replace(
        naive,
        variance=describe("robust", sampling, is_estimated=is_estimated),
        notes=causes.notes,
        _values=naive._values.drop(columns=curves.columns).join([curves, beside]),
        _tables={causes.report.title: causes.report.table()},
        _naive=naive,
    )


def _curves(
    estimator: AalenJohansen, shares: np.ndarray, errors: Sequence[ErrorPart | None], level: float
) -> dict[str, np.ndarray]:
    """Columns with one cause after another, from their (K, D) `shares` of the deaths."""
    plain, gross = (np.array([*map(estimator.curve, each)]) for each in (shares, np.abs(shares)))
    variance = np.concatenate([*map(estimator.variance, shares, errors)])
    risk, cancelled = within_bounds(plain.T).T.ravel(), (gross - plain).ravel()
    return with_limits("incidence", risk, cancelled, variance, normal_quantile(level))
