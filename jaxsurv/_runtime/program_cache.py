"""Keep whole compiled programs between processes.

JAX's own cache finds a program by its lowered code, so it still traces and lowers, and that takes
several times as long as loading.
"""

import contextlib
import pickle
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled

from jaxsurv._runtime import loaded_programs, program_files, program_keys

# Loading rests on jaxlib's internals, and where those differ it can crash rather than raise.
_KNOWN_VERSIONS = ("0.10.", "0.11.", "0.12.")


def find(
    function: Any,
    constants: tuple[Hashable, dict[int, Any]],
    arguments: Any,
    build: Callable[[bool], Compiled],
) -> Compiled | None:
    """The program from memory, from disk or from `build`; None if `jit` must take the call."""

    def supply() -> Compiled:
        folder = program_files.chosen_folder() if knows_jax() else None
        if folder is None or (key := _key(function, constants, arguments)) is None:
            return build(False)
        program = _load(folder, key, arguments)
        if program is None:
            program = build(True)
            _save(folder, key, program)
        return program

    options, fixed = constants
    call = (function, options, *fixed.items(), *map(type, fixed.values()))
    return loaded_programs.find(call, arguments, supply)


def knows_jax() -> bool:
    """Whether keeping programs has been tried with this version of JAX."""
    return all(library.__version__.startswith(_KNOWN_VERSIONS) for library in (jax, jaxlib))


def _key(function: Any, constants: Any, arguments: Any) -> str | None:
    try:
        return program_keys.program_key(function, constants, arguments)
    except Exception:  # NoKey, or a JAX that has changed
        return None


def _load(folder: Path, key: str, arguments: Any) -> Compiled | None:
    content = program_files.read(folder, key)
    if content is None:
        return None
    try:
        from jax.experimental import serialize_executable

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
        from jax.experimental import serialize_executable

        executable, _, results = serialize_executable.serialize(program)
        program_keys.describe(results)  # so that loading needs nothing from outside the package
        devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
        if devices == [program_keys.device()] and program_keys.source_is_unchanged():
            program_files.write(folder, key, pickle.dumps((executable, results)))


def _link_lapack() -> None:
    """JAX does this while lowering. Without it a loaded program that factors a matrix crashes."""
    from jaxlib import lapack

    lapack.prepare_lapack_call("potrf_ffi", np.dtype(float))
