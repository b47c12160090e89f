"""Linear algebra for a handful of parameters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import Array, namespace
from ...runtime.precision import epsilon

Matrix = Float[Array, "*batch n n"]
# A variance that others inflate beyond this share of 1/ε has fewer than three digits left.
_LOST = 1e-3
# Added to a diagonal of ones, so that a singular system has a solution.
_RIDGE = 1e-13


def _eliminate(matrix: Matrix) -> Matrix:
    """Written out, the elimination fuses across a batch, where a library would be called for each matrix."""
    xp = namespace(matrix)
    batch = (None,) * (matrix.ndim - 2)
    for k, pivot in enumerate(np.eye(matrix.shape[-1], dtype=bool)):
        inverse_pivot = 1 / xp.maximum(matrix[..., k, k], epsilon())
        row = xp.where(pivot[batch], 1, matrix[..., k, :]) * inverse_pivot[..., None]
        column = xp.where(pivot[batch], -1, matrix[..., k])
        outside = ~(pivot[:, None] | pivot[None])
        matrix = xp.where(outside[batch], matrix, 0) - column[..., None] * row[..., None, :]
    return matrix


def invert(
    normal: Matrix, held: Bool[Array, "*batch n"] | None = None, damping: Array | float = 0.0
) -> Matrix:
    """The inverse of a positive semi-definite matrix, with zeros in the rows and columns that are `held`.

    A relative ridge keeps it finite.
    """
    xp = namespace(normal, held, damping)
    scale = xp.maximum(normal.diagonal(0, -2, -1), np.finfo(normal.dtype).tiny ** 0.5) ** -0.5
    if held is not None:
        scale = xp.where(held, 0, scale)
    scales = scale[..., None] * scale[..., None, :]
    identity = np.eye(normal.shape[-1], dtype=bool)[(None,) * (normal.ndim - 2)]
    matrix = xp.where(identity, 1 + damping + 10 * epsilon(), normal * scales)
    if xp is jnp:
        return _eliminate(matrix) * scales
    try:
        return np.linalg.inv(matrix) * scales
    except np.linalg.LinAlgError:
        return _eliminate(matrix) * scales


def inverses_and_log_determinants(
    matrices: Float[np.ndarray, "*batch n n"],
) -> tuple[Float[np.ndarray, "*batch n n"], Float[np.ndarray, "*batch"]]:
    """Of many small positive matrices, from one elimination. LAPACK takes four times as long for both."""
    rows = np.moveaxis(matrices, (-2, -1), (0, 1)).copy()
    log_determinants = np.zeros(matrices.shape[:-2])
    for place in range(len(rows)):
        factors = rows[:, place].copy()
        pivots = factors[place].copy()
        log_determinants += np.log(abs(pivots))
        factors[place] = 0
        rows[:, place] = 0
        rows[place, place] = 1
        rows[place] /= pivots
        rows -= factors[:, None] * rows[place][None]
    return np.moveaxis(rows, (0, 1), (-2, -1)), log_determinants


def solve_each(
    matrices: Float[Array, "n n each"],
    sides: Float[Array, "n sides each"],
    is_held: Any = False,
    damping: Any = 0.0,
) -> Float[Array, "n sides each"]:
    """Gaussian elimination for many small positive systems at once. The rows that are held get zero."""
    xp = namespace(matrices)
    diagonal = xp.einsum("iic->ic", matrices)
    digits = np.finfo(diagonal.dtype)
    ridge = diagonal * xp.reshape(damping + max(_RIDGE, 10 * float(digits.eps)), (1, -1)) + digits.tiny
    is_free = ~xp.broadcast_to(is_held, diagonal.shape)
    rows = xp.concatenate([matrices, sides], axis=1)
    eliminated = []
    for pivot in range(len(matrices)):
        row = rows[0, 1:] * (is_free[pivot] / (rows[0, 0] + ridge[pivot]))[None]
        rows = rows[1:, 1:] - rows[1:, :1] * row[None]
        eliminated.append(row)
    solution = eliminated.pop()[None]
    for row in reversed(eliminated):
        known = len(solution)
        entry = row[known:] - xp.einsum("jc,jsc->sc", row[:known], solution)
        solution = xp.concatenate([entry[None], solution])
    return solution


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the Cholesky factor, by Gram–Schmidt. A batched LAPACK call could deadlock."""
    xp = namespace(matrix)
    rows = np.eye(len(matrix))
    for k, pivot in enumerate(np.eye(len(matrix))):
        overlaps = rows @ matrix @ rows[k]
        shares = (np.arange(len(matrix)) > k) * overlaps / overlaps[k] + pivot * (1 - overlaps[k] ** -0.5)
        rows = rows - xp.outer(shares, rows[k])
    return rows


def is_singular(normal: Matrix, inverse: Matrix, floor: Array | float) -> Bool[Array, " n"]:
    """Which parameters have no effect above `floor`, or one that others mimic to within rounding."""
    effect = normal.diagonal()
    return ~(effect > floor) | ~(abs(effect * inverse.diagonal()) < _LOST / epsilon())


def regress(
    columns: Float[Array, "samples n"], weights: Float[Array, " samples"]
) -> Float[Array, "n samples"]:
    """The map from a signal to its weighted least-squares coefficients. A column of zeros gets zero."""
    weighted = columns * weights[:, None]
    return invert(columns.T @ weighted) @ weighted.T
