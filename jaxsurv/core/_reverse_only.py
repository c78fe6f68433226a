"""Functions with a `jax.custom_vjp` inside, which forward-mode autodiff cannot pass through."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params


def is_reverse_only(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `function`, at arguments like these, can only be differentiated in reverse mode."""
    return _has_reverse_rule(jax.make_jaxpr(function)(*arguments).jaxpr)


def _has_reverse_rule(jaxpr: Jaxpr) -> bool:
    return any(
        equation.primitive.name.startswith("custom_vjp")
        or any(map(_has_reverse_rule, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
        # What lies under a forward rule is never differentiated.
        if not equation.primitive.name.startswith("custom_jvp")
    )


def with_forward_mode(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function of small float arrays, with forward derivatives of any order from reverse ones."""
    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))

    @wrapped.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        changes = (
            jnp.tensordot(
                with_forward_mode(jax.jacrev(function, index))(*primals), tangent, tangent.ndim
            )
            for index, tangent in enumerate(tangents)
        )
        return wrapped(*primals), sum(changes, jnp.zeros(()))

    return wrapped
