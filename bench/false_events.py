"""False events in 1,000,000 rows, beside our Cox fit.

Run `python -m bench.false_events` on an idle machine.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from bench.cases import Case
from bench.options import positive
from bench.registry import registry
from bench.timing import measure, peak_gigabytes, report

REVIEWED = 2_000


def with_false_events(rows: int) -> pd.DataFrame:
    """The registry, in which about a fifth of the events are false. Some were reviewed."""
    table = registry(rows)
    false_day = np.ceil(np.random.default_rng(1).exponential(8000, rows))
    table["true"] = table.died & (table.days < false_day)
    table["died"] |= false_day <= table.days
    table["days"] = np.minimum(table.days, false_day)
    return table.assign(review=(table.true * 1.0).where(table.died.cumsum() <= REVIEWED))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=positive, default=1_000_000)
    table = with_false_events(round(parser.parse_args().rows))
    fit = partial(js.fit, Case(len(table)).formula, table)
    cox = measure(fit)
    report("Cox", cox)
    stated = js.FalseEvents(positive_predictive=table.true.sum() / table.died.sum())
    for error in (stated, js.FalseEvents(truth="review")):
        timing = measure(partial(fit, error=error))
        report(f"{timing.result.method}, as a multiple of Cox", timing, cox)
    print(f"  peak memory {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
