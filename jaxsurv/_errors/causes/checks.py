"""What the deaths say of the assumptions about their causes."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._engine.checks import EVIDENCE, Alternative, Check, Coefficients, Untestable
from jaxsurv._errors.causes.deaths import time_features
from jaxsurv._errors.causes.description import MisclassifiedCause
from jaxsurv._errors.causes.imputation import FEW_REVIEWED
from jaxsurv._errors.causes.reading import MisreadCauses
from jaxsurv._errors.features import strata_features
from jaxsurv._errors.misclassified.predictors import standardized
from jaxsurv._errors.misclassified.risk_sums import RiskSums

#: Curves have no coefficient by which to judge a fault, so it takes more to doubt them.
STRONG_EVIDENCE = 0.001
_MOST_ROWS = 20_000
_PARTS = 5  # of the time, and of the risk
_MOST_STRATA = 12
_DIFFERENTIAL = "Give differential=True."


class Finding(NamedTuple):
    """As a `Check`. The event weights of the deaths at `places` are too high by `excess`."""

    assumption: str
    statistic: float
    p_value: float
    finding: str
    remedy: str
    places: np.ndarray
    excess: np.ndarray

    @property
    def in_words(self) -> str:
        return f"that {self.assumption}, but {self.finding}."


def check_causes(
    causes: MisreadCauses, study: Study, information: np.ndarray, coefficients: Coefficients
) -> Iterator[Check | Untestable]:
    """For a fit of one cause, with that `information`."""
    is_event, coef, error = causes.deaths.is_event, coefficients.coef, causes.error
    assert is_event is not None
    for found in _findings(causes, study, is_event, coef):
        if isinstance(found, Untestable):
            yield found
            continue
        score = _score(study, coef, causes.deaths.rows[found.places], found.excess)
        alternatives = tuple[Alternative, ...]()
        if found.remedy == _DIFFERENTIAL:
            alternatives = (Alternative("corrected-score", ((error, {"differential": True}),)),)
        bias = np.linalg.solve(information, score)
        yield Check(*found[:3], bias, found.finding, found.remedy, alternatives)


def checked_for_curves(
    read: Callable[[MisclassifiedCause], MisreadCauses], error: MisclassifiedCause, study: Study
) -> MisreadCauses:
    """As in a fit, an objection brings the differential model if it can, and else a warning."""
    causes = read(error)
    sets = np.eye(len(causes.deaths.labels), dtype=bool)
    results = (each for own in sets for each in _findings(causes, study, own, np.zeros(0)))
    found = [each for each in results if isinstance(each, Finding)]
    for each in found:
        if each.remedy == _DIFFERENTIAL and each.p_value < EVIDENCE:
            causes = read(dataclasses.replace(error, differential=True))
            note = f"The checks chose differential=True. The usual curves assume {each.in_words}"
            return dataclasses.replace(causes, notes=(*causes.notes, note))
    doubted = {each.assumption: each for each in found if each.p_value < STRONG_EVIDENCE}
    warnings = (f"The curves assume {each.in_words} {each.remedy}" for each in doubted.values())
    return dataclasses.replace(causes, warnings=(*causes.warnings, *warnings))


def _findings(
    causes: MisreadCauses, study: Study, is_event: np.ndarray, coef: np.ndarray
) -> Iterator[Finding | Untestable]:
    """About the weights on the causes that `is_event` marks."""
    deaths, component, name = causes.deaths, causes.report.component, repr(causes.error.column)
    if causes.error.differential:
        yield Untestable("the deaths were not chosen for review by their true cause")
        return
    is_unknown, is_reviewed = deaths.recorded < 0, deaths.truth >= 0
    is_unrelated = f"the misreading of {name} does not depend on the covariates or the time"
    if (is_reviewed & ~is_unknown).sum() >= FEW_REVIEWED:
        yield from _against_reviews(is_unrelated, causes, study, is_event)
    else:
        yield Untestable(is_unrelated)
    if not component.is_estimated_in_cohort:
        yield _against_counts(causes, study, is_event, coef)
    is_alike = "deaths of unknown cause are like others of the same covariates and time"
    if (is_unknown & ~is_reviewed).any():
        has_reviews = (is_unknown & is_reviewed).sum() >= FEW_REVIEWED
        yield (
            _of_unknown(is_alike, causes, study, is_event) if has_reviews else Untestable(is_alike)
        )


def _against_reviews(
    assumption: str, causes: MisreadCauses, study: Study, is_event: np.ndarray
) -> Iterator[Finding]:
    """Score tests of the recorded cause given the true one, which hold for any way of sampling."""
    deaths, component = causes.deaths, causes.report.component
    read = np.flatnonzero(deaths.recorded >= 0)
    group, recorded, truth = component.rows.group, deaths.recorded[read], deaths.truth[read]
    drawn = group * len(is_event) + recorded * component.by_observed
    used, _ = _thinned(np.flatnonzero(truth >= 0))
    weights = study.case_weights[deaths.rows[read]]
    expansion = (
        np.bincount(drawn, weights)[drawn[used]]
        / np.bincount(drawn[used], weights[used])[drawn[used]]
    )
    group, recorded, truth, places = group[used], recorded[used], truth[used], read[used]
    reviewed = study.subset(deaths.rows[places])
    people = _people(reviewed)
    cell = pd.factorize(group * len(is_event) + truth)[0]

    def centred(values: np.ndarray, by: np.ndarray) -> np.ndarray:
        return values - (np.bincount(cell, by * values) / np.bincount(cell, by))[cell]

    strata = strata_features(reviewed, "")[0][:, : _MOST_STRATA - 1]
    columns = np.hstack([reviewed.matrix, strata, time_features(reviewed)[:, :1]])
    features = np.array([centred(each, people) for each in standardized(columns.T, 0 * cell)])
    response, sides = is_event[recorded] * 1.0, np.array([is_event[truth], ~is_event[truth]])
    tested = (sides[:, None] * features.reshape(-1, len(cell))).reshape(-1, len(cell))
    test = _score_test(response, response - centred(response, people), tested, people)
    misread = (np.linalg.inv(causes.report.matrices) @ is_event)[group, recorded] - is_event[truth]
    excess = centred(misread, weights[used] * expansion)
    finding, remedy = "it does among the reviewed deaths", _remedy(causes.error)
    yield Finding(assumption, *test, finding, remedy, places, excess * (expansion - 1))
    if not (component.is_estimated or component.by_observed):
        stated = (causes.report.matrices @ is_event)[group, truth]
        yield Finding(
            f"the stated rates of {causes.error.column!r} are right",
            *_score_test(response, stated, sides * 1.0, people),
            "the reviewed deaths have others",
            "Leave out the stated rates, so that they are estimated.",
            places,
            (misread - excess) * (expansion - 1),
        )


def _against_counts(
    causes: MisreadCauses, study: Study, is_event: np.ndarray, coef: np.ndarray
) -> Finding:
    """No period, level of risk or stratum can have fewer than no deaths from a cause."""
    places, step = _thinned(np.arange(len(causes.pattern)))
    some = study.subset(causes.deaths.rows[places])
    values, people = causes.table[causes.pattern[places]] @ is_event, _people(some)
    period = (time_features(some)[:, 0] * _PARTS).astype(int)
    risk = some.matrix @ coef
    partitions = {"in one part of follow-up": period}
    if len(coef):
        cuts = np.quantile(risk, np.arange(1, _PARTS) / _PARTS)
        partitions["at one level of risk"] = np.searchsorted(cuts, risk)
    if some.strata is not None and len(some.strata_labels) <= _MOST_STRATA:
        partitions["in one group"] = some.strata
        partitions["in one group's part of follow-up"] = some.strata * _PARTS + period
    # An uncertain rate moves the weights of a whole cell together.
    shared = causes.report.errors.max() * np.abs(np.linalg.inv(causes.report.matrices)).max()
    cells, cause = [], _name(causes, is_event)
    for where, cell in partitions.items():
        sizes = np.bincount(cell, people)
        for side, own in ((cause, values), (f"all but {cause}", 1 - values)):
            variances = np.bincount(cell, people * own**2) + (shared * sizes) ** 2
            statistics = np.bincount(cell, people * own) / np.sqrt(np.maximum(variances, 1e-12))
            cells += [(statistics[at], where, side, at) for at in np.flatnonzero(sizes)]
    statistic, where, side, at = min(cells)
    # Too few deaths from the others call for a higher sensitivity, which only scales the weights.
    member = (partitions[where] == at) & (statistic < 0) & (side == cause)
    mean = people @ (values * member) / max(people @ member, 1.0)
    used = np.flatnonzero(np.full(len(places), mean < 0))
    return Finding(
        f"the rates of {causes.error.column!r} suit the recorded deaths",
        statistic,
        min(len(cells) * special.ndtr(statistic), 1.0),
        f"they imply a negative number of deaths from {side} {where}",
        "Check the rates, or let them differ by group or period with by.",
        places[used],
        step * mean * (1 - values[used]) / (1 - mean),
    )


def _of_unknown(
    assumption: str, causes: MisreadCauses, study: Study, is_event: np.ndarray
) -> Finding:
    """The share of the event among those that were reviewed, against that given to the rest."""
    deaths, people = causes.deaths, _people(study)[causes.deaths.rows]
    values, is_unknown = causes.table[causes.pattern] @ is_event, deaths.recorded < 0
    reviewed, rest = is_unknown & (deaths.truth >= 0), is_unknown & (deaths.truth < 0)
    found = np.average(is_event[deaths.truth[reviewed]], weights=people[reviewed])
    given = np.average(values[rest], weights=people[rest])
    variance = given * (1 - given) / people[reviewed].sum() + values.var() / people.sum()
    statistic = (found - given) / np.sqrt(variance)
    places, step = _thinned(np.flatnonzero(rest))
    return Finding(
        assumption,
        statistic,
        2 * special.ndtr(-abs(statistic)),
        f"{found:.0%} of the reviewed ones died of {_name(causes, is_event)}, and not {given:.0%}",
        _remedy(causes.error),
        places,
        np.full(len(places), step * (given - found)),
    )


def _score_test(
    response: np.ndarray, mean: np.ndarray, tested: np.ndarray, people: np.ndarray
) -> tuple[float, float]:
    """Of adding (f, m) features to the model of a binary response."""
    sizes, axes = np.linalg.eigh((tested * people * mean * (1 - mean)) @ tested.T)
    kept = sizes > 1e-9 * people.sum()
    statistic = np.sum((tested @ (people * (response - mean)) @ axes[:, kept]) ** 2 / sizes[kept])
    return statistic, special.chdtrc(kept.sum(), statistic) if kept.any() else 1.0


def _score(study: Study, coef: np.ndarray, rows: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """What that `excess` in the event weights of some `rows` adds to Cox's score."""
    if not len(rows):
        return 0 * coef
    others, _ = _thinned(np.arange(len(study.table)))
    some = study.subset(np.append(rows, others))
    is_event = np.arange(len(some.table)) < len(rows)
    # The others stand for the risk sets. These rows only keep them from being empty.
    weights = some.case_weights * np.where(is_event, 1e-6, 1.0)
    outcome = dataclasses.replace(some.survival, event=is_event)
    sums = RiskSums(dataclasses.replace(some, outcome=outcome, weights=weights))
    design = some.matrix.T - some.matrix.mean(axis=0)[:, None]
    risks = np.exp(np.clip(coef @ design, -10, 10))
    means = sums.at_risk(risks * design) / sums.at_risk(risks)
    residuals = design[:, is_event] - means[:, sums.last[is_event]]
    return np.nan_to_num(residuals) @ (excess * study.case_weights[rows])


def _thinned(places: np.ndarray) -> tuple[np.ndarray, float]:
    """A sample of them if they are many, and how many each then stands for."""
    if len(places) <= _MOST_ROWS:
        return places, 1.0
    drawn = np.random.default_rng(0).choice(len(places), _MOST_ROWS, replace=False, shuffle=False)
    return places[np.sort(drawn)], len(places) / _MOST_ROWS


def _remedy(error: MisclassifiedCause) -> str:
    is_stated = error.sensitivity is not None or error.matrix is not None
    return "Leave out the stated rates. " * is_stated + _DIFFERENTIAL


def _name(causes: MisreadCauses, is_event: np.ndarray) -> str:
    return f"cause {listing(itertools.compress(causes.deaths.labels, is_event))}"


def _people(study: Study) -> np.ndarray:
    return study.case_weights if study.has_whole_weights else np.ones(len(study.table))
