"""Validation studies as they are run: references, two phases, case-cohorts and missing values."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxsurv as js
from tests.estimators.two_phase import cohorts
from tests.studies.design import Design

EFFECT = 0.5


def diet(random, n, rate=0.05, shared=0.0, skewed=False):
    """An intake `x`, a biased questionnaire `q`, biomarkers `r1` and `r2`, and readings `w`."""
    z, helper, own, person = random.normal(size=(4, n))
    if skewed:
        own = (np.exp(0.7 * own) - 1.28) / 1.02
    x = 0.5 * z + 0.4 * helper + 0.8 * own
    c = random.random(n) < expit(0.5 * x - 0.5 * z - 0.5)
    failure = random.exponential(1 / (rate * np.exp(EFFECT * x + 0.3 * z)))
    end, noise = random.uniform(0.5, 1.5, n), 0.7 * random.normal(size=(5, n))
    return pd.DataFrame(
        {
            "time": np.minimum(failure, end),
            "event": failure <= end,
            "x": x,
            "z": z,
            "c": c,
            "helper": helper,
            "q": 3 + 0.6 * x + 0.3 * z + noise[0] + shared * person,
            "r1": x + noise[1] + shared * person,
            "r2": x + noise[2] + shared * person,
            "w": x + noise[3],
            "w2": x + noise[4],
        }
    )


def substudy(chosen, column="q", rate=0.05, shared=0.0, **arguments):
    def simulate(random, n):
        table = diet(random, n, rate, shared)
        is_chosen = random.random(n) < chosen(table)
        further = {name: table[name].where(is_chosen) for name in ("x", "r1", "r2", "w2")}
        return table.assign(**further), js.Mismeasured(column, **arguments)

    return simulate


def a_fifth(table):
    return 0.2


def mostly_cases(table):
    return np.where(table.event, 0.9, 0.12)


def high_readings(table):
    return expit(table.q - 4.6)


def outside(reference, lacking=()):
    def simulate(random, n):
        study = diet(random, n // 5).drop(columns=list(lacking))
        column = "w" if lacking else "q"
        return diet(random, n), js.Mismeasured(column, reference=reference, validation=study)

    return simulate


def published(random, n):
    reliability = js.Estimate(1.05 / 1.54 + 0.03 * random.normal(), se=0.03)
    return diet(random, n), js.Mismeasured("w", reliability=reliability)


def review(size, strata=(), declared=True, wrong=1.0):
    def simulate(random, n):
        table = cohorts.records(random, n, wrong)
        table = cohorts.reviewed(table, cohorts.draw(random, table, size, strata))
        return table, js.Validated(cohorts.COLUMNS, strata=list(strata) * declared or None)

    return simulate


def with_probabilities(random, n):
    table = cohorts.records(random, n)
    table["chance"] = expit(-2.3 + 2 * table.event + 0.4 * table.x.abs())
    table = cohorts.reviewed(table, random.random(n) < table.chance)
    return table, js.Validated(cohorts.COLUMNS, probability="chance")


def classifier(predictors):
    def simulate(random, n):
        """A label that was cut from a score, which the analysis may use too."""
        table = cohorts.as_true(cohorts.records(random, n))
        score = expit(3 * table.exposed_true - 1.5 + 1.5 * random.normal(size=n))
        table = table.assign(score=score, exposed=1 * (score > 0.7))
        table = cohorts.reviewed(table, cohorts.draw(random, table, 300, ["event"]))
        columns = {"exposed": "exposed_true"}
        return table, js.Validated(columns, strata="event", predictors=predictors)

    return simulate


def case_cohort(error=None, chance=lambda table: 0.15):
    def simulate(random, n):
        table = diet(random, n)
        table = table.assign(high=table.q > 3.5, member=random.random(n) < chance(table))
        table["w2"] = table.w2.where(table.member)
        return table, error

    return simulate


def misread_in_case_cohort(random, n):
    table = cohorts.as_true(cohorts.records(random, n, rate=0.04))
    table["exposed"] = 1 * (random.random(n) < np.where(table.exposed, 0.85, 0.08))
    table["member"] = random.random(n) < 0.2
    return table, js.Misclassified("exposed", sensitivity=0.85, specificity=0.92)


def misread_mostly_cases(random, n):
    table = cohorts.as_true(cohorts.records(random, n, rate=0.03))
    true = table.exposed.where(random.random(n) < mostly_cases(table.assign(event=table.event > 0)))
    table["exposed"] = 1 * (random.random(n) < np.where(table.exposed, 0.8, 0.1))
    return table.assign(true=true), js.Misclassified("exposed", truth="true")


def gaps(columns, *errors, skewed=False, by_value=False):
    def simulate(random, n):
        """A third are missing, by the outcome and a covariate: the complete rows are biased."""
        table, by = diet(random, n, rate=0.2, skewed=skewed), "x" if by_value else "z"
        slope = np.where(table.event, 0.8, -0.4) * (1 if "z" in columns else table[by])
        holes = {name: table[name].mask(random.random(n) < expit(slope - 0.8)) for name in columns}
        return table.assign(**holes), [*errors, js.Incomplete(columns)]

    return simulate


def _design(formula, term, simulate, kind="sound", truth=EFFECT, **options):
    return Design(kind, f"Surv(time, event) ~ {formula}", term, truth, simulate, options=options)


_diet = partial(_design, "q + z", "q")
_reading = partial(_design, "w + z", "w")
_exact = partial(_design, "x + z", "x")
_records = partial(_design, "x + exposed + z")
_label = partial(_records, "exposed", truth=0.7)
_members = partial(js.CaseCohort, "member")
TWO = ["r1", "r2"]

DESIGNS = {
    "reference": _diet(substudy(a_fifth, reference="r1")),
    "reference, predictors": _diet(substudy(a_fifth, reference="r1", predictors="helper")),
    "reference, two readings": _diet(substudy(a_fifth, reference=TWO)),
    "reference, two readings, common events": _diet(
        substudy(a_fifth, rate=1, reference=TWO), "faulty"
    ),
    "reference, common events": _diet(substudy(a_fifth, rate=1, reference="r1"), "unidentified"),
    "reference, mostly cases": _diet(substudy(mostly_cases, reference="r1")),
    "reference, high readings": _diet(substudy(high_readings, reference="r1")),
    "reference, outside": _diet(outside("r1")),
    "reference, two outside, without z": _reading(outside(TWO, ["z"])),
    "reference, shared error": _diet(substudy(a_fifth, shared=0.5, reference="r1"), "untestable"),
    "reliability with its se": _reading(published),
    **{
        f"{source} mostly of cases, {method}": _reading(
            substudy(mostly_cases, "w", **{source: column}), method=method
        )
        for source, column in (("truth", "x"), ("replicates", "w2"))
        for method in ("calibration", "induced", "corrected-score")
    },
    **{
        f"true levels mostly of cases, {method}": _label(misread_mostly_cases, method=method)
        for method in ("corrected-score", "induced")
    },
    **{
        f"review {name}, {method}": _records("x", simulate, method=method)
        for name, simulate in (
            ("by event", review(300, ["event"])),
            ("at random", review(800)),
            ("by probability", with_probabilities),
            ("of 120", review(60, ["event"])),
        )
        for method in ("weighted", "raking", "imputed-raking")
    },
    "review by event, undeclared": _records("x", review(300, ["event"], False), "unidentified"),
    "review of labels, raking": _label(classifier(None)),
    "review of labels, imputed-raking": _label(classifier("score"), method="imputed-raking"),
    **{
        f"case-cohort, {name}": _exact(case_cohort(), design=_members(estimator=name))
        for name in ("lin-ying", "prentice", "self-prentice")
    },
    **{
        f"case-cohort in strata, {name}": _exact(
            case_cohort(chance=lambda table: np.where(table.q > 3.5, 0.3, 0.1)),
            design=_members(estimator=name, strata="high"),
        )
        for name in ("lin-ying", "prentice")
    },
    "case-cohort, replicates": _reading(
        case_cohort(js.Mismeasured("w", replicates="w2")), design=_members()
    ),
    "case-cohort, reference": _diet(
        case_cohort(js.Mismeasured("q", reference="r1")), design=_members()
    ),
    "case-cohort, misclassified": _label(misread_in_case_cohort, design=_members()),
    "missing number": _exact(gaps(["x"])),
    "missing number, other term": _design("x + z", "z", gaps(["x"]), truth=0.3),
    "missing category and number": _design("x + c + z", "x", gaps(["x", "c"])),
    "missing reading": _reading(gaps(["w"], js.Mismeasured("w", sd=0.7))),
    "missing covariate, two references": _diet(gaps(["z"], js.Mismeasured("q", reference=TWO))),
    "missing skewed number": _exact(gaps(["x"], skewed=True), "faulty"),
    "missing by its value": _exact(gaps(["x"], by_value=True), "untestable"),
}
