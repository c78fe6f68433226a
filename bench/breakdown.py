"""Where the time of a call goes: tracing, XLA's compiling, reading the table, and the rest.

Run `python -m bench.breakdown [JOB ...]` on an idle machine. Each job has a process of its own.
"""

import argparse
import multiprocessing
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import jax

import jaxsurv as js
from bench import first_fits, joint, visits
from bench.cases import CASES, Case
from bench.options import add_names
from jaxsurv import _fit
from jaxsurv._runtime import program_cache

PARTS = ("programs", "tracing", "XLA", "reading", "the rest")


def _cox(name: str) -> Callable[[], Any]:
    return partial(js.fit, CASES[name].formula, CASES[name].table())


def _calibration(*, with_quantiles: bool) -> Callable[[], Any]:
    case = Case(500_000)
    table = case.table()
    fit = partial(js.fit, case.formula, table, error=js.Mismeasured("x1", sd=0.3))
    if not with_quantiles:
        return fit
    fits = iter([fit(), fit()])
    return lambda: next(fits).predict_quantiles(table[:2_000])


JOBS: dict[str, Callable[[], Callable[[], Any]]] = {
    "eight-steps": first_fits.prepare,
    "joint": partial(joint.prepare, "window", 1_000),
    **{f"cox-{name}": partial(_cox, name) for name in ("days", "untied", "strata", "small")},
    "calibration": partial(_calibration, with_quantiles=False),
    "quantiles": partial(_calibration, with_quantiles=True),
    "visits": partial(visits.prepare, 100_000),
}


def parts_of(call: Callable[[], Any]) -> list[float]:
    """The number of programs compiled, and then seconds."""
    seconds: Counter[str] = Counter()

    def timed(part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **named: Any) -> Any:
            began = time.perf_counter()
            result = function(*arguments, **named)
            seconds[part] += time.perf_counter() - began
            seconds["programs"] += part == "XLA"
            return result

        return wrapper

    find = program_cache.find
    patches = [
        (program_cache, "find", lambda *given: find(*given[:-1], timed("building", given[-1]))),
        (jax.stages.Lowered, "compile", timed("XLA", jax.stages.Lowered.compile)),
        (_fit, "read_study", timed("reading", _fit.read_study)),
    ]
    with ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        timed("all", call)()
    seconds["tracing"] = seconds["building"] - seconds["XLA"]
    seconds["the rest"] = seconds["all"] - seconds["building"] - seconds["reading"]
    return [seconds[part] for part in PARTS]


def run(name: str) -> None:
    call = JOBS[name]()
    with warnings.catch_warnings(action="ignore"):
        (programs, *first), second = parts_of(call), parts_of(call)[-2:]
    print(f"{name:<14}{programs:9.0f}", *(f"{part:9.3f}" for part in (*first, *second)), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, "jobs", JOBS, "all")
    print(f"{'':<14}{'the first call, in seconds':>49}{'a second call':>20}")
    print(f"{'':<13}", *(f"{part:>9}" for part in (*PARTS, *PARTS[-2:])), flush=True)
    os.environ["JAXSURV_CACHE"] = "off"
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    for name in parser.parse_args().jobs or JOBS:
        process = multiprocessing.get_context("spawn").Process(target=run, args=(name,))
        process.start()
        process.join()


if __name__ == "__main__":
    main()
