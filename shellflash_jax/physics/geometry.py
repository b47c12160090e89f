"""Samples of one material: slab, cylindrical shell and spherical shell."""

import abc
from collections.abc import Iterable
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import FlashError
from ..runtime.arrays import Array, altered, namespace, on_host
from ..runtime.precision import epsilon
from .checks import Checked, Rules, as_float, non_negative, optional_float, positive
from .wall import Wall

Direction = Literal["outward", "inward"]
Face = Literal["rear", "front"]
SOLID_BODY = "A solid body has no inner face to heat; set the direction to inward or give an inner radius."


# At the heated face, Modal's finest element resolves the rise from this share of the wall's time scale on.
UNRESOLVED_AT_FRONT = 2e-5
# A record shows mean times between these shares of its length. So many are tried, within a factor of 2.
_SHORTEST_MEAN_TIME, _LONGEST_MEAN_TIME, _TRIED_MEAN_TIMES = 1e-4, 5.0, 32
# A probe that lies less deep than this share of the wall is tried as if it lay there.
_LEAST_REACH = 0.1
# Biot numbers, from one that only the longest records show. A marked loss reshapes the curve, so those are
# tried more closely.
_LEAST_BIOT, _FAINT_LOSSES, _FAINT_LOSSES_ALONG_A_PLATE = 1e-3, 4, 10
_MARKED_LOSSES = (0.2, 0.5, 1.0, 1.8, 3.0)


def checked_direction(direction: Direction) -> Direction:
    if direction not in ("outward", "inward"):
        raise FlashError(f"direction must be 'outward' or 'inward', not {direction!r}.")
    return direction


def is_front(face: Face) -> bool:
    if face not in ("rear", "front"):
        raise FlashError(f"face must be 'rear' or 'front', not {face!r}.")
    return face == "front"


def checked_probe(probe: ArrayLike | None, face: Face) -> Float[Array, ""] | None:
    if probe is not None and is_front(face):
        raise FlashError("A probe and the front face are two places to watch; give one of them.")
    return optional_float(probe, "probe")


