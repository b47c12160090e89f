"""A finite disc with a laser spot, a detector view and loss from the rim.

Its impulse response is the slab's times a sum over radial modes J₀(γ·r/R), where γ·J₁(γ) = (hR/k)·J₀(γ).
Each decays at the rate α·(γ/R)², and weighs its mean over the spot times its mean over the view.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..runtime.arrays import Array, altered, constant, is_traced, namespace, unchecked
from ..runtime.compiled import compiled
from .bessel import bessel_pair
from .checks import Rules, as_float, non_negative, optional_float, positive
from .geometry import AbstractGeometry, Face, Slab, checked_probe, is_front, uniform_wall
from .wall import Wall

Circle = Float[Array, ""] | tuple[Float[Array, ""], Float[Array, ""]] | None

# Radial modes for each thickness of the diameter, which leave an error under 1e-6 at the rear face. The front
# face shows the early times that need more.
_MODES_PER_THICKNESS = {"rear": 2.5, "front": 10.0}
_MOST_MODES = 1536
# With fewer modes than this for each thickness, the sum would be visibly wrong.
_FEWEST_MODES_PER_THICKNESS = 1.25
# An evenly lit face needs few.
_MODES_WHEN_EVENLY_LIT = 3
# A plate this many thicknesses across is a foil.
_FOIL = 19.2
# A radial mode has faded after this many of its decay times.
_FADED = 10


def _circle(size: Any, name: str) -> Circle:
    if isinstance(size, tuple | list) and len(size) == 2:
        return as_float(size[0], name), as_float(size[1], name)
    return optional_float(size, name)


class Disc(AbstractGeometry):
    """A disc that is heated on a central spot and seen on a central view. A long, thin one is a rod.

    Args:
        thickness: In m.
        diameter: In m.
        spot: The diameter (m) of the laser's spot, or a ring's inner and outer one. None is the whole face.
        view: The same of the detector's view.
        rim_loss: The rim's heat transfer coefficient over that of the faces.
        radial_modes: The fewest terms of the radial sum. A thin disc takes more as it needs them; within
            `jit`, where its sizes are not known, give 2.5 times diameter over thickness.
        face: "rear", or "front" to watch the heated face.
        probe: To watch a place inside, its depth (m) from the heated face.

    Raises:
        FlashError: If a size is not physical, or the spot or the view is wider than the disc.

    Examples:
        >>> foil = sf.Disc(0.1e-3, 25e-3, spot=(8e-3, 10e-3), view=3e-3)
        >>> foil.radial_modes
        768
    """

    thickness: Float[Array, ""]
    diameter: Float[Array, ""]
    spot: Circle
    view: Circle
    rim_loss: Float[Array, ""]
    radial_modes: int = eqx.field(static=True)
    _front: bool = eqx.field(static=True)
    probe: Float[Array, ""] | None = None

    has_rim: ClassVar[bool] = True
    own_lengths: ClassVar[tuple[str, ...]] = ("thickness", "diameter", "probe")
    optical_lengths: ClassVar[tuple[str, ...]] = ("spot", "view")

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
        probe: ArrayLike | None = None,
    ) -> None:
        self.probe = checked_probe(probe, face)
        self.thickness = as_float(thickness, "thickness")
        self.diameter = as_float(diameter, "diameter")
        self.spot = _circle(spot, "spot")
        self.view = _circle(view, "view")
        self.rim_loss = as_float(rim_loss, "rim_loss")
        self._front = is_front(face)
        sizes = constant((thickness, diameter))
        if self.spreads_heat and not is_traced(sizes):
            with np.errstate(all="ignore"):
                per_thickness = _MODES_PER_THICKNESS["rear" if self.watches_rear else "front"]
                needed = per_thickness * np.max(np.divide(sizes[1], sizes[0]))
            while 0 < radial_modes < min(needed, _MOST_MODES):
                radial_modes *= 2
        self.radial_modes = radial_modes

    @property
    def spreads_heat(self) -> bool:
        return self.spot is not None and self.view is not None

    @property
    def is_foil(self) -> bool:
        return self.spreads_heat and float(self.diameter) > _FOIL * float(self.thickness)

    @property
    def cooling_area(self) -> Float[Array, ""]:
        return 1 + 2 * self.rim_loss * self.thickness / self.diameter

    @property
    def _aspect(self) -> Float[Array, ""]:
        """The radius in thicknesses."""
        return self.diameter / (2 * self.thickness)

    def as_slab(self) -> Slab:
        return Slab(self.thickness, face=self.face, probe=self.probe)

    def expanded(self, factor: float, *, keep_thickness: bool = False) -> Self:
        """A disc that shrinks under a spot or view of its own size is still lit, or seen, whole."""
        grown = AbstractGeometry.expanded(self, factor, keep_thickness=keep_thickness)
        circles = {name: getattr(grown, name) for name in self.optical_lengths}
        return altered(grown, **jax.tree.map(lambda size: np.asarray(min(size, grown.diameter)), circles))

    def rules(self) -> Rules:
        yield positive(self.thickness, "thickness")
        yield positive(self.diameter, "diameter")
        yield non_negative(self.rim_loss, "rim_loss")
        yield from self.probe_rules()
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
                _FEWEST_MODES_PER_THICKNESS * self.diameter <= self.radial_modes * self.thickness,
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
        insulated = special.jn_zeros(1, self.radial_modes - 1)
        cold = special.jn_zeros(0, self.radial_modes)
        higher = insulated + (cold[1:] - insulated) * jnp.arctan(biot / insulated) * 2 / np.pi
        start = jnp.append(2 * biot / (1 + 2 * biot / cold[0] ** 2), higher**2)
        roots = jax.lax.fori_loop(0, 4, lambda _, squared: newton(squared, biot), start)
        # Two more steps at the root carry exact first and second derivatives.
        return jax.lax.fori_loop(0, 2, lambda _, squared: newton(squared, rim_biot), roots)

    def _mean_over(self, size: Circle, squared: Float[Array, " modes"]) -> Float[Array, " modes"]:
        """The mean of each radial mode over a circle, a ring or the whole face."""
        if size is None:
            return self._bessel(squared)[1]
        if not isinstance(size, tuple):
            return self._bessel(squared * (size / self.diameter) ** 2)[1]
        inner, outer = size
        of_ring = outer**2 * self._mean_over(outer, squared) - inner**2 * self._mean_over(inner, squared)
        return of_ring / (outer**2 - inner**2)

    def lateral_modes(
        self,
        biot: Float[Array, ""],
        anisotropy: Float[Array, ""] | float = 1.0,
        beam_pattern: Callable[[Array, Array], Array] | None = None,
    ) -> tuple[Float[Array, " modes"], Float[Array, " modes"]]:
        """`beam_pattern` takes γ² and 2·J₁(γ)/γ, and gives what it adds to each mode's mean over the spot."""
        squared = self._squared_roots(self.rim_loss * biot * self._aspect / anisotropy)
        j0, jinc = self._bessel(squared)
        heated = self._mean_over(self.spot, squared)
        if beam_pattern is not None:
            heated = heated + beam_pattern(squared, jinc)
        mean_square = j0**2 + squared * jinc**2 / 4
        weights = heated * self._mean_over(self.view, squared) / mean_square
        return anisotropy * squared / self._aspect**2, weights

    def lateral_lag_factor(self, anisotropy: Float[Array, ""] | float = 1.0) -> Float[Array, ""]:
        return _lateral_factor(self, namespace(anisotropy).asarray(anisotropy, float))

    def unresolved_time(self, anisotropy: Any = 1.0, **_: Any) -> Float[Array, ""] | float:
        through_plate = AbstractGeometry.unresolved_time(self)
        if self.watches_rear or not self.spreads_heat:
            return through_plate
        last_mode = (self._aspect / (np.pi * self.radial_modes)) ** 2 / anisotropy
        return through_plate + _FADED * last_mode

    def lateral_crossing(self, anisotropy: Any = 1.0, **_: Any) -> Float[Array, ""] | float:
        def mean_radius(size: Circle) -> Any:
            return sum(size) / 4 if isinstance(size, tuple) else 0.0

        distance = mean_radius(self.spot) - mean_radius(self.view)
        return (distance / self.thickness) ** 2 / anisotropy


