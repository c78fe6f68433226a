"""`fit`: read the study, choose the estimator, run it, and name its results."""

import dataclasses
import sys
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxsurv._data.formula import Formula, parse_formula
from jaxsurv._data.gaps import study_with_gaps
from jaxsurv._data.missing_codes import blank_missing
from jaxsurv._data.study import Study, build_study
from jaxsurv._data.subset import read_subset
from jaxsurv._data.tables import Columns, as_table
from jaxsurv._default import choose
from jaxsurv._engine.descriptions import ErrorDescription, OutcomeDescription, as_names
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_likelihood.ties import prepare_ties
from jaxsurv._engine.partial_likelihood.time_terms import cut_at_event_times, prepare_episodes
from jaxsurv._engine.settings import STEP_BASELINES, Bootstrap, Method, Settings, read_settings
from jaxsurv._errors.incomplete.description import Incomplete
from jaxsurv._errors.times.outcome import without_early_exits
from jaxsurv._errors.validated.description import Validated
from jaxsurv._estimators.table import choose_estimator
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._outcomes.table import outcome_type
from jaxsurv._results.checks import Checked
from jaxsurv._results.fit import Fit
from jaxsurv._results.from_estimation import make_fit
from jaxsurv._results.model import Source
from jaxsurv._runtime import devices, progress
from jaxsurv._sampling.case_cohort import CaseCohort, read_design, sampled_study
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._relative_risk import RelativeRisk


def fit(
    formula: str,
    data: Any,
    *,
    error: ErrorDescription | Sequence[ErrorDescription] | None = None,
    method: str | Method | None = None,
    ties: str = "efron",
    weights: str | None = None,
    cluster: str | None = None,
    design: CaseCohort | None = None,
    subset: Any = None,
    missing: Any = None,
    timefix: bool = True,
    relative_risk: RelativeRisk = "exp",
    baseline: Any = None,
    variance: str | Bootstrap | None = None,
    seed: int = 0,
    device: Any = None,
) -> Fit:
    """Fit a proportional hazards model, correcting for the error that is described.

    Args:
        formula: such as `"Surv(time, event) ~ age + C(stage) + strata(site)"`. It is evaluated
            as Python, so never pass text from a source that you do not trust.
        data: a pandas, polars or Arrow table, or the path of a file.
        error: what is wrong with the data, such as `Misclassified(...)`; or a list, whose
            errors are corrected together.
        method: the estimator: a name, settings such as `Simex(...)`, or an `extend.Estimator`.
            The default suits the error, and gives way to another if `Fit.checks` object.
        ties: how a partial likelihood treats tied events: "efron", "breslow", "efron-counts", or
            the exact "marginal" and "discrete".
        weights: a column of case weights. Whole numbers are counts, unless `cluster` or
            `variance="robust"` is given; other numbers are sampling weights. Under "efron" a
            row is one tied event whatever its count, as in R; "efron-counts" repeats it.
        cluster: a column that groups dependent rows, such as the rows of one subject.
        design: a `CaseCohort(...)`, if only the cases and a subcohort were measured.
        subset: the rows to use: a condition such as `"sex == 1 & age >= 50"`, or a boolean for
            each row.
        missing: codes that stand for a missing value: a list for all columns, or a dictionary by
            column, such as `{"age": 999}`.
        timefix: whether times that differ by under 1.5e-8 of their mean are ties, as in R.
        relative_risk: "exp", "linear" (1 + x'b), or a JAX function `(x, b)` of one row.
        baseline: the form of the baseline hazard, for `method="likelihood"`; otherwise its
            estimator: "breslow", "efron" or "kalbfleisch-prentice".
        variance: "model", "robust", "bootstrap" or `Bootstrap(replicates)`. The default is
            "model" where that is valid, and otherwise "robust".
        seed: for the bootstrap and other random steps.
        device: "cpu", "gpu", one such as "gpu:1", or a JAX device; by default JAX's. With a list,
            or "gpu:all", the rows are shared among them.

    Returns:
        The `Fit`. Its `summary()` shows the naive fit beside the corrected one.

    Raises:
        DataError: if the input cannot be used.

    Warns:
        FitWarning: if rows were left out, or the fit is doubtful.

    Example:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"time": [1, 2, 3], "died": [1, 1, 0], "dose": [1, 0, 1]})
        >>> fit("Surv(time, died) ~ dose", data).coef.round(4).to_dict()
        {'dose': -0.3466}
    """
    caller = sys._getframe(1)
    settings = read_settings(method, ties, relative_risk, baseline, variance, seed)
    settings = dataclasses.replace(settings, devices=devices.read_devices(device))
    errors = as_errors(error)
    scope = {**caller.f_globals, **caller.f_locals}
    study = read_study(
        formula,
        data,
        errors,
        weights,
        cluster,
        scope,
        design=design,
        subset=subset,
        missing=missing,
        timefix=timefix,
    )
    result = fit_study(study, errors, settings)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


