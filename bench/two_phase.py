"""Raking 1,000,000 rows with 5,000 validated, beside our Cox fit and R's survey.

Run `python -m bench.two_phase` on an idle machine. The target is 4 times the Cox fit.
"""

import argparse
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from bench.cases import Case
from bench.options import positive
from bench.registry import registry
from bench.timing import Timing, measure, peak_gigabytes, report

VALIDATED = 5_000


def reviewed(rows: int) -> pd.DataFrame:
    """The registry with a noisy x1, whose true value is known for equal numbers by `died`."""
    table, random = registry(rows).drop(columns="true"), np.random.default_rng(1)
    is_drawn = table.groupby("died").cumcount() < VALIDATED // 2
    return table.assign(x1=table.x1 + 0.5 * random.normal(size=rows), true=table.x1.where(is_drawn))


def run_r(table: pd.DataFrame) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort.csv"
        table.astype({"died": int}).to_csv(path, index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(path)]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds, *result = map(float, output.split())
    return Timing(result, seconds, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=positive, default=1_000_000)
    parser.add_argument("--without-r", action="store_true")
    options = parser.parse_args()
    table = reviewed(round(options.rows))
    fit = partial(js.fit, Case(len(table)).formula, table)
    error = js.Validated({"x1": "true"}, strata="died")
    raking = measure(partial(fit, error=error))
    cox = measure(fit)
    report("raking, as a multiple of Cox", raking, cox)
    report("Cox, whose programs raking compiled", cox)
    print(f"  x1: {raking.result.coef['x1']:.6f} ({raking.result.se['x1']:.6f})")
    print(f"  peak memory {peak_gigabytes():.2f} GB")
    for method in ("weighted", "imputed-raking"):
        report(method, measure(partial(fit, error=error, method=method)), cox)
    if shutil.which("Rscript") and not options.without_r:
        peer = run_r(table)
        report("R's survey, as a multiple of raking", peer, raking)
        print("  x1: {:.6f} ({:.6f})".format(*peer.result))


if __name__ == "__main__":
    main()
