"""From a description of the test to each row's rates."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv._data.messages import listing, plain, refuse_rows
from jaxsurv._data.tables import as_numbers, group_codes
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.error_model import ErrorModel, Feasibility, Inputs
from jaxsurv._engine.estimates import Estimate, names_of, rate_and_se
from jaxsurv._errors.imperfect_test.description import ImperfectTest
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.remarks import Remarks
from jaxsurv._outcomes.visits.schedule import OwnSchedule, Schedule

_MARGIN = 1e-9  # by which sensitivity and specificity must add up to more than one


class Quantity(NamedTuple):
    """One rate. If it is `free` it is estimated with the model, and `value` is only its start."""

    name: str
    level: Any
    value: float
    se: float
    free: bool = False
    varied_as: str | None = None


class Rate(NamedTuple):
    """A rate for each test, or each subject; either field may be one number for all.

    Attributes:
        source: its index among the quantities, or -1 where it comes from a column.
    """

    values: Any
    source: Any = -1


@dataclass(frozen=True)
class Rates:
    """The rates of the rows that have a result.

    Attributes:
        sensitivity: at each lag.
        well_at_entry: for each subject.
        lag_covariance: of the first quantities, if those were estimated together.
    """

    sensitivity: tuple[Rate, ...] = (Rate(1.0),)
    specificity: Rate = field(default_factory=lambda: Rate(1.0))
    well_at_entry: Rate = field(default_factory=lambda: Rate(1.0))
    quantities: tuple[Quantity, ...] = ()
    lag_covariance: np.ndarray | None = None

    @property
    def stated(self) -> list[int]:
        """The quantities that were given with a standard error."""
        return [index for index, quantity in enumerate(self.quantities) if quantity.se > 0]

    @property
    def free(self) -> list[int]:
        return [index for index, quantity in enumerate(self.quantities) if quantity.free]

    @property
    def uncertain(self) -> list[int]:
        """The quantities that the likelihood reads as rates, in its order."""
        return [*self.stated, *self.free]

    def covariance(self) -> np.ndarray:
        """Of all quantities, as they were given."""
        matrix = np.diag([quantity.se**2 for quantity in self.quantities])
        if self.lag_covariance is not None:
            matrix[: len(self.lag_covariance), : len(self.lag_covariance)] = self.lag_covariance
        return matrix

    def useless(self, shifts: np.ndarray | None = None, estimates: Any = np.inf) -> np.ndarray:
        """Which tests are no better than chance, with `shifts` added to the stated rates.

        The free rates are taken at their `estimates`.
        """
        moved = np.zeros(len(self.quantities) + 1)
        moved[self.stated] = 0.0 if shifts is None else shifts
        moved[self.free] = estimates - np.array([self.quantities[at].value for at in self.free])
        *lags, specificity = (
            rate.values + moved[rate.source] for rate in (*self.sensitivity, self.specificity)
        )
        # Soon after a failure a test may be blind, so only its best sensitivity must be of use.
        return np.asarray(reduce(np.maximum, lags) + specificity <= 1 + _MARGIN)

    def error_model(self) -> ErrorModel | None:
        """The rates given with standard errors, as a function of independent errors."""
        if not self.stated:
            return None
        variances, axes = (
            np.array([quantity.se**2 for quantity in self.quantities]),
            np.eye(len(self.quantities)),
        )
        if self.lag_covariance is not None:
            lags = np.flatnonzero(np.diag(self.lag_covariance) > 0)
            block = np.ix_(lags, lags)
            variances[lags], axes[block] = np.linalg.eigh(self.lag_covariance[block])
        stated = [self.quantities[index] for index in self.stated]
        inputs = Inputs.stated(
            variances[self.stated].clip(min=0), (rate.varied_as for rate in stated)
        )
        values, axes = (
            np.array([rate.value for rate in stated]),
            axes[np.ix_(self.stated, self.stated)],
        )
        return ErrorModel(jax.tree_util.Partial(_stated_rates, values, axes), inputs)

    def feasibility(self) -> list[Feasibility]:
        """Of other stated rates."""

        def allows(shifts: np.ndarray) -> np.ndarray:
            return np.array([not self.useless(shift).any() for shift in shifts], bool)

        return [Feasibility(model.inputs, allows)] if (model := self.error_model()) else []


def _stated_rates(values: Array, axes: Array, weights: Array, inputs: Array) -> Array:
    return values + axes @ inputs


def read_rates(
    test: ImperfectTest,
    table: pd.DataFrame,
    schedule: Schedule,
    status: np.ndarray | None,
    remarks: Remarks,
) -> Rates:
    """Look up and check the rates. `status` is each row's true status: 0, 1, or -1 if unknown."""
    tested = schedule.visits.tested
    reader = _Reader(test, table, schedule, status, remarks)
    *sensitivity, specificity = (reader.read(name, given) for name, given in test._rates())
    if isinstance(test.negative_predictive, str):
        what = f"The negative_predictive {test.negative_predictive!r}"
        values = _read_column(table[test.negative_predictive], what)
        well = Rate(schedule.by_subject(values, what))
        remarks.notes.append(f"Negative predictive value: column {test.negative_predictive!r}.")
    elif test.negative_predictive == 1 and shows_illness_at_entry(schedule):
        well = reader.well_at_entry(schedule.position == 0, float(np.mean(specificity.values)))
    elif test.negative_predictive == 1:
        well = Rate(1.0)
    else:
        well = reader.read("negative predictive value", test.negative_predictive)
    lags = test.sensitivity_by_lag
    covariance = None
    if isinstance(lags, Estimate) and lags.cov is not None:
        covariance = np.asarray(lags.cov, float)
    rates = Rates(tuple(sensitivity), specificity, well, tuple(reader.quantities), covariance)

    if test.latent_class:
        remarks.warnings.append(
            "With latent_class, rates are estimated from the results alone. That biases the "
            "coefficients if errors persist in some subjects, which only a large cohort can "
            "show. Validate some results if you can, and give them as truth."
        )

    useless = rates.useless()
    problem = "Sensitivity and specificity add up to 1 or less"
    remedy = "Such a test is no better than chance. Check the rates and the coding of the result."
    if useless.ndim == 0 and useless:
        raise DataError(f"{problem}. {remedy}")
    if useless.any():
        refuse_rows(table.index[tested], useless, problem, remedy)
    return rates


