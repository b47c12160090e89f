"""Thermal expansion: sizes and densities are given at 20 °C, and needed at the shot's temperature."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import FlashError
from ..physics.geometry import AbstractGeometry
from ..readers.files import existing_file
from ..readers.properties import read_property
from ..readers.shot import ReadOptions
from ..runtime.arrays import altered, on_host

Property = float | tuple[float, float] | str | Path | None
# From a temperature (K) to the factor on every length, and its standard uncertainty.
Stretch = Callable[[float | None], tuple[float, float]]

ROOM = 293.15
_MOST_STRAIN = 0.2


def _stretch(given: Any, temperature: float | None) -> tuple[float, float]:
    if given is None:
        return 1.0, 0.0
    if temperature is None:
        raise FlashError("--expansion needs the shot's temperature; give --temperature.")
    if hasattr(given, "temperatures"):
        at_room = given.at(ROOM) if given.temperatures[0] <= ROOM <= given.temperatures[-1] else 0.0
        factor, doubt = (1 + given.at(temperature)) / (1 + at_room), 0.0
    else:
        coefficient, deviation = given if isinstance(given, tuple) else (given, 0.0)
        factor, doubt = 1 + coefficient * (temperature - ROOM), deviation * abs(temperature - ROOM)
    if not abs(factor - 1) < _MOST_STRAIN:
        raise FlashError(
            f"--expansion gives a strain of {factor - 1:.0%}, which no solid has; give 1/K, or a table of "
            "ΔL/L₀ whose heading says % if it is in percent."
        )
    return factor, doubt


def stretch_of(given: Property, options: ReadOptions) -> Stretch:
    """`given` is a mean coefficient (1/K), with or without its uncertainty, or a table of ΔL/L₀."""
    if isinstance(given, str | os.PathLike):
        return partial(_stretch, read_property(existing_file(given), options, "number"))
    return partial(_stretch, given)


def expanded(geometry: AbstractGeometry, factor: float, thickness_is_hot: bool) -> AbstractGeometry:
    """The spot and the view are the instrument's, and keep their size."""
    if factor == 1:
        return geometry
    if hasattr(geometry, "layers"):
        raise FlashError(
            "--expansion describes one material; give a layered wall's sizes at its temperature."
        )
    geometry = on_host(geometry)
    sizes = ("inner_radius", "outer_radius", "diameter", *["thickness"] * (not thickness_is_hot))
    names = [name for name in sizes if name in vars(geometry)]
    return altered(geometry, **{name: getattr(geometry, name) * factor for name in names})