class EvenlyLitDisc(Disc):
    """The disc that a slab of known diameter really is.

    Its rim is insulated until an effect says otherwise.
    """

    @classmethod
    def of(cls, slab: Slab, diameter: float, view_share: float) -> "EvenlyLitDisc":
        view = view_share * diameter
        fields = {
            "diameter": np.asarray(diameter, float),
            "view": np.asarray(view, float),
            "rim_loss": np.zeros(()),
        }
        return unchecked(
            cls,
            thickness=slab.thickness,
            probe=slab.probe,
            _front=slab._front,
            **fields,
            spot=None,
            radial_modes=_MODES_WHEN_EVENLY_LIT,
        )

    @property
    def stands_for_slab(self) -> bool:
        return True


@compiled
def _lateral_factor(disc: Disc, anisotropy: Float[Array, ""]) -> Float[Array, ""]:
    """−L²·Σ w·cosh(q·b)/(q·sinh q), with q² a radial mode's rate and b the watched place's way to
    the rear.
    """
    rates, weights = disc.lateral_modes(jnp.zeros(()), anisotropy)
    root = jnp.sqrt(rates[1:])
    travelled = disc.watched_share
    cosh_over_sinh = (jnp.exp(-root * travelled) + jnp.exp(-root * (2 - travelled))) / -jnp.expm1(-2 * root)
    return -(disc.thickness**2) * jnp.sum(weights[1:] * cosh_over_sinh / root)
