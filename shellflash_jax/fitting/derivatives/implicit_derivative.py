"""The derivative of an optimum, by the implicit function theorem and not through the search."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ...runtime.precision import exact_products
from ..search.quadratic import Dense, Limits, Objective, Vector


def hessian(objective: Objective, point: Vector) -> Any:
    """The exact one. An objective with many parameters may know a better layout."""
    if hasattr(objective, "hessian"):
        return objective.hessian(point)
    return Dense(jax.jacfwd(lambda point: objective.quadratic(point).gradient)(point))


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

    held = (point <= limits.lower) | (point >= limits.upper)
    _, push = eqx.filter_jvp(
        lambda objective: objective.quadratic(point).gradient, (objective,), (tangents[0],)
    )
    return point, -hessian(objective, point).solve(push, held)
