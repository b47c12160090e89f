"""A solver that looks its modes up, for curves whose samples differ only in size, diffusivity and loss."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ..fitting.problem import FitProblem
from ..physics.geometry import Slab
from ..physics.model import FlashModel
from ..physics.pulse import InstantPulse
from ..runtime.arrays import AnyArray, altered
from ..runtime.compiled import compiled
from ..solvers.base import AbstractSolver
from ..solvers.modal import Modal
from ..solvers.modes import Modes

LARGEST_BIOT = 4.0
_TERMS, _KNEE = 20, 0.3
# After Modal's quiet start, later modes hold about 1e-5 of the rise, and for a moment only.
_MODES = 11


def _position(biot: Array) -> Array:
    return 2 * jnp.log1p(biot / _KNEE) / np.log1p(LARGEST_BIOT / _KNEE) - 1


@compiled
def _dimensionless_modes(model: FlashModel, biots: Float[Array, " terms"]) -> tuple[Array, Array, Array]:
    def at(biot: Array) -> tuple[Array, Array, Array]:
        modes, scale = Modal().modes(altered(model, biot=biot)), model.wall.time_scale
        return modes.rates[:_MODES] * scale, modes.weights[:_MODES], modes.delay / scale

    return jax.lax.map(at, biots)


class TabulatedModes(AbstractSolver):
    """`series` holds the dimensionless rates and weights as Chebyshev series in the Biot number."""

    series: Float[AnyArray, "terms 2*modes"]
    delay: Float[Array, ""]

    applies_filters: ClassVar[bool] = True

    def rise(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        position, scale = _position(model.biot), model.wall.time_scale
        polynomials = [jnp.ones_like(position), position]
        for _ in range(_TERMS - 2):
            polynomials.append(2 * position * polynomials[-1] - polynomials[-2])
        rates, weights = (jnp.stack(polynomials) @ self.series).reshape(2, -1)
        modes = Modes(rates / scale, weights, self.delay * scale)
        for stage in model.filters:
            modes = modes.filtered(stage, scale)
        return modes.response(model.pulse._convolvable, times)


def tabulated_modes(problem: FitProblem) -> TabulatedModes:
    """For an opaque slab of any thickness, or one shell."""
    geometry, nodes = problem.model.geometry, chebyshev.chebpts1(_TERMS)
    model = FlashModel(Slab(1.0) if type(geometry) is Slab else geometry, InstantPulse(), 1.0)
    biots = _KNEE * np.expm1((nodes + 1) / 2 * np.log1p(LARGEST_BIOT / _KNEE))
    rates, weights, delays = map(np.asarray, _dimensionless_modes(model, biots))
    return TabulatedModes(
        chebyshev.chebfit(nodes, np.hstack([rates, weights]).astype(float), _TERMS - 1), delays[0]
    )
