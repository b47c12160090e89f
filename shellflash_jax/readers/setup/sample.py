"""Sample files: a layered wall in TOML."""

from pathlib import Path
from typing import Any, NamedTuple

from ...errors import FlashError
from ...physics.layers import Layer, LayeredWall
from .toml_file import check_keys, number, read_toml

FORMAT_VERSION = 1
MAX_LAYERS = 20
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


def _layer(table: dict[str, Any], index: int, inputs: dict[str, float]) -> Layer:
    where = f"layer {index + 1}: "
    check_keys(table, (*_KINDS, "name"), where)
    values: dict[str, Any] = {}
    for key, kind in _KINDS.items():
        if key in ("diffusivity", "contact_resistance") and table.get(key) == "unknown":
            values[key] = None
        elif key in table:
            values[key], inputs[f"layers[{index}].{key}"] = number(table[key], kind, where + key)
        elif key in ("thickness", "volumetric_heat_capacity"):
            raise FlashError(f"{where}{key} is missing; add it.")
    try:
        return Layer(**values)
    except FlashError as error:
        raise FlashError(f"{where}{error}") from None


def _sample(table: dict[str, Any]) -> Sample:
    check_keys(table, _WALL_KEYS, "")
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
        radius, inputs["inner_radius"] = number(table["inner_radius"], "length", "inner_radius")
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
    """Reads a layered wall from a sample file.

    Args:
        path: The file, in TOML.

    Returns:
        Its `geometry`, and the standard uncertainties of its known values as `inputs`.

    Raises:
        FlashError: If the file is missing, damaged or from a later release. The message names the key.

    Examples:
        >>> text = '[[layer]]\\nthickness = "2 mm +- 5 um"\\nvolumetric_heat_capacity = 2.4e6'
        >>> _ = Path("wall.toml").write_text(text)
        >>> list(sf.read_sample("wall.toml").inputs)
        ['layers[0].thickness']
    """
    return read_toml(Path(path), "a sample file", FORMAT_VERSION, _sample)
