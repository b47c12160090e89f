"""Linear algebra for a handful of parameters."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def invert(
    normal: Float[Array, "n n"], held: Bool[Array, " n"] | None = None, damping: Array | float = 0.0
) -> Float[Array, "n n"]:
    """The inverse of a positive semi-definite matrix, with zeros in the rows and columns that are `held`.

    A relative ridge keeps it finite. Written out, the elimination fuses across a batch, where a library
    factorisation would be called once for each tiny matrix.
    """
    size, limits = len(normal), jnp.finfo(normal.dtype)
    scale = jnp.maximum(jnp.diagonal(normal), limits.tiny**0.5) ** -0.5
    if held is not None:
        scale = jnp.where(held, 0, scale)
    scales, identity = jnp.outer(scale, scale), np.eye(size, dtype=bool)
    matrix = jnp.where(identity, 1 + damping + 10 * limits.eps, normal * scales)
    for k in range(size):
        inverse_pivot = 1 / jnp.maximum(matrix[k, k], limits.eps)
        row, column = jnp.where(identity[k], 1, matrix[k]), jnp.where(identity[k], -1, matrix[:, k])
        outside = ~(identity[k][:, None] | identity[k][None])
        matrix = jnp.where(outside, matrix, 0) - jnp.outer(column, row * inverse_pivot)
    return matrix * scales


def is_singular(
    normal: Float[Array, "n n"], inverse: Float[Array, "n n"], floor: Array | float
) -> Bool[Array, " n"]:
    """Which parameters have no effect above `floor`, or one that others mimic to within rounding."""
    effect = jnp.diagonal(normal)
    return ~(effect > floor) | ~(effect * jnp.diagonal(inverse) < 1e-3 / jnp.finfo(normal.dtype).eps)


def regress(
    columns: Float[Array, "samples n"], weights: Float[Array, " samples"]
) -> Float[Array, "n samples"]:
    """The map from a signal to its weighted least-squares coefficients. A column of zeros gets zero."""
    weighted = columns * weights[:, None]
    return invert(columns.T @ weighted) @ weighted.T