class AbstractGeometry(Checked):
    """A sample with one property left open, which a model supplies and an estimator finds.

    A subclass needs `thickness` (m) and `wall`. The other members answer what the package asks of a sample.

    Examples:
        >>> class Plate(sf.AbstractGeometry):
        ...     thickness: jax.Array
        ...
        ...     def wall(self, unknown):
        ...         return sf.Slab(self.thickness).wall(unknown)
        >>> bool(sf.fit(curve, Plate(jnp.asarray(2e-3)), pulse).ok)
        True
    """

    thickness: eqx.AbstractVar[Float[Array, ""]]

    # Whether it has several materials.
    is_layered: ClassVar[bool] = False
    # Whether it is flat, endless and of one material, so that its curve depends on α/L² alone.
    is_uniform_slab: ClassVar[bool] = False
    # Whether it ends at an edge, and so has radial modes.
    has_rim: ClassVar[bool] = False
    # The fields that are lengths of the sample itself, and those of the instrument's optics.
    own_lengths: ClassVar[tuple[str, ...]] = ()
    optical_lengths: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def wall(self, unknown: Float[Array, ""] | None) -> Wall:
        """The dimensionless wall, with the open property set to `unknown`."""

    @property
    def unknown(self) -> str | None:
        """The name of the open property: "diffusivity", "contact_resistance", or None."""
        return "diffusivity"

    @property
    def face(self) -> Face:
        """The face that is watched: the "rear" one, or the heated "front"."""
        return "front" if getattr(self, "_front", False) else "rear"

    @property
    def has_probe(self) -> bool:
        return getattr(self, "probe", None) is not None

    @property
    def watches_rear(self) -> bool:
        return self.face == "rear" and not self.has_probe

    @property
    def watched_share(self) -> Float[Array, ""] | float:
        """How far the watched place lies from the heated face, in thicknesses."""
        if self.has_probe:
            return self.probe / self.thickness  # type: ignore[attr-defined]
        return 0.0 if self.face == "front" else 1.0

    @property
    def spreads_heat(self) -> bool:
        """Whether heat must travel along the plate for the view to reach its final level."""
        return False

    @property
    def is_foil(self) -> bool:
        """Whether heat travels much farther along the plate than through it."""
        return False

    @property
    def stands_for_slab(self) -> bool:
        """Whether this is the disc that `as_disc` made of a slab."""
        return False

    @property
    def rises_like_a_slab(self) -> bool:
        return self.watches_rear and not self.spreads_heat

    @property
    def has_contact_sensor(self) -> bool:
        """Whether it is usually measured with a thermocouple, as a shell or a probe is, and not
        by its glow.
        """
        return self.has_probe or self.unit_wall.dimension > 1

    @property
    def unit_wall(self) -> Wall:
        return self.wall(namespace(self).ones(()))

    @property
    def coarseness(self) -> tuple[int, ...]:
        """For each layer, how many times fewer polynomials than usual will resolve it."""
        return (1,) * len(self.unit_wall.widths)

    @property
    def heated_depth(self) -> Float[Array, ""]:
        """The volume over the heated area (m)."""
        wall = self.unit_wall
        return self.thickness * wall.volume(0.0, 1.0) / wall.heated_area

    @property
    def cooling_area(self) -> Float[Array, ""]:
        """The surface that loses heat, per volume, relative to a slab's."""
        wall = self.unit_wall
        return (1 + wall.area(0.0)) / (2 * wall.volume(0.0, 1.0))

    def probe_rules(self) -> Rules:
        if self.has_probe:
            # Rounding may put a probe on the rear face of a shell a little beyond it.
            is_inside = (self.watched_share >= 0) & (self.watched_share <= 1 + 10 * epsilon())
            yield is_inside, "probe is a depth from the heated face; give from 0 to the thickness."

    def lag_terms(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """`known` and `factor` in mean time = known + factor/α (or factor·R). For one layer, 0 and G."""
        return namespace(self).zeros(()), self.unit_wall.lag

    def _linear_in_mean_time(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """1/α or R, for a value of the unknown. Applied twice, it gives the value back."""
        return 1 / value if self.unknown == "diffusivity" else value

    def watched_lag_terms(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The same at the place that is watched. Near the heated face the mean time is negative."""
        if self.watches_rear:
            return self.lag_terms()
        return namespace(self).zeros(()), self.unit_wall.lags(self.watched_share)[0].sum()

    def _reach(self, wall: Wall) -> Float[Array, ""] | float:
        """The share of its way through the wall that heat must travel before the curve shows the unknown."""
        return self.watched_share if self.has_probe else 1.0

    def _trials(self, **lateral_options: Any) -> tuple[Float[Array, " trials"], Float[Array, " biots"]]:
        """Where a fit seeks its start: the unknown's part of the mean time, in records, and the loss."""
        xp = namespace(self, lateral_options)
        # Heat takes longer along a plate than through it, and a probe sees it before the rear face does.
        slowing = 1 + xp.asarray(self.lateral_crossing(**lateral_options))
        reach = xp.maximum(self.watched_share, _LEAST_REACH) if self.has_probe else 1.0
        ends = _SHORTEST_MEAN_TIME / slowing, _LONGEST_MEAN_TIME / reach**2
        count = _FAINT_LOSSES_ALONG_A_PLATE if self.spreads_heat else _FAINT_LOSSES
        faint_losses = xp.geomspace(_LEAST_BIOT / slowing, _MARKED_LOSSES[0], count, endpoint=False)
        losses = xp.concatenate([xp.zeros(1), faint_losses, xp.array(_MARKED_LOSSES)])
        return xp.geomspace(*ends, _TRIED_MEAN_TIMES), losses / self.cooling_area

    def lateral_modes(
        self, biot: Float[Array, ""]
    ) -> tuple[Float[Array, " modes"], Float[Array, " modes"]] | None:
        """Dimensionless rates and weights of heat flow along the faces, or None where there is none."""
        return None

    def lateral_lag_factor(self) -> Float[Array, ""]:
        """What heat flow along the faces adds to the `factor` of `lag_terms`."""
        return namespace(self).zeros(())

    def unresolved_time(self, **lateral_options: Any) -> Float[Array, ""] | float:
        """Until this share of the wall's time scale, a sum of modes is not accurate at the watched place."""
        return 0.0 if self.watches_rear else UNRESOLVED_AT_FRONT

    def lateral_crossing(self, **lateral_options: Any) -> Float[Array, ""] | float:
        """The time that heat needs from the spot to the view, over the time that it needs through
        the plate.
        """
        return 0.0

    def as_disc(self, diameter: float | None, view_share: float = 1.0) -> "AbstractGeometry":
        """A slab as a disc with an insulated edge, if its `diameter` (m) is known.

        Other samples stay as they are.
        """
        return self

    def as_slab(self) -> "AbstractGeometry":
        """A disc without its edge. Other samples stay as they are."""
        return self

    def watched_at(self, face: Face, probe: float | None) -> Self:
        """The same sample, watched at its front or at a probe if either is asked for."""
        if not is_front(face) and probe is None:
            return self
        checked_probe(
            getattr(self, "probe", None) if probe is None else probe, "front" if is_front(face) else self.face
        )
        if not hasattr(self, "_front"):
            raise FlashError(
                "This kind of sample is watched at its rear face alone; drop --face and --probe."
            )
        moved = altered(self, _front=is_front(face), probe=checked_probe(probe, face))
        moved.check()
        return moved

    def scaled(self, factor: float, names: Iterable[str]) -> Self:
        """The sample with the lengths in `names` multiplied by `factor`."""
        sample = on_host(self)
        lengths = {name: getattr(sample, name) for name in names}
        return altered(sample, **jax.tree.map(lambda length: np.asarray(length * factor), lengths))

    def expanded(self, factor: float, *, keep_thickness: bool = False) -> Self:
        """The sample once it has grown by `factor`. The instrument's optics keep their size."""
        grown = [name for name in self.own_lengths if not (keep_thickness and name == "thickness")]
        return self.scaled(factor, grown)


def uniform_wall(
    thickness: Float[Array, ""],
    diffusivity: Float[Array, ""] | None,
    dimension: int = 1,
    inner_ratio: Float[Array, ""] | float = 0.0,
    outward: bool = True,
) -> Wall:
    assert diffusivity is not None
    xp = namespace(thickness, diffusivity)
    whole = xp.ones(1)
    time_scale = thickness**2 / diffusivity
    return Wall(dimension, outward, xp.asarray(inner_ratio), whole, whole, whole, xp.zeros(0), time_scale)


class Slab(AbstractGeometry):
    """A plate that is heated evenly on one face.

    Args:
        thickness: In m.
        face: "rear", or "front" to watch the heated face.
        probe: To watch a place inside, its depth (m) from the heated face.

    Raises:
        FlashError: If a size is not physical.

    Examples:
        >>> float(sf.Slab(63e-3, probe=21e-3).thickness)
        0.063
    """

    thickness: Float[Array, ""]
    _front: bool = eqx.field(static=True)
    probe: Float[Array, ""] | None = None

    is_uniform_slab: ClassVar[bool] = True
    own_lengths: ClassVar[tuple[str, ...]] = ("thickness", "probe")

    def __init__(self, thickness: ArrayLike, *, face: Face = "rear", probe: ArrayLike | None = None) -> None:
        self._front = is_front(face)
        self.thickness = as_float(thickness, "thickness")
        self.probe = checked_probe(probe, face)

    def rules(self) -> Rules:
        yield positive(self.thickness, "thickness")
        yield from self.probe_rules()

    def as_disc(self, diameter: float | None, view_share: float = 1.0) -> AbstractGeometry:
        from .disc import EvenlyLitDisc

        return self if diameter is None else EvenlyLitDisc.of(self, diameter, view_share)

    def wall(self, unknown: Float[Array, ""] | None) -> Wall:
        return uniform_wall(self.thickness, unknown)


class _Shell(AbstractGeometry):
    inner_radius: Float[Array, ""]
    outer_radius: Float[Array, ""]
    direction: Direction = eqx.field(static=True)
    _front: bool = eqx.field(static=True)
    probe: Float[Array, ""] | None = None

    dimension: ClassVar[int]
    own_lengths: ClassVar[tuple[str, ...]] = ("inner_radius", "outer_radius", "probe")

    def __init__(
        self,
        inner_radius: ArrayLike,
        outer_radius: ArrayLike,
        direction: Direction = "outward",
        *,
        face: Face = "rear",
        probe: ArrayLike | None = None,
    ) -> None:
        self.probe = checked_probe(probe, face)
        self._front = is_front(face)
        self.inner_radius = as_float(inner_radius, "inner_radius")
        self.outer_radius = as_float(outer_radius, "outer_radius")
        self.direction = checked_direction(direction)

    @property  # type: ignore[misc]
    def thickness(self) -> Float[Array, ""]:  # type: ignore[override]
        return self.outer_radius - self.inner_radius

    def rules(self) -> Rules:
        yield non_negative(self.inner_radius, "inner_radius")
        yield positive(self.outer_radius, "outer_radius")
        yield self.thickness > 0, "The outer radius must exceed the inner radius; swap or correct them."
        if self.direction == "outward":
            yield self.inner_radius > 0, SOLID_BODY
        yield from self.probe_rules()

    def wall(self, unknown: Float[Array, ""] | None) -> Wall:
        ratio = self.inner_radius / self.thickness
        return uniform_wall(self.thickness, unknown, self.dimension, ratio, self.direction == "outward")


class CylindricalShell(_Shell):
    """A long tube, heated evenly on one face.

    Args:
        inner_radius: In m. With 0, heated inward, it is a solid body.
        outer_radius: In m.
        direction: "outward" heats the inner face, and "inward" the outer.
        face: "rear", or "front" to watch the heated face.
        probe: The depth (m) of a sensor inside the wall, from the heated face.

    Raises:
        FlashError: If the radii are out of order, or a solid body is to be heated from inside.

    Examples:
        >>> round(float(sf.CylindricalShell(1e-3, 3e-3, "inward").thickness), 6)
        0.002
    """

    dimension: ClassVar[int] = 2


class SphericalShell(_Shell):
    """A hollow sphere, heated evenly on one face.

    Args:
        inner_radius: In m. With 0, heated inward, it is a solid body.
        outer_radius: In m.
        direction: "outward" heats the inner face, and "inward" the outer.
        face: "rear", or "front" to watch the heated face.
        probe: The depth (m) of a sensor inside the wall, from the heated face.

    Raises:
        FlashError: If the radii are out of order, or a solid body is to be heated from inside.

    Examples:
        >>> round(float(sf.SphericalShell(1e-3, 3e-3, "inward").thickness), 6)
        0.002
    """

    dimension: ClassVar[int] = 3
