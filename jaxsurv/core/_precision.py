"""The core works in float64 only."""

import jax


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
