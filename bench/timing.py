"""Timing and reporting shared by the benchmarks."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timing(NamedTuple):
    result: Any
    first: float
    repeated: float


def measure(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """Seconds for the first call, which compiles, and the median of later calls."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - began)
    return Timing(result, seconds[0], statistics.median(seconds[1:] or seconds))


def peak_gigabytes() -> float:
    """The most memory that this process has held, data included."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def report(name: str, timing: Timing, peer: Timing | None = None) -> None:
    """One line, with the repeated call as a multiple of the peer's."""
    ratio = "" if peer is None else f"  ratio {timing.repeated / peer.repeated:.2f}"
    print(f"{name:<44} first {timing.first:7.2f} s  repeated {timing.repeated:7.2f} s{ratio}")
