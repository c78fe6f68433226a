"""Share work that releases the interpreter's lock among the cores of a CPU."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")

_SMALLEST_SHARE = 2**16  # rows; fewer do not repay starting a thread


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(
    function: Callable[[Any], Result], items: Sequence[Any], threads: int
) -> list[Result]:
    """`function` of each item, in order."""
    if min(threads, len(items)) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


def runs(items: Sequence[Any], count: int) -> list[Sequence[Any]]:
    """At most `count` runs of neighbouring items, as equal as can be."""
    count = max(min(count, len(items)), 1)
    return [
        items[len(items) * run // count : len(items) * (run + 1) // count] for run in range(count)
    ]


def in_blocks(function: Callable[[slice], Result], rows: int, size: int) -> list[Result]:
    """`function` of each block of `size` rows. Each core takes a run of them."""
    blocks = [slice(first, min(first + size, rows)) for first in range(0, rows, size)]
    shares = runs(blocks, min(cores(), rows // _SMALLEST_SHARE))
    results = side_by_side(lambda run: list(map(function, run)), shares, len(shares))
    return [result for run in results for result in run]
