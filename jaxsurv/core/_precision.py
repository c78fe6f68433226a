"""The settings of JAX that results rest on: float64, and the defaults of the others."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jax._src import config as _private

_STANDARD: dict[str, Any] = {
    "enable_x64": True,
    "default_matmul_precision": None,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "disable_jit": False,
    "no_tracing": False,
    # Stored sweeps resume by these random streams, so they must never change.
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "random_seed_offset": 0,
    "use_high_dynamic_range_gumbel": False,
    "legacy_prng_key": "allow",
    "enable_custom_prng": False,
    # Padding, and steps that a search rejects, hold NaN and infinity on purpose.
    "debug_nans": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "check_tracer_leaks": False,
    "transfer_guard": "allow",
}


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """Work in float64, whatever the caller has set. It holds for this thread only."""
    with contextlib.ExitStack() as stack:
        for name, value in _STANDARD.items():
            stack.enter_context(setting(name, value))
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield


def setting(name: str, value: Any) -> contextlib.AbstractContextManager[Any]:
    """One of JAX's settings. Some have no public context manager, and a later JAX may drop any."""
    manager = vars(jax).get(name, vars(_private).get(name))
    return contextlib.nullcontext() if manager is None else manager(value)


def require_float64() -> None:
    """Raise unless JAX is in 64-bit mode.

    Switching it on here would not help: under a caller's 32-bit `jit` the inputs are already
    rounded.
    """
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "jaxsurv.core needs float64. Call jax.config.update('jax_enable_x64', True) at "
            "start-up, or work inside `with jax.enable_x64(True):`."
        )
