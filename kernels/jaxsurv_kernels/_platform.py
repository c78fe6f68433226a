"""The platform that code is traced for. It decides the form of a sum, and never its value.

`lax.platform_dependent` would trace and differentiate every form, which is a third of the tracing
of a small fit.
"""

import jax

#: `with traced_for(platform)` overrides JAX's default one; `jit` keeps the two apart.
traced_for = jax.make_user_context(None)
#: Whether the rows are spread over several devices.
rows_are_spread = jax.make_user_context(False)


def is_for_cpu() -> bool:
    return (traced_for.value or jax.default_backend()) == "cpu"
