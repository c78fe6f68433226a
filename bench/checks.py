"""What the checks add to the time of a fit in which none objects.

Run `python -m bench.checks [DESIGN ...] [--rows N ...]`. A first call includes compiling.
"""

import argparse
import time
import warnings
from unittest import mock

import numpy as np

import jaxsurv as js
from bench.options import positive
from bench.timing import describe_device
from jaxsurv._results.checks import Checked
from tests.studies.standing import DESIGNS


def timed(name: str, rows: int, calls: int) -> np.ndarray:
    """(calls, 2) seconds in the checks, and in the rest of the fit."""
    design = DESIGNS[name]
    data, error = design.simulate(np.random.default_rng(0), rows)
    seconds, check = np.zeros((calls, 2)), Checked.of

    def timed_check(fit: js.Fit) -> Checked:
        began = time.perf_counter()
        checked = check(fit)
        seconds[call, 0] += time.perf_counter() - began
        return checked

    with mock.patch.object(Checked, "of", timed_check):
        for call in range(calls):
            began = time.perf_counter()
            js.fit(design.formula, data, error=error)
            seconds[call, 1] = time.perf_counter() - began - seconds[call, 0]
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help="the starts of their names; by default all")
    parser.add_argument("--rows", type=positive, nargs="+", default=[2_000, 20_000, 200_000])
    options = parser.parse_args()
    warnings.simplefilter("ignore", js.FitWarning)
    print(f"{'':<45}{'first':>10}{'added':>7}{'repeated':>10}{'added':>7}")
    for name, design in DESIGNS.items():
        if design.kind == "sound" and name.startswith(tuple(options.designs) or ""):
            for rows in map(round, options.rows):
                first, *later = timed(name, rows, calls=4)
                pairs = first, np.median(later, axis=0)
                cells = "".join(f"{rest:8.3f} s{checks / rest:7.0%}" for checks, rest in pairs)
                print(f"{name:<36}{rows:>9,}{cells}", flush=True)
    print(describe_device())


if __name__ == "__main__":
    main()
