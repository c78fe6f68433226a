"""Designs with a misclassified covariate `w`, whose true level doubles the hazard."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxsurv as js
from tests.studies.design import Design

EFFECT = np.log(2)
FORMULA = "Surv(time, event) ~ w + z"


def cohort(random, n, events=0.3, confounding=0.5):
    """A share of `events` fail before the study ends. z goes with the true level and the hazard."""
    z = random.standard_normal(n)
    true = 1 * (random.random(n) < expit(confounding * z - np.log(3)))
    failure = (random.exponential(size=n) / np.exp(EFFECT * true + 0.3 * z)) ** (1 / 1.3)
    end = np.quantile(failure, events)
    outcome = {"time": np.minimum(failure, end), "event": 1 * (failure <= end)}
    return pd.DataFrame(outcome | {"z": z, "true": true})


def constant(data):
    """Each rule gives every row's sensitivity and specificity."""
    return 0.8, 0.9


def more_specific(data):
    return 0.8, 0.99


def by_event(data):
    return np.where(data.event, 0.9, 0.75), np.where(data.event, 0.85, 0.9)


def recall_bias(data):
    return np.where(data.event, 0.95, 0.7), np.where(data.event, 0.8, 0.93)


def by_covariate(data):
    return expit(1.4 + 0.8 * data.z), expit(2.2 - 0.8 * data.z)


def by_time_and_covariate(data):
    """Those who fail early recall the most, and the error is not logistic in z."""
    early = data.event * (1 - data.time / data.time.max())
    return 0.7 + 0.28 * early, 0.95 - 0.25 * early - 0.15 * (np.abs(data.z) > 1)


def read(random, data, rates):
    sensitivity, specificity = rates(data)
    return 1 * (random.random(len(data)) < np.where(data.true, sensitivity, 1 - specificity))


def validated(random, n, rates=constant, chance=lambda data: 0.2, events=0.3, **stated):
    data = cohort(random, n, events)
    data["w"] = read(random, data, rates)
    data["true"] = data.true.where(random.random(n) < chance(data))
    return data, js.Misclassified("w", truth="true", **stated)


def replicated(random, n, rates=constant):
    data, is_read_again = cohort(random, n), random.random(n) < 0.4
    data["w"] = read(random, data, rates)
    for name in ("w2", "w3"):
        data[name] = np.where(is_read_again, read(random, data, rates), np.nan)
    return data, js.Misclassified("w", replicates=["w2", "w3"])


def external(random, n, rates=constant):
    data, outside = cohort(random, n), cohort(random, n // 2, events=0.5)
    for table in (data, outside):
        table["w"] = read(random, table, rates)
    return data.drop(columns="true"), js.Misclassified("w", truth="true", validation=outside)


def stated(random, n, rates=constant, confounding=0.5):
    data = cohort(random, n, confounding=confounding)
    data["w"] = read(random, data, rates)
    return data, js.Misclassified("w", sensitivity=0.8, specificity=0.9)


def mostly_cases(data):
    return 0.15 + 0.45 * data.event


def design(kind, simulate, term="w", **options):
    return Design(kind, FORMULA, term, EFFECT if term == "w" else 0.3, partial(simulate, **options))


DESIGNS = {
    "stated rates": design("sound", stated),
    "validated levels, mostly of cases": design("sound", validated, chance=mostly_cases),
    "three readings of a level": design("sound", replicated),
    "rates by outcome": design("faulty", validated, rates=by_event, events=0.1),
    "rates by a continuous covariate": design("faulty", validated, "z", rates=by_covariate),
    "rates by time and covariate, mostly cases validated": design(
        "faulty", validated, rates=by_time_and_covariate, chance=mostly_cases
    ),
    "rates by outcome, three readings": design("faulty", replicated, rates=recall_bias),
    "rates by outcome, external validation": design("faulty", external, rates=recall_bias),
    "stated rates that validation contradicts": design(
        "faulty", validated, sensitivity=0.95, specificity=0.98
    ),
    "stated specificity too low": design(
        "unidentified", stated, rates=more_specific, confounding=1.5
    ),
}
