"""The fits in reference/stored: one for each form of baseline.

Those files stand for what users have saved, so never write them again. A new format version adds
its own beside them. python-operators.json (version 1) and version-2.json are ordinary fits of their
formulas to `veteran`.
"""

import warnings

import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.scenarios import ImperfectTests, Misclassification, TimeError

FITS = ("cox", "misclassified", "spline", "piecewise", "weibull", "weighted", "visits")
NEW = pd.DataFrame({"x": [0, 1], "site": ["north", "south"], "size": [2.0, 5.0]})
ORIGIN = pd.Timestamp("2020-01-01")


def make(name):
    if name == "visits":
        scenario = ImperfectTests(n=200, hazard=0.15, visits=3)
        data = js.simulate(scenario)
        data["visit"] = ORIGIN + pd.to_timedelta(data["visit"], "D")
        return js.fit(scenario.formula, data, error=scenario.error)
    scenario = TimeError(n=40, sd=0.5)
    if name in ("cox", "misclassified"):
        scenario = Misclassification(n=60, incidence=0.5, shape=1, prevalence=0.5)
    data = js.simulate(scenario).assign(
        site=lambda own: np.where(own.index % 3, "north", "south"),
        size=lambda own: 1 + own.index % 7,
    )
    formula, options = scenario.formula, {"error": scenario.error}
    if name == "cox":
        formula, options = "Surv(time, event) ~ C(x) + poly(size, 2) + strata(site)", {}
    elif name == "weighted":
        options |= {"method": "weighted-risk-sets", "variance": js.Bootstrap(16)}
    elif name != "misclassified":
        options["baseline"] = name
    with warnings.catch_warnings(action="ignore", category=js.FitWarning):
        return js.fit(formula, data, **options)


def time_for(name):
    return ORIGIN + pd.Timedelta(days=2) if name == "visits" else 2


def results(name, fit):
    curves = fit.predict(NEW, time_for(name))[["survival", "survival_lower", "survival_upper"]]
    return [*fit.coef, *fit.se, *fit.naive.coef, *curves.to_numpy().ravel().tolist()]
