"""The size of each row's error in time: stated, or estimated from validation data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv._data.messages import counted, listing, plain, refuse_rows
from jaxsurv._data.near_ties import without_noise
from jaxsurv._data.outcomes import read_times
from jaxsurv._data.study import Study
from jaxsurv._data.tables import group_codes
from jaxsurv._data.validation import read_validation
from jaxsurv._engine.error_model import Feasibility, Inputs
from jaxsurv._engine.estimates import names_of, value_and_se
from jaxsurv._engine.full_likelihood.baselines import at_quantiles
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.times.outcome import recorded_times
from jaxsurv._exceptions import DataError
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._uncertain_times import NORMAL_REACH

_FEW_VALIDATED = 20
_ROUNDING = 1e-12  # as a share of the entry: a window that ends so near it ends there


class Validated(NamedTuple):
    """The cohort's `rows` whose `errors` are known, and the (n,) `group`s that share a size."""

    rows: np.ndarray
    errors: np.ndarray
    group: np.ndarray


@dataclass(frozen=True)
class Quantity:
    """One number for each row: `fixed`, plus the estimate that `source` picks.

    Attributes:
        source: (n,) counts the `estimates` from one; zero picks none.
    """

    fixed: np.ndarray
    source: np.ndarray
    estimates: Sequence[float] = ()
    standard_errors: Sequence[float] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    name: str | None = None  # if its one estimate is varied
    validated: Validated | None = None


