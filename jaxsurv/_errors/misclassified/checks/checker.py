"""The checks of each description of misclassification, in words and with their alternatives."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._engine.checks import (
    EVIDENCE,
    SUSPICION,
    Alternative,
    Check,
    Checker,
    Coefficients,
    Untestable,
)
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified.checks.dependence import (
    Bias,
    Departures,
    departures,
    fixes_rates,
)
from jaxsurv._errors.misclassified.checks.implied import least_bias, lowest_prevalence
from jaxsurv._errors.misclassified.checks.sample import Readings, Sample
from jaxsurv._errors.misclassified.checks.unused import with_unused_readings
from jaxsurv._errors.misclassified.classification import Classification, groups_follow_outcome
from jaxsurv._errors.misclassified.components import Component
from jaxsurv._errors.misclassified.predictors import outside_event

_MOST_LEVELS = 12  # the work grows as their fourth power
# A level for the prevalence, whose p-value is far too large unless the true one is about zero.
_SHORTFALL = 0.05
_CHANCE = 0.1  # a p-value
_STATED = ("sensitivity", "specificity", "positive", "matrix", "parameters")


def rate_checker(
    classification: Classification, study: Study, settings: Settings, *, is_alone: bool
) -> Checker:
    """Only if misclassification `is_alone`, in a `Surv` study, is there an alternative."""
    return partial(_check, classification, study, settings, is_alone)


def largest(statistics: np.ndarray) -> tuple[float, float]:
    """The normal statistic that is furthest from zero, and its p-value by Bonferroni's rule."""
    from scipy.special import ndtr  # slow to import

    statistic = float(statistics[np.abs(statistics).argmax()])
    return statistic, min(2 * len(statistics) * float(ndtr(-abs(statistic))), 1.0)


def _check(
    classification: Classification,
    study: Study,
    settings: Settings,
    is_alone: bool,
    coefficients: Coefficients,
) -> list[Check | Untestable]:
    sample = cache(partial(Sample, classification, study, settings, coefficients.coef))
    found: list[Check | Untestable] = []
    for place, component in enumerate(classification.components):
        error, tested, beside = component.error, Departures(), Departures()
        can_test = error.predictive is None and component.levels.size <= _MOST_LEVELS
        if can_test and not error.differential:
            with np.errstate(all="ignore"):
                tested, checks = _test(sample(), place, is_alone)
                found += checks
                if unused := with_unused_readings(classification, place, study):
                    other = Sample(unused, study, settings, coefficients.coef)
                    beside, checks = _test(other, place, is_alone)
                    found += checks
        found += _untested(component, tested, beside, classification, study)
    return found


def _test(sample: Sample, place: int, is_alone: bool) -> tuple[Departures, list[Check]]:
    cohort, component = sample.readings[place], sample.classification.components[place]
    influences = cache(partial(sample.influences, place))
    readings, features, found = cohort, cohort.features.values, Departures()
    if component.outside is not None:
        readings, features = sample.outside(place)
    has_more = component.error.truth is not None or component.error.replicates is not None
    if has_more and (component.outside is None or len(features) > len(component.groups)):
        found = departures(readings, features, cohort.posterior, influences())
        found = Departures(*(bias if bias and np.isfinite(bias).all() else None for bias in found))
    checks = list(_of_departures(found, readings, sample, is_alone))
    if not (component.is_estimated_in_cohort or _are_unused(component)):
        checks += _of_prevalence(cohort, influences, len(sample.coef), is_alone)
    return found, checks


def _are_unused(component: Component) -> bool:
    """Whether it comes from `with_unused_readings`."""
    return component.error.validation is not None and component.outside is None


def _rates_hold(component: Component) -> str:
    name = component.levels.name
    if component.error.predictive is not None:
        return f"the predictive values of {name} hold for every subject"
    if component.error.validation is None:
        return f"the stated rates of {name} are right"
    kind = "predictive values" if component.error.sampling == "observed" else "rates"
    return f"the validation data's {kind} of {name} hold in the cohort"


