"""The fast solver for linear models: one small eigenproblem, then a sum of modes.

With stiffness·vₖ = λₖ·mass·vₖ, the response to an instant pulse is Σ wₖ·exp(−λₖt), where wₖ is the product of
vₖ at the source and at the probe. Each pulse convolves that sum in closed form.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from ..errors import FlashError
from ..physics.model import FlashModel
from ..runtime.arrays import Array
from ..runtime.precision import epsilon, exact_products
from .base import AbstractSolver
from .elements import AT_LIT_FACE, SmallElements, assemble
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


@eqx.filter_custom_jvp
def _eigenpairs(mass: Array, stiffness: Array) -> tuple[Array, Array]:
    """mass·v = μ·stiffness·v with vᵀ·stiffness·v = 1, largest μ first, so slow modes keep their digits."""
    return in_turn(_decompose, mass, stiffness)


@_eigenpairs.def_jvp
@exact_products
def _eigenpairs_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """First-order perturbation theory, in which pairs too close to tell apart do not mix."""
    values, vectors = _eigenpairs(*primals)
    mass_dot, stiffness_dot = (0.0 if dot is None else vectors.T @ dot @ vectors for dot in tangents)
    change = mass_dot - stiffness_dot * values[None] * jnp.ones_like(vectors)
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
    """The default solver: a sum of decaying modes, each convolved with the pulse.

    It solves every linear model, and its cost does not depend on the length of the pulse.

    Args:
        degree: Of the polynomials that describe the temperature in each layer, from 16 to 200.

    Raises:
        FlashError: If the degree is out of range, or a model is nonlinear.

    Examples:
        >>> finer = sf.simulate(model, times, solver=sf.Modal(degree=32))
        >>> bool(abs(finer - sf.simulate(model, times)).max() < 1e-9)
        True
    """

    degree: int = eqx.field(static=True, default=24)

    applies_filters: ClassVar[bool] = True
    takes_any_times: ClassVar[bool] = True
    at_lit_face: ClassVar[SmallElements] = AT_LIT_FACE

    def __check_init__(self) -> None:
        if not 16 <= self.degree <= 200:
            raise FlashError(f"degree must lie from 16 to 200, not {self.degree}; the default is 24.")

    def _modes_through_wall(self, model: FlashModel) -> Modes:
        """In units of the wall's time scale."""
        wall = model.wall
        mass, stiffness, source, probe = assemble(model, self.degree, self.at_lit_face)
        # A rate added to every mode makes an insulated wall's stiffness invertible. It is taken off again.
        added_rate = jax.lax.stop_gradient(4 / (1 + wall.contacts.sum()))
        values, vectors = _eigenpairs(mass, stiffness + added_rate * mass)
        delay = jnp.zeros(())
        if model.starts_quietly:
            kept = _SLOW_MODES + len(wall.widths)
            values = values[:kept]
            vectors = vectors[:, :kept]
            delay = _QUIET * jnp.sqrt(wall.resistances * wall.capacities).sum() ** 2
        values = jnp.maximum(values, epsilon() * values[0])
        rates = 1 / values - added_rate
        weights = (source @ vectors) * (probe @ vectors) / values * jnp.exp(-rates * delay)
        return Modes(rates, weights, delay)

    def modes(self, model: FlashModel) -> Modes:
        """The response to an instant pulse, with rates in 1/s."""
        if model.nonlinear is not None:
            raise FlashError("Modal solves linear models only; use solver=FiniteVolume().")
        time_scale = model.wall.time_scale
        modes = self._modes_through_wall(model)
        if (lateral := model.lateral_modes()) is not None:
            modes = modes.times_lateral(*lateral, size=_nodes(len(lateral[0]), model.starts_quietly))
        rates = modes.rates / time_scale
        weights = modes.weights
        for effect in model.acting:
            rates, weights = effect.split(rates, weights)
        modes = Modes(rates, weights, modes.delay * time_scale)
        for stage in model.filters:
            modes = modes.filtered(stage, time_scale)
        return modes

    @exact_products
    def rise(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        return self.modes(model).response(model.pulse._convolvable, times)


class CoarseModal(Modal):
    """Half the functions, for starting values and for the rear face on bins.

    At that face it is good to about 1e-5, and several times as quick.
    """

    degree: int = eqx.field(static=True, default=16)

    at_lit_face: ClassVar[SmallElements] = ((0.06, 7),)
