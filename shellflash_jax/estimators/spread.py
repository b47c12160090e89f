"""From a linearised optimum to covariances and to the parameters at fault."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .entry import unknown_of
from .linear import is_singular
from .minimise import Limits
from .parameters import Coordinates, Vector
from .status import Status

Matrix = Float[Array, "free free"]


class Spread(NamedTuple):
    """`covariance` is in SI. `uncertainty` is that of the sample's unknown."""

    covariance: Matrix
    uncertainty: Float[Array, ""]
    at_bound: Bool[Array, " free"]
    undetermined: Bool[Array, " free"]

    def cases(self, converged: Bool[Array, ""]) -> list[tuple[Any, Status]]:
        return [(self.undetermined.any(), Status.UNDETERMINED), (~converged, Status.NOT_CONVERGED)]


def spread(
    coordinates: Coordinates,
    point: Vector,
    limits: Limits,
    normal: Matrix,
    inverse: Matrix,
    covariance: Matrix,
) -> Spread:
    """`covariance` is in coordinates, and treats a parameter at a bound as free: the truth may lie inside."""
    frozen = limits.lower == limits.upper
    singular = is_singular(normal, inverse, limits.samples * (10 * limits.roughness) ** 2) & ~frozen
    undetermined = (
        singular | coordinates.too_wide(point, jnp.sqrt(jnp.abs(jnp.diagonal(covariance))))
    ) & ~frozen
    slopes = coordinates.slopes(point)
    covariance = jnp.where(jnp.diag(singular), jnp.inf, covariance * jnp.outer(slopes, slopes))
    unknown, names = unknown_of(coordinates.model), coordinates.names
    variance = jnp.diagonal(covariance)[names.index(unknown)] if unknown in names else jnp.zeros(())
    at_bound = (point <= limits.lower) | (point >= limits.upper)
    return Spread(covariance, jnp.sqrt(jnp.abs(variance)), at_bound, undetermined)
