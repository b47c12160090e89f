"""Reverse-mode derivatives for a computation that has only forward mode."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..runtime.precision import exact_products
from .in_turn import in_turn


@eqx.filter_custom_jvp
def in_both_modes(inputs: Any, times: Array, *, function: Callable[[Any, Array], Array]) -> Array:
    """`function(inputs, times)`, whose row i depends on time i and on no other.

    Its derivative is a product with a Jacobian found in forward mode, and that product JAX can transpose. The
    cost grows with the number of inputs that are differentiated, which for a flash model is small.
    """
    return in_turn(function, inputs, times)


@in_both_modes.def_jvp
@exact_products
def _jvp(primals: Any, tangents: Any, *, function: Callable[[Any, Array], Array]) -> tuple[Array, Array]:
    inputs_dot, times_dot = tangents
    moving = jax.tree.map(lambda dot: dot is not None, inputs_dot, is_leaf=lambda dot: dot is None)
    direction = ravel_pytree(inputs_dot)[0]
    size = len(direction)

    def value_and_jacobian(inputs: Any, times: Array) -> Array:
        varied, held = eqx.partition(inputs, moving, is_leaf=lambda leaf: leaf is None)
        flat, restore = ravel_pytree(varied)

        def displaced(change: Array) -> tuple[Array, Array]:
            moved = eqx.combine(restore(flat + change[:size]), held) if size else held
            value = function(moved, times if times_dot is None else times + change[size])
            return value, value

        jacobian, value = jax.jacfwd(displaced, has_aux=True)(jnp.zeros(size + (times_dot is not None)))
        return jnp.concatenate([jacobian, value[..., None]], axis=-1)

    stacked = in_both_modes(*primals, function=value_and_jacobian)
    tangent = stacked[..., :size] @ direction
    if times_dot is not None:
        tangent += jnp.einsum("t...,t->t...", stacked[..., size], times_dot)
    return stacked[..., -1], tangent
