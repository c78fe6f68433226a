"""How the time of a repeated fit grows from 50,000 to 500,000 rows, for each estimator.

Run `python -m bench.growth [ESTIMATOR ...]` on an idle machine. Linear growth gives a ratio of 10.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import pandas as pd

import jaxsurv as js
from bench import simex, times, visits
from bench.cases import Case
from bench.options import add_names, positive
from bench.registry import SENSITIVITY, SPECIFICITY, registry
from bench.timing import describe_device, measure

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


def repeated_seconds(estimator: Estimator, rows: int) -> float:
    timing = measure(partial(js.fit, estimator.formula, estimator.table(rows), **estimator.options))
    if not timing.result.converged:
        raise RuntimeError(f"The fit to {rows:,} rows did not converge.")
    return timing.repeated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "estimators", ESTIMATORS, "all")
    parser.add_argument("--scale", type=positive, default=1.0, help="multiplies the rows")
    options = parser.parse_args()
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