@dataclass(frozen=True)
class ErrorSizes:
    """The rows' recorded times and errors, in the form of the core's `RecordedTimes`.

    Attributes:
        entry: (n,) the exact times after which the true ones lie; zeros if none is delayed.
        fixed: (n, 2) and `source` (n, 2): `(earlier, later)` or `(mean, sd)` is
            `fixed + inputs[source]`.
        inputs: zero, then the estimated quantities, which are taken as independent.
    """

    kind: Literal["uniform", "normal", "berkson"]
    time: np.ndarray
    entry: np.ndarray
    fixed: np.ndarray
    source: np.ndarray
    inputs: Inputs
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    tables: Mapping[str, pd.DataFrame]
    validated: Validated | None

    def values(self, inputs: np.ndarray | None = None) -> np.ndarray:
        """(2, n) the two sizes, by default at the estimated inputs."""
        return (self.fixed + (self.inputs.values if inputs is None else inputs)[self.source]).T

    def without_room(self, event: np.ndarray, inputs: np.ndarray | None = None) -> np.ndarray:
        """(n,) the rows that the error leaves no true time after entry."""
        (first, second), time = self.values(inputs), self.time - self.entry
        if self.kind != "uniform":
            return time - first < -NORMAL_REACH * second
        upper, noise = time + second, _ROUNDING * self.entry
        return (upper < -noise) | ((upper <= noise) & (first + second > 0) & event)

    def entering_at(self, entry: np.ndarray) -> Self:
        """The same follow-up, on clocks that read `entry` at its start. Heaps stay whole."""
        return replace(self, time=without_noise(self.time - self.entry + entry), entry=entry)

    def feasibility(self, event: np.ndarray) -> Feasibility:
        """Of other stated sizes."""

        def allows(inputs: np.ndarray) -> np.ndarray:
            return np.array([not self.without_room(event, draw).any() for draw in inputs], bool)

        return Feasibility(self.inputs, allows)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and standard deviation of recorded minus true time."""
        first, second = self.values()
        if self.kind == "uniform":
            return (first - second) / 2, (first + second) / np.sqrt(12)
        return first, second


def of_windows(study: Study, earlier: Quantity, later: Quantity) -> ErrorSizes:
    """Uniform error, refused where it leaves no room for a true time."""
    words = "uniform within a window"
    sizes = _combine("uniform", study, recorded_times(study), earlier, later, words)
    refuse_rows(
        study.table.index,
        sizes.without_room(study.survival.event),
        "The window of the true time does not reach "
        + ("past the entry" if sizes.entry.any() else "above zero"),
        "Raise later (a time rounded down to whole days has later=1), or leave those rows out.",
    )
    return sizes


def of_noise(
    study: Study, time: np.ndarray, mean: Quantity, sd: Quantity, *, berkson: bool
) -> ErrorSizes:
    """Normal error, refused where it cannot account for a time before entry."""
    words = f"normal, {'Berkson' if berkson else 'classical'}"
    sizes = _combine("berkson" if berkson else "normal", study, time, mean, sd, words)
    refuse_rows(
        study.table.index,
        sizes.without_room(study.survival.event),
        f"The time less the error's mean is more than {NORMAL_REACH:g} sd "
        + ("before the entry" if sizes.entry.any() else "below zero"),
        "Check the error's sd and mean, or correct those rows.",
    )
    return sizes


def _combine(
    kind: Any, study: Study, time: np.ndarray, one: Quantity, two: Quantity, words: str
) -> ErrorSizes:
    entry = study.survival.start
    second_source = np.where(two.source > 0, two.source + len(one.estimates), 0)
    return ErrorSizes(
        kind,
        time,
        np.zeros(len(time)) if entry is None else entry,
        np.column_stack([one.fixed, two.fixed]),
        np.column_stack([one.source, second_source]).astype(np.int32),
        Inputs.stated(
            np.array([0.0, *one.standard_errors, *two.standard_errors]) ** 2,
            [None, *(size.name for size in (one, two) for _ in size.estimates)],
            [0.0, *one.estimates, *two.estimates],
        ),
        (f"Error in the time: {words}; {'; '.join((*one.notes, *two.notes))}.",),
        (*one.warnings, *two.warnings),
        {**one.tables, **two.tables},
        one.validated,
    )


def stated(study: Study, given: Any, what: str) -> Quantity:
    """From a number, an `Estimate`, a column, or None for zero."""
    rows = len(study.table)
    if isinstance(given, str):
        values = read_times(study.table[given], negative=what == "mean")
        return Quantity(values, np.zeros(rows, int), notes=(f"{what} from {given!r}",))
    value, se = value_and_se(0 if given is None else given, what)
    if se == 0:
        return Quantity(np.full(rows, value), np.zeros(rows, int), notes=(f"{what} {value:g}",))
    if value == 0 and what != "mean":
        raise DataError(f"An Estimate of {what} must be above zero. For none, give a plain 0.")
    note = f"{what} {value:g} (se {se:g})"
    return Quantity(
        np.zeros(rows), np.ones(rows, int), [value], [se], (note,), name=names_of(given).item()
    )


def from_delays(
    study: Study,
    settings: Settings,
    delay: str,
    validation: Any,
    by: Sequence[str],
    percentile: float,
) -> Quantity:
    """Each group's `earlier` as a percentile of its validated delays."""
    warnings: tuple[str, ...] = ()
    if validation is None:
        table, known = study.table, study.table[delay].notna().to_numpy()
        weights = study.case_weights[known]
        as_counts = (
            sampling_of(study, settings).weight_of_subject == 1
            and (weights == np.rint(weights)).all()
        )
    else:
        table, known, warnings = read_validation(validation, [delay, *by], [delay, *by], by)
        weights, as_counts = np.ones(known.sum()), True
    delays = read_times(table[delay][known], negative=True)
    cohort_group, labels = group_codes(study.table[list(by)])
    validated_group, validated_labels = group_codes(table[list(by)][known])
    validated_code = {label: code for code, label in enumerate(validated_labels)}
    if not known.any():
        raise DataError(f"The delay {delay!r} is missing in every row. Fill it in where known.")
    if lacking := [label for label in labels if label not in validated_code]:
        raise DataError(
            f"No delay is known where {', '.join(by)} is {listing(lacking)}. Validate some of "
            "those rows or merge groups; if their times are exact, give them delays of zero."
        )

    estimates = []
    for label in labels:
        in_group = validated_group == validated_code[label]
        size = weights[in_group].sum()
        size = size if as_counts else size**2 / (weights[in_group] ** 2).sum()
        value, se = _percentile_and_se(delays[in_group], weights[in_group], size, percentile / 100)
        name = str(plain(label)) if by else "all"
        if value < 0:
            raise DataError(
                f"The percentile of {delay!r} is negative ({value:g}) in the group {name}. A "
                "delay is the recorded time minus the true time: check its sign."
            )
        if size < _FEW_VALIDATED and delays[in_group].any():
            warnings += (
                f"The window of the group {name} rests on {counted(round(size), 'delay')}, too "
                "few to estimate it or its uncertainty well.",
            )
        estimates.append((name, int(in_group.sum()), value, se if value > 0 else 0.0))
    windows = pd.DataFrame(estimates, columns=[", ".join(by) or "group", "delays", "earlier", "se"])
    return Quantity(
        np.zeros(len(cohort_group)),
        cohort_group + 1,
        windows.iloc[:, 2].tolist(),
        windows.iloc[:, 3].tolist(),
        (f"earlier at percentile {percentile:g} of {delay!r}",),
        warnings,
        {"Windows": windows},
        validated=Validated(np.flatnonzero(known), delays, cohort_group)
        if validation is None
        else None,
    )


