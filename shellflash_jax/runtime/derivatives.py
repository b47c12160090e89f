"""Two ways to set a derivative by hand."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .arrays import constant, is_traced

Tree = TypeVar("Tree")


@eqx.filter_custom_jvp
def _gate(tree: Tree, further: Any, *, is_usable: Callable) -> Tree:
    return tree


@_gate.def_jvp
def _gate_jvp(primals: Any, tangents: Any, *, is_usable: Callable) -> Any:
    usable = is_usable(*constant(primals))
    gated = jax.tree.map(lambda tangent: jnp.where(usable, tangent, 0), tangents[0])
    return _gate(*primals, is_usable=is_usable), gated


def without_derivative_unless(is_usable: Callable[[Tree, Any], Any], tree: Tree, further: Any = None) -> Tree:
    """`tree`, whose derivative is cut off where `is_usable(tree, further)` is false.

    A failed curve is full of NaN. In reverse mode, even a zero that masks its result would come back as NaN
    and spoil a gradient that it shares with good curves. Here that NaN is stopped at the inputs.
    """
    moving, fixed = eqx.partition(tree, is_traced)
    if not jax.tree.leaves(moving):
        return tree
    arrays, rest = eqx.partition(fixed, eqx.is_array)

    def of_parts(moving: Any, others: Any) -> Any:
        return is_usable(eqx.combine(moving, others[0], rest), others[1])

    return eqx.combine(_gate(moving, (arrays, further), is_usable=of_parts), fixed)


@eqx.filter_custom_jvp
def with_derivative_of(known: Tree, inputs: Any, *, function: Callable[[Any], Tree]) -> Tree:
    """`known`, which equals `function(inputs)`. The function is run only if a derivative is asked for."""
    return known


@with_derivative_of.def_jvp
def _with_derivative_jvp(primals: Any, tangents: Any, *, function: Callable) -> Any:
    known = with_derivative_of(*primals, function=function)
    if not jax.tree.leaves(tangents[1]):
        return known, jax.tree.map(jnp.zeros_like, known)
    changes = eqx.filter_jvp(function, primals[1:], tangents[1:])[1]
    return known, jax.tree.map(
        lambda value, change: jnp.zeros_like(value) if change is None else change, known, changes
    )
