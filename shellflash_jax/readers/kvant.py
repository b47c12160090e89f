"""Kvant files: the temperature in °C, then rows of time in s, signal, and a column to ignore."""

from .cells import NUMERIC, single_number
from .sheet import Sheet
from .shot import ReadOptions, Shot
from .units import ZERO_CELSIUS, is_time_heading


def read_kvant(sheet: Sheet, options: ReadOptions) -> list[Shot] | None:
    rows, columns = [row for row in sheet.preamble if not row.is_comment], sheet.numeric_columns()
    if (
        not rows
        or len(columns) != 3
        or len(rows[-1].filled) != 1
        or not NUMERIC.fullmatch(rows[-1].filled[0])
    ):
        return None
    if any(is_time_heading(row.filled[0]) and len(row.filled) == 3 for row in rows):
        return None
    celsius = single_number(rows[-1].filled[0], sheet.cells.where(rows[-1].line))
    curve, notices = sheet.curve(columns[0], columns[1], options.seconds("s", sheet.cells.name))
    return [Shot(curve=curve, format="kvant", temperature=celsius + ZERO_CELSIUS, warnings=notices)]
