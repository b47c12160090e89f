"""Walls of several layers with contact resistances between them."""

from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..errors import FlashError
from ..runtime.arrays import is_traced, namespace
from .checks import Checked, Rules, as_float, non_negative, optional_float, positive
from .geometry import SOLID_BODY, AbstractGeometry, Direction, Face, checked_direction, is_front
from .wall import Wall

_DIMENSIONS = {"slab": 1, "cylinder": 2, "sphere": 3}


class Layer(Checked):
    """One layer: `thickness` (m), `volumetric_heat_capacity` ρc (J/(m³ K)), `diffusivity` (m²/s), and the
    `contact_resistance` to the next layer (m² K/W). A property that is None is the wall's unknown.
    """

    thickness: Float[Array, ""]
    volumetric_heat_capacity: Float[Array, ""]
    diffusivity: Float[Array, ""] | None
    contact_resistance: Float[Array, ""] | None

    def __init__(
        self,
        thickness: ArrayLike,
        *,
        volumetric_heat_capacity: ArrayLike,
        diffusivity: ArrayLike | None = None,
        contact_resistance: ArrayLike | None = 0.0,
    ) -> None:
        self.thickness = as_float(thickness, "thickness")
        self.volumetric_heat_capacity = as_float(volumetric_heat_capacity, "volumetric_heat_capacity")
        self.diffusivity = optional_float(diffusivity, "diffusivity")
        self.contact_resistance = optional_float(contact_resistance, "contact_resistance")

    def rules(self) -> Rules:
        yield positive(self.thickness, "thickness")
        yield positive(self.volumetric_heat_capacity, "volumetric_heat_capacity")
        if self.diffusivity is not None:
            yield positive(self.diffusivity, "diffusivity")
        if self.contact_resistance is not None:
            yield non_negative(self.contact_resistance, "contact_resistance")


class LayeredWall(AbstractGeometry):
    """`layers` from the inner radius (m) outward, as a "slab", "cylinder" or "sphere".

    At most one diffusivity or contact resistance is None. The Biot number of such a wall is h·Σ(Lᵢ/kᵢ).
    """

    layers: tuple[Layer, ...]
    inner_radius: Float[Array, ""]
    shape: str = eqx.field(static=True)
    direction: Direction = eqx.field(static=True)
    _front: bool = eqx.field(static=True)

    def __init__(
        self,
        layers: Sequence[Layer],
        *,
        shape: Literal["slab", "cylinder", "sphere"] = "slab",
        inner_radius: ArrayLike | None = None,
        direction: Direction = "outward",
        face: Face = "rear",
    ) -> None:
        if shape not in _DIMENSIONS:
            raise FlashError(f"shape must be 'slab', 'cylinder' or 'sphere', not {shape!r}.")
        if inner_radius is None and shape != "slab":
            raise FlashError(f"A layered {shape} needs an inner_radius; give one.")
        if not layers:
            raise FlashError("A wall needs at least one layer; add one.")
        self.layers = tuple(layers)
        self.inner_radius = as_float(0.0 if inner_radius is None else inner_radius, "inner_radius")
        self.shape, self._front = shape, is_front(face)
        self.direction = checked_direction(direction)
        last = self.layers[-1].contact_resistance
        if last is None or (not is_traced(last) and np.asarray(last).any()):
            raise FlashError("The last layer has no next layer; remove its contact_resistance.")
        if len(self._open) > 1:
            names = " and ".join(f"{name} of layer {index + 1}" for name, index in self._open)
            raise FlashError(f"A wall can have one unknown, not {names}; give values for all but one.")

    @property
    def _open(self) -> list[tuple[str, int]]:
        return [
            (name, index)
            for index, layer in enumerate(self.layers)
            for name in ("diffusivity", "contact_resistance")
            if getattr(layer, name) is None
        ]

    @property
    def unknown(self) -> str | None:
        return self._open[0][0] if self._open else None

    @property  # type: ignore[misc]
    def thickness(self) -> Float[Array, ""]:  # type: ignore[override]
        return self._column("thickness", None).sum(axis=0)

    def _column(self, name: str, unknown: Float[Array, ""] | None) -> Float[Array, " layers"]:
        values = [getattr(layer, name) for layer in self.layers]
        return namespace(self, unknown).array([unknown if value is None else value for value in values])

    def rules(self) -> Rules:
        yield non_negative(self.inner_radius, "inner_radius")
        if self.shape != "slab" and self.direction == "outward":
            yield self.inner_radius > 0, SOLID_BODY
        for layer in self.layers:
            yield from layer.rules()

    def wall(self, unknown: Float[Array, ""] | None) -> Wall:
        widths = self._column("thickness", unknown)
        density = self._column("volumetric_heat_capacity", unknown)
        resistances = widths / (density * self._column("diffusivity", unknown))
        capacities = widths * density
        return Wall(
            dimension=_DIMENSIONS[self.shape],
            outward=self.direction == "outward",
            inner_ratio=self.inner_radius / widths.sum(),
            widths=widths / widths.sum(),
            resistances=resistances / resistances.sum(),
            capacities=capacities / capacities.sum(),
            contacts=self._column("contact_resistance", unknown)[:-1] / resistances.sum(),
            time_scale=resistances.sum() * capacities.sum(),
        )

    def lag_terms(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return self._terms(front=False)

    def _excess_terms(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return self._terms(front=True)

    def _terms(self, front: bool) -> tuple[Float[Array, ""], Float[Array, ""]]:
        name, index = self._open[0]
        position = index if name == "diffusivity" else len(self.layers) + index
        xp = namespace(self)
        lags = xp.concatenate(self.wall(xp.ones(())).lags(front))
        return xp.where(np.arange(len(lags)) == position, 0, lags).sum(), lags[position]
