"""Keep whole compiled programs between processes.

JAX's own cache finds a program by its lowered code, so it still traces and lowers, and that takes
several times as long as loading.
"""

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxsurv._runtime import program_files, program_keys


@dataclass
class _Slot:
    """A program in memory. Threads that want the same one wait for the first."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    program: Compiled | None = None


@functools.lru_cache(maxsize=512)
def _slot(key: str) -> _Slot:
    return _Slot()


def find(
    folder: Path, function: Any, constants: Any, arguments: Any, build: Callable[[], Compiled]
) -> Compiled | None:
    """The program from memory, from `folder` or from `build`; None if it cannot be kept safely."""
    try:
        key = program_keys.program_key(function, constants, arguments)
    except Exception:  # NoKey, a bad argument that `jit` will explain, or a JAX that has changed
        return None
    slot = _slot(key)
    with slot.lock:
        if slot.program is None:
            slot.program = _load(folder, key, arguments)
        if slot.program is None:
            slot.program = build()
            _save(folder, key, slot.program)
        return slot.program


def _load(folder: Path, key: str, arguments: Any) -> Compiled | None:
    content = program_files.read(folder, key)
    if content is None:
        return None
    try:
        _link_lapack()
        executable, results = pickle.loads(content)
        device = program_keys.device()
        return serialize_executable.deserialize_and_load(
            executable, jax.tree.structure((arguments, {})), results, device.client, [device]
        )
    except Exception:  # whatever went wrong, compiling again is the remedy
        return None


def _save(folder: Path, key: str, program: Compiled) -> None:
    # Some programs cannot be serialised, such as those that call back into Python.
    with contextlib.suppress(Exception):
        executable, _, results = serialize_executable.serialize(program)
        program_keys.describe(results)  # so that loading needs nothing from outside the package
        devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
        if devices == [program_keys.device()] and program_keys.source_is_unchanged():
            program_files.write(folder, key, pickle.dumps((executable, results)))


def _link_lapack() -> None:
    """JAX does this while lowering. Without it a loaded program that factors a matrix crashes."""
    from jaxlib import lapack

    lapack.prepare_lapack_call("potrf_ffi", np.dtype(float))