def shows_illness_at_entry(schedule: Schedule) -> bool:
    """Whether there are positives at entry. A shared grid has a hazard for those, at time zero."""
    is_smooth = isinstance(schedule, OwnSchedule)
    return is_smooth and bool(schedule.visits.positive[schedule.position == 0].any())


class _Reader:
    """Collects the quantities while it reads one rate after another."""

    def __init__(
        self,
        test: ImperfectTest,
        table: pd.DataFrame,
        schedule: Schedule,
        status: np.ndarray | None,
        remarks: Remarks,
    ) -> None:
        self.test, self.table, self.remarks = test, table, remarks
        self.visits, self.tested = schedule.visits, schedule.visits.tested
        self.positive, self.status = schedule.visits.positive, status
        self.quantities: list[Quantity] = []
        self.seen: dict[tuple[str, int], int] = {}
        self.group: Any = 0
        self.levels: list[Any] = [None]
        if names := list(as_names(test.by)):
            groups = table.loc[self.tested, names]
            refuse_rows(
                groups.index,
                groups.isna().to_numpy().any(axis=1),
                f"The rates depend on {listing(names)}, which is missing",
                "Fill it in for every test.",
            )
            self.group, self.levels = group_codes(groups)

    def read(self, name: str, given: Any) -> Rate:
        if isinstance(given, str):
            self.remarks.notes.append(f"{name.capitalize()}: column {given!r}.")
            return Rate(_read_column(self.table[given][self.tested], f"The {name} {given!r}"))
        if given is not None and not isinstance(given, Mapping):
            source = self._stated(name, None, given)
            return Rate(self.quantities[source].value, source)
        entries = dict.fromkeys(self.levels) if given is None else given
        if lacking := [level for level in self.levels if level not in entries]:
            raise DataError(
                f"The {name} is given for {listing(entries)}, but {self.test.by!r} also takes "
                f"{listing(lacking)}. Give a rate for every level."
            )
        sources = np.array(
            [
                self._free(name, code)
                if entries[level] is None
                else self._stated(name, level, entries[level])
                for code, level in enumerate(self.levels)
            ]
        )
        values = np.array([self.quantities[source].value for source in sources])
        return Rate(values[self.group], sources[self.group])

    def well_at_entry(self, at_entry: np.ndarray, specificity: float) -> Rate:
        """As a free quantity, which the tests in the rows `at_entry` inform."""
        apparent = self.positive[self.tested & at_entry].mean()
        start = 1 - float(np.clip(apparent - (1 - specificity), apparent / 4, 0.9))
        self.quantities.append(Quantity("negative predictive value", None, start, 0.0, free=True))
        self.remarks.notes.append("The share who were well at entry is estimated from its tests.")
        return Rate(start, len(self.quantities) - 1)

    def _stated(self, name: str, level: Any, given: Any) -> int:
        # One Estimate that serves several lags or levels is one quantity, not independent ones.
        key = (name.split()[0], id(given))
        if isinstance(given, Estimate) and key in self.seen:
            known = self.quantities[self.seen[key]]
            names = known.name if name in known.name else f"{known.name}, {name.split()[-1]}"
            levels = known.level if level == known.level else f"{known.level}, {plain(level)}"
            self.quantities[self.seen[key]] = known._replace(name=names, level=levels)
            return self.seen[key]
        self.seen[key] = len(self.quantities)
        value, se = rate_and_se(given, name)
        self.quantities.append(
            Quantity(name, plain(level), value, se, False, names_of(given).item())
        )
        return self.seen[key]

    def _free(self, name: str, code: int) -> int:
        ill, level = name != "specificity", plain(self.levels[code])
        what = name if level is None else f"{name} for {level!r}"
        if self.test.latent_class:
            if not (self.visits.follows_positive()[self.tested] & (self.group == code)).any():
                raise DataError(
                    f"The {what} cannot be estimated by latent_class: no test comes with or "
                    "after a positive one. Give that rate, or name validated results as truth."
                )
            start = 0.8 if ill else 0.95
        else:
            start = self._from_truth(what, ill, code)
        self.quantities.append(Quantity(name, level, start, 0.0, free=True))
        return len(self.quantities) - 1

    def _from_truth(self, what: str, ill: bool, code: int) -> float:
        """A start for the rate among tests of the `ill`, or of the well."""
        assert self.status is not None
        status, positive = self.status[self.tested], self.positive[self.tested]
        checked = (status >= 0) & (self.group == code)
        relevant = checked & (status == ill)
        if not relevant.any():
            raise DataError(
                f"The {what} cannot be estimated: {self.test.truth!r} shows no test of a subject "
                f"who had {'' if ill else 'not '}failed. Give that rate, or validate more tests."
            )
        if not (checked & (positive != ill)).any():
            self.remarks.warnings.append(
                f"No {'negative' if ill else 'positive'} result was validated, so the estimate of "
                f"the {what} rests on the model alone. Give that rate if you can."
            )
        right = np.count_nonzero(positive[relevant] == ill)
        # Validation may favour some results, so keep the start on the useful side of a half.
        return float(np.clip((right + 0.5) / (relevant.sum() + 1), 0.6 if ill else 0.8, 0.98))


def _read_column(column: pd.Series, what: str) -> np.ndarray:
    values = as_numbers(column, what)
    refuse_rows(column.index, np.isnan(values), f"{what} is missing", "Fill it in.")
    refuse_rows(
        column.index,
        (values < 0) | (values > 1),
        f"{what} is not between 0 and 1",
        "Give rates as probabilities, not as percentages.",
    )
    return values
