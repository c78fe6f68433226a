"""`jax.jit` for the front end, where compiling is most of a small fit."""

import contextlib
import functools
import gc
import os
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxsurv._runtime import compiler_options, program_cache, progress
from jaxsurv.core._precision import setting


def compiled(
    *static: int, for_parts: bool = False, is_long: bool = False, runs_once: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function that is called from Python, with the arguments at `static` as constants.

    A program that does little work in one call is compiled quickly and runs slowly. If it
    `runs_once` in a fit, and not in a search, it must do more work before optimising repays.
    One `for_parts` is called many times, on every core at once, and is always optimised.
    If it also `is_long`, it gets the code generator that is quicker to compile.

    Programs are kept on disk for later processes. What `function` traces must therefore follow
    from its arguments and the package's source alone, and never from a variable that changes.
    Calls that involve a closure or a user's code are kept in memory only.
    """

    use = compiler_options.Use(for_parts, is_long, runs_once)

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, static_argnums=static)

        def build(arguments: tuple[Any, ...], is_for_disk: bool) -> jax.stages.Compiled:
            # JAX holds what it has traced and compiled for as long as the function lives.
            fresh = functools.wraps(function)(lambda *values: function(*values))
            if is_for_disk:
                # Or JAX's own cache may supply a program, which loses its code if saved.
                fresh.__name__ += f"_{os.urandom(8).hex()}"
            with progress.doing("compiling"), _quick_tracing():
                traced = jax.jit(fresh, static_argnums=static).trace(*arguments)
                return compiler_options.compile_traced(traced, use)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            fixed = {place: item for place, item in enumerate(arguments) if place in static}
            traced = tuple(item for place, item in enumerate(arguments) if place not in static)
            program = program_cache.find(
                function,
                (tuple(use), fixed),
                traced,
                functools.partial(build, arguments),
            )
            return plain(*arguments) if program is None else program(*traced)

        return call

    return decorate


@contextlib.contextmanager
def _quick_tracing() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        # Tracing makes many objects that live until it ends, so looking for garbage is wasted.
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        # Only a profiler of XLA reads the Python stack that JAX attaches to each operation.
        stack.enter_context(setting("traceback_in_locations_limit", 0))
        yield


@contextlib.contextmanager
def compilations() -> Iterator[Counter[str]]:
    """How often each function is compiled inside the block."""
    counts: Counter[str] = Counter()

    def listen(event: str, duration_secs: float, **details: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            counts[details["fun_name"]] += 1

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield counts
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
