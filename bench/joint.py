"""A misclassified and a noisy covariate with an error in the outcome, beside the naive fit.

Run one case at a time, so that the peak memory is its own: `python -m bench.joint test`.
"""

import argparse

import jaxsurv as js
from bench.timing import measure, peak_gigabytes, report
from tests.estimators.latent import cohorts

TIMES, VISITS = "Surv(time, event) ~ c + x + z", "Visits(id, visit, result) ~ c + x + z"
CASES = {
    "exact": (TIMES, lambda cohort: cohort, []),
    "test": (VISITS, lambda cohort: cohorts.at_visits(cohort, 0), [cohorts.TEST]),
    "window": (TIMES, cohorts.in_windows, [cohorts.WINDOW]),
    "noise": (TIMES, cohorts.with_noise, [cohorts.NOISE]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--subjects", type=int, default=100_000)
    options = parser.parse_args()
    formula, observe, of_outcome = CASES[options.case]
    table = observe(cohorts.subjects(0, options.subjects))
    errors = [cohorts.LEVELS, cohorts.VALUES, *of_outcome]
    joint = measure(lambda: js.fit(formula, table, error=errors), 1)
    if not joint.result.converged:
        raise SystemExit("The fit did not converge.")
    print(f"peak memory {peak_gigabytes():.2f} GB")
    naive = measure(lambda: js.fit(formula, table, error=errors, method="naive"), 1)
    report(f"joint, {options.subjects:,} subjects / naive", joint, naive)


if __name__ == "__main__":
    main()
