"""Speed and memory of the corrections for errors in time.

Run one case at a time, so that the peak memory is its own: `python -m bench.times registry`.
"""

import argparse
from functools import partial

import numpy as np

import jaxsurv as js
from bench.timing import measure, peak_gigabytes, report
from jaxsurv._cli.registry_example import PATIENTS, simulate_registry
from tests.estimators.times import dense
from tests.estimators.times.late_entry import Cohort

COVARIATES = ["age", "male", "spread", "smoker", "deprivation"]
FORMULA = f"Surv(days, dead) ~ {' + '.join(COVARIATES)}"
WINDOWS = js.TimeWindow(earlier="window", later=1)


def cohort(patients, distinct=False):
    """The example's registry with five covariates, in whole days or with no two windows equal."""
    random = np.random.default_rng(1)
    table = simulate_registry(patients)
    table["smoker"] = random.binomial(1, 0.8, patients)
    table["deprivation"] = random.normal(size=patients)
    if distinct:
        table["window"] = random.uniform(0, 104, patients)
        table["days"] = table.true_days + random.uniform(0, table.window)
    return table


def timed_fit(table, repeats, **options):
    timing = measure(lambda: js.fit(FORMULA, table, error=WINDOWS, **options), repeats)
    if not timing.result.converged:
        raise SystemExit("The fit did not converge.")
    return timing


def weighted(table, repeats=1, variance="model"):
    return timed_fit(table, repeats, method="weighted-risk-sets", variance=variance)


def against_dense():
    table = cohort(5_000)
    lower, upper = np.maximum(table.days - table.window, 0.0), table.days + 1.0
    arrays = [column.to_numpy() for column in (lower, upper, table.dead, table[COVARIATES])]
    peer, own = measure(lambda: dense.fit_windows(*arrays), 1), weighted(table, 3)
    np.testing.assert_allclose(own.result.coef, peer.result[0], atol=1e-8)
    report("dense NumPy, 5,000", peer)
    report("weighted risk sets, 5,000", own)
    print(f"dense NumPy takes {peer.repeated / own.repeated:.0f} times as long")


def late_entry():
    """On the scale of age, beside the same rows on the scale of time since entry."""
    ages = Cohort(error="late")
    table, error = ages.draw(40_000, 0), ages.description(censoring="true")
    peer, own = (
        measure(partial(js.fit, f"{left} ~ x", table, error=error, method="likelihood"), 3)
        for left in ("Surv(time - entry, event)", "Surv(entry, time, event)")
    )
    report("likelihood, 40,000, from entry", peer)
    report("likelihood, 40,000, delayed entry", own)
    print(f"delayed entry takes {own.repeated / peer.repeated:.2f} times as long")


CASES = {
    "registry": lambda: report("weighted risk sets, 40,130", weighted(cohort(PATIENTS), 3)),
    "million": lambda: report("weighted risk sets, 1,000,000", weighted(cohort(1_000_000))),
    "distinct": lambda: report(
        "weighted risk sets, 100,000 distinct", weighted(cohort(100_000, distinct=True))
    ),
    "dense": against_dense,
    "bootstrap": lambda: report(
        "weighted risk sets, 40,130, 200 resamples", weighted(cohort(PATIENTS), 1, "bootstrap")
    ),
    "likelihood-registry": lambda: report("likelihood, 40,130", timed_fit(cohort(PATIENTS), 3)),
    "late-entry": late_entry,
    "likelihood-million": lambda: report("likelihood, 1,000,000", timed_fit(cohort(1_000_000), 1)),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    CASES[parser.parse_args().case]()
    print(f"peak memory {peak_gigabytes():.2f} GB")
