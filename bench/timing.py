"""Timing and reporting shared by the benchmarks."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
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
    # On Linux, ru_maxrss starts from the memory of the parent process.
    if (gigabytes := _status_gigabytes("VmHWM")) is not None:
        return gigabytes
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def resident_gigabytes() -> float:
    """The memory that this process holds now; where the system does not say, its peak."""
    return _status_gigabytes("VmRSS") or peak_gigabytes()


def _status_gigabytes(field: str) -> float | None:
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith(field):
            return int(line.split()[1]) * 1024 / 1e9
    return None


def describe_device() -> str:
    """Where JAX puts its work, with the peak memory there if the device keeps count."""
    import jax  # not at the top, to keep it out of the peers' processes

    (device,) = jax.device_put(0).devices()
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
    memory = "" if peak is None else f", peak {peak / 1e9:.2f} GB there"
    return f"JAX {jax.__version__} on {device} ({device.device_kind}){memory}"


def report(name: str, timing: Timing, peer: Timing | None = None) -> None:
    """One line, with the repeated call as a multiple of the peer's."""
    ratio = "" if peer is None else f"  ratio {timing.repeated / peer.repeated:.2f}"
    print(f"{name:<44} first {timing.first:7.2f} s  repeated {timing.repeated:7.2f} s{ratio}")
