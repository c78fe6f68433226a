"""`jax.jit` for the front end, where compiling is most of a small fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA's older CPU code generator compiles these programs in about 60% of the time, and they run as
# fast. Its YNNPACK reductions are several times slower over short last axes.
_QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def compiled(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function that is called from Python, with the arguments at `static` as constants.

    JAX allows compiler options on the outermost `jit` only, so do not call the result from
    another compiled function.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def jitted() -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static, compiler_options=_options())

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return jitted()(*arguments)

        return call

    return decorate


@functools.cache
def _options() -> dict[str, Any] | None:
    """The options, unless this version of XLA no longer knows them."""
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK_TO_COMPILE).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK_TO_COMPILE
