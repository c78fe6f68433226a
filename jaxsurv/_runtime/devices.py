"""Where a fit runs: the user's choice of devices, and the cores of a CPU."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv._exceptions import DataError
from jaxsurv._runtime import progress
from jaxsurv._runtime.cores import cores, side_by_side
from jaxsurv.core._precision import standard_settings
from jaxsurv_kernels._platform import rows_are_spread, traced_for

Result = TypeVar("Result")

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")
_chosen: contextvars.ContextVar[Sequence[Any]] = contextvars.ContextVar("devices", default=())


def read_devices(given: Any) -> tuple[str, ...]:
    """The devices that `fit` was given, as names, which can be pickled; none for JAX's default."""
    items = () if given is None else given if isinstance(given, list | tuple) else [given]
    devices = [device for item in items for device in _find(item)]
    if given is not None and (
        len(set(devices)) < len(devices) or len({device.platform for device in devices}) != 1
    ):
        raise DataError(f"device must name different devices of one kind, not {given!r}.")
    if len(devices) & (len(devices) - 1):
        raise DataError(f"Rows can be shared among 2, 4, 8, ... devices, but not {len(devices)}.")
    return tuple(
        f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"
        for device in devices
    )


def _find(item: Any) -> list[Any]:
    if isinstance(item, jax.Device):
        return [item]
    platform, _, which = item.lower().partition(":") if isinstance(item, str) else ("", "", "")
    if platform not in _PLATFORMS or not (which in ("", "all") or which.isdecimal()):
        raise DataError(
            f"device must be 'cpu' or 'gpu', 'gpu:1', 'gpu:all' or a list; not {item!r}."
        )
    try:
        present = jax.local_devices(backend=platform)
    except RuntimeError:
        remedy = (
            "Check JAX_PLATFORMS"
            if platform == "cpu"
            else "Install jaxsurv[cuda] on a machine with one"
        )
        raise DataError(
            f"device is {item!r}, but JAX finds no {'CPU' if platform == 'cpu' else 'GPU'} here. "
            f"{remedy}, or leave out device."
        ) from None
    if which != "all" and int(which or 0) >= len(present):
        raise DataError(
            f"device is {item!r}, but the last one here is '{platform}:{len(present) - 1}'."
        )
    return present if which == "all" else [present[int(which or 0)]]


def using(names: Sequence[str], work: str = "working") -> contextlib.AbstractContextManager[None]:
    """Work under the standard settings, on these devices if any are named. Long `work` is shown."""
    return _shown_on([device for name in names for device in _find(name)], work)


def using_if_present(
    names: Sequence[str], work: str = "working"
) -> contextlib.AbstractContextManager[None]:
    """As `using`. A pickled fit may be opened on a machine that lacks its devices."""
    try:
        return using(names, work)
    except DataError:
        return using((), work)


@contextlib.contextmanager
def _shown_on(devices: Sequence[Any], work: str) -> Iterator[None]:
    with progress.doing(work), _on(devices):
        yield


@contextlib.contextmanager
def _on(devices: Sequence[Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(standard_settings())
        if devices:
            stack.callback(_chosen.reset, _chosen.set(devices))
            stack.enter_context(jax.default_device(devices[0]))
            stack.enter_context(traced_for(devices[0].platform))
            stack.enter_context(rows_are_spread(len(devices) > 1))
        yield


def chosen() -> Sequence[Any]:
    return _chosen.get()


def on_cpu() -> bool:
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) == "cpu"


def place(arrays: Any, rows: int) -> Any:
    """A pytree on the chosen devices. Among several, each array is cut along its axis of `rows`."""
    if len(devices := chosen()) < 2:
        return jax.device_put(arrays, *devices)
    mesh = Mesh(np.array(devices), ("rows",))

    def sharding(leaf: Any) -> NamedSharding:
        shape = np.shape(leaf)
        axes = [None] * shape.index(rows) + ["rows"] if rows in shape else []
        return NamedSharding(mesh, PartitionSpec(*axes))

    return jax.device_put(arrays, jax.tree.map(sharding, arrays))


def in_threads(
    function: Callable[[Any], Result],
    items: Sequence[Any],
    *,
    first_alone: bool = True,
    unit: str = "",
) -> list[Result]:
    """Map JAX work over cores or devices. By default the first goes alone, since it may compile.

    Progress is counted if the items have a `unit`.
    """
    devices, default = chosen(), jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(item: Any) -> Result:
        # A thread inherits neither the devices nor the settings.
        with jax.default_device(default), _on(devices):
            result = function(item)
        task.count = next(finished)
        return result

    finished = itertools.count(1)
    with progress.doing(unit, len(items)) as task:
        first = [call(item) for item in items[:first_alone]]
        return first + side_by_side(call, items[first_alone:], workers())


def workers() -> int:
    """How many threads can be kept busy: one for each core of a CPU, or for each other device."""
    return cores() if on_cpu() else max(len(chosen()), 1)
