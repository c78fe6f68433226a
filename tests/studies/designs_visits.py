"""Designs with repeated, imperfect tests."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxsurv as js
from tests.studies.design import Design

FORMULA = "Visits(id, visit, result) ~ x + z"
EFFECT = float(np.log(2))


def cohort(
    random,
    n,
    *,
    hazard=0.02,
    ill=lambda x, z: 0.0,
    sensitivity=lambda x, z: 0.8,
    specificity=lambda x, z: 0.98,
    stop=True,
    missed=0.0,
    validated=0.0,
):
    """Six visits. The chance of being `ill` at entry and the rates are functions of a subject."""
    x, z = random.integers(0, 2, n), random.standard_normal(n)
    onset = random.exponential(size=n) / (hazard * np.exp(EFFECT * x + 0.3 * z))
    failed = np.where(random.random(n) < ill(x, z), 0, onset) <= np.arange(1, 7)[:, None]
    chance = np.where(failed, sensitivity(x, z), 1 - specificity(x, z))
    attended = random.random(failed.shape) >= missed
    result = attended & (random.random(failed.shape) < chance)
    if stop:
        attended &= np.cumsum(result, axis=0) == result
    who, visit = np.nonzero(attended.T)
    table = pd.DataFrame({"id": who, "visit": visit + 1, "result": 1 * result[visit, who]})
    table = table.assign(x=x[who], z=z[who])
    if validated:
        table["truth"] = np.where((random.random(n) < validated)[who], failed[visit, who], np.nan)
    return table


def by_risk(x, z):
    risk = np.exp(EFFECT * x + 0.3 * z)
    return 0.05 * risk / risk.mean()


def by_other_factors(x, z):
    """8% on average, and not logistic."""
    share = (2 - x) * expit(2 * z)
    return 0.08 * share / share.mean()


def _simulate(test, settings, random, n):
    return cohort(random, n, **settings), test


def _design(kind, test, **settings):
    return Design(kind, FORMULA, "x", EFFECT, partial(_simulate, test, settings))


def _with_outside_rates(random, n):
    """Testing goes on, and the rates come from 200 ill and 2,000 well people elsewhere."""

    def estimate(rate, tests):
        value = random.binomial(tests, rate) / tests
        return js.Estimate(value, se=np.sqrt(value * (1 - value) / tests))

    test = js.ImperfectTest(estimate(0.8, 200), estimate(0.98, 2000))
    return cohort(random, n, stop=False, missed=0.15), test


def _with_misread_exposure(random, n):
    table = cohort(random, n, hazard=0.04, ill=lambda x, z: 2 * by_risk(x, z))
    table["x"] ^= (random.random(n) < 0.1)[table["id"]]
    test = js.ImperfectTest(0.8, 0.98, negative_predictive=0.9)
    return table, [js.Misclassified("x", sensitivity=0.9, specificity=0.9), test]


def _with_cross_reactions(random, n):
    """3% of subjects give half of the false positives. The stated rates are the right means."""
    reacts = random.random(n) < 0.03
    table = cohort(random, n, stop=False, specificity=lambda x, z: np.where(reacts, 0.5, 0.985))
    return table, js.ImperfectTest(0.8, 0.97)


_STATED = js.ImperfectTest(0.8, 0.98)
_SOME_ILL = js.ImperfectTest(0.8, 0.98, negative_predictive=0.95)

DESIGNS: dict[str, Design] = {
    "ill at entry by chance": _design("sound", _SOME_ILL, ill=lambda x, z: 0.05),
    "test rates from an outside study": Design("sound", FORMULA, "x", EFFECT, _with_outside_rates),
    "test rates from validated subjects": _design(
        "sound", js.ImperfectTest(truth="truth"), validated=0.25
    ),
    "ill at entry by the same risk factors": _design("faulty", _SOME_ILL, ill=by_risk),
    "ill at entry by other factors, and a wrong specificity": _design(
        "faulty",
        js.ImperfectTest(0.8, 0.99, negative_predictive=0.92),
        ill=by_other_factors,
        specificity=lambda x, z: 0.96,
        stop=False,
        missed=0.15,
    ),
    "false positives that depend on the exposure": _design(
        "faulty",
        js.ImperfectTest(truth="truth"),
        specificity=lambda x, z: 0.985 - 0.025 * x,
        validated=0.25,
    ),
    "ill at entry by risk, and a misclassified exposure": Design(
        "faulty", FORMULA, "x", EFFECT, _with_misread_exposure
    ),
    "undeclared illness at entry": _design("unidentified", _STATED, ill=lambda x, z: 0.08),
    "false positives that persist": Design(
        "unidentified", FORMULA, "x", EFFECT, _with_cross_reactions
    ),
}
