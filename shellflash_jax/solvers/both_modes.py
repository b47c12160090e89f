"""Derivatives in both modes, and of any order, for a computation whose loops allow forward mode alone."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.custom_batching
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad

from ..runtime.arrays import Array
from ..runtime.precision import exact_products
from .in_turn import in_turn

Function = Callable[[Any, Any], Array]

# Up to this many inputs, a whole Jacobian in forward mode is as cheap as an adjoint and compiles sooner.
FEW_INPUTS = 6


@eqx.filter_custom_jvp
def in_both_modes(
    inputs: Any,
    times: Array | None,
    *,
    function: Function,
    reversible: Function | None = None,
    few: int = FEW_INPUTS,
) -> Array:
    """`function(inputs, times)`, whose row i depends on time i and on no other.

    For a `few` differentiated inputs, the derivative is a product with the Jacobian, which JAX can transpose.
    For more, forward mode goes through `function` and reverse mode through its `reversible` twin.
    """
    return in_turn(function, inputs, times)


def _as_vector(tree: Any, moving: Any) -> tuple[Array, Callable[[Array], Any]]:
    varied, held = eqx.partition(tree, moving, is_leaf=lambda leaf: leaf is None)
    flat, restore = ravel_pytree(varied)
    return flat, lambda vector: eqx.combine(restore(vector), held) if len(flat) else held


def _moving(tangents: Any) -> Any:
    return jax.tree.map(lambda dot: dot is not None, tangents, is_leaf=lambda dot: dot is None)


@in_both_modes.def_jvp
@exact_products
def _jvp(primals: Any, tangents: Any, *, function: Function, **options: Any) -> tuple[Array, Array]:
    inputs_dot, times_dot = tangents
    direction = ravel_pytree(inputs_dot)[0]
    size = len(direction)
    moving = _moving(inputs_dot)
    if size > options.get("few", FEW_INPUTS):
        value = in_both_modes(*primals, function=function, **options)
        arrays, rest = eqx.partition(primals, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        shape = jax.core.ShapedArray(value.shape, value.dtype)
        solve = _Linearised(function, options.get("reversible"), structure, rest, _moving(tangents), shape)
        # Under vmap each member needs a direction of its own, whose transpose is then the members' sum.
        one = 1 + 0 * sum(jnp.sum(leaf > 0) for leaf in leaves)
        return value, _product.bind(one * ravel_pytree(tangents)[0], *map(jnp.asarray, leaves), solve=solve)[
            0
        ]

    def value_and_jacobian(inputs: Any, times: Array) -> Array:
        flat, restore = _as_vector(inputs, moving)

        def displaced(change: Array) -> tuple[Array, Array]:
            value = function(
                restore(flat + change[:size]), times if times_dot is None else times + change[size]
            )
            return value, value

        jacobian, value = jax.jacfwd(displaced, has_aux=True)(jnp.zeros(size + (times_dot is not None)))
        return jnp.concatenate([jacobian, value[..., None]], axis=-1)

    stacked = in_both_modes(*primals, function=value_and_jacobian)
    tangent = stacked[..., :size] @ direction
    if times_dot is not None:
        tangent += jnp.einsum("t...,t->t...", stacked[..., size], times_dot)
    return stacked[..., -1], tangent


class _Linearised:
    """The static part of a solve, and its Jacobian's products with a vector from either side."""

    def __init__(
        self,
        function: Function,
        reversible: Function | None,
        structure: Any,
        rest: Any,
        moving: Any,
        shape: Any,
    ) -> None:
        self.function, self.reversible, self.shape = function, reversible, shape
        self.structure, self.rest, self.moving = structure, rest, moving

    def _of_vector(self, function: Function, leaves: Any) -> tuple[Callable[[Array], Array], Array]:
        primals = eqx.combine(jax.tree.unflatten(self.structure, leaves), self.rest)
        flat, restore = _as_vector(primals, self.moving)
        return lambda vector: function(*restore(vector)), flat

    @exact_products
    def forward(self, arguments: tuple[Array, ...], _: None) -> Array:
        solve, flat = self._of_vector(self.function, arguments[1:])
        return jax.jvp(solve, (flat,), (arguments[0],))[1]

    @exact_products
    def backward(self, arguments: tuple[Array, ...], _: None) -> Array:
        solve, flat = self._of_vector(self.reversible or self.function, arguments[1:])
        if self.reversible is None:
            return jnp.tensordot(arguments[0], jax.jacfwd(solve)(flat), arguments[0].ndim)
        return jax.vjp(solve, flat)[1](arguments[0])[0]


def _apply(*arguments: Array, solve: _Linearised) -> list[Array]:
    @jax.custom_batching.custom_vmap
    def product(*arguments: Array) -> Array:
        return solve.forward(arguments, None)

    @product.def_vmap
    def batched(_: int, is_batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        """Directions share one solve. Different inputs take their turns."""
        one = functools.partial(in_turn, solve.forward) if any(is_batched[1:]) else solve.forward
        return jax.vmap(one, (tuple(0 if flag else None for flag in is_batched), None))(arguments, None), True

    return [product(*arguments)]


def _apply_jvp(primals: Any, tangents: Any, *, solve: _Linearised) -> Any:
    dots = tuple(None if type(dot) is ad.Zero else dot for dot in tangents)

    def product(arguments: tuple[Array, ...]) -> list[Array]:
        return [in_both_modes(arguments, None, function=solve.forward)]

    return eqx.filter_jvp(product, (tuple(primals),), (dots,))


def _apply_transposed(cotangents: Any, _: Any, *leaves: Array, solve: _Linearised) -> list[Array | None]:
    (cotangent,) = cotangents
    nothing = [None] * len(leaves)
    if cotangent is None or type(cotangent) is ad.Zero:
        return [None, *nothing]
    return [in_both_modes((cotangent, *leaves), None, function=solve.backward), *nothing]


# JAX has custom rules for one mode or for the other. Only a primitive takes both.
_product = eqxi.create_vprim(
    "jacobian_product", _apply, lambda *_, solve: [solve.shape], _apply_jvp, _apply_transposed
)
