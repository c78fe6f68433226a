"""Refuse work that cannot fit in memory, before the system ends the process for it."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

from jaxsurv._exceptions import DataError

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def require_memory(size: float, what: str, remedy: str) -> None:
    """`what` begins a sentence, and would hold `size` bytes at once."""
    if size > (limit := memory_limit()):
        raise DataError(
            f"{what} would need about {_in_units(size)} of memory, but this process may use "
            f"{_in_units(limit)}. {remedy}"
        )


@functools.cache
def memory_limit() -> float:
    """In bytes: the machine's, or less in a container or a batch job. Infinite if unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # it is absent, or says "max"
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def _limit_files() -> Iterator[Path]:
    """Of this process's control group and of those above it, in either version of cgroups."""
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                if not controllers:
                    yield _CGROUPS / folder / "memory.max"
                elif "memory" in controllers.split(","):
                    yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def _in_units(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
