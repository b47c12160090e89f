"""The integrals of an exponential against 1 and t, without cancellation near zero."""

import math

import jax.numpy as jnp

from ..runtime.arrays import Array

SERIES_RANGE = 0.25


def series(order: int, z: Array) -> Array:
    """Σ zⁿ/(n + order)!, for the small z at which the closed forms cancel."""
    z = jnp.where(jnp.abs(z) < SERIES_RANGE, z, 0)
    total = jnp.zeros_like(z)
    for power in reversed(range(11)):
        total = total * z + 1 / math.factorial(power + order)
    return total


def phi(z: Array) -> tuple[Array, Array, Array]:
    """eᶻ, (eᶻ − 1)/z and (eᶻ − 1 − z)/z², smooth through z = 0."""
    small = jnp.abs(z) < SERIES_RANGE
    inverse = 1 / jnp.where(small, 1, z)
    exponential = jnp.exp(z)
    first = (exponential - 1) * inverse
    second = series(2, z)
    return (
        exponential,
        jnp.where(small, 1 + z * second, first),
        jnp.where(small, second, (first - 1) * inverse),
    )
