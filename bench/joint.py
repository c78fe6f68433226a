"""A misclassified and a noisy covariate with an error in the outcome, beside the naive fit.

Run one case at a time, so that the peak memory is its own: `python -m bench.joint test`.
With `--release`, it compares the first fit with a release's instead.
"""

import argparse
from collections.abc import Callable
from functools import partial

import jaxsurv as js
from bench.beside_release import compare
from bench.timing import measure, peak_gigabytes, report
from tests.estimators.latent import cohorts

TIMES, VISITS = "Surv(time, event) ~ c + x + z", "Visits(id, visit, result) ~ c + x + z"
CASES = {
    "exact": (TIMES, lambda cohort: cohort, []),
    "test": (VISITS, lambda cohort: cohorts.at_visits(cohort, 0), [cohorts.TEST]),
    "window": (TIMES, cohorts.in_windows, [cohorts.WINDOW]),
    "noise": (TIMES, cohorts.with_noise, [cohorts.NOISE]),
}


def prepare(case: str, subjects: int) -> Callable[[], list[float]]:
    formula, observe, of_outcome = CASES[case]
    table = observe(cohorts.subjects(0, subjects))
    call = partial(js.fit, formula, table, error=[cohorts.LEVELS, cohorts.VALUES, *of_outcome])
    return lambda: [*(fit := call()).coef, *fit.se]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--release", action="store_true")
    options = parser.parse_args()
    if options.release:
        name = f"joint, {options.subjects:,} subjects"
        compare(name, "bench.joint", "prepare", [options.case, options.subjects], 0)
        return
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
