"""NETZSCH Proteus CSV, in the layout that PULsE's reader accepts. No real export was available to test."""

import itertools
import re
from collections.abc import Iterable
from typing import Any

from ..errors import FlashError
from ..physics.pulse import RectangularPulse
from .cells import Cells, Row, single_number
from .sheet import Sheet
from .shot import ReadOptions, Shot
from .units import ZERO_CELSIUS, unit_size

_LENGTHS = {"thickness_rt": "thickness", "diameter": "diameter", "spotsize": "view"}
_PULSE_WIDTHS = ("laser_pulse_width", "pulse_width")


def _key(row: Row) -> tuple[str, str]:
    name, _, unit = row.filled[0].lstrip("# ").casefold().partition("/")
    return re.sub(r"[\s_]+", "_", name.strip()), unit.strip()


def shot_number(rows: Iterable[Row]) -> int | None:
    """None unless this is a Proteus file, and 0 if it gives no number."""
    for row in rows:
        if _key(row)[0].startswith("shot_data"):
            return int(digits[0]) if (digits := re.search(r"\d{1,18}", " ".join(row.cells))) else 0
    return None


def pulse_number(cells: Cells) -> int | None:
    """The number of the shot that this pulse file belongs to, or None if it is no pulse file."""
    head = list(itertools.islice(cells, 60))
    return shot_number(head) if any(_key(row)[0].startswith("laser_pulse_data") for row in head) else None


def _field(row: Row, sheet: Sheet) -> dict[str, Any]:
    (name, unit), values, where = _key(row), row.filled[1:], sheet.cells.where(row.line)
    if name == "material":
        return {"material": (", " if sheet.cells.separator == "," else " ").join(values) or None}
    if not values or name not in (*_LENGTHS, *_PULSE_WIDTHS, "sample_temperature"):
        return {}
    if len(values) > 1:
        raise FlashError(f"{where}: {name} has several values; if one has a decimal comma, write a point.")
    if not unit:
        raise FlashError(f"{where}: {name} names no unit; add it to the key, as in Thickness_RT/mm.")
    number = single_number(values[0], where)
    if name in _LENGTHS:
        return {_LENGTHS[name]: number * unit_size(unit, "length", where) or None}
    if name in _PULSE_WIDTHS:
        return {"pulse": RectangularPulse(number * unit_size(unit, "time", where))} if number else {}
    if unit[-1] not in "ck":
        raise FlashError(f"{where}: {unit!r} is no known unit of temperature; give °C or K.")
    return {"temperature": number + ZERO_CELSIUS * (unit[-1] == "c")}


def read_proteus(sheet: Sheet, options: ReadOptions) -> list[Shot] | None:
    if (number := shot_number(sheet.preamble)) is None:
        return None
    fields: dict[str, Any] = {}
    for row in sheet.preamble:
        fields |= _field(row, sheet)
    time, signal = sheet.numeric_columns()[:2]
    heading = sheet.preamble[-1].filled[0]
    seconds = options.seconds(heading, sheet.cells.name, default=None if "/" in heading else 1e-3)
    curve, notices = sheet.curve(time, signal, seconds)
    return [Shot(curve=curve, format="proteus", number=number, warnings=notices, **fields)]
