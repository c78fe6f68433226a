"""Descriptions of error in the survival time."""

import abc
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np

from jaxsurv._data.outcomes import Outcome, Survival
from jaxsurv._data.study import Study
from jaxsurv._engine.descriptions import OutcomeDescription, StatedArgument, as_names
from jaxsurv._engine.estimates import Estimate, value_and_se
from jaxsurv._engine.settings import Settings, require_choice
from jaxsurv._errors.times import sizes
from jaxsurv._errors.times.outcome import RecordedSurvival, recorded_times
from jaxsurv._exceptions import DataError

TIME_ERROR = "an error in the time"
_PERCENTILE = 85.0  # as in section 6.2.2 of Hirst (1998)


class TimeDescription(OutcomeDescription):
    """What the two kinds of error in the time share."""

    censoring: str | None
    censoring_covariates: bool

    @abc.abstractmethod
    def _sizes(self, study: Study, settings: Settings) -> sizes.ErrorSizes:
        """Each row's error."""

    def _outcome_type(self, usual: type[Outcome]) -> type[Outcome]:
        if not issubclass(usual, Survival):
            raise DataError(
                f"{type(self).__name__} needs Surv(time, event) on the left of the formula. For "
                "Interval(left, right), leave out the error and widen the intervals instead."
            )
        return RecordedSurvival

    @property
    def _kind(self) -> str:
        return TIME_ERROR

    @property
    def _subject(self) -> str:
        return "time"

    @property
    def _censoring_argument(self) -> str | None:
        """The name of one that was given."""
        return next((n for n in ("censoring", "censoring_covariates") if getattr(self, n)), None)

    def _check_censoring(self) -> None:
        if self.censoring is not None:
            require_choice("censoring", self.censoring, ("true", "recorded"))
        _check_flag(self.censoring_covariates, "censoring_covariates")


@dataclass(frozen=True, eq=False)
class TimeWindow(TimeDescription):
    """The true time lies in `[max(0, s - earlier), s + later]`, where `s` is the recorded time.

    The error is uniform over the window. A censored time has the same window as an event. With
    `Surv(entry, exit, event)` the entry is exact, and the window starts no earlier.

    Args:
        earlier: how much shorter the true time may be: a number, an `Estimate` or a column.
        later: how much longer it may be. A time rounded down to whole days has `later=1`.
        delay: in place of `earlier`, a column of validated values of recorded minus true time.
            `earlier` is then their `percentile`, by default the 85th.
        validation: the table that holds `delay`; by default the cohort, with gaps.
        by: columns whose groups each get their own `earlier` from `delay`.
        censoring: whether follow-up ends at a "true" time that is independent of the error, or at
            a "recorded" one. By default "true", unless the data clearly favour "recorded".
        censoring_covariates: whether the likelihood lets censoring depend on the covariates. The
            default method turns it on if the data call for it.

    Example:
        >>> error = TimeWindow(earlier="window", later=1)
        >>> error = TimeWindow(delay="days_to_pathology", by="source", later=1)
    """

    earlier: float | str | Estimate | None = None
    later: float | str | Estimate | None = None
    _: KW_ONLY
    delay: str | None = None
    validation: Any = field(default=None, repr=False)
    by: str | Sequence[str] | None = None
    percentile: float | None = None
    censoring: Literal["true", "recorded"] | None = None
    censoring_covariates: bool = False

    def __post_init__(self) -> None:
        _check_size(self.earlier, "earlier")
        _check_size(self.later, "later")
        _check_name(self.delay, "delay")
        self._check_censoring()
        as_names(self.by)
        if self.delay is None:
            if self.earlier is None and self.later is None:
                raise DataError("A TimeWindow needs earlier, later or delay.")
            for name in ("validation", "by", "percentile"):
                if getattr(self, name) is not None:
                    raise DataError(f"{name} is only used with delay, a column of known delays.")
        elif self.earlier is not None:
            raise DataError("Give earlier, or delay to estimate it from, but not both.")
        level = self.percentile
        if level is not None and not (isinstance(level, numbers.Real) and 1 < float(level) <= 100):
            raise DataError(f"percentile must be above 1 and at most 100, as 85 is, not {level!r}.")

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        filled = [*_names(self.earlier, self.later), *as_names(self.by)]
        return filled, _names(self.delay) if self.validation is None else []

    def _arguments(self) -> Mapping[str, StatedArgument]:
        earlier = 0.0 if self.earlier is None and self.delay is None else self.earlier
        return {
            "earlier": StatedArgument(earlier, "size", 0),
            "later": StatedArgument(0.0 if self.later is None else self.later, "size", 0),
        }

    def _sizes(self, study: Study, settings: Settings) -> sizes.ErrorSizes:
        if self.delay is None:
            earlier = sizes.stated(study, self.earlier, "earlier")
        else:
            level = _PERCENTILE if self.percentile is None else float(self.percentile)
            by = as_names(self.by)
            earlier = sizes.from_delays(study, settings, self.delay, self.validation, by, level)
        return sizes.of_windows(study, earlier, sizes.stated(study, self.later, "later"))