def _of_departures(
    found: Departures, readings: Readings, sample: Sample, is_alone: bool
) -> Iterator[Check]:
    component = readings.report.component
    name, own = component.levels.name, sample.study.design.columns_reading(component.levels.columns)
    whose = "the cohort's own" if _are_unused(component) else "the"
    source = f"{whose} {'replicates' if component.error.truth is None else 'validated rows'}"
    if found.mean is None:
        return
    are_from_these = component.is_estimated and not _are_unused(component)
    if not are_from_these:
        yield Check(
            _rates_hold(component),
            *_test_of(found.mean, own),
            found.mean.value,
            f"{source} show others",
            *_estimated_instead(readings, is_alone),
        )
    # If some subjects were likelier to be read again, rates that differ make the estimated mean
    # rates wrong too.
    shared = found.mean.value * are_from_these
    remedy = "Validate some rows, or read some three times, and give differential=True."
    alternatives: tuple[Alternative, ...] = ()
    if fixes_rates(readings):
        others = f" without {listing(_stated(component))}" * bool(_stated(component))
        remedy = f"Give Misclassified differential=True{others}, with method='corrected-score'."
        alternatives = _instead(component, differential=True)
    if not is_alone:
        remedy = (
            "The likelihood has no model for that, beyond groups of covariates in by. Only "
            "method='corrected-score' has, with differential=True, for misclassification alone."
        )
    for bias, what, columns, level in (
        (found.outcome, "the outcome", own, SUSPICION),
        (found.covariates, "the other covariates", range(len(sample.coef)), EVIDENCE),
    ):
        if bias is not None:
            yield Check(
                f"the error in {name} is unrelated to {what}"
                + " in the cohort" * _are_unused(component),
                *_test_of(bias, columns),
                bias.value + shared,
                f"in {source} its rates change with {what}",
                remedy,
                alternatives * is_alone,
                level,
            )


def _of_prevalence(
    readings: Readings, influences: Callable[[], np.ndarray], width: int, is_alone: bool
) -> list[Check]:
    levels, weights = readings.report.component.levels, readings.weights.values
    shortfall, p_value = lowest_prevalence(readings)
    # The search finds some shortfall in any cohort.
    bias = least_bias(readings, shortfall, influences()) if p_value < _CHANCE else np.zeros(width)
    if not np.isfinite([shortfall.statistic, *bias]).all():
        return []
    share = weights[shortfall.subjects].sum() / weights.sum()
    finding = (
        f"they put that of the level {levels.labels[shortfall.level]!r} at "
        f"{shortfall.prevalence:.2g} in the {share:.0%} of subjects whose covariates and outcome "
        "make it rarest"
    )
    assumption = f"the rates of {levels.name} imply no prevalence below zero"
    remedy = _estimated_instead(readings, is_alone)
    return [Check(assumption, shortfall.statistic, p_value, bias, finding, *remedy, _SHORTFALL)]


def _test_of(bias: Bias, columns: Sequence[int]) -> tuple[float, float]:
    value, variance = bias.value[columns], bias.variance[columns]
    return largest(value / np.sqrt(np.where(variance > 0, variance, np.inf)))


def _estimated_instead(readings: Readings, is_alone: bool) -> tuple[str, tuple[Alternative, ...]]:
    if fixes_rates(readings):
        component = readings.report.component
        remedy = f"Leave out {listing(_stated(component))}, so that the cohort gives the rates."
        return remedy, _instead(component) * is_alone
    remedy = (
        "Look again at where the rates came from, give each group its own with by, or validate "
        "some rows of this cohort."
    )
    return remedy, ()


def _instead(component: Component, **changes: object) -> tuple[Alternative, ...]:
    """The corrected score, with rates that are estimated freely."""
    changes |= dict.fromkeys(_stated(component))
    return (Alternative("corrected-score", ((component.given, changes),)),)


def _stated(component: Component) -> list[str]:
    names = _STATED + ("validation", "sampling") * _are_unused(component)
    return [name for name in names if getattr(component.given, name) is not None]


def _untested(
    component: Component,
    tested: Departures,
    beside: Departures,
    classification: Classification,
    study: Study,
) -> Iterator[Untestable]:
    """What neither the rates' own source could test, nor the cohort's readings `beside` it."""
    name, error = component.levels.name, component.error
    mean = tested.mean if component.outside is None else beside.mean
    if not (component.is_estimated_in_cohort or mean):
        yield Untestable(_rates_hold(component))
    if error.replicates is not None:
        yield Untestable(f"the readings of {name} err independently")
    is_modelled = error.differential and (
        component.outside is None or outside_event(component.outside, study) is not None
    )
    by_outcome = is_modelled or groups_follow_outcome(component, classification, study)
    by_covariates = error.differential or error.by or error.predictive is not None
    by_outcome = by_outcome or bool(tested.outcome or beside.outcome)
    by_covariates = by_covariates or bool(tested.covariates or beside.covariates)
    has_covariates = study.matrix.shape[1] > len(classification.uncertain)
    untested = [
        *["the outcome"] * (not by_outcome),
        *["the other covariates"] * (has_covariates and not by_covariates),
    ]
    if untested:
        yield Untestable(f"the error in {name} is unrelated to {' and '.join(untested)}")
