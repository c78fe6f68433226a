"""One description of misclassification, read against the cohort: its readings and its rates."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv._data.messages import counted, listing
from jaxsurv._data.study import Study
from jaxsurv._data.tables import group_codes
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.error_model import Inputs
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.misclassified.levels import Levels
from jaxsurv._errors.misclassified.rates import (
    CountedRates,
    FittedRates,
    LatentClasses,
    Patterns,
    RateSource,
)
from jaxsurv._errors.misclassified.readings import (
    OutsideStudy,
    distinct_patterns,
    extra_readings,
    read_outside,
    read_patterns,
)
from jaxsurv._errors.misclassified.selection import RowsOfDesign, may_follow_truth, read_sampling
from jaxsurv._errors.misclassified.stated import (
    check_positive,
    function_rates,
    in_group,
    stated_rates,
)
from jaxsurv._exceptions import DataError

_FEW_VALIDATED = 10


@dataclass(frozen=True)
class Component:
    """Columns whose errors are independent of the other components'.

    Attributes:
        given: the user's description, of which `error` may be a part.
        groups: the labels of the `by` groups; `[()]` if there are none.
        rows: what is known of each row of the cohort.
        origin: where the rates come from, for the summary.
        by_observed: whether further readings were taken according to the recorded level.
        is_missing_at_random: whether that choice can have gone by recorded things alone.
    """

    error: Misclassified
    given: Misclassified
    levels: Levels
    groups: list[Any]
    rows: Patterns
    source: RateSource
    inputs: Inputs
    origin: str
    by_observed: bool
    warnings: tuple[str, ...] = ()
    outside: OutsideStudy | None = None
    is_missing_at_random: bool = True

    @property
    def is_estimated(self) -> bool:
        return isinstance(self.source, CountedRates | FittedRates)

    @property
    def is_estimated_in_cohort(self) -> bool:
        return self.is_estimated and self.error.validation is None

    @property
    def reads_cohort(self) -> bool:
        """Outside counts by recorded level are rescaled to the cohort's."""
        is_rescaled = isinstance(self.source, CountedRates) and self.by_observed
        return is_rescaled or self.is_estimated_in_cohort


def split_independent(error: Misclassified) -> list[Misclassified]:
    """Several columns with a sensitivity and a specificity are independent descriptions."""
    columns = as_names(error.column)
    if len(columns) == 1 or error.sensitivity is None:
        return [error]
    truths = as_names(error.truth) or (None,) * len(columns)

    def by_column(argument: str) -> Sequence[Any]:
        given = getattr(error, argument)
        if not isinstance(given, list | tuple | np.ndarray):
            return [given] * len(columns)
        if len(given) != len(columns):
            raise DataError(f"{argument} needs one entry for each of {listing(columns)}.")
        return list(given)

    arguments = ("column", "truth", "sensitivity", "specificity", "positive")
    values = zip(columns, truths, *map(by_column, arguments[2:]), strict=True)
    return [dataclasses.replace(error, **dict(zip(arguments, row, strict=True))) for row in values]


def read_component(
    error: Misclassified, given: Misclassified, study: Study, design: RowsOfDesign | None = None
) -> Component:
    """Check one description and choose the source of its rates."""
    columns = as_names(error.column)
    levels = Levels.of(study.table, columns)
    group, groups = group_codes(study.table[list(as_names(error.by))])
    is_inside = error.validation is None
    rows = (
        read_patterns(error, levels, study.table, group, "")
        if is_inside
        else Patterns(
            group, levels.codes(study.table, columns)[:, None], np.full(len(group), -1), 0 * group
        )
    )
    has_study = error.truth is not None or error.replicates is not None
    is_stated = (
        not has_study
        or error.sensitivity is not None
        or not (error.matrix is None or callable(error.matrix))
    )

    by_observed, warnings = error.sampling == "observed", tuple[str, ...]()
    if is_inside and has_study:
        by_observed, rows, warnings = read_sampling(error, levels, rows, study, design)
    if is_stated:
        stated, inputs = stated_rates(error, levels, groups)
        return Component(
            error,
            given,
            levels,
            groups,
            rows,
            stated,
            inputs,
            "stated",
            by_observed,
            warnings + check_positive(error, levels),
        )

    evidence, outside, table, inputs = rows, None, None, Inputs()
    weights = study.case_weights if study.has_whole_weights else np.ones(len(group))
    if not is_inside:
        table, warnings = read_outside(error, levels, groups)
        evidence, weights, squares = table[:3]
        pattern, (outside,) = distinct_patterns([evidence])
        totals = (np.bincount(pattern, values, len(outside.group)) for values in (weights, squares))
        inputs = Inputs(*totals)
    shape = (len(groups), levels.size, levels.size)
    source: RateSource
    if error.truth is not None:
        warnings += _check_validated(evidence, weights, rows, levels, groups, by_observed)
    if error.truth is not None and error.matrix is None:
        source = CountedRates(outside, by_observed, shape)
    else:
        source = _latent_classes(error, levels, groups, evidence, outside, by_observed)
    informative = int(extra_readings(evidence).astype(bool).sum())
    origin = (
        f"estimated from {counted(informative, 'row')} {'of' if is_inside else 'outside'} the "
        f"cohort with {'replicates' if error.truth is None else 'the true level'}"
    )
    if by_observed:
        origin += f", sampled by recorded level{' and event' if rows.stratum.any() else ''}"
    is_at_random = not (is_inside and error.differential and may_follow_truth(error, rows, study))
    rest = by_observed, warnings, table, is_at_random
    return Component(error, given, levels, groups, rows, source, inputs, origin, *rest)


