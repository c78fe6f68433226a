"""Hirst's weighted risk sets: the partial likelihood (5.19) of the thesis."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._data.messages import counted
from jaxsurv._data.near_ties import without_noise
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import prepare_covariates
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.partial_likelihood.fitting import refuse_constant_in_risk_sets
from jaxsurv._engine.partial_likelihood.ties import ties_note
from jaxsurv._engine.problem import Problem, Solved
from jaxsurv._engine.search import maximum_of
from jaxsurv._engine.settings import Bootstrap, Settings
from jaxsurv._engine.solving import solve
from jaxsurv._errors.times.description import TimeDescription
from jaxsurv._errors.times.sizes import ErrorSizes
from jaxsurv._estimators.time_likelihood.checks import TimeChecks
from jaxsurv._estimators.time_likelihood.working_models import by_pieces
from jaxsurv._estimators.weighted_risk_sets.baseline import WeightedFit
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._objective import PyTree
from jaxsurv_kernels import NormalTimes, UniformTimes, order_probabilities, rank_weights
from jaxsurv_kernels._dense import failures_in_order
from jaxsurv_kernels._weighted_risk_sets import NEARLY_EMPTY, Grouping, group_rows

_METHOD = "weighted-risk-sets"
NORMAL_WINDOW = 1.96  # half its width, in standard deviations: (5.25) of the thesis
_MOST_FAILURES = 20_000_000
_MOST_DENSE_ROWS = 5_000
_OVERSTAY = 0.02  # the share of the weights above which the rule for censoring is checked
_FEW_BLOCKS = 2048  # up to here, room for the worst case costs less than counting


class _Ranked(NamedTuple):
    """The data of a fit. A row's weight is its number of copies times `per_copy`.

    Unless `repeats`, a resample changes the rows' weights and not their numbers of copies.
    """

    rows: core.Rows
    grouping: Grouping
    per_copy: Array
    repeats: Array
    overstays: Array

    def each(self, weights: Array) -> Array:
        """The weight of each copy."""
        return jnp.where(self.repeats, self.per_copy, weights)


def fit_weighted_risk_sets(study: Study, error: TimeDescription, settings: Settings) -> Estimation:
    """Weight each row in each risk set by the chance that it belongs there."""
    if study.survival.start_rank is not None:
        raise DataError(
            f"The method {_METHOD!r} takes no delayed entry, since it ranks the failures as if "
            "everyone were at risk from the start. Use method='likelihood'."
        )
    if name := error._censoring_argument:
        raise DataError(
            f"Weighted risk sets have one rule for censored times. Leave out {name}, or "
            "use method='likelihood'."
        )
    sizes = error._sizes(study, settings)
    settings = dataclasses.replace(settings, variance=settings.variance or Bootstrap())
    sampling = sampling_of(study, settings)
    covariates = prepare_covariates(study, settings.relative_risk)
    times = true_times(sizes, sizes.inputs.values)
    # Counts are repeated rows. But with no error beyond rounding they stay plain weights, so that
    # ties are treated exactly as in a Cox fit.
    repeats = not sampling.counts or _overlap(times)
    copies = _counts(study) if sampling.counts and repeats else np.ones(len(study.table))
    per_copy = pad_with_first(study.case_weights / copies, len(sampling.weights))

    def problem_for(times: Any) -> Problem:
        grouping = _group(study, settings, times, copies)
        data = _Ranked(covariates.rows, grouping, per_copy, np.bool_(repeats), np.True_)  # type: ignore[arg-type]
        objective = core.PartialLikelihood(core.CoxRisk(settings.relative_risk))
        return Problem(objective, np.zeros(width), data, solver=_rebuild_and_solve)

    width = study.matrix.shape[1]
    problem = problem_for(times)
    # With no coefficients there is nothing to resample.
    plain = dataclasses.replace(settings, variance="model")
    solved = solve(problem, sampling, settings if width else plain)
    refuse_constant_in_risk_sets(solved.solution, study, sampling, settings)

    # The weights jump as a window's end passes another's, so a derivative would miss most of the
    # effect of an estimated error. Refit one standard error to either side instead.
    inputs, shifted, secants = sizes.inputs, [], []
    for shift in np.diag(np.sqrt(inputs.variances))[inputs.variances > 0]:
        ends, pair = [], []
        for values in (inputs.values + shift, inputs.values - shift):
            moved = true_times(sizes, values)
            refit = maximum_of(problem_for(moved), sampling, None, solved.params)
            pair.append(WeightedFit(refit, moved, study))
            ends.append(refit.params * (1.0 if refit.converged else np.nan))
        shifted.append(tuple(pair))
        secants.append((ends[0] - ends[1]) / 2)
    covariance = solved.covariance.adding_inputs(np.array(secants))
    if settings.variance == "model":
        origin = f"{covariance.origin}; these come from the information and are too small"
        covariance = dataclasses.replace(covariance, origin=origin)

    warnings: tuple[str, ...] = ()
    if width and solved.data.risk_sets.overstay > _OVERSTAY and isinstance(times, UniformTimes):
        warnings = _effect_of_overstay(study, solved) if _overlap(times) else ()

    mended = int(np.sum(solved.data.risk_sets.mended))
    steps = WeightedFit(solved, times, study)
    variances = partial(steps.variances, shifted, settings)
    estimation = Estimation.of(
        _METHOD,
        dataclasses.replace(solved, covariance=covariance),
        width,
        loglik=float(solved.solution.value),
        baseline=Baseline(steps.hazard, covariates.centre, covariates.offset_centre, variances),
        notes=_notes(sizes, mended, settings),
        details={
            "empty_risk_sets": mended,
            "P": partial(_dense, order_probabilities, study, times, copies),
            "C": partial(
                _dense,
                partial(rank_weights, ties="efron" if settings.ties == "efron" else "breslow"),
                study,
                times,
                copies,
            ),
        },
    )
    checks = TimeChecks(
        study, error, sizes, sampling.counts, partial(by_pieces, study, sizes, sizes)
    )
    checker = checks.checker()
    if isinstance(times, UniformTimes) and width:
        checker = checks.of_weighted_risk_sets(np.asarray(times.upper))
    # The derivatives of the objective miss how P and C depend on the data.
    return dataclasses.replace(estimation, solved=None).adding(
        notes=sizes.notes,
        warnings=(*warnings, *sizes.warnings),
        tables=sizes.tables,
        checkers=[checker],
    )


def _effect_of_overstay(study: Study, solved: Solved) -> tuple[str, ...]:
    """A warning if the rule of section 5.4.5 moves a coefficient by over a standard error."""
    data = solved.problem.data._replace(overstays=np.False_)
    problem = dataclasses.replace(solved.problem, data=data)
    other = maximum_of(problem, solved.sampling, None, solved.params)
    if not solved.status == other.status == core.Status.CONVERGED:
        return ()
    distances = np.abs(other.params - solved.params) / np.sqrt(np.diag(solved.covariance.matrix))
    if not distances.max() > 1:
        return ()
    worst = distances.argmax()
    return (
        "Censored rows are kept at risk for every failure that they might outlast, which biases "
        f"this fit: the coefficient of {study.design.names[worst]!r} would be "
        f"{other.params[worst]:.4g} if they left when expected. Use method='likelihood'.",
    )


def true_times(sizes: ErrorSizes, inputs: np.ndarray) -> UniformTimes | NormalTimes:
    """The distribution that the method takes for each true time, given the recorded one."""
    first, second = sizes.values(inputs)
    second = np.maximum(second, 0)
    if sizes.kind == "berkson":
        return NormalTimes(sizes.time - first, second)
    if sizes.kind == "normal":
        ends = sizes.time - first + np.outer([-NORMAL_WINDOW, NORMAL_WINDOW], second)
    else:
        ends = np.stack([sizes.time - np.maximum(first, 0), sizes.time + second])
    # Windows that only touch must not overlap through rounding, as 0.1 + 0.2 does with 0.3.
    return UniformTimes(*without_noise(np.maximum(ends, 0.0)))


def _counts(study: Study) -> np.ndarray:
    """The weights, if there is room for a risk set for every failure that they stand for."""
    if (failures := study.case_weights @ study.survival.event) > _MOST_FAILURES:
        raise DataError(
            f"Whole weights are counts, and these stand for {failures:,.0f} events; the limit is "
            f"{_MOST_FAILURES:,}. If they are sampling weights, divide them by their mean."
        )
    return study.case_weights


def _overlap(times: UniformTimes | NormalTimes) -> bool:
    """Whether any two different distributions overlap."""
    if isinstance(times, NormalTimes):
        return bool(times.sd.any())
    order = np.lexsort((times.upper, times.lower))
    lower, upper = times.lower[order], times.upper[order]
    differ = (np.diff(lower) != 0) | (np.diff(upper) != 0)
    return bool((differ & (lower[1:] < upper[:-1])).any())


def _group(study: Study, settings: Settings, times: Any, copies: np.ndarray) -> Grouping:
    """The padded grouping, with room for the failures of any likely resample."""
    event, length = study.survival.event, padded_length(len(copies))
    failures = copies * event
    if study.cluster is None:
        most = min(copies.sum(), failures.sum() + 8 * np.sqrt(failures.sum()) + 8)
    else:
        most = failures.sum() + 8 * np.linalg.norm(np.bincount(study.cluster, failures))
    # For a small cohort every shape follows from the number of rows alone.
    size = partial(padded_length, smallest=min(length, 2048))
    times, event, strata = jax.tree.map(
        partial(pad_with_first, length=length), (times, event, study.strata)
    )
    grouping = group_rows(times, event, strata, settings.ties, size(int(most)), size)
    if grouping.blocks <= _FEW_BLOCKS:
        return grouping
    needed = int(_blocks_needed(grouping, np.pad(copies, (0, length - len(copies)))))
    room = 1.1 * needed * max(1.0, most / failures.sum())
    step = max(512, 1 << (int(room).bit_length() - 3))
    return dataclasses.replace(grouping, blocks=int(room // step + 1) * step)


@compiled()
def _blocks_needed(grouping: Grouping, copies: Array) -> Array:
    return grouping.risk_sets(copies).blocks_needed


def _rebuild_and_solve(
    objective: Any, start: Array, weights: Array, error: PyTree, data: _Ranked
) -> tuple[core.Solution, core.Cohort]:
    """A `Solver` that builds P and C from the weights, and so for every resample."""
    copies = jnp.where(data.repeats, jnp.round(weights / data.per_copy), weights > 0)
    sets = data.grouping.risk_sets(copies, data.overstays)
    cohort = core.Cohort(data.rows, sets)  # type: ignore[arg-type]
    return core.maximize(objective, start, data.each(weights), error, cohort), cohort


def _notes(sizes: ErrorSizes, mended: int, settings: Settings) -> tuple[str, ...]:
    notes = [ties_note(settings)]
    if sizes.kind == "normal":
        mean, sd = sizes.moments()
        notes.append(f"Each true time is taken as uniform within {NORMAL_WINDOW} sd.")
        if below := int((sizes.time - mean + NORMAL_WINDOW * sd < 0).sum()):
            notes.append(f"Placed at time zero: {counted(below, 'row')} with a window below it.")
    if mended:
        notes.append(
            f"{counted(mended, 'risk set')} had a total weight under {NEARLY_EMPTY}; each was "
            "given its own failure with weight one."
        )
    return tuple(notes)


def _dense(matrix: Any, study: Study, times: Any, copies: np.ndarray) -> pd.DataFrame:
    """P or C, labelled by the rows and by each column's own failure."""
    if copies.sum() > _MOST_DENSE_ROWS:
        raise DataError(
            f"P and C are only written out for up to {_MOST_DENSE_ROWS:,} subjects. Fit a sample."
        )
    rows = np.repeat(np.arange(len(copies)), copies.astype(int))
    strata = np.zeros(len(copies), int) if study.strata is None else study.strata
    times, event, strata = jax.tree.map(
        lambda leaf: leaf[rows], (times, study.survival.event, strata)
    )
    labels = study.table.index[rows]
    columns = labels[failures_in_order(times, event, strata)]
    return pd.DataFrame(np.asarray(matrix(times, event, strata=strata)), labels, columns)
