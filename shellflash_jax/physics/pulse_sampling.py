"""Straight lines that stand in for a flux of any shape.

The corners go where the flux bends. A line over a step h misses by h²·|q″|/8, so all steps miss alike when
their density is √|q″|. A first look covers the span evenly and, for a short pulse in a generous span,
geometrically too. Each further look zooms in on what the one before has found.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array

CORNERS = 2049
_ZOOMS = 3
# This share of the corners is spread evenly, so that no part of the span goes without.
_EVEN_SHARE = 0.1
# In shares of the span.
_FIRST_LOOK = np.union1d(np.linspace(0, 1, 16_385), np.geomspace(1e-7, 1, 2048))
# The lines are checked at steps of the golden ratio, which no periodic flux can keep time with.
_CHECKS = np.sort(np.arange(1, 20_001) * (5**0.5 - 1) / 2 % 1)
# The ends are read this far inside, in case the flux jumps there.
_INSIDE = 1e-9

Flux = Callable[[Float[Array, " shares"]], Float[Array, " shares"]]


class Lines(NamedTuple):
    """`missed` is the area between the lines and the flux, over the area under the flux."""

    shares: Float[Array, " corners"]
    flux: Float[Array, " corners"]
    missed: Float[Array, ""]


def _bulges(flux: Flux, shares: Array) -> tuple[Array, Array]:
    """The flux at the corners, and by how much it exceeds each line at that line's middle."""
    at_corners = flux(shares)
    at_middles = flux((shares[1:] + shares[:-1]) / 2)
    return at_corners, at_middles - (at_corners[1:] + at_corners[:-1]) / 2


def _zoomed(flux: Flux, shares: Array) -> Array:
    need = jnp.sqrt(jnp.abs(_bulges(flux, shares)[1]))
    # A bend's neighbours need corners too, since a bulge can vanish by chance.
    need = jnp.convolve(need, jnp.ones(5), mode="same")
    need = need / jnp.maximum(need.sum(), 1e-30) + _EVEN_SHARE * jnp.diff(shares)
    reached = jnp.append(0, jnp.cumsum(need))
    return jnp.interp(jnp.linspace(0, reached[-1], CORNERS), reached, shares)


def straight_lines(flux_at: Flux) -> Lines:
    """`flux_at` takes shares of the span, from 0 to 1."""
    inside = max(_INSIDE, 10 * float(jnp.finfo(jnp.result_type(float)).eps))

    def flux(shares: Array) -> Array:
        return flux_at(jnp.clip(shares, _INSIDE, 1 - inside))

    shares = jnp.asarray(_FIRST_LOOK, float)
    for _ in range(_ZOOMS):
        shares = jax.lax.stop_gradient(_zoomed(flux, shares))

    # By Simpson's rule a line lacks 2/3 of its bulge on average. Its two corners make that up.
    at_corners, bulges = _bulges(flux, shares)
    steps = jnp.diff(shares)
    lacking = jnp.convolve(2 / 3 * bulges * steps, jnp.ones(2))
    at_corners = at_corners + lacking / jnp.maximum(jnp.convolve(steps, jnp.ones(2)), 1e-30)

    checks = jnp.sort(jnp.concatenate([jnp.asarray(_CHECKS, float), shares[:-1] + 0.3 * steps]))
    true = flux(checks)
    between = jnp.trapezoid(jnp.abs(true - jnp.interp(checks, shares, at_corners)), checks)
    return Lines(shares, at_corners, jax.lax.stop_gradient(between / jnp.trapezoid(jnp.abs(true), checks)))
