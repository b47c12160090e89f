"""Sample files: a layered wall in TOML."""

import difflib
import math
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import FlashError
from ..physics.layers import Layer, LayeredWall
from .cells import decode
from .units import uncertain_quantity

FORMAT_VERSION = 1
MAX_LAYERS, _MAX_BYTES = 20, 1_000_000
_WALL_KEYS = ("format_version", "shape", "inner_radius", "direction", "layer")
_KINDS = {
    "thickness": "length",
    "diffusivity": "diffusivity",
    "volumetric_heat_capacity": "volumetric heat capacity",
    "contact_resistance": "contact resistance",
}


class Sample(NamedTuple):
    """`inputs` are the standard uncertainties that the file gives, as `budget` takes them."""

    geometry: LayeredWall
    inputs: dict[str, float]


def _check_keys(table: dict[str, Any], allowed: tuple[str, ...], where: str) -> None:
    for key in table:
        if key not in allowed:
            near = difflib.get_close_matches(key, allowed, 1)
            raise FlashError(f"{where}unknown key {key!r}; use {near[0] if near else ', '.join(allowed)}.")


def _number(value: Any, kind: str, name: str) -> tuple[float, float]:
    if isinstance(value, str):
        return uncertain_quantity(value, kind, name, bare_is_si=True)
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not abs(value) < 1e300
        or math.isnan(value)
    ):
        raise FlashError(f"{name} must be a finite number in SI, or text with a unit; correct it.")
    return float(value), 0.0


def _layer(table: dict[str, Any], index: int, inputs: dict[str, float]) -> Layer:
    where = f"layer {index + 1}: "
    _check_keys(table, (*_KINDS, "name"), where)
    values: dict[str, Any] = {}
    for key, kind in _KINDS.items():
        if key in ("diffusivity", "contact_resistance") and table.get(key) == "unknown":
            values[key] = None
        elif key in table:
            values[key], inputs[f"layers[{index}].{key}"] = _number(table[key], kind, where + key)
        elif key in ("thickness", "volumetric_heat_capacity"):
            raise FlashError(f"{where}{key} is missing; add it.")
    try:
        return Layer(**values)
    except FlashError as error:
        raise FlashError(f"{where}{error}") from None


def _sample(table: dict[str, Any]) -> Sample:
    if str(table.get("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
        raise FlashError(
            f"format_version {table['format_version']!r} is not known to this release; upgrade it."
        )
    _check_keys(table, _WALL_KEYS, "")
    tables = table.get("layer")
    if (
        not isinstance(tables, list)
        or not 0 < len(tables) <= MAX_LAYERS
        or not all(isinstance(t, dict) for t in tables)
    ):
        raise FlashError(f"give from 1 to {MAX_LAYERS} layers, each under [[layer]].")
    inputs: dict[str, float] = {}
    radius = None
    if "inner_radius" in table:
        radius, inputs["inner_radius"] = _number(table["inner_radius"], "length", "inner_radius")
    wall = LayeredWall(
        [_layer(layer, index, inputs) for index, layer in enumerate(tables)],
        shape=str(table.get("shape", "slab")).lower(),  # type: ignore[arg-type]
        inner_radius=radius,
        direction=str(table.get("direction", "outward")).lower(),  # type: ignore[arg-type]
    )
    if wall.unknown is None:
        raise FlashError(
            'there is no unknown; leave out one diffusivity, or set a contact_resistance to "unknown".'
        )
    return Sample(wall, {name: deviation for name, deviation in inputs.items() if deviation})


def read_sample(path: str | Path) -> Sample:
    """The layered wall that a TOML file describes, and the uncertainties of its known values."""
    path = Path(path)
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        raise FlashError(f"{path} is missing, or too large for a sample file; check the path.")
    try:
        return _sample(tomllib.loads(decode(path.read_bytes(), None, path.name)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FlashError(f"{path.name} is not valid TOML: {error}.") from None
    except FlashError as error:
        raise FlashError(f"{path.name}: {error}") from None
