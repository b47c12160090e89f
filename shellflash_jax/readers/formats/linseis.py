"""Linseis shots and their index."""

import itertools
import re
from pathlib import PureWindowsPath
from typing import Any

from ..shots.channels import Channel, only
from ..shots.shot import ReadOptions
from ..tables.cells import Cells
from ..tables.sheet import Sheet
from ..tables.values import NUMERIC, single_number
from ..units import ZERO_CELSIUS

_RAILS = (-10.0, 10.0)


def read_linseis(cells: Cells, options: ReadOptions) -> list[Channel] | None:
    """The columns after the first two are the instrument's own model curve, not a second shot."""
    for row in cells.head(30):
        names = [re.sub(r"[\s_]+", "_", cell.casefold()) for cell in row.cells]
        if "t_in_ms" in names and "rise_in_v" in names:
            sheet = Sheet(cells, options.decimal)
            unit = options.seconds("t_in_ms", cells.name)
            time = names.index("t_in_ms")
            signal = names.index("rise_in_v")
            return only(
                sheet.shot(time, signal, unit, format="linseis", rails=_RAILS, clock=row.cells[time]),
                row.cells[signal],
            )
    return None


def file_key(name: str) -> str:
    """The index lists NAME.lf for NAME.TXT, and may differ in case and in space against underscore."""
    return PureWindowsPath(name).stem.casefold().replace(" ", "_")


def _material(sample: str) -> str | None:
    """The index names the sample's folder, which is often just a number."""
    name = sample.strip("\\")
    return None if not name or name.isdecimal() else name


def read_index(cells: Cells) -> dict[str, dict[str, Any]] | None:
    """Metadata by `file_key`, or None if this is no index."""
    headers = ("".join(row.cells).casefold() for row in itertools.islice(cells, 10))
    if not any("th.diff" in header and "file" in header for header in headers):
        return None
    entries = {}
    for row in cells:
        fields = list(itertools.dropwhile(lambda cell: not cell, row.cells))
        if len(fields) < 5 or not re.fullmatch(r"[0-9]{1,18}", fields[0]):
            continue
        entry: dict[str, Any] = {"number": int(fields[0])}
        if fields[3]:
            entry["temperature"] = single_number(fields[3], cells.where(row.line)) + ZERO_CELSIUS
        if NUMERIC.fullmatch(fields[4]):
            entry["instrument_diffusivity"] = 1e-4 * single_number(fields[4], cells.where(row.line))
        entries[file_key(fields[1])] = entry | {"material": _material(fields[2])}
    return entries
