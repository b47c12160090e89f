"""Free parameters as coordinates of order 1, with bounds and starting values taken from the data."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..errors import FlashError
from ..physics import paths
from ..physics.model import FlashModel
from .entry import lag_variable, unknown_of
from .outline import Outline

Vector = Float[Array, " free"]

DEFAULT_FREE = ("diffusivity", "amplitude", "biot", "offset")
# A standard uncertainty beyond this, in coordinates, is too wide for a linearised error bar to mean much.
_WIDEST = 0.25


class _Kind(NamedTuple):
    """The value over its scale as a function of the coordinate, the inverse, and the coordinate's bounds."""

    value: Callable[[Array], Array]
    coordinate: Callable[[Array], Array]
    lower: float
    upper: float


_KINDS = {
    "log": _Kind(jnp.exp, jnp.log, -14.0, 14.0),
    "from zero": _Kind(jnp.expm1, jnp.log1p, 0.0, 9.0),
    # A small penetration acts through its square, which must stay above zero to have a derivative.
    "root": _Kind(jnp.sqrt, jnp.square, 1e-6, 100.0),
    "linear": _Kind(lambda value: value, lambda value: value, -np.inf, np.inf),
    "share": _Kind(lambda value: value, lambda value: value, 0.0, 1.0),
}


def _kind(name: str) -> str:
    if name.startswith(("nonlinear.conductivity", "nonlinear.heat_capacity")):
        return "linear"
    match name.rpartition(".")[2]:
        case "offset" | "drift" | "shift":
            return "linear"
        case "biot" | "coupling" | "contact_resistance" | "rim_loss":
            return "from zero"
        case "penetration":
            return "root"
        case "emissivity":
            return "share"
    return "log"


def switch_on(names: Iterable[str], given: dict[str, Any]) -> dict[str, Any]:
    """`given`, with a placeholder for each optional effect that is named but has no value."""
    return given | {
        name: 0.0 for name in ("coupling", "penetration") if name in names and given.get(name) is None
    }


def resolve_free(model: FlashModel, free: Iterable[str]) -> tuple[str, ...]:
    """Full names. "diffusivity" stands for the sample's unknown, whichever that is."""
    if isinstance(free, str):
        raise FlashError(f"free must be a list of names; write free=({free!r},).")
    names = [
        full
        for name in free
        for full in paths.resolve(
            model, unknown_of(model) if name == "diffusivity" else name, elements=not hasattr(model, name)
        )
    ]
    if not names or len(set(names)) < len(names):
        raise FlashError(f"free must name at least one parameter, and each once; it is {tuple(names)}.")
    return tuple(names)


def starting_model(model: FlashModel, names: Iterable[str], rough: Outline) -> FlashModel:
    """`model` with the parameters in `names` set from the curve's outline, where that says anything."""
    known, factor = model.geometry.lag_terms()
    wall = model.wall
    # A shell cools like a slab with the same surface per volume.
    compactness = 2 * wall.volume(jnp.zeros(()), jnp.ones(())) / (1 + wall.area(0.0))
    starts = {
        unknown_of(model): lag_variable(model, jnp.maximum(rough.lag - known, 0.05 * rough.lag) / factor),
        "amplitude": rough.amplitude,
        "biot": rough.biot * compactness,
        "offset": rough.offset,
        "coupling": jnp.array(0.01),
        "penetration": 0.1 * model.geometry.thickness,
    }
    return paths.replace(model, {name: starts[name] for name in names if name in starts})


class Coordinates(eqx.Module):
    """Maps a vector to `model` with new values for the parameters in `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    model: FlashModel
    scales: Vector

    def __init__(self, model: FlashModel, names: tuple[str, ...], height: Array, lag: Array) -> None:
        """`height` and `lag` are the curve's own sizes, in the signal's units and in seconds."""
        wall, height = model.wall, jnp.abs(height)
        natural = {"offset": height, "drift": height / (6 * lag), "shift": lag, "biot": 0.5, "coupling": 0.5}
        natural |= {"penetration": model.geometry.thickness, "rim_loss": 1.0, "emissivity": 1.0}
        if layers := getattr(model.geometry, "layers", None):
            capacity = sum(layer.thickness * layer.volumetric_heat_capacity for layer in layers)
            natural["contact_resistance"] = 0.02 * wall.time_scale / capacity

        def scale(name: str) -> Any:
            value, leaf = paths.get(model, name), name.rpartition(".")[2]
            if leaf in natural and not name.startswith(("nonlinear.conductivity", "nonlinear.heat_capacity")):
                return natural[leaf]
            return jnp.where(value == 0, 1, value)

        self.names = names
        self.model = model
        self.scales = jax.lax.stop_gradient(jnp.array([scale(name) for name in names]))

    @property
    def _kinds(self) -> list[_Kind]:
        return [_KINDS[_kind(name)] for name in self.names]

    @property
    def lower(self) -> Vector:
        return jnp.array([kind.lower for kind in self._kinds])

    @property
    def upper(self) -> Vector:
        return jnp.array([kind.upper for kind in self._kinds])

    @property
    def start(self) -> Vector:
        values = jnp.array([paths.get(self.model, name) for name in self.names])
        point = [
            kind.coordinate(value) for kind, value in zip(self._kinds, values / self.scales, strict=True)
        ]
        return jnp.clip(jnp.stack(point), self.lower, self.upper)

    def values(self, point: Vector) -> Vector:
        return self.scales * jnp.stack([kind.value(x) for kind, x in zip(self._kinds, point, strict=True)])

    def slopes(self, point: Vector) -> Vector:
        """Each value's derivative by its coordinate."""
        return jax.jvp(self.values, (point,), (jnp.ones_like(point),))[1]

    def __call__(self, point: Vector) -> FlashModel:
        return paths.replace(self.model, dict(zip(self.names, self.values(point), strict=True)))

    def too_wide(self, point: Vector, deviations: Vector) -> Bool[Array, " free"]:
        """Which parameters are so uncertain, or so far out, that the curve has not determined them."""
        kinds = [_kind(name) for name in self.names]
        runaway = (point >= self.upper) | (
            (point <= self.lower) & np.array([kind == "log" for kind in kinds])
        )
        in_law = np.array([name.startswith("nonlinear.") for name in self.names])
        limit = _WIDEST * jnp.where(in_law, jnp.maximum(1, 4 * jnp.abs(point)), 1)
        return ~(deviations < limit) | (runaway & np.array([kind != "share" for kind in kinds]))
