"""Walls of several layers with contact resistances between them."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import FlashError
from ..runtime.arrays import Array, constant, is_traced, namespace
from .checks import Checked, Rules, as_float, non_negative, optional_float, positive
from .geometry import (
    SOLID_BODY,
    AbstractGeometry,
    Direction,
    Face,
    checked_direction,
    checked_probe,
    is_front,
)
from .wall import Wall

_DIMENSIONS = {"slab": 1, "cylinder": 2, "sphere": 3}
# Up to this many layers, the full resolution costs little, and new values never compile again.
_FEW_LAYERS = 8
# Across this share of a wall, the fastest mode that matters turns by half a wave.
_THIN = 0.07
_COARSENESS_WHEN_THIN = 4

# Each trial for a start needs an eigenproblem of its own, so they are few. A thin layer's mean time is short.
_TRIED_MEAN_TIMES = np.geomspace(1e-5, 10, 24)
_TRIED_BIOTS = np.array([0, 0.04, 0.12, 0.28, 0.6, 1.5])


class Layer(Checked):
    """One layer of a `LayeredWall`. A property that is None is the wall's unknown.

    Args:
        thickness: In m.
        volumetric_heat_capacity: ρc, in J/(m³ K).
        diffusivity: In m²/s.
        contact_resistance: To the next layer, in m² K/W.

    Raises:
        FlashError: If a value is not physical.

    Examples:
        >>> coating = sf.Layer(0.2e-3, volumetric_heat_capacity=3e6)
        >>> coating.diffusivity is None
        True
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


def _coarseness(layers: Sequence[Layer]) -> tuple[int, ...]:
    """Thin layers of a graded wall are resolved coarsely.

    Under `jit` their sizes are not known, and none is.
    """
    layers = constant(layers)
    if len(layers) <= _FEW_LAYERS or is_traced(layers):
        return (1,) * len(layers)
    # Heat crosses a layer in a time that goes with the square of this. The unknown layer may be the slowest.
    lengths = [None if one.diffusivity is None else one.thickness / one.diffusivity**0.5 for one in layers]
    total = sum(length for length in lengths if length is not None)
    is_thin = [length is not None and np.all(length < _THIN * total) for length in lengths]
    return tuple(_COARSENESS_WHEN_THIN if thin else 1 for thin in is_thin)


class LayeredWall(AbstractGeometry):
    """A wall of several layers, of which at most one diffusivity or contact resistance is unknown.

    Its Biot number is h·Σ(Lᵢ/kᵢ). Many thin layers make a graded wall.

    Args:
        layers: From the inner face outward.
        shape: "slab", "cylinder" or "sphere".
        inner_radius: Of a cylinder or sphere (m).
        direction: "outward" heats the first layer, and "inward" the last.
        face: "rear", or "front" to watch the heated face.
        probe: The depth (m) of a sensor inside the wall, from the heated face.

    Raises:
        FlashError: If more than one property is unknown, or the shape lacks its radius.

    Examples:
        >>> steel = sf.Layer(2e-3, diffusivity=4e-6, volumetric_heat_capacity=3.9e6)
        >>> coating = sf.Layer(0.2e-3, volumetric_heat_capacity=3e6)
        >>> sf.LayeredWall([steel, coating], shape="cylinder", inner_radius=5e-3).unknown
        'diffusivity'
    """

    layers: tuple[Layer, ...]
    inner_radius: Float[Array, ""]
    shape: str = eqx.field(static=True)
    direction: Direction = eqx.field(static=True)
    _front: bool = eqx.field(static=True)
    _coarseness: tuple[int, ...] = eqx.field(static=True)
    probe: Float[Array, ""] | None = None

    is_layered: ClassVar[bool] = True

    def __init__(
        self,
        layers: Sequence[Layer],
        *,
        shape: Literal["slab", "cylinder", "sphere"] = "slab",
        inner_radius: ArrayLike | None = None,
        direction: Direction = "outward",
        face: Face = "rear",
        probe: ArrayLike | None = None,
    ) -> None:
        if shape not in _DIMENSIONS:
            raise FlashError(f"shape must be 'slab', 'cylinder' or 'sphere', not {shape!r}.")
        if inner_radius is None and shape != "slab":
            raise FlashError(f"A layered {shape} needs an inner_radius; give one.")
        if not layers:
            raise FlashError("A wall needs at least one layer; add one.")
        self.layers = tuple(layers)
        self.inner_radius = as_float(0.0 if inner_radius is None else inner_radius, "inner_radius")
        self._coarseness = _coarseness(self.layers)
        self.shape = shape
        self._front = is_front(face)
        self.probe = checked_probe(probe, face)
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
    def coarseness(self) -> tuple[int, ...]:
        return self._coarseness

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
        yield from self.probe_rules()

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

    def resistance(self, wall: Wall) -> Float[Array, ""]:
        """Σ L/k over the layers (m² K/W), once the unknown is set as in `wall`."""
        return wall.time_scale / sum(
            layer.thickness * layer.volumetric_heat_capacity for layer in self.layers
        )

    def lag_terms(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return self._lag_terms_at(None)

    def watched_lag_terms(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return self._lag_terms_at(None if self.watches_rear else self.watched_share)

    def _trials(self, **lateral_options: Any) -> tuple[Float[Array, " trials"], Float[Array, " biots"]]:
        xp = namespace(self)
        return xp.asarray(_TRIED_MEAN_TIMES), xp.asarray(_TRIED_BIOTS) / self.cooling_area

    def _reach(self, wall: Wall) -> Float[Array, ""] | float:
        # Each layer counts by the root of the time that heat takes to cross it.
        ways = (wall.resistances * wall.capacities) ** 0.5
        name, index = self._open[0]
        outward = ways[: index + 1]
        inward = ways[index:] if name == "diffusivity" else ways[index + 1 :]
        through_unknown = (outward if wall.outward else inward).sum() / ways.sum()
        return namespace(wall).maximum(through_unknown, self.watched_share)

    def _lag_terms_at(self, travelled: Array | float | None) -> tuple[Float[Array, ""], Float[Array, ""]]:
        name, index = self._open[0]
        position = index if name == "diffusivity" else len(self.layers) + index
        xp = namespace(self)
        mean_times = xp.concatenate(self.unit_wall.lags(travelled))
        known = xp.where(np.arange(len(mean_times)) == position, 0, mean_times).sum()
        return known, mean_times[position]

    def scaled(self, factor: float, names: Iterable[str]) -> Self:
        raise FlashError(
            "A layered wall has several materials, "
            "so no one --expansion or table by temperature describes it; "
            "give its values at the shot's temperature."
        )
