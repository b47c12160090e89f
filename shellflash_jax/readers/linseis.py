"""Linseis shots and their index."""

import itertools
import re
from pathlib import PureWindowsPath
from typing import Any

from .cells import NUMERIC, Cells, single_number
from .sheet import Sheet
from .shot import ReadOptions, Shot
from .units import ZERO_CELSIUS

_RAILS = (-10.0, 10.0)


def read_linseis(sheet: Sheet, options: ReadOptions) -> list[Shot] | None:
    """The columns after the first two are the instrument's own model curve, not a second shot."""
    for row in sheet.preamble:
        names = [re.sub(r"[\s_]+", "_", cell.casefold()) for cell in row.cells]
        if "t_in_ms" in names and "rise_in_v" in names:
            seconds = options.seconds("ms", sheet.cells.name)
            curve, notices = sheet.curve(names.index("t_in_ms"), names.index("rise_in_v"), seconds)
            return [Shot(curve=curve, format="linseis", rails=_RAILS, warnings=notices)]
    return None


def file_key(name: str) -> str:
    """The index lists NAME.lf for NAME.TXT, and may differ in case and in space against underscore."""
    return PureWindowsPath(name).stem.casefold().replace(" ", "_")


def read_index(cells: Cells) -> dict[str, dict[str, Any]] | None:
    """Metadata by `file_key`, or None if this is no index."""
    headers = ("".join(row.cells).casefold() for row in itertools.islice(cells, 10))
    if not any("th.diff" in header and "file" in header for header in headers):
        return None
    entries = {}
    for row in cells:
        fields = list(itertools.dropwhile(lambda cell: not cell, row.cells))
        if len(fields) < 5 or not fields[0].isdecimal():
            continue
        entry: dict[str, Any] = {"number": int(fields[0])}
        if fields[3]:
            entry["temperature"] = single_number(fields[3], cells.where(row.line)) + ZERO_CELSIUS
        if NUMERIC.fullmatch(fields[4]):
            entry["instrument_diffusivity"] = 1e-4 * single_number(fields[4], cells.where(row.line))
        entries[file_key(fields[1])] = entry | {"material": fields[2].strip("\\") or None}
    return entries
