"""The description of a test with false positives and false negatives."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxsurv._data.outcomes import Outcome
from jaxsurv._engine.descriptions import OutcomeDescription, StatedArgument, as_names
from jaxsurv._engine.estimates import Estimate, rate_and_se
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.outcome import ImperfectVisits, Visits

IMPERFECT_TEST = "an imperfect test"

Rate = float | Estimate | str | Mapping[Any, float | Estimate | None] | None


@dataclass(frozen=True)
class ImperfectTest(OutcomeDescription):
    """The results in `Visits(id, time, result)` come from a test that is sometimes wrong.

    The model is that of Meier, Richardson and Hughes (2003, Biometrics 59). A rate is a number,
    an `Estimate`, the name of a column that holds each test's rate, a dictionary with an entry
    for each level of `by`, or None to estimate it from `truth` or by `latent_class`. Given no rate
    and no `truth`, as in `ImperfectTest()`, both rates are estimated by `latent_class`.

    Args:
        sensitivity: the probability of a positive result once the subject has failed.
        specificity: the probability of a negative result before that.
        sensitivity_by_lag: in place of `sensitivity`, a list of rates: at the first visit after
            the failure, at the next, and so on. The last holds from then on.
        negative_predictive: the probability that a subject was truly well at entry: a number, an
            `Estimate` or a column.
        truth: a column that says whether the subject had truly failed by that visit. It is
            missing where that was not checked.
        by: the column or columns, such as the site, by whose levels rates are given or estimated.
        entry_covariates: whether the log odds of being ill at entry are linear in the formula's
            terms. `negative_predictive` then fixes the cohort's mean chance.
        latent_class: whether rates of None are estimated from the results alone, which takes
            tests after a positive one.

    Example:
        >>> ImperfectTest(sensitivity=0.7, specificity=Estimate(0.97, se=0.005))
        ImperfectTest(sensitivity=0.7, specificity=Estimate(0.97, se=0.005))
    """

    sensitivity: Rate = None
    specificity: Rate = None
    _: KW_ONLY
    sensitivity_by_lag: Sequence[Rate] | Estimate | None = None
    negative_predictive: float | Estimate | str = 1.0
    truth: str | None = None
    by: str | Sequence[str] | None = None
    entry_covariates: bool = False
    latent_class: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.truth, str | None):
            raise DataError("truth names a column of the data; put the values in one.")
        for name in ("entry_covariates", "latent_class"):
            if not isinstance(flag := getattr(self, name), bool | np.bool_):
                raise DataError(f"{name} must be True or False, not {flag!r}.")
        if self.sensitivity_by_lag is not None:
            self._read_lags()
        elif self.sensitivity is self.specificity is self.truth is None:
            # One rate left out may be a slip, or may stand for a rate of one, so that is refused.
            object.__setattr__(self, "latent_class", True)
        if self.latent_class and not any(_is_free(rate) for _, rate in self._rates()):
            raise DataError(
                "latent_class has no effect, as every rate is given. Leave out those that it "
                "should estimate."
            )
        for name, rate in self._rates():
            self._check(name, rate)
        if not isinstance(self.negative_predictive, str):
            well = rate_and_se(self.negative_predictive, "negative_predictive")[0]
            if well == 0:
                raise DataError("negative_predictive is 0, so nobody would be at risk.")
        grouped = any(rate is None or isinstance(rate, Mapping) for _, rate in self._rates())
        if as_names(self.by) and not grouped:
            raise DataError(
                "by has no effect, as no rate depends on it. Give a rate for each level, such as "
                "sensitivity={'north': 0.7, 'south': 0.8}, or estimate the rates from truth."
            )

    def __repr__(self) -> str:
        shown = [
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if value is not None
            and value is not False
            and not (name == "negative_predictive" and value == 1)
        ]
        return f"ImperfectTest({', '.join(shown)})"

    def _read_lags(self) -> None:
        lags = self.sensitivity_by_lag
        if self.sensitivity is not None:
            raise DataError(
                "Give sensitivity or sensitivity_by_lag, not both. For a sensitivity that depends "
                "on the lag and on the site or visit, list one column for each lag."
            )
        values: Any = lags.value if isinstance(lags, Estimate) else lags
        if np.array(values, object).ndim != 1 or not len(values):
            raise DataError(
                "sensitivity_by_lag is a list of rates, such as [0.4, 0.7, 0.9]: at the first "
                f"visit after the failure, at the next, and so on. It cannot be {lags!r}."
            )
        if not isinstance(lags, Estimate):
            object.__setattr__(self, "sensitivity_by_lag", tuple(values))

    def _rates(self) -> list[tuple[str, Any]]:
        """The sensitivity at each lag and then the specificity, each with its name."""
        lags = self.sensitivity_by_lag
        if lags is None:
            return [("sensitivity", self.sensitivity), ("specificity", self.specificity)]
        if isinstance(lags, Estimate):
            errors = lags.se if lags.cov is None else np.sqrt(np.diag(lags.cov))
            lags = [Estimate(*pair) for pair in zip(lags.value, errors, strict=True)]
        named = [(f"sensitivity at lag {lag}", rate) for lag, rate in enumerate(lags)]
        return [*named, ("specificity", self.specificity)]

    def _check(self, name: str, rate: Any, *, in_dictionary: bool = False) -> None:
        if rate is None:
            if self.truth is None and not self.latent_class:
                raise DataError(
                    f"ImperfectTest needs the {name}. Give it (1 if the test never errs that "
                    "way), or name a column of validated results as truth. If testing goes on "
                    "after a positive, latent_class=True estimates it."
                )
        elif isinstance(rate, Mapping) and not in_dictionary:
            if self.by is None:
                raise DataError(f"The {name} is a dictionary. Name the column of its keys as by.")
            for level, entry in rate.items():
                self._check(f"{name} for {level!r}", entry, in_dictionary=True)
        elif np.array(rate, object).ndim > 0:
            raise DataError(
                f"The {name} cannot be a list. Put each test's rate in a column and give its "
                "name, or use sensitivity_by_lag for the time since the failure."
            )
        elif in_dictionary or not isinstance(rate, str):
            rate_and_se(rate, f"The {name}")

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        # Gaps are refused later, and only in rows with a result. Leaving such rows out would turn
        # a positive result into a dropout.
        given = [*(rate for _, rate in self._rates()), self.negative_predictive, self.truth]
        return (), [*(name for name in given if isinstance(name, str)), *as_names(self.by)]

    def _outcome_type(self, usual: type[Outcome]) -> type[Outcome]:
        if not issubclass(usual, Visits):
            raise DataError(
                "ImperfectTest needs one row for each test, and Visits(id, time, result) on the "
                "left of the formula."
            )
        return ImperfectVisits

    @property
    def _kind(self) -> str:
        return IMPERFECT_TEST

    @property
    def _subject(self) -> str:
        return "test"

    def _arguments(self) -> Mapping[str, StatedArgument]:
        return {
            "sensitivity": StatedArgument(self.sensitivity, "rate"),
            "specificity": StatedArgument(self.specificity, "rate"),
            "sensitivity_by_lag": StatedArgument(self.sensitivity_by_lag, "rate"),
            "negative_predictive": StatedArgument(self.negative_predictive, "rate", 1),
        }


def _is_free(rate: Any) -> bool:
    return rate is None or (isinstance(rate, Mapping) and any(map(_is_free, rate.values())))
