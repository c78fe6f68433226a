"""Turnbull's curve and the log-rank test for 100,000 intervals, beside Kaplan-Meier's.

Run `python -m bench.intervals` on an idle machine.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from bench.options import positive
from bench.timing import measure, report


def between_visits(rows: int, exact: float) -> pd.DataFrame:
    """Visits on each subject's own dates, so that no two ends are equal."""
    random = np.random.default_rng(0)
    time = random.weibull(1.5, rows)
    before, after = random.exponential(0.4, (2, rows)) * (random.random(rows) >= exact)
    right = np.where(time + after < 2, time + after, np.inf)
    columns = {"left": np.maximum(time - before, 0), "right": right, "time": time}
    return pd.DataFrame(columns).assign(event=time < 2, arm=random.integers(2, size=rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=positive, default=100_000)
    rows = round(parser.parse_args().rows)
    for exact in (0, 0.01, 0.5):
        table = between_visits(rows, exact)
        for function in (js.kaplan_meier, js.log_rank_test):
            peer, ours = (
                measure(partial(function, f"{outcome} ~ arm", table, timefix=False))
                for outcome in ("Surv(time, event)", "Interval(left, right)")
            )
            report(f"{function.__name__}, {exact:.0%} exact", ours, peer)


if __name__ == "__main__":
    main()
