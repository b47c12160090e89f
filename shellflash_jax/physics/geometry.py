"""Samples of one material: slab, cylindrical shell and spherical shell."""

import abc
from typing import ClassVar, Literal

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from ..errors import FlashError
from ..runtime.arrays import namespace
from .checks import Checked, Rules, as_float, non_negative, positive
from .wall import Wall

Direction = Literal["outward", "inward"]
Face = Literal["rear", "front"]
SOLID_BODY = "A solid body has no inner face to heat; set the direction to inward or give an inner radius."


def checked_direction(direction: Direction) -> Direction:
    if direction not in ("outward", "inward"):
        raise FlashError(f"direction must be 'outward' or 'inward', not {direction!r}.")
    return direction


def is_front(face: Face) -> bool:
    if face not in ("rear", "front"):
        raise FlashError(f"face must be 'rear' or 'front', not {face!r}.")
    return face == "front"


class AbstractGeometry(Checked):
    """A sample with one property left open, which a model supplies and an estimator finds.

    A subclass needs `thickness` (m) and `wall`.
    """

    thickness: eqx.AbstractVar[Float[Array, ""]]

    @property
    def face(self) -> Face:
        """The face that is watched: the "rear" one, or the heated "front"."""
        return "front" if getattr(self, "_front", False) else "rear"

    @abc.abstractmethod
    def wall(self, unknown: Float[Array, ""] | None) -> Wall:
        """The dimensionless wall, with the open property set to `unknown`."""

    @property
    def unknown(self) -> str | None:
        """The name of the open property: "diffusivity", "contact_resistance", or None."""
        return "diffusivity"

    def lag_terms(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """`known` and `factor` in lag = known + factor/α (or factor·R). For one layer, 0 and G."""
        xp = namespace(self)
        return xp.zeros(()), self.wall(xp.ones(())).lag

    def _excess_terms(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The same for the front face's ∫(T/T∞ − 1) dt."""
        xp = namespace(self)
        return xp.zeros(()), self.wall(xp.ones(())).lags(front=True)[0].sum()

    def lateral_modes(
        self, biot: Float[Array, ""]
    ) -> tuple[Float[Array, " modes"], Float[Array, " modes"]] | None:
        """Dimensionless rates and weights of heat flow along the faces, or None where there is none."""
        return None

    def lateral_lag_factor(self) -> Float[Array, ""]:
        """What heat flow along the faces adds to the `factor` of `lag_terms`."""
        return namespace(self).zeros(())


def uniform_wall(
    thickness: Float[Array, ""],
    diffusivity: Float[Array, ""] | None,
    dimension: int = 1,
    inner_ratio: Float[Array, ""] | float = 0.0,
    outward: bool = True,
) -> Wall:
    assert diffusivity is not None
    xp = namespace(thickness, diffusivity)
    whole, time_scale = xp.ones(1), thickness**2 / diffusivity
    return Wall(dimension, outward, xp.asarray(inner_ratio), whole, whole, whole, xp.zeros(0), time_scale)


class Slab(AbstractGeometry):
    """A plate of the given `thickness` (m), heated evenly on one face."""

    thickness: Float[Array, ""]
    _front: bool = eqx.field(static=True)

    def __init__(self, thickness: ArrayLike, *, face: Face = "rear") -> None:
        self._front = is_front(face)
        self.thickness = as_float(thickness, "thickness")

    def rules(self) -> Rules:
        yield positive(self.thickness, "thickness")

    def wall(self, unknown: Float[Array, ""] | None) -> Wall:
        return uniform_wall(self.thickness, unknown)


class _Shell(AbstractGeometry):
    inner_radius: Float[Array, ""]
    outer_radius: Float[Array, ""]
    direction: Direction = eqx.field(static=True)
    _front: bool = eqx.field(static=True)
    dimension: ClassVar[int]

    def __init__(
        self,
        inner_radius: ArrayLike,
        outer_radius: ArrayLike,
        direction: Direction = "outward",
        *,
        face: Face = "rear",
    ) -> None:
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

    def wall(self, unknown: Float[Array, ""] | None) -> Wall:
        ratio = self.inner_radius / self.thickness
        return uniform_wall(self.thickness, unknown, self.dimension, ratio, self.direction == "outward")


class CylindricalShell(_Shell):
    """A long tube between two radii (m). "outward" heats the inner face, "inward" the outer."""

    dimension: ClassVar[int] = 2


class SphericalShell(_Shell):
    """A hollow sphere between two radii (m). "outward" heats the inner face, "inward" the outer."""

    dimension: ClassVar[int] = 3
