"""The standing study of the default method.

    python -m tests.studies.standing [--size 2000] [--replicates 100] [design ...]

Each replicate is a line in a file of the folder, so a run goes on where the last one stopped, and
processes can share out the designs. Empty the folder when the library changes.
"""

import argparse
import json
import os
import re
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from tests.studies import (
    designs_misclassified,
    designs_mismeasured,
    designs_times,
    designs_validation,
    designs_visits,
)

MODULES = designs_mismeasured, designs_misclassified, designs_times, designs_visits
DESIGNS = {name: design for module in MODULES for name, design in module.DESIGNS.items()}
_EVERY = DESIGNS | designs_validation.DESIGNS
#: Replicates at each number of subjects.
REPLICATES = {2_000: 100, 20_000: 40}
FOLDER = Path(os.environ.get("JAXSURV_STUDY", "build/standing-study"))


def count_of(name, size):
    """A large cohort with error in its times takes up to a minute, so it gets fewer."""
    return 10 if name in designs_times.DESIGNS and size > 2_000 else REPLICATES[size]


def replicate(name, size, number):
    design = _EVERY[name]
    random = np.random.default_rng([zlib.crc32(name.encode()), size, number])
    data, error = design.simulate(random, size)
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=js.FitWarning):
            fit = js.fit(design.formula, data, error=error, **design.options or {})
    except js.DataError as refusal:
        return {"refused": str(refusal)}
    return {
        "coef": fit.coef[design.term],
        "se": fit.se[design.term],
        "chosen": next((note.split(". ")[0] for note in fit.notes if "checks chose" in note), ""),
        "warnings": fit.warnings,
        "seconds": time.perf_counter() - start,
    }


def replicates(name, size, count):
    """The first `count`, of which those not yet in the folder are run."""
    path = FOLDER / f"{re.sub(r'[^a-z]+', '-', name)}-{size}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    done = path.read_text().count("\n")
    for number in range(done, count):
        line = json.dumps(replicate(name, size, number))
        with path.open("a") as file:
            print(line, file=file)
    rows = map(json.loads, path.read_text().splitlines()[:count])
    return pd.DataFrame(rows, columns=["coef", "se", "chosen", "warnings", "refused"])


def summarize(name, size, count):
    """Shares. A refusal counts as a warning, and as an interval that misses."""
    design, rows = _EVERY[name], replicates(name, size, count)
    errors = rows.coef - design.truth
    scale = design.scale or design.truth
    is_warned = rows.warnings.map(bool) | rows.refused.notna()
    is_moved = rows.chosen.fillna("") != ""
    return pd.Series(
        {
            "bias": errors.mean() / scale,
            "bias se": errors.sem() / scale,
            "sd": errors.std() / scale,
            "coverage": (errors.abs() < 1.96 * rows.se).mean(),
            "moved": is_moved.mean(),
            "warned": is_warned.mean(),
            "either": (is_moved | is_warned).mean(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", help="the starts of their names; by default all")
    parser.add_argument("--size", type=int, choices=REPLICATES)
    parser.add_argument("--replicates", type=int)
    arguments = parser.parse_args()
    sizes = [arguments.size] if arguments.size else REPLICATES
    print("| Design | Kind |", *(f"n = {size:,} | Coverage | Moved | Warned |" for size in sizes))
    print("|---" * (2 + 4 * len(sizes)) + "|")
    for name, design in DESIGNS.items():
        if name.startswith(tuple(arguments.designs) or ""):
            counts = (arguments.replicates or count_of(name, size) for size in sizes)
            rows = (100 * summarize(name, *cell) for cell in zip(sizes, counts, strict=True))
            cells = (
                f"{row.bias:+.1f} ({row['bias se']:.1f}) | {row.coverage:.0f} | {row.moved:.0f} "
                f"| {row.warned:.0f} |"
                for row in rows
            )
            print(f"| {name} | {design.kind} |", *cells, flush=True)


if __name__ == "__main__":
    main()
