"""Linear algebra for one tiny matrix per row. Unrolled, it fuses with the code around it."""

import jax.numpy as jnp
from jax import Array, lax


def lower_root(matrix: Array) -> Array:
    """The Cholesky factor of a (k, k) positive semi-definite matrix.

    A direction without variance gets a column of zeros, and derivatives that are zero too.
    """
    index = jnp.arange(matrix.shape[0])
    noise = 1e-13 * jnp.abs(lax.stop_gradient(jnp.diag(matrix)))
    columns = []
    for position in range(matrix.shape[0]):
        pivot = matrix[position, position]
        usable = pivot > noise[position]
        column = matrix[:, position] / jnp.sqrt(jnp.where(usable, pivot, 1.0))
        column = jnp.where(usable & (index >= position), column, 0.0)
        matrix = matrix - jnp.outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=1)


def eliminate(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve `matrix @ result = right` for a symmetric (k, k) `matrix`; `right` is (k, m).

    Returns:
        The result and the (k,) pivots. Their product is the determinant, and they are all
        positive just when the matrix is positive definite.
    """
    size = matrix.shape[0]
    if size == 1:  # the usual case, whose derivative is then far shorter
        return right / matrix, matrix[0]
    both = jnp.concatenate([matrix, right], axis=1)
    pivots = []
    for position in range(size):
        pivots.append(both[position, position])
        row = both[position] / pivots[-1]
        reduced = both - jnp.outer(both[:, position], row)
        both = jnp.where(jnp.arange(size)[:, None] == position, row, reduced)
    return both[:, size:], jnp.stack(pivots)
