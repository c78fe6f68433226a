"""Record the results of the named cases, or of all: `python -m tests.regression.record [NAME ...]`.

To record from the release, put its code first on the path:

    mkdir -p build/release && git archive 77e32bb jaxsurv kernels | tar -x -C build/release
    PYTHONPATH=build/release:build/release/kernels:. python -P -m tests.regression.record

Record from later code only a case whose change is meant, and give the reason in the commit.
"""

import json
import sys
import time
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxsurv
from tests.regression.choices import CHOICES
from tests.regression.fits import FITS
from tests.regression.simulations import SIMULATIONS

CASES = FITS | SIMULATIONS | CHOICES
FOLDER = Path(__file__).parent.parent / "reference" / "regression"
_LONGEST = 32  # values; a longer array is stored as a digest


def plain(value):
    """`value` in the types of JSON."""
    if isinstance(value, pd.DataFrame | pd.Series):
        is_table = isinstance(value, pd.DataFrame)
        content = dict(value.items()) if is_table else {"values": value}
        labels = {} if isinstance(value.index, pd.RangeIndex) else {"index": value.index}
        return plain({name: own.to_numpy() for name, own in (labels | content).items()})
    if isinstance(value, Mapping):
        return {str(name): plain(own) for name, own in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = np.asarray(value)
        return plain(_digest(value) if value.size > _LONGEST else value.tolist())
    if isinstance(value, list | tuple):
        return [plain(own) for own in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if np.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    raise TypeError(f"A {type(value).__name__} cannot be recorded.")


def _digest(array):
    """Sums that depend on the values and their order. A hash would change with the last bit."""
    values = array.ravel()
    values = (values if array.dtype.kind in "biuf" else pd.factorize(values)[0]).astype(float)
    is_finite = np.isfinite(values)
    values = np.where(is_finite, values, 0)
    return {
        "shape": array.shape,
        "finite": is_finite.sum(),
        "norm": np.linalg.norm(values),
        "weighted sum": values @ (2 + np.cos(np.arange(len(values)))),
    }


def load(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def record(name):
    """Write one result to a line, so that a diff shows which has changed."""
    results = plain(CASES[name]())
    lines = (f"{json.dumps(key)}: {json.dumps(own)}" for key, own in results.items())
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(names):
    if unknown := [name for name in names if name not in CASES]:
        sys.exit(f"There is no case {', '.join(unknown)}. The cases are {', '.join(CASES)}.")
    jax.config.update("jax_disable_most_optimizations", True)  # as in the tests
    print(f"Recording from {jaxsurv.__file__}")
    for name in names or CASES:
        start = time.process_time()
        record(name)
        print(f"{name}: {time.process_time() - start:.1f} s of CPU", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
