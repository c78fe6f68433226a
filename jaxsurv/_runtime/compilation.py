"""`jax.jit` for the front end, where compiling is most of a small fit."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxsurv._runtime import program_cache, program_files

# YNNPACK's reductions are several times slower over short last axes.
_ALWAYS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA's older CPU code generator takes about 60% of the time; its scatters are slower.
_QUICK_TO_COMPILE = _ALWAYS | {"xla_cpu_use_fusion_emitters": False}
# Where every core has a part to itself, a program that shares out its own work only waits.
_FOR_PARTS = _ALWAYS | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}


def compiled(
    *static: int, for_parts: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function that is called from Python, with the arguments at `static` as constants.

    JAX allows compiler options on the outermost `jit` only, so do not call the result from
    another compiled function.

    If JAXSURV_CACHE names a folder, programs are kept there for later processes. What `function`
    traces must therefore follow from its arguments and the package's source alone, and never from
    a variable that changes. Calls that involve a closure or a user's code are not kept.
    """
    wanted = _FOR_PARTS if for_parts else _QUICK_TO_COMPILE

    def options() -> dict[str, Any] | None:
        return wanted if _knows_options() else None

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted() -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static, compiler_options=options())

        def build(arguments: tuple[Any, ...]) -> jax.stages.Compiled:
            # A new function, or JAX may reuse the trace of constants that merely compare equal.
            fresh = functools.wraps(function)(lambda *values: function(*values))
            # A new name, or JAX's own cache may supply a program, which loses its code if saved.
            fresh.__name__ += f"_{os.urandom(8).hex()}"
            staged = jax.jit(fresh, static_argnums=static, compiler_options=options())
            return staged.lower(*arguments).compile()

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if folder := program_files.chosen_folder():
                fixed = {place: item for place, item in enumerate(arguments) if place in static}
                traced = tuple(item for place, item in enumerate(arguments) if place not in static)
                constants = (static, fixed, wanted)
                program = program_cache.find(
                    folder, function, constants, traced, functools.partial(build, arguments)
                )
                if program is not None:
                    return program(*traced)
            return jitted()(*arguments)

        return call

    return decorate


@functools.cache
def _knows_options() -> bool:
    """A later version of XLA may not."""
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK_TO_COMPILE | _FOR_PARTS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
