"""The fast solver for linear models: one small eigenproblem, then a sum of modes."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..errors import FlashError
from ..physics.model import FlashModel
from ..runtime.precision import epsilon, exact_products
from .base import AbstractSolver
from .elements import assemble
from .in_turn import in_turn
from .modes import Modes

# Until this share of its crossing time, an opaque wall's rear face has risen by about exp(−25). Starting the
# sum there removes the early times, where a discretisation is at its worst, and all but the slowest modes.
_QUIET = 0.01
_SLOW_MODES = 15


@exact_products
def _decompose(mass: Array, stiffness: Array) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(stiffness)
    inverse = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    values, vectors = jnp.linalg.eigh(inverse @ mass @ inverse.T)
    return values[::-1], inverse.T @ vectors[:, ::-1]


@jax.custom_jvp
def _eigenpairs(mass: Array, stiffness: Array) -> tuple[Array, Array]:
    """mass·v = μ·stiffness·v with vᵀ·stiffness·v = 1, largest μ first, so slow modes keep their digits."""
    return in_turn(_decompose, mass, stiffness)


@_eigenpairs.defjvp
@exact_products
def _eigenpairs_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """First-order perturbation theory, in which pairs too close to tell apart do not mix."""
    values, vectors = _eigenpairs(*primals)
    mass_dot, stiffness_dot = (vectors.T @ tangent @ vectors for tangent in tangents)
    change = mass_dot - stiffness_dot * values[None]
    gaps = values[None] - values[:, None]
    apart = jnp.abs(gaps) > 10 * jnp.finfo(gaps.dtype).eps * values[0]
    mixing = jnp.where(apart, change / jnp.where(apart, gaps, 1), -stiffness_dot / 2)
    return (values, vectors), (jnp.diagonal(change), vectors @ mixing)


def _nodes(radial_modes: int, quiet: bool) -> int:
    """The nodes that hold a disc's rates to 1e-7. A wider disc's span more decades, as do an
    early curve's.
    """
    return 8 * round(np.log2(max(radial_modes, 48))) + (23 if quiet else 119)


class Modal(AbstractSolver):
    """Σ wₖ·(exp(−λₖt) ∗ q)(t), with rates and weights from polynomials of the given `degree` in each layer.

    It solves every linear model, and its cost does not depend on the length of the pulse.
    """

    degree: int = eqx.field(static=True, default=24)

    applies_filters: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not 16 <= self.degree <= 200:
            raise FlashError(f"degree must lie from 16 to 200, not {self.degree}; the default is 24.")

    def modes(self, model: FlashModel) -> Modes:
        if model.nonlinear is not None:
            raise FlashError("Modal solves linear models only; use solver=FiniteVolume().")
        wall = model.wall
        mass, stiffness, source, probe = assemble(model, self.degree)
        # The shift makes an insulated wall's stiffness invertible. It cancels, so it needs no derivative.
        shift = jax.lax.stop_gradient(4 / (1 + wall.contacts.sum()))
        values, vectors = _eigenpairs(mass, stiffness + shift * mass)
        delay = jnp.zeros(())
        if model._starts_quietly:
            kept = _SLOW_MODES + len(wall.widths)
            values, vectors = values[:kept], vectors[:, :kept]
            delay = _QUIET * jnp.sqrt(wall.resistances * wall.capacities).sum() ** 2
        values = jnp.maximum(values, epsilon() * values[0])
        rates = 1 / values - shift
        weights = (source @ vectors) * (probe @ vectors) / values * jnp.exp(-rates * delay)
        modes = Modes(rates, weights, delay)
        lateral = model.geometry.lateral_modes(model.biot, *model._along_plane)
        if lateral is not None:
            modes = modes.times_lateral(*lateral, size=_nodes(len(lateral[0]), model._starts_quietly))
        modes = Modes(modes.rates / wall.time_scale, modes.weights, delay * wall.time_scale)
        for stage in model.filters:
            modes = modes.filtered(stage, wall.time_scale)
        return modes

    @exact_products
    def rise(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        return self.modes(model).response(model.pulse._convolvable, times)