def _check_validated(
    evidence: Patterns,
    weights: np.ndarray,
    cohort: Patterns,
    levels: Levels,
    groups: list[Any],
    by_observed: bool,
) -> tuple[str, ...]:
    """Every rate needs validated rows to be estimated from."""
    validated = evidence.truth >= 0
    counts = weights[validated] if (weights == np.rint(weights)).all() else 1
    table = np.zeros((len(groups), 2, levels.size, levels.size))
    cell = evidence.group, evidence.stratum, evidence.truth, evidence.readings[:, 0]
    np.add.at(table, tuple(index[validated] for index in cell), counts)
    remedy = "Validate more rows, merge levels or groups, or state the rates."
    by_truth = table.sum(axis=(1, 3))
    for group, level in np.argwhere(by_truth == 0)[:1]:
        raise DataError(
            f"No validated row{in_group(groups[group])} has the true level "
            f"{levels.labels[level]!r} of {levels.name}, so its rates cannot be estimated. {remedy}"
        )
    unseen = table.sum(axis=2)[cohort.group, cohort.stratum, cohort.readings[:, 0]] == 0
    if by_observed and unseen.any():
        row = unseen.argmax()
        among = f" {'with' if cohort.stratum[row] else 'without'} an event" * bool(
            cohort.stratum.any()
        )
        raise DataError(
            f"Rows were validated according to the recorded level of {levels.name}, but none"
            f"{among} at the level {levels.labels[cohort.readings[row, 0]]!r}"
            f"{in_group(groups[cohort.group[row]])}. {remedy}"
        )
    group, level = np.unravel_index(by_truth.argmin(), by_truth.shape)
    if by_truth[group, level] >= _FEW_VALIDATED:
        return ()
    return (
        f"Only {counted(by_truth[group, level], 'validated row')}{in_group(groups[group])} had "
        f"the true level {levels.labels[level]!r} of {levels.name}. Intervals that rest on so few "
        "are unreliable.",
    )


def _latent_classes(
    error: Misclassified,
    levels: Levels,
    groups: list[Any],
    evidence: Patterns,
    outside: Patterns | None,
    by_observed: bool,
) -> FittedRates:
    """Rates from replicates, or a matrix function's parameters from either kind of study."""
    size = levels.size
    if by_observed and outside is not None:
        raise DataError(
            "Rates from replicates or a matrix function need an outside study that was sampled "
            "at random. Leave out sampling, or state the rates."
        )
    if evidence.stratum.any() and error.truth is not None:
        raise DataError(
            "The parameters of a matrix function cannot be estimated when rows were validated "
            "according to both the recorded level and the event. Leave out the function."
        )
    if error.matrix is None:
        most = np.zeros(len(groups), int)
        np.maximum.at(most, evidence.group, (evidence.readings >= 0).sum(axis=1))
        if most.min() < 3:
            raise DataError(
                f"The rates of {levels.name}{in_group(groups[most.argmin()])} are not identifiable "
                f"from {counted(most.min(), 'reading')} per person: the prevalence and the error "
                "rates are more unknowns than so few readings can fix. Give three or more "
                "readings for some people, state the rates, or give a matrix function with fewer "
                "parameters."
            )
        rates_start = np.full(len(groups) * size * (size - 1), np.sqrt(0.15 / (size - 1)))
    else:
        stated, inputs = function_rates(error, levels, groups)
        if inputs.variances.any():
            raise DataError(
                "With truth or replicates the parameters are estimated. Give plain starting "
                "values, not Estimates."
            )
        rates_start = stated.parameters
    seen = np.ones((len(groups), size))
    for reading in evidence.readings.T:
        np.add.at(seen, (evidence.group[reading >= 0], reading[reading >= 0]), 1)
    start = np.concatenate([np.sqrt(seen[:, 1:] / seen[:, :1]).ravel(), rates_start])
    return FittedRates(outside, start, LatentClasses((len(groups), size, size), error.matrix))
