"""A finite disc with a laser spot, a detector view and loss from the rim."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..runtime.compiled import compiled
from .bessel import bessel_pair
from .checks import Rules, as_float, non_negative, optional_float, positive
from .geometry import AbstractGeometry, uniform_wall
from .wall import Wall


class Disc(AbstractGeometry):
    """A disc heated on a central `spot` and seen on a central `view`. All three are diameters (m).

    A spot or view of None is the whole face. The rim loses `rim_loss` times the faces' h. The radial sum is
    cut at `radial_modes` terms, which serves discs up to 0.8·`radial_modes` thicknesses across.
    """

    thickness: Float[Array, ""]
    diameter: Float[Array, ""]
    spot: Float[Array, ""] | None
    view: Float[Array, ""] | None
    rim_loss: Float[Array, ""]
    radial_modes: int = eqx.field(static=True)

    def __init__(
        self,
        thickness: ArrayLike,
        diameter: ArrayLike,
        *,
        spot: ArrayLike | None = None,
        view: ArrayLike | None = None,
        rim_loss: ArrayLike = 1.0,
        radial_modes: int = 48,
    ) -> None:
        self.thickness = as_float(thickness, "thickness")
        self.diameter = as_float(diameter, "diameter")
        self.spot = optional_float(spot, "spot")
        self.view = optional_float(view, "view")
        self.rim_loss = as_float(rim_loss, "rim_loss")
        self.radial_modes = radial_modes

    def rules(self) -> Rules:
        yield positive(self.thickness, "thickness")
        yield positive(self.diameter, "diameter")
        yield non_negative(self.rim_loss, "rim_loss")
        for name, size in (("spot", self.spot), ("view", self.view)):
            if size is not None:
                yield non_negative(size, name)
                yield size <= self.diameter, f"{name} is wider than the disc; give at most its diameter."
        if self.spot is not None and self.view is not None:
            yield (
                self.diameter <= 0.8 * self.radial_modes * self.thickness,
                f"The disc is too thin for {self.radial_modes} radial modes; raise radial_modes to "
                "1.25 times diameter over thickness.",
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

    def lateral_modes(self, biot: Float[Array, ""]) -> tuple[Float[Array, " modes"], Float[Array, " modes"]]:
        aspect = self.diameter / (2 * self.thickness)
        squared = self._squared_roots(self.rim_loss * biot * aspect)
        shares = [1.0 if size is None else size / self.diameter for size in (self.spot, self.view)]
        arguments = jnp.concatenate([squared * share**2 for share in (1.0, *shares)])
        j0, jinc = (values.reshape(3, -1) for values in self._bessel(arguments))
        return squared / aspect**2, jinc[1] * jinc[2] / (j0[0] ** 2 + squared * jinc[0] ** 2 / 4)

    def lateral_lag_factor(self) -> Float[Array, ""]:
        return _lateral_lag_factor(self)


@compiled
def _lateral_lag_factor(disc: Disc) -> Float[Array, ""]:
    rates, weights = disc.lateral_modes(jnp.zeros(()))
    root = jnp.sqrt(rates[1:])
    cosecant = -2 * jnp.exp(-root) / jnp.expm1(-2 * root)
    return -(disc.thickness**2) * jnp.sum(weights[1:] * cosecant / root)
