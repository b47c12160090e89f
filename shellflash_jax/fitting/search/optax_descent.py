"""Bounded least squares by any Optax optimiser."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ...runtime.arrays import Array
from .quadratic import Limits, Objective, Optimum, Quadratic, Vector

# `Quadratic.distance` at a hundredth of a standard uncertainty, where the descent stops, and at a tenth,
# which counts.
_ARRIVED, _NEAR_ENOUGH = 100, 1e4
_MOST_STEPS = 5000
# Added to the normal matrix's diagonal, as a share and at the least, so that it has a Cholesky factor.
_RIDGE, _LEAST_RIDGE = 1e-6, 1e-12


@eqx.filter_custom_jvp
def _squares(point: Vector, objective: Objective) -> Array:
    """The sum of squares, for optimisers that differentiate it in a line search."""
    return objective.quadratic(point).squares


@_squares.def_jvp
def _squares_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    there = primals[1].quadratic(primals[0])
    return there.squares, 2 * there.gradient @ tangents[0]


def optax_descent(
    objective: Objective, start: Vector, limits: Limits, max_steps: int | None, optimizer: Any
) -> Optimum:
    """Optax works in coordinates that make the loss round, so its usual learning rates suit any curve."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    first = objective.quadratic(start)
    normal = first.normal.matrix / limits.samples
    normal += jnp.diag(_RIDGE * jnp.diagonal(normal) + _LEAST_RIDGE)
    # Bounded parameters come last in a triangular map, and keep an axis each along which to be clipped.
    bounded = (limits.lower >= 0) & jnp.isfinite(limits.upper)
    order = jnp.argsort(bounded)
    factor = jnp.linalg.cholesky(normal[order][:, order]).T[jnp.argsort(order)][:, jnp.argsort(order)]
    factor = jnp.where(bounded[:, None], jnp.diag(jnp.diagonal(factor)), factor)
    unwhiten = jnp.linalg.inv(factor)

    def locate(whitened: Vector) -> Vector:
        return jnp.clip(start + unwhiten @ whitened, limits.lower, limits.upper)

    def loss(whitened: Vector) -> Array:
        return _squares(locate(whitened), objective) / (2 * limits.samples)

    def unfinished(carry: tuple[Any, Vector, Any, Quadratic]) -> Array:
        steps, _, _, here = carry
        return (steps < (max_steps or _MOST_STEPS)) & (here.distance(limits) > _ARRIVED)

    def advance(carry: tuple[Any, Vector, Any, Quadratic]) -> Any:
        steps, whitened, state, here = carry
        gradient = jnp.where(here.held(limits), 0, here.gradient) @ unwhiten / limits.samples
        value = here.squares / (2 * limits.samples)
        change, state = optimizer.update(gradient, state, whitened, value=value, grad=gradient, value_fn=loss)
        point = locate(whitened + change)
        return steps + 1, factor @ (point - start), state, objective.quadratic(point)

    origin = jnp.zeros_like(start)
    *_, here = jax.lax.while_loop(unfinished, advance, (0, origin, optimizer.init(origin), first))
    return Optimum(here.point, here, here.distance(limits) < _NEAR_ENOUGH)
