"""NETZSCH Proteus CSV, in the layout that PULsE's reader accepts. No real export was available to test."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from ...errors import FlashError
from ...physics.pulse import MeasuredPulse, RectangularPulse
from ..shots.channels import Channel, only
from ..shots.pulse_trace import pulse_from_trace
from ..shots.shot import ASSUMED_UNIT, Notice, ReadOptions, Shot, about_unused
from ..tables.cells import Cells, Row
from ..tables.sheet import Sheet, is_data
from ..tables.values import single_number
from ..units import ZERO_CELSIUS, is_time_heading, unit_size

_LENGTHS = {
    "thickness_rt": "cold_thickness",
    "thickness_t": "thickness",
    "diameter": "diameter",
    "spotsize": "view",
}
_PULSE_WIDTHS = ("laser_pulse_width", "pulse_width")
_OF_LAYERS = ("material", "thickness_rt", "thickness_t", "diameter")
# What tells one sample's shot 1 from another's.
_IDENTITY = ("material", "sample", "sample_name", "identity", "sample_position", "position", "thickness_rt")
_PULSE = re.compile(r"diode|pulse|laser", re.IGNORECASE)
_HEADING = re.compile(r"^[#\" ]*time\W.*$", re.IGNORECASE | re.MULTILINE)


class Header(NamedTuple):
    """`keys` has the first row of each key, without those of the known layers."""

    number: int
    keys: dict[str, Row]

    def may_pair_with(self, other: "Header") -> bool:
        shared = [key for key in _IDENTITY if key in self.keys and key in other.keys]
        return self.number == other.number and all(
            self.keys[key].filled[1:] == other.keys[key].filled[1:] for key in shared
        )


def _key(row: Row) -> tuple[str, str]:
    name, _, unit = row.filled[0].lstrip("# ").casefold().partition("/")
    return re.sub(r"[\s_]+", "_", name.strip()), unit.strip()


def read_header(cells: Cells) -> Header | None:
    """None unless this is a Proteus file. Its number is 0 if it gives none."""
    keys: dict[str, Row] = {}
    among_layers, numeric = False, 0
    for row in cells:
        name = _key(row)[0]
        among_layers |= "material" in keys and (
            name == "material" or ("layer" in name and len(row.filled) == 1)
        )
        among_layers |= name.startswith("known_layer") and "material" in keys
        if not (among_layers and name in _OF_LAYERS):
            keys.setdefault(name, row)
        numeric = numeric + 1 if is_data(row) and not row.filled[0][0].isalpha() else 0
        if numeric == 10 or len(keys) > 5000:
            break
    marks = [row for name, row in keys.items() if name.startswith("shot_data")]
    if not marks:
        return None
    digits = re.search(
        r"[0-9]{1,18}", " ".join([*marks[0].cells, *keys.get("shot_number", Row(0, [])).cells])
    )
    return Header(int(digits[0]) if digits else 0, keys)


def _field(row: Row, cells: Cells) -> dict[str, Any]:
    name, unit = _key(row)
    values = row.filled[1:]
    where = cells.where(row.line)
    if name == "material":
        return {"material": (", " if cells.separator == "," else " ").join(values) or None}
    if not values or name not in (*_LENGTHS, *_PULSE_WIDTHS, "sample_temperature"):
        return {}
    if len(values) > 1:
        raise FlashError(f"{where}: {name} has several values; if one has a decimal comma, write a point.")
    if not unit and name == "spotsize":  # Proteus leaves out its unit
        unit = "mm"
    if not unit:
        raise FlashError(f"{where}: {name} names no unit; add it to the key, as in Thickness_RT/mm.")
    number = single_number(values[0], where)
    if name in _LENGTHS:
        return {_LENGTHS[name]: number * unit_size(unit, "length", where)} if number else {}
    if name in _PULSE_WIDTHS:
        return {"pulse": RectangularPulse(number * unit_size(unit, "time", where))} if number else {}
    if unit[-1] not in "ck":
        raise FlashError(f"{where}: {unit!r} is no known unit of temperature; give °C or K.")
    return {"temperature": number + ZERO_CELSIUS if unit[-1] == "c" else number}


def _traces(cells: Cells, options: ReadOptions) -> dict[bool, Shot]:
    """The detector's trace under False and the pulse's under True, one below the other or side by side."""
    found = [
        one
        for one in _HEADING.finditer(cells.text)
        if re.search(r"\n\s*[-+\"]*[\d.,]", cells.text[one.end() : one.end() + 40].split("#")[0])
    ]
    traces: dict[bool, Shot] = {}
    unused = []
    starts, before = [one.start() for one in found] or [0], 0
    for start, end in zip(starts, [*starts[1:], len(cells.text)], strict=True):
        marked = bool(re.search(r"laser.pulse.data", cells.text[before:start], re.IGNORECASE))
        sheet = Sheet(cells.part(start, end, cells.separator), options.decimal)
        before = start
        names = [*(sheet.preamble[-1].cells if sheet.preamble else []), *[""] * sheet.width]
        columns = sheet.numeric_columns()
        clocks = [one for one in columns if is_time_heading(names[one])] or columns[:1]
        for column in (one for one in columns if one > clocks[0] and one not in clocks):
            is_pulse = bool(_PULSE.search(names[column])) or (
                marked and "detector" not in names[column].casefold()
            )
            time = max(one for one in clocks if one < column)
            unit = options.seconds(
                names[time].lstrip("# "), cells.name, default=None if "/" in names[time] else 1e-3
            )
            if is_pulse in traces:
                unused.append(names[column] or f"column {column + 1}")
            else:
                traces[is_pulse] = sheet.shot(
                    time, column, unit, format="proteus", clock=f"column {time + 1}"
                )
    if unused and False in traces:
        warnings = (*traces[False].warnings, about_unused(unused))
        traces[False] = dataclasses.replace(traces[False], warnings=warnings)
    return traces


def is_pulse_file(cells: Cells, header: Header) -> bool:
    """A pulse's data with none of the detector's."""
    marked = any(name.startswith("laser_pulse_data") for name in header.keys)
    headings = " ".join(_HEADING.findall(cells.text)).casefold()
    return marked and (
        "detector" not in headings or (len(_HEADING.findall(cells.text)) == 1 and not _PULSE.search(headings))
    )


def _as_pulse(trace: Shot, name: str) -> MeasuredPulse:
    return pulse_from_trace(np.asarray(trace.curve.times), np.asarray(trace.curve.signal), name)


def read_proteus_pulse(cells: Cells, options: ReadOptions) -> MeasuredPulse | None:
    if read_header(cells) is None or not (traces := _traces(cells, ReadOptions(decimal=options.decimal))):
        return None
    return _as_pulse(traces.get(True) or traces[False], cells.name)


def read_proteus(cells: Cells, options: ReadOptions) -> list[Channel] | None:
    if (
        not re.search(r"shot[ _]+data", cells.text[:200_000], re.IGNORECASE)
        or (header := read_header(cells)) is None
    ):
        return None
    fields: dict[str, Any] = {}
    unread = {}
    for name, row in reversed(header.keys.items()):
        fields |= (own := _field(row, cells))
        if not own and len(row.filled) == 2 and name[:1].isalpha() and not name.startswith("shot"):
            unread[row.filled[0].lstrip("# ")] = row.filled[1]
    if "thickness" in fields:
        fields.setdefault("cold_thickness", 0.0)
    else:
        fields["thickness"] = fields.pop("cold_thickness", None)
    traces = _traces(cells, options)
    if False not in traces:
        raise FlashError(f"{cells.name} holds no detector's data; give the shot's own file.")
    if True in traces:
        fields["pulse"] = _as_pulse(traces[True], cells.name)
    warnings = traces[False].warnings
    if "view" in fields and not _key(header.keys["spotsize"])[1]:
        warnings += (Notice(ASSUMED_UNIT, "Spotsize names no unit, and was taken to be in mm."),)
    fields |= {"number": header.number, "warnings": warnings, "_unread": unread}
    return only(dataclasses.replace(traces[False], **fields))