@progress.doing("reading the table")
def read_study(
    formula: str,
    data: Any,
    errors: Sequence[ErrorDescription],
    weights: str | None,
    cluster: str | None,
    scope: Mapping[str, Any],
    *,
    design: Any = None,
    subset: Any = None,
    missing: Any = None,
    timefix: bool = True,
) -> Study:
    """Check the table against the formula and the descriptions of error."""
    for argument, name in (("weights", weights), ("cluster", cluster)):
        if not isinstance(name, str | None):
            raise DataError(f"{argument} names a column of the data; put the values in one.")
    if not isinstance(timefix, bool | np.bool_):
        raise DataError(f"timefix must be True or False, not {timefix!r}.")
    table, design = _read_table(data, missing), read_design(design)
    filled = [name for error in errors for name in error._columns()[0]]
    with_gaps = [name for error in errors for name in error._columns()[1]]
    # An error-prone column is a covariate; its replicates, truth, sizes and groups are not.
    error_prone = {name for error in errors for name in error._names}
    reserved = {*filled, *with_gaps, *as_names(weights), *as_names(cluster)} - error_prone
    reserved |= {design.subcohort} if design else set()
    columns = Columns(table)
    with_gaps += [name for error in errors for name in error._optional_columns if name in columns]
    parsed = parse_formula(formula, columns, scope, reserved)
    kind, rows = outcome_type(parsed, errors), read_subset(subset, table, scope)

    def build(formula: Formula, table: Any, markers: Sequence[str]) -> Study:
        of_rows = partial(
            build_study,
            formula,
            table,
            kind,
            weights=weights,
            cluster=cluster,
            filled=[*filled, *markers],
            with_gaps=with_gaps,
            timefix=timefix,
            suggests_incomplete=not any(isinstance(error, Validated) for error in errors),
            read_data=partial(_read_table, data, missing),
        )
        return sampled_study(
            design, formula, table, rows, of_rows, weights=weights, cluster=cluster
        )

    if any(isinstance(error, Incomplete) for error in errors):
        names = list(dict.fromkeys(name for error in errors for name in error._names))
        study = study_with_gaps(names, parsed, table, build)
    else:
        study = build(parsed, table, ())
    return cut_at_event_times(study) if parsed.has_time_terms else study


def _read_table(data: Any, missing: Any) -> Any:
    return blank_missing(as_table(data), missing)


def fit_study(study: Study, errors: Sequence[ErrorDescription], settings: Settings) -> Fit:
    """Fit, and check the assumptions. Unless a method is named, an objection brings another."""
    checked = Checked.of(_fit_unchecked(study, errors, settings))
    if settings.method is not None:
        return checked.reported()

    def fit_by(method: str, changed: Sequence[ErrorDescription]) -> Fit:
        other = _fit_unchecked(study, changed, dataclasses.replace(settings, method=method))
        assert other._source is not None
        make_usual = partial(_fit_unchecked, study, errors, settings)
        return dataclasses.replace(other, _source=other._source._replace(make_usual=make_usual))

    return choose(checked, errors, fit_by)


def _fit_unchecked(study: Study, errors: Sequence[ErrorDescription], settings: Settings) -> Fit:
    """Run the estimator. The naive fit is left until someone asks for it."""
    corrected = () if settings.method == "naive" else errors
    study = study if corrected else without_early_exits(study.complete or study)
    estimator = choose_estimator(study, corrected, settings)
    chosen = dataclasses.replace(settings, method=settings.method or estimator.name)
    whole = study.whole or study
    with devices.using(settings.devices, f"fitting by {estimator.name}"):
        rows = study
        if study.whole is not None:
            rows = prepare_episodes(study, sampling_of(whole, settings), corrected, settings)
        rows, chosen = prepare_ties(rows, chosen)
        estimation = estimator._estimate(rows, corrected, chosen)
        estimation = estimation.adding(notes=_notes_on_counts(estimation, whole, settings))
    shares_baseline = settings.baseline in STEP_BASELINES or study.formula.outcome == "Visits"
    naive_settings = dataclasses.replace(
        settings,
        method=None,
        baseline=settings.baseline if shares_baseline else None,
        variance=settings.variance if isinstance(settings.variance, str) else None,
    )
    naive = partial(_fit_unchecked, study, (), naive_settings) if corrected else None
    refit = partial(_fit_unchecked, study, settings=settings)
    source = Source(estimation.rows or rows, chosen, tuple(errors), estimator._support, refit)
    return make_fit(study, estimation, source, naive)


def _notes_on_counts(estimation: Estimation, study: Study, settings: Settings) -> list[str]:
    if settings.ties == "efron-counts":
        return ["An event of weight w counts as w tied events."]
    if estimation.ties != "efron" or study.weights is None:
        return []
    if not (
        (study.weights[study.survival.event] > 1).any() and sampling_of(study, settings).counts
    ):
        return []
    return ["As in R, a row is one tied event whatever its count; ties='efron-counts' repeats it."]


def as_errors(error: Any) -> tuple[ErrorDescription, ...]:
    errors = () if error is None else tuple(error) if isinstance(error, list | tuple) else (error,)
    for item in errors:
        if not isinstance(item, ErrorDescription):
            raise DataError(
                f"error must be a description such as Misclassified(...), not {item!r}."
            )
    if len(errors) > 1 and any(isinstance(item, Validated) for item in errors):
        raise DataError(
            "Validated takes no other description beside it, since it has no model of the error. "
            "Name every error-prone column in one Validated({...})."
        )
    kinds = sorted({type(item).__name__ for item in errors if isinstance(item, OutcomeDescription)})
    if len(kinds) > 1:
        raise DataError(
            f"{' and '.join(kinds)} cannot be corrected together: the outcome can have one kind "
            "of error. Describe the larger, or a window that covers both."
        )
    return errors
