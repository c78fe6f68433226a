"""The user's description of a continuous covariate that was measured with error."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from jaxsurv._engine.descriptions import StatedArgument, as_names
from jaxsurv._errors.covariate_description import CovariateDescription
from jaxsurv._errors.mismeasured.stated import Figures, StatedError, read_figures, read_stated

CLASSICAL = "classical error in a continuous covariate"
FLEXIBLE = "classical error with a flexible distribution of the true values"
FLEXIBLE_BY_OUTCOME = "a flexible model of classical error that depends on the outcome"
ONE_REFERENCE = "a continuous covariate with one reference reading"
BERKSON = "Berkson error in a continuous covariate"

_PUBLISHED = ("reliability", "calibration_slope")
_STATED, _ESTIMATED = ("sd", "cov", *_PUBLISHED), ("replicates", "truth", "reference")


@dataclass(frozen=True, eq=False, repr=False)
class Mismeasured(CovariateDescription):
    """A continuous covariate whose recorded value has normal error.

    State the error (`sd`, `cov`, `reliability` or `calibration_slope`), or have it estimated
    (`replicates`, `reference` or `truth`).

    Args:
        column: its name, or several names.
        sd: the error's standard deviation: a number, an `Estimate`, or a column with one for each
            row. For several columns, one for all or a list; their errors are then independent.
        cov: the covariance matrix of several columns' errors: an array, a labelled DataFrame or
            an `Estimate`. An entry may name a column, which gives it for each row.
        replicates: columns of further measurements by the same method, missing where there is
            none. For several columns, a list or a dictionary with the replicates of each.
        truth: the column of true values, missing where a row was not validated; one for each
            error-prone column. They must be free of error: a biomarker is a `reference`.
        reference: columns of unbiased but noisy readings, laid out as `replicates`. Their errors
            are independent of each other and of the recorded value's, which may be biased.
        reliability: the true values' share of the recorded variance: a number or an `Estimate`.
        calibration_slope: that of the truth on the recorded value, given in the same way. The
            recorded value must rise one for one with the truth, in the same units.
        adjusted: whether that reliability or slope is given the model's other covariates. By
            default it is marginal, and is converted.
        predictors: columns that help to predict the true value and are not in the hazard.
        validation: a table or path. If given, `truth`, `replicates` or `reference` are its columns.
        sampling: how the cohort's rows were chosen for those: "random", or by their "outcome". By
            default the data decide.
        berkson: whether the true value scatters around the recorded one, as with an assigned
            dose. By default the error is classical: the recorded value scatters around the truth.
        relative: whether the error is proportional to the value, so that `sd=0.3` means 30%.
            A value of zero is then exact.
        flexible: whether the true values may have any shape: skewed, with several humps, or with
            a mass at one value. By default they are normal, given the other covariates.
        heteroscedastic: whether the error's size depends on the true value and on the other
            covariates, or it has outliers, as `replicates` or `truth` in the cohort show. It
            implies `flexible`.
        differential: whether the error depends on the outcome. `truth` in the cohort shows a
            shift. A size that differs needs the likelihood, and `flexible` or `replicates`.

    Example:
        >>> Mismeasured("dose", sd=0.3, berkson=True, relative=True)
        Mismeasured('dose', sd=0.3, berkson=True, relative=True)
    """

    column: str | Sequence[str]
    _: KW_ONLY
    sd: Any = None
    cov: Any = None
    replicates: Any = None
    truth: str | Sequence[str] | None = None
    validation: Any = None
    berkson: bool = False
    relative: bool = False
    flexible: bool = False
    heteroscedastic: bool = False
    differential: bool = False
    reference: Any = None
    reliability: Any = None
    calibration_slope: Any = None
    adjusted: bool = False
    predictors: str | Sequence[str] | None = None
    sampling: Literal["random", "outcome"] | None = None

    def __post_init__(self) -> None:
        columns, truth = self._names, as_names(self.truth)
        given = [name for name in (*_STATED, *_ESTIMATED) if getattr(self, name) is not None]
        self._refuse(
            {
                "needs the name of a column": not columns,
                "needs the size of its error: give sd, cov, replicates or truth; or reference, "
                "reliability or calibration_slope": not given,
                f"has its error twice, as {' and '.join(given)}; give one": len(given) > 1,
                "takes True or False for berkson and relative": not _are_flags(
                    self.berkson, self.relative
                ),
                "takes True or False for flexible, heteroscedastic and differential": (
                    not _are_flags(self.flexible, self.heteroscedastic, self.differential)
                ),
                "takes validation only with truth or replicates or reference, its columns": (
                    self.validation is not None and not set(given) & set(_ESTIMATED)
                ),
                "needs one truth column for each column": (
                    self.truth is not None and len(truth) != len(columns)
                ),
                "cannot learn Berkson error from replicates, which repeat a measurement of one "
                "true value. Give sd, cov or truth": (
                    self.replicates is not None and bool(self.berkson)
                ),
            }
        )
        is_published = given[0] in _PUBLISHED
        self._refuse(
            {
                "takes adjusted=True or False, and only with reliability or calibration_slope": (
                    not _are_flags(self.adjusted) or (self.adjusted and not is_published)
                ),
                "takes sampling='random' or 'outcome', and only for readings in the cohort": (
                    self.sampling not in (None, "random", "outcome")
                    or (
                        bool(self.sampling) and (given[0] in _STATED or self.validation is not None)
                    )
                ),
                f"takes {given[0]} for classical error on the scale of the column: leave out "
                "berkson and relative, and take logarithms first if need be": (
                    (is_published or given == ["reference"]) and (self.berkson or self.relative)
                ),
                "takes no predictors with berkson, whose truth depends on the dose alone": (
                    self.berkson and bool(self.predictors)
                ),
                "needs two reference readings to show the shape of the true values": (
                    self.flexible and self._has_one_reference
                ),
            }
        )
        varies = self.heteroscedastic or self.differential
        self._refuse(
            {
                "takes flexible, heteroscedastic and differential for classical error only": (
                    self.berkson and (self.flexible or varies)
                ),
                "needs replicates or truth in the cohort to show how its error varies. For a "
                "stated error that differs by row, name a column in sd": (
                    varies and not self._is_estimated_in_cohort
                ),
            }
        )
        names = [*columns, *truth, *(name for occasion in self._occasions for name in occasion)]
        names += as_names(self.predictors)
        twice = len(set(names)) < len(names)
        among = "column, truth, replicates, reference and predictors"
        self._refuse({f"names a column twice among {among}": twice})
        self._stated()
        self._published  # noqa: B018  (reading it checks it)

    @property
    def _occasions(self) -> list[tuple[str, ...]]:
        """For each further measurement, its column for each error-prone column."""
        given, columns = self.reference if self.replicates is None else self.replicates, self._names
        if given is None:
            return []
        if isinstance(given, Mapping):
            by_column = [as_names(given.get(name)) for name in columns]
            by_column *= set(given) == set(columns)
        elif not np.iterable(given) or isinstance(given, str) or _is_flat(given, columns):
            by_column = [as_names(given)]
        else:
            by_column = [as_names(names) for names in given]
        uneven = (
            len(by_column) != len(columns) or len(set(map(len, by_column))) > 1 or not by_column[0]
        )
        what = "replicates" if self.reference is None else "references"
        self._refuse({f"needs the same number of {what}, one or more, for each column": uneven})
        return list(zip(*by_column, strict=True))

    @property
    def _is_estimated_in_cohort(self) -> bool:
        return self.validation is None and not (self.replicates is None and self.truth is None)

    @property
    def _further(self) -> str:
        """What its further readings are, in a sentence."""
        return (
            "the true value"
            if self.truth
            else "replicates"
            if self.reference is None
            else "a reference"
        )

    @property
    def _has_one_reference(self) -> bool:
        return self.reference is not None and len(self._occasions) == 1

    @property
    def _published(self) -> tuple[str, Figures] | None:
        """What the published figure is called, and its values."""
        for name in _PUBLISHED:
            if (given := getattr(self, name)) is not None:
                return name.replace("_", " "), read_figures(self._names, name, given)
        return None

    @property
    def _is_flexible(self) -> bool:
        return bool(self.flexible or self.heteroscedastic or (self.differential and not self.truth))

    def _stated(self) -> StatedError | None:
        if self.sd is None and self.cov is None:
            return None
        return read_stated(self._names, self.sd, self.cov)

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        stated = self._stated()
        further = (
            *as_names(self.truth),
            *(name for occasion in self._occasions for name in occasion),
        )
        return (
            (
                *self._names,
                *(stated.columns.values() if stated else ()),
                *as_names(self.predictors),
            ),
            further if self.validation is None else (),
        )

    @property
    def _kind(self) -> str:
        if self.berkson:
            return BERKSON
        if self._has_one_reference:
            return ONE_REFERENCE
        if not self._is_flexible:
            return CLASSICAL
        # Fitted to the readings alone, a mixture would take the effect for a shift by outcome.
        return FLEXIBLE_BY_OUTCOME if self.differential else FLEXIBLE

    @property
    def _is_exact(self) -> bool:
        if (published := self._published) is not None:
            return bool((published[1].values == 1).all() and not published[1].slopes.any())
        stated = self._stated()
        return bool(stated and not (stated.values.any() or stated.slopes.any() or stated.columns))

    def _arguments(self) -> Mapping[str, StatedArgument]:
        return {
            "cov": StatedArgument(self.cov, "covariance"),
            "sd": StatedArgument(self.sd, "sd", 0),
            "reliability": StatedArgument(self.reliability, "rate", 1),
            "calibration_slope": StatedArgument(self.calibration_slope, "size", 1),
        }


def _are_flags(*values: Any) -> bool:
    return all(isinstance(value, bool | np.bool_) for value in values)


def _is_flat(replicates: Any, columns: Sequence[str]) -> bool:
    return len(columns) == 1 and all(isinstance(name, str) for name in replicates)