@dataclass(frozen=True, eq=False)
class TimeNoise(TimeDescription):
    """The recorded time minus the true time is normal. Recorded times may be negative.

    With `Surv(entry, exit, event)` the entry is exact, and a recorded exit may be before it.

    Args:
        sd: the error's standard deviation: a number, an `Estimate` or a column.
        mean: its mean, given in the same ways; by default zero.
        berkson: whether the error is independent of the recorded time, and not of the true one.
        truth: in place of `sd` and `mean`, a column of true times that is missing where a row
            was not validated. The validated rows are used at their true times.
        censoring, censoring_covariates: as for `TimeWindow`.

    Example:
        >>> TimeNoise(sd=Estimate(2.0, se=0.1)).sd
        Estimate(2.0, se=0.1)
    """

    sd: float | str | Estimate | None = None
    mean: float | str | Estimate | None = None
    _: KW_ONLY
    berkson: bool = False
    truth: str | None = None
    censoring: Literal["true", "recorded"] | None = None
    censoring_covariates: bool = False

    def __post_init__(self) -> None:
        _check_size(self.sd, "sd")
        _check_size(self.mean, "mean", signed=True)
        _check_name(self.truth, "truth")
        self._check_censoring()
        _check_flag(self.berkson, "berkson")
        if self.truth is None and self.sd is None:
            raise DataError("A TimeNoise needs sd, or truth to estimate it from.")
        if self.truth is not None and (self.sd is not None or self.mean is not None):
            raise DataError("Give sd and mean, or truth to estimate them from, but not both.")
        if self.berkson and (name := self._censoring_argument):
            raise DataError(f"Berkson error needs no model of censoring. Leave out {name}.")

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        return _names(self.sd, self.mean), _names(self.truth)

    def _arguments(self) -> Mapping[str, StatedArgument]:
        mean = 0.0 if self.mean is None and self.truth is None else self.mean
        return {"sd": StatedArgument(self.sd, "sd", 0), "mean": StatedArgument(mean, "number")}

    def _sizes(self, study: Study, settings: Settings) -> sizes.ErrorSizes:
        if self.truth is None:
            time = recorded_times(study)
            mean, sd = sizes.stated(study, self.mean, "mean"), sizes.stated(study, self.sd, "sd")
        else:
            time, mean, sd = sizes.from_truth(study, settings, self.truth)
        return sizes.of_noise(study, time, mean, sd, berkson=bool(self.berkson))


def _names(*given: Any) -> list[str]:
    return [item for item in given if isinstance(item, str)]


def _check_name(given: Any, what: str) -> None:
    if not isinstance(given, str | None):
        raise DataError(f"{what} names a column; put the values in one.")


def _check_flag(given: Any, what: str) -> None:
    if not isinstance(given, bool | np.bool_):
        raise DataError(f"{what} must be True or False, not {given!r}.")


def _check_size(given: Any, what: str, *, signed: bool = False) -> None:
    if isinstance(given, str | None):
        return
    if np.ndim(given) > 0:
        raise DataError(f"For a value of {what} in each row, put them in a column and name it.")
    if isinstance(given, Estimate) and given.se is None:
        raise DataError(f"{what} is one number, so give it as Estimate(value, se=...).")
    value, _ = value_and_se(given, what)
    if not math.isfinite(value) or (value < 0 and not signed):
        rule = "finite" if signed else "finite and not negative"
        raise DataError(f"{what} is {value:g}, but it must be {rule}.")
