"""Fit 500 models that differ in their programs, in one process, and watch its memory and maps.

Run `python -m bench.many_models` on Linux. `--models 30 --programs 8` takes a minute or two, and
`--cache` keeps the programs in a temporary folder as well.
"""

import argparse
import itertools
import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv import core, extend
from jaxsurv._runtime import loaded_programs
from jaxsurv._runtime.compilation import compilations

ERRORS = (
    None,
    js.Misclassified("exposed", sensitivity=0.9, specificity=0.95),
    js.Mismeasured("x0", sd=0.3),
)


@dataclass(frozen=True)
class Ridge:
    """A user's objective, whose penalty is a constant of its program."""

    penalty: float

    def __call__(self, params: Any, weights: Any, error: Any, cohort: Any) -> Any:
        likelihood = core.PartialLikelihood()(params, weights, None, cohort)
        return likelihood - self.penalty * jnp.sum(params**2)


@dataclass
class Penalised(extend.Estimator):
    penalty: float

    def problem(self, arrays: extend.Arrays) -> extend.Problem:
        cohort = core.Cohort(core.Rows(arrays.design, arrays.offset), arrays.risk_sets)
        return extend.Problem(Ridge(self.penalty), jnp.zeros(arrays.design.shape[1]), cohort)


def cohort(rows: int, width: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, width))).add_prefix("x")
    days = np.ceil(rng.exponential(300, rows))
    return table.assign(
        exposed=rng.integers(2, size=rows), entry=days // 4, time=days, event=rng.random(rows) < 0.7
    )


def models() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """In turn a built-in model of another form or size, and a user's objective."""
    forms = itertools.product(
        range(2, 82, 8), ("time", "entry, time"), (500, 1000, 2000), ("efron", "breslow"), ERRORS
    )
    for index, (width, times, rows, ties, error) in enumerate(forms):
        terms = " + ".join(f"x{column}" for column in range(width))
        formula = f"Surv({times}, event) ~ exposed + {terms}"
        yield formula, cohort(rows, width), {"error": error, "ties": ties}
        yield "Surv(time, event) ~ x0", cohort(500, 1), {"method": Penalised(1 + index / 100)}


def report(label: str) -> None:
    maps = Path("/proc/self/maps").read_bytes().count(b"\n")
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    megabytes = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
    programs = len(jax.devices()[0].client.live_executables())
    print(f"{label:48}{programs:5} loaded {maps:7,} maps {megabytes:6,.0f} MB", flush=True)


def fit_models(count: int) -> None:
    began, new = time.perf_counter(), 0
    with compilations() as counts:
        for done, (formula, table, options) in enumerate(itertools.islice(models(), count), 1):
            before = counts.total()
            js.fit(formula, table, **options).summary()
            new += counts.total() > before
            if done % max(count // 10, 1) == 0:
                seconds = time.perf_counter() - began
                report(f"{done} models ({new} new), {counts.total()} programs, {seconds:.0f} s")
    jax.clear_caches()
    report("after jax.clear_caches()")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--programs", type=int, help="hold at most so many, to level off sooner")
    parser.add_argument("--cache", action="store_true")
    arguments = parser.parse_args()
    if arguments.programs:
        loaded_programs._MOST_PROGRAMS = arguments.programs
    warnings.simplefilter("ignore", js.FitWarning)
    with tempfile.TemporaryDirectory() as folder:
        if arguments.cache:
            os.environ["JAXSURV_CACHE"] = folder
        fit_models(arguments.models)


if __name__ == "__main__":
    main()
