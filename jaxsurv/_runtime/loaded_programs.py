"""The programs in memory: quick to find, and few enough that a long process lives."""

import collections
import functools
import gc
import threading
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

_MOST_PROGRAMS = 128
# The maps may be held by the user's own code, and one fit must not compile at every step.
_FEWEST_PROGRAMS = 16


@dataclass
class _Slot:
    """Threads that want the same program wait for the first."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    program: Compiled | None = None


@jax.tree_util.register_static
class _Settings:
    """Stands for JAX's settings, until `jax.clear_caches()` discards it."""


@jax.jit
def _settings() -> _Settings:
    """JAX traces this once for each state of the settings that can change a program."""
    settings = _Settings()
    weakref.finalize(settings, _release_under, weakref.ref(settings)).atexit = False
    return settings


# The least recently used come first. The lock is re-entrant, since a finalizer may run anywhere.
_slots: collections.OrderedDict[Any, _Slot] = collections.OrderedDict()
_lock = threading.RLock()


def find(call: Hashable, arguments: Any, supply: Callable[[], Compiled]) -> Compiled | None:
    """The program of `call` for arguments of these types; None if they are for `jit` to handle."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return None
    try:
        leaves, tree = jax.tree.flatten(arguments)
        key = (weakref.ref(_settings.eval_shape()), call, tree, *map(_type_of, leaves))
        with _lock:
            slot = _slots.setdefault(key, _Slot())
            _slots.move_to_end(key)
    except Exception:  # a traced value, a bad argument that `jit` will explain, or another JAX
        return None
    with slot.lock:
        if slot.program is None:
            _make_room()
            slot.program = supply()
        return slot.program


def _type_of(leaf: Any) -> Hashable:
    if type(leaf) is np.ndarray:
        return leaf.shape, leaf.dtype
    if isinstance(leaf, jax.core.Tracer):
        raise TypeError(leaf)
    abstract = jax.typeof(leaf)
    kind = abstract.shape, abstract.dtype
    if isinstance(leaf, jax.Array) and leaf.committed:
        return *kind, abstract.weak_type, leaf.sharding
    return (*kind, "weak") if abstract.weak_type else kind


def _make_room() -> None:
    """Release the least recently used. Whoever is running one holds it until they finish."""
    _release_all_but(_MOST_PROGRAMS)
    if len(_slots) > _FEWEST_PROGRAMS and _is_short_of_maps():
        _release_all_but(max(len(_slots) // 2, _FEWEST_PROGRAMS))
        gc.collect()


def _release_all_but(count: int) -> None:
    with _lock:
        while len(_slots) > count:
            _slots.popitem(last=False)


def _release_under(settings: weakref.ref[_Settings]) -> None:
    with _lock:
        for key in list(_slots):
            if key[0] is settings:
                _slots.pop(key, None)


def _is_short_of_maps() -> bool:
    """A program holds up to thousands of memory maps, and Linux ends a process that runs out."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _most_maps() // 2
    except (OSError, ValueError):
        return False


@functools.cache
def _most_maps() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())