def _percentile_and_se(
    values: np.ndarray, weights: np.ndarray, size: float, level: float
) -> tuple[float, float]:
    """The usual interpolated percentile of `size` values, and the se implied by its interval."""

    def quantiles(levels: np.ndarray) -> np.ndarray:
        position = np.clip(levels, 0, 1) * (size - 1)
        steps = np.clip((np.floor(position) + np.array([[0.5], [1.5]])) / size, 0, 1)
        below, above = values[at_quantiles((values,), weights, steps)]
        return below + (position - np.floor(position)) * (above - below)

    # The level that the sample percentile really has is known to this standard error.
    level_se = np.sqrt(max(level * (1 - level), 1 / size) / size)
    levels = np.clip(level + np.array([-1.96, 0, 1.96]) * level_se, 0, 1)
    low, value, high = quantiles(levels)
    return float(value), float((high - low) / (levels[2] - levels[0]) * level_se)


def from_truth(
    study: Study, settings: Settings, truth: str
) -> tuple[np.ndarray, Quantity, Quantity]:
    """The best time of each row, and the mean and sd of the error in the rows not validated."""
    known = study.table[truth].notna().to_numpy()
    if known.sum() < 3:
        raise DataError(
            f"The true time {truth!r} is known in {counted(int(known.sum()), 'row')}, but the "
            "error's mean and sd need at least 3. Validate more rows, or give sd."
        )
    time = recorded_times(study).copy()
    true = read_times(study.table[truth][known])
    if (entry := study.survival.start) is not None:
        problem, remedy = f"The true time {truth!r} is before the entry", "Correct those rows."
        refuse_rows(study.table.index[known], true < entry[known], problem, remedy)
    errors, weights = time[known] - true, study.case_weights[known]
    time[known] = true
    as_counts = (
        sampling_of(study, settings).weight_of_subject == 1 and (weights == np.rint(weights)).all()
    )
    shares = weights / weights.sum()
    size = weights.sum() if as_counts else 1 / (shares @ shares)
    mean = shares @ errors
    variance = shares @ (errors - mean) ** 2
    sd = np.sqrt(variance * size / (size - 1))

    def standard_error(influence: np.ndarray) -> float:
        if study.cluster is not None:
            return float(np.linalg.norm(np.bincount(study.cluster[known], shares * influence)))
        if as_counts:
            return float(np.sqrt(shares @ influence**2 / size))
        return float(np.linalg.norm(shares * influence))

    mean_se = standard_error(errors - mean)
    sd_se = standard_error((errors - mean) ** 2 - variance) / (2 * sd) if sd > 0 else 0.0
    warnings: tuple[str, ...] = ()
    if size < _FEW_VALIDATED:
        warnings = (
            f"The error's mean and sd rest on {counted(round(size), 'validated row')}, too few "
            "to estimate them or their uncertainty well.",
        )
    zeros, source = np.zeros(len(time)), np.where(known, 0, 1)
    validated = Validated(np.flatnonzero(known), errors, np.zeros(len(time), int))
    origin = f"from {counted(int(known.sum()), 'validated row')}"
    return (
        time,
        Quantity(
            zeros,
            source,
            [mean],
            [mean_se],
            (f"mean {mean:.4g} (se {mean_se:.2g})",),
            validated=validated,
        ),
        Quantity(zeros, source, [sd], [sd_se], (f"sd {sd:.4g} (se {sd_se:.2g})", origin), warnings),
    )
