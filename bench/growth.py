"""How the time of a repeated fit grows from 50,000 to 500,000 rows, for each estimator.

Run `python -m bench.growth [ESTIMATOR ...]` on an idle machine. Linear growth gives a ratio of 10.

With `--beside-cox ROWS`, the default fit for each description of a covariate's error is timed as a
multiple of a Cox fit to the same registry. Each has a process of its own, and so its peak memory.
"""

import argparse
import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxsurv as js
from bench import simex, times, visits
from bench.cases import Case
from bench.options import add_names, positive
from bench.registry import SENSITIVITY, SPECIFICITY, registry
from bench.timing import describe_device, measure, peak_gigabytes

SMALLER, FACTOR = 50_000, 10


class Estimator(NamedTuple):
    table: Callable[[int], pd.DataFrame]
    formula: str
    options: dict[str, Any]


def misclassified(method: str, formula: str = Case(SMALLER).formula, **options: Any) -> Estimator:
    error = js.Misclassified("x0", sensitivity=SENSITIVITY, specificity=SPECIFICITY)
    return Estimator(registry, formula, {"error": error, "method": method, **options})


def mismeasured(method: str) -> Estimator:
    error = js.Mismeasured("x0", sd=simex.SD)
    return Estimator(simex.make_cohort, simex.FORMULA, {"error": error, "method": method})


def time_window(method: str, **options: Any) -> Estimator:
    options = {"error": times.WINDOWS, "method": method, **options}
    return Estimator(times.cohort, times.FORMULA, options)


ESTIMATORS = {
    "cox": Estimator(registry, Case(SMALLER).formula, {}),
    "misclassified-corrected-score": misclassified("corrected-score"),
    "misclassified-induced": misclassified("induced"),
    # This estimator needs a few configurations of discrete covariates.
    "misclassified-weighted-km": misclassified("weighted-km", "Surv(days, died) ~ x0 + I(x1 > 0)"),
    "misclassified-likelihood": misclassified("likelihood", baseline="weibull"),
    "mismeasured-calibration": mismeasured("calibration"),
    "mismeasured-risk-set-calibration": mismeasured("risk-set-calibration"),
    "mismeasured-corrected-score": mismeasured("corrected-score"),
    "mismeasured-induced": mismeasured("induced"),
    "mismeasured-simex": mismeasured("simex"),
    "imperfect-test": Estimator(
        lambda rows: visits.cohort(rows // visits.VISITS),
        visits.FORMULA,
        {"error": js.ImperfectTest(visits.SENSITIVITY, visits.SPECIFICITY)},
    ),
    "time-window-likelihood": time_window("likelihood"),
    "time-window-weighted-risk-sets": time_window("weighted-risk-sets", variance="model"),
}


RATES = {"sensitivity": SENSITIVITY, "specificity": SPECIFICITY}
UNCERTAIN_RATES = {name: js.Estimate(rate, se=0.02) for name, rate in RATES.items()}
DEFAULTS = {
    "cox": None,
    "sd": js.Mismeasured("x1", sd=0.4),
    "replicates": js.Mismeasured("x1", replicates="second"),
    "truth": js.Mismeasured("x1", truth="exact"),
    "berkson": js.Mismeasured("x1", sd=0.4, berkson=True),
    "rates": js.Misclassified("x0", **RATES),
    "uncertain-rates": js.Misclassified("x0", **UNCERTAIN_RATES),
    "true-levels": js.Misclassified("x0", truth="true"),
    "replicate-levels": js.Misclassified("x0", replicates=["reread", "reread_again"]),
}


def table_for(name: str, rows: int) -> pd.DataFrame:
    """The registry, with any further readings that the default `name` takes, in 1% of the rows."""
    table, random = registry(rows), np.random.default_rng(3)
    if name in ("replicates", "truth"):
        # The true value given x1, which has a variance of one with an error of sd 0.4.
        exact = random.normal(0.84 * table.x1, 0.4 * 0.84**0.5) + 0 * table.true
        return table.assign(exact=exact, second=random.normal(exact, 0.4))
    if name == "replicate-levels":
        chances = np.where(table.true == 1, SENSITIVITY, 1 - SPECIFICITY)
        first, second = (random.random((2, rows)) < chances) + 0 * table.true.to_numpy()
        return table.assign(reread=first, reread_again=second)
    return table


def time_default(name: str, rows: int, repeats: int) -> tuple[float, float, float]:
    """The first and the repeated call in seconds, and the peak memory in gigabytes."""
    warnings.simplefilter("ignore", js.FitWarning)
    fit = partial(js.fit, Case(rows).formula, table_for(name, rows), error=DEFAULTS[name])
    timing = measure(lambda: fit().converged, repeats)  # no fit is held during the next
    if not timing.result:
        raise RuntimeError(f"The fit to {rows:,} rows did not converge.")
    return timing.first, timing.repeated, peak_gigabytes()


def beside_cox(names: list[str], rows: int) -> None:
    os.environ["JAXSURV_CACHE"] = "off"
    print(f"{f'{rows:,} rows':<20}{'first':>10}{'repeated':>10}{'over Cox':>10}{'peak':>10}")
    seconds = {}
    for name in dict.fromkeys(["cox", *names]):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            timed = pool.submit(time_default, name, rows, 3 if rows <= 10**6 else 1)
            first, seconds[name], peak = timed.result()
        ratio = seconds[name] / seconds["cox"]
        print(f"{name:<20}{first:8.2f} s{seconds[name]:8.2f} s{ratio:10.1f}{peak:7.2f} GB")


def repeated_seconds(estimator: Estimator, rows: int) -> float:
    timing = measure(partial(js.fit, estimator.formula, estimator.table(rows), **estimator.options))
    if not timing.result.converged:
        raise RuntimeError(f"The fit to {rows:,} rows did not converge.")
    return timing.repeated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "estimators", ESTIMATORS | DEFAULTS, "all")
    parser.add_argument("--beside-cox", type=int, metavar="ROWS", help=f"for {', '.join(DEFAULTS)}")
    parser.add_argument("--scale", type=positive, default=1.0, help="multiplies the rows")
    options = parser.parse_args()
    offered = DEFAULTS if options.beside_cox else ESTIMATORS
    if others := [name for name in options.estimators if name not in offered]:
        parser.error(f"{', '.join(others)}: choose from {', '.join(offered)}")
    if options.beside_cox:
        beside_cox(options.estimators or list(DEFAULTS), options.beside_cox)
        return
    smaller = round(options.scale * SMALLER)
    sizes = (smaller, FACTOR * smaller)
    # Advice on bias, such as that events are not rare, has no bearing on the time.
    warnings.simplefilter("ignore", js.FitWarning)

    print(f"{'repeated call':<34}{sizes[0]:>10,} rows{sizes[1]:>10,} rows{'ratio':>8}")
    failed = []
    for name in options.estimators or ESTIMATORS:
        try:
            short, long = (repeated_seconds(ESTIMATORS[name], rows) for rows in sizes)
            print(f"{name:<34}{short:13.3f} s{long:13.3f} s{long / short:8.1f}", flush=True)
        except (js.DataError, RuntimeError) as error:
            print(f"{name:<34}failed: {error}", flush=True)
            failed.append(name)
        jax.clear_caches()  # no estimator should carry another's programs in memory
    print(describe_device())
    if failed:
        raise SystemExit(f"Not timed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
