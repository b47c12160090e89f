"""A finite disc with a laser spot, a detector view and loss from the rim."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..runtime.arrays import constant, is_traced, namespace
from ..runtime.compiled import compiled
from .bessel import bessel_pair
from .checks import Rules, as_float, non_negative, optional_float, positive
from .geometry import AbstractGeometry, Face, is_front, uniform_wall
from .wall import Wall

Circle = Float[Array, ""] | tuple[Float[Array, ""], Float[Array, ""]] | None

# Radial modes for each thickness of the diameter, which leave an error under 1e-6 at the rear face. The front
# face shows the early times that need more.
_MODES_PER_THICKNESS = {"rear": 2.5, "front": 10.0}
_MOST_MODES = 1536


def _circle(size: Any, name: str) -> Circle:
    if isinstance(size, tuple | list) and len(size) == 2:
        return as_float(size[0], name), as_float(size[1], name)
    return optional_float(size, name)


class Disc(AbstractGeometry):
    """A disc heated on a central `spot` and seen on a central `view`. All three are diameters (m).

    A spot or view of None is the whole face, and a pair is a ring's inner and outer diameter. The rim loses
    `rim_loss` times the faces' h. The radial sum has at least `radial_modes` terms, and more where a thin
    disc needs them; within `jit`, where its sizes are not known, give 2.5 times diameter over thickness.
    """

    thickness: Float[Array, ""]
    diameter: Float[Array, ""]
    spot: Circle
    view: Circle
    rim_loss: Float[Array, ""]
    radial_modes: int = eqx.field(static=True)
    _front: bool = eqx.field(static=True)

    def __init__(
        self,
        thickness: ArrayLike,
        diameter: ArrayLike,
        *,
        spot: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
        view: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
        rim_loss: ArrayLike = 1.0,
        radial_modes: int = 48,
        face: Face = "rear",
    ) -> None:
        self.thickness = as_float(thickness, "thickness")
        self.diameter = as_float(diameter, "diameter")
        self.spot, self.view = _circle(spot, "spot"), _circle(view, "view")
        self.rim_loss = as_float(rim_loss, "rim_loss")
        self._front = is_front(face)
        sizes = constant((thickness, diameter))
        if self.spreads_heat and not is_traced(sizes):
            with np.errstate(all="ignore"):
                needed = _MODES_PER_THICKNESS[face] * np.max(np.divide(sizes[1], sizes[0]))
            while 0 < radial_modes < min(needed, _MOST_MODES):
                radial_modes *= 2
        self.radial_modes = radial_modes

    @property
    def spreads_heat(self) -> bool:
        """Whether heat must travel along the plate for the view to reach its final level."""
        return self.spot is not None and self.view is not None

    def rules(self) -> Rules:
        yield positive(self.thickness, "thickness")
        yield positive(self.diameter, "diameter")
        yield non_negative(self.rim_loss, "rim_loss")
        for name, size in (("spot", self.spot), ("view", self.view)):
            if isinstance(size, tuple):
                yield non_negative(size[0], name)
                yield (
                    size[0] < size[1],
                    f"A ring's {name} is its inner and then its outer diameter; swap or correct them.",
                )
            if (outer := size[1] if isinstance(size, tuple) else size) is not None:
                yield non_negative(outer, name)
                yield outer <= self.diameter, f"{name} is wider than the disc; give at most its diameter."
        if self.spreads_heat:
            yield (
                self.diameter <= 0.8 * self.radial_modes * self.thickness,
                f"The disc is too thin for {self.radial_modes} radial modes; raise radial_modes to "
                "2.5 times diameter over thickness.",
            )

    def wall(self, unknown: Float[Array, ""] | None) -> Wall:
        return uniform_wall(self.thickness, unknown)

    def _bessel(self, squared: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        return bessel_pair(squared, int(np.pi * (self.radial_modes + 1)))

    def _squared_roots(self, rim_biot: Float[Array, ""]) -> Float[Array, " modes"]:
        """γ² with γ·J₁(γ) = rim_biot·J₀(γ), by Newton from between the insulated and the cold rim's roots."""

        def newton(squared: Array, biot: Array) -> Array:
            j0, jinc = self._bessel(squared)
            return squared - (squared * jinc / 2 - biot * j0) / (j0 / 2 + biot * jinc / 4)

        from scipy import special

        biot = jax.lax.stop_gradient(rim_biot)
        insulated, cold = special.jn_zeros(1, self.radial_modes - 1), special.jn_zeros(0, self.radial_modes)
        higher = insulated + (cold[1:] - insulated) * jnp.arctan(biot / insulated) * 2 / np.pi
        start = jnp.append(2 * biot / (1 + 2 * biot / cold[0] ** 2), higher**2)
        roots = jax.lax.fori_loop(0, 4, lambda _, squared: newton(squared, biot), start)
        # Two more steps at the root carry exact first and second derivatives.
        return jax.lax.fori_loop(0, 2, lambda _, squared: newton(squared, rim_biot), roots)

    def lateral_modes(
        self, biot: Float[Array, ""], anisotropy: Float[Array, ""] | float = 1.0
    ) -> tuple[Float[Array, " modes"], Float[Array, " modes"]]:
        aspect = self.diameter / (2 * self.thickness)
        squared = self._squared_roots(self.rim_loss * biot * aspect / anisotropy)
        j0, jinc = self._bessel(squared)

        def mean_over(size: Circle) -> Float[Array, " modes"]:
            if size is None:
                return jinc
            if not isinstance(size, tuple):
                return self._bessel(squared * (size / self.diameter) ** 2)[1]
            return (size[1] ** 2 * mean_over(size[1]) - size[0] ** 2 * mean_over(size[0])) / (
                size[1] ** 2 - size[0] ** 2
            )

        weights = mean_over(self.spot) * mean_over(self.view) / (j0**2 + squared * jinc**2 / 4)
        return anisotropy * squared / aspect**2, weights

    def lateral_lag_factor(self, anisotropy: Float[Array, ""] | float = 1.0) -> Float[Array, ""]:
        return _lateral_lag_factor(self, namespace(anisotropy).asarray(anisotropy, float))


@compiled
def _lateral_lag_factor(disc: Disc, anisotropy: Float[Array, ""]) -> Float[Array, ""]:
    rates, weights = disc.lateral_modes(jnp.zeros(()), anisotropy)
    root = jnp.sqrt(rates[1:])
    cosecant = -2 * jnp.exp(-root) / jnp.expm1(-2 * root)
    return -(disc.thickness**2) * jnp.sum(weights[1:] * cosecant / root)
