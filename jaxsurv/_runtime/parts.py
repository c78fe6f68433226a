"""Cut a large cohort into parts that stay in cache, and add up what the cores find in them."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv._runtime import devices
from jaxsurv._runtime.cores import cores, runs
from jaxsurv._runtime.padding import pad_with_zeros
from jaxsurv.core._blocks import Take
from jaxsurv.core._objective import PyTree


def cut(select: Callable[[Take], PyTree], length: int, size: int) -> list[PyTree]:
    """What `select` takes of each `size` rows, on the chosen devices in turn.

    The last part is filled up with zeros. One CPU reads the others where they are.
    """
    is_in_place = devices.on_cpu() and len(devices.chosen()) < 2

    def take(first: int, device: Any, rows: PyTree) -> PyTree:
        def put(leaf: np.ndarray) -> PyTree:
            part = leaf[first : first + size]
            part = part if len(part) == size else pad_with_zeros(part, size)
            return part if is_in_place else jax.device_put(part, device)

        return jax.tree.map(put, rows)

    places = zip(range(0, length, size), itertools.cycle(devices.chosen() or [None]))
    return [select(partial(take, *place)) for place in places]


def total_over(measure: Callable[[PyTree], PyTree], parts: Sequence[PyTree]) -> PyTree:
    """The sum of `measure` over the parts, in NumPy."""

    if len(parts) == 1:
        return jax.device_get(measure(parts[0]))

    def of_run(run: Sequence[PyTree]) -> PyTree:
        total = jax.tree.map(np.array, measure(run[0]))
        for part in run[1:]:
            jax.tree.map(_add_to, total, measure(part))
        return total

    count = len(devices.chosen()) if len(devices.chosen()) > 1 else cores()
    total, *others = devices.in_threads(of_run, runs(parts, count), first_alone=False)
    for other in others:
        jax.tree.map(_add_to, total, other)
    return total


def _add_to(total: np.ndarray, values: Any) -> None:
    total += np.asarray(values)
