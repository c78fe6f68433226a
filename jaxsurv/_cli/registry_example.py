"""`jaxsurv example registry`: a whole lung cancer registry with uncertain dates of diagnosis."""

import time

import numpy as np
import pandas as pd

from jaxsurv._errors.times.description import TimeWindow
from jaxsurv._fit import fit
from jaxsurv._results.fit import Fit

PATIENTS = 40_130
EFFECTS = {"age": 0.02, "male": 0.1, "spread": 0.7}

# Section 6.2.2 of Hirst (1998): each group's number among 500 patients, and its window in days.
_SOURCES = ["pathology report", "first hospital visit", "referral by a GP"]
_COUNTS = np.array([127, 357, 16])
_WINDOWS = np.array([0, 52, 64])
_SHAPE = 0.8
_MEDIAN = 120.0  # days, for a woman of 68 whose cancer has not spread


def simulate_registry(patients: int = PATIENTS, seed: int = 0) -> pd.DataFrame:
    """Survival in whole `days` from a date of diagnosis that is up to `window` days too early."""
    random = np.random.default_rng(seed)
    registry = pd.DataFrame(
        {
            "age": random.normal(68, 10, patients).round(1),
            "male": random.binomial(1, 0.65, patients),
            "spread": random.binomial(1, 0.4, patients),
        }
    )
    log_risk = registry[list(EFFECTS)].to_numpy() @ list(EFFECTS.values()) - 68 * EFFECTS["age"]
    cumulative = random.exponential(size=patients) / np.exp(log_risk)
    death = _MEDIAN * (cumulative / np.log(2)) ** (1 / _SHAPE)
    follow_up = random.uniform(0, 20 * 365.25, patients)
    group = random.choice(len(_SOURCES), patients, p=_COUNTS / _COUNTS.sum())
    true = np.minimum(death, follow_up)
    return registry.assign(
        source=pd.Categorical.from_codes(group, _SOURCES),
        window=_WINDOWS[group],
        days=np.floor(true + random.uniform(0, _WINDOWS[group])).astype(int),
        dead=death <= follow_up,
        true_days=true,
    )


def run() -> None:
    """Print the naive and the corrected fits beside the fit to the true times."""
    registry = simulate_registry()
    formula = "Surv(days, dead) ~ age + male + spread"
    error = TimeWindow(earlier="window", later=1)
    groups = registry.groupby("source", observed=True).window.agg(patients="size", window="first")
    print(
        f"A simulated lung cancer registry: {len(registry):,} patients, "
        f"{registry.dead.sum():,} deaths.\nThe recorded date of diagnosis is too early by up to a "
        f"window, in days, that depends on its source.\n\n{groups.rename_axis(None)}\n\n"
        f"{formula}, with TimeWindow(earlier='window', later=1)",
        flush=True,
    )
    began = time.perf_counter()
    likelihood = fit(formula, registry, error=error)
    weighted = fit(formula, registry, error=error, method="weighted-risk-sets", variance="model")
    seconds = time.perf_counter() - began
    fits = {
        "true times": fit(formula.replace("days", "true_days"), registry),
        "naive": likelihood.naive,
        "weighted risk sets": weighted,
        "likelihood": likelihood,
    }
    coefficients = pd.DataFrame({name: _with_errors(one) for name, one in fits.items()})
    coefficients.insert(0, "simulated", pd.Series(EFFECTS))
    patients = pd.DataFrame({"age": 68, "male": 1, "spread": [0, 1]}, ["not spread", "spread"])
    medians = pd.DataFrame({name: one.predict_median(patients) for name, one in fits.items()})
    print(f"\nCoefficients (standard errors)\n{coefficients.to_string()}")
    print(f"\nMedian survival of a man of 68, in days\n{medians.round(1).to_string()}")
    print(
        f"\nThe two corrections took {seconds:.0f} s, compiling included. To save time, the "
        "weighted risk sets have\nstandard errors from the information, which are too small; "
        "their default is a bootstrap."
    )


def _with_errors(result: Fit) -> pd.Series:
    return result.coef.map("{:.4f}".format) + result.se.map(" ({:.4f})".format)
