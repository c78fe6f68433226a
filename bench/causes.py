"""A misread cause at 1,000,000 rows, beside our Cox fit of the same cause.

Run `python -m bench.causes` on an idle machine. The target is twice the Cox fit.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from bench.options import positive
from bench.registry import SENSITIVITY, SPECIFICITY, covariate_names, registry
from bench.timing import measure, peak_gigabytes, report


def with_causes(rows: int, whole_days: bool = True) -> pd.DataFrame:
    """The registry's deaths, of two causes. One in a hundred is reviewed."""
    table, random = registry(rows, whole_days=whole_days), np.random.default_rng(1)
    is_first = random.random(rows) < 1 / (1 + np.exp(table.days / 2000 - 0.5 - 0.5 * table.x1))
    as_first = random.random(rows) < np.where(is_first, SENSITIVITY, 1 - SPECIFICITY)
    true = np.where(table.died & (random.random(rows) < 0.01), 2 - is_first, np.nan)
    return table.assign(cause=table.died * (2 - as_first), true=true)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=positive, default=1_000_000)
    parser.add_argument("--untied", action="store_true")
    options = parser.parse_args()
    table = with_causes(round(options.rows), not options.untied)
    fit = partial(js.fit, f"Surv(days, cause == 1) ~ {' + '.join(covariate_names(10))}")
    stated = js.MisclassifiedCause("cause", sensitivity=SENSITIVITY, specificity=SPECIFICITY)
    cox = measure(partial(fit, table))
    report("Cox", cox)
    report("stated rates, as a multiple of Cox", measure(partial(fit, table, error=stated)), cox)
    reviewed = js.MisclassifiedCause("cause", truth="true")
    report("reviewed deaths", measure(partial(fit, table, error=reviewed)), cox)
    print(f"  peak memory {peak_gigabytes():.2f} GB")
    blank = table.assign(cause=table.cause.mask(table.died & (table.index % 10 == 0)))
    report("stated rates, a tenth unknown", measure(partial(fit, blank, error=stated)), cox)


if __name__ == "__main__":
    main()
