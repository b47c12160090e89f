"""What was read from where, so that a user can check it at a glance."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..flags.parsers import flag_of
from ..physics.pulse import AbstractPulse
from ..readers.plausible import ROOM, is_implausible, no_material_has
from ..readers.shots.shot import Shot
from ..readers.units import ZERO_CELSIUS
from ..runtime.arrays import on_host
from ..table import Table
from ..text import PROPERTY_UNITS, duration, listed, unit_of
from .settings import Settings

_SIZES = ("thickness", "inner_radius", "outer_radius", "diameter", "spot", "view", "probe")
_IN_DIFFUSIVITY = ("times", "thickness", "inner_radius", "outer_radius", "expansion", "temperature")
_OF_SHOT = {"sample": "material", "laser_energy": "laser_energy", "gain": "gain"}
# The reference has flags of its own for these.
_OF_REFERENCE = ("thickness", *PROPERTY_UNITS)
# Up to so many values of one thing are each shown.
_MOST_SHOWN = 3


class Reading(NamedTuple):
    """`source` is a file or a flag, and `heading` the place in that file. `order` sorts the values."""

    what: str
    value: str
    source: str
    heading: str = ""
    order: float = 0.0


def _shown(name: str, value: Any) -> str:
    if isinstance(value, AbstractPulse):
        shape = type(value).__name__.removesuffix("Pulse").lower()
        return f"{shape}, centred at {duration(float(on_host(value).centroid))}"
    if isinstance(value, Path):
        return f"the table {value.name}"
    if isinstance(value, tuple | list):
        return ", ".join(_shown(name, part) for part in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if name == "temperature":
        return f"{value - ZERO_CELSIUS:.5g} °C"
    unit, scale = unit_of(name)
    unit = unit or {**PROPERTY_UNITS, "laser_energy": "J"}.get(name, "")
    return f"{value / scale:.5g} {unit}".rstrip()


def _source(name: str, shot: Shot, settings: Settings) -> str:
    if name in shot._headings and settings.shots is not None:
        return Path(settings.shots).name
    if origin := settings.origins(shot).get(name):
        return origin
    if name in _OF_SHOT:
        return "its metadata"
    return "--value" if name in settings.values else flag_of(name)


def _stated(shot: Shot, settings: Settings) -> dict[str, Any]:
    stated = {name: getattr(shot, field) for name, field in _OF_SHOT.items()}
    for name in (*_SIZES, "pulse"):
        stated[name] = getattr(settings, name) or getattr(shot, name, None)
    if settings.geometry is not None:
        stated["thickness"] = float(settings.geometry.thickness)
    stated["temperature"] = shot.temperature
    stated["mass"] = shot._mass and shot._mass[0]
    stated |= {name: given.origin for name, given in settings.properties.items()}
    stated |= settings.values
    if settings.flash_time:
        stated["flash_time"] = settings.flash_time
    return stated | {name: getattr(settings, name, None) for name in shot._headings if name not in stated}


def readings_of(shot: Shot, settings: Settings) -> Iterator[Reading]:
    if heading := shot._headings.get("signal"):
        yield Reading("signal", heading, shot.file)
    times = np.asarray(shot.curve.times)
    if times.size > 1:
        clock = shot.clock or ""
        source, heading = (clock, "") if clock.startswith("--") else (shot.file or "its curve", clock)
        span = f"{times.size:,} from {duration(times[0])} to {duration(times[-1])}"
        yield Reading("times", span, source, heading, times[-1])
    for name, value in _stated(shot, settings).items():
        if value is not None:
            order = value if isinstance(value, float) else 0.0
            source = _source(name, shot, settings)
            yield Reading(
                name.replace("_", " "), _shown(name, value), source, shot._headings.get(name, ""), order
            )
    if shot._unread:
        yield Reading("not read", listed(list(shot._unread)), shot.file)


def in_a_sentence(shot: Shot, settings: Settings, wanted: Iterable[str]) -> str:
    """Such as "thickness 2 mm (--thickness)", for these settings."""
    names = [name.replace("_", " ") for name in wanted]
    readings = [one for one in readings_of(shot, settings) if one.what in names]
    return "; ".join(f"{one.what} {one.value} ({_place([one])})" for one in readings)


def of_no_solid(diffusivity: float, shot: Shot, settings: Settings) -> str | None:
    """If no solid has this diffusivity, a message with the inputs that led to it."""
    if not is_implausible("diffusivity", diffusivity, shot.temperature or ROOM):
        return None
    return (
        f"The result is wrong, for {no_material_has('diffusivity', diffusivity)}. It follows from "
        f"{in_a_sentence(shot, settings, _IN_DIFFUSIVITY)}. Check their units; "
        "if heat runs along a foil, give --shape disc."
    )


def _of_reference(reading: Reading) -> Reading:
    has_own_flag = reading.source in map(flag_of, _OF_REFERENCE)
    source = reading.source.replace("--", "--reference-") if has_own_flag else reading.source
    return reading._replace(what=f"reference: {reading.what}", source=source)


def _summary(texts: Iterable[str]) -> str:
    values = list(dict.fromkeys(texts))
    if len(values) <= _MOST_SHOWN:
        return "; ".join(values)
    return f"{values[0]}; … {values[-1]} ({len(values)} in all)"


def _place(readings: list[Reading]) -> str:
    """They have one source."""
    headings = _summary(repr(one.heading) for one in readings if one.heading)
    return f"{headings} in {readings[0].source}" if headings else readings[0].source


def readings_table(
    entries: Iterable[tuple[Any, Settings]], references: Iterable[tuple[Any, Settings]] = ()
) -> Table:
    """A row for each thing and source, however many shots there are."""
    rows: dict[tuple[str, str], list[Reading]] = defaultdict(list)
    for is_reference, own in enumerate((entries, references)):
        shots = [(shot, settings) for shot, settings in own if isinstance(shot, Shot)]
        are_several = len({shot.file for shot, _ in shots}) > 1
        for shot, settings in shots:
            for reading in readings_of(shot, settings):
                if are_several and reading.source == shot.file:
                    reading = reading._replace(source="its file")
                if is_reference:
                    reading = _of_reference(reading)
                rows[reading.what, reading.source].append(reading)
    cells = []
    for (what, _), readings in rows.items():
        values = (one.value for one in sorted(readings, key=lambda one: one.order))
        cells.append([what, _summary(values), _place(readings)])
    return Table("", ["Read", "As", "From"], cells)
