"""Two ways to set a derivative by hand."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .arrays import is_traced

Tree = TypeVar("Tree")


def without_derivative_unless(is_usable: Any, tree: Tree) -> Tree:
    """`tree`, whose derivative is cut off where a curve is not usable.

    A failed curve is full of NaN. In reverse mode, even a zero that masks its result would come back as NaN
    and spoil a gradient that it shares with good curves. Here that NaN is stopped at the inputs.
    """

    def gated(leaf: Any) -> Any:
        if is_traced(leaf) and eqx.is_inexact_array(leaf):
            return jnp.where(is_usable, leaf, jax.lax.stop_gradient(leaf))
        return leaf

    return jax.tree.map(gated, tree)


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
