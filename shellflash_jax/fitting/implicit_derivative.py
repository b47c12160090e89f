"""The derivative of an optimum, by the implicit function theorem and not through the search."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..runtime.precision import exact_products
from .matrices import invert
from .quadratic import Limits, Objective, Vector


@eqx.filter_custom_jvp
def follow_optimum(objective: Objective, point: Vector, limits: Limits) -> Vector:
    """`point`, with the derivative that keeps the gradient zero as the objective's data change."""
    return point


@follow_optimum.def_jvp
@exact_products
def _follow_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    objective, _, limits = primals
    point = follow_optimum(*primals)
    if not jax.tree.leaves(tangents[0]):
        return point, jnp.zeros_like(point)

    def gradient(objective: Objective, point: Vector) -> Vector:
        return objective.quadratic(point).gradient

    held = (point <= limits.lower) | (point >= limits.upper)
    inverse = invert(jax.jacfwd(gradient, argnums=1)(objective, point), held)
    _, push = eqx.filter_jvp(lambda objective: gradient(objective, point), (objective,), (tangents[0],))
    return point, -inverse @ push
