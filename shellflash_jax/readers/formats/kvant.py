"""Kvant files: the temperature in °C, then rows of time in s, signal, and up to two columns to ignore."""

from ..shots.channels import Channel, only
from ..shots.shot import ReadOptions
from ..tables.cells import Cells
from ..tables.sheet import Sheet, is_data, is_header
from ..tables.values import NUMERIC, single_number
from ..units import ZERO_CELSIUS

_HOTTEST = 3500


def read_kvant(cells: Cells, options: ReadOptions) -> list[Channel] | None:
    head = [row for row in cells.head(20) if not row.is_comment]
    at = next(
        (at for at, row in enumerate(head[:-1]) if len(row.filled) == 1 and is_data(head[at + 1])), None
    )
    if (
        at is None
        or not NUMERIC.fullmatch(head[at].filled[0])
        or any(is_header(row) or is_data(row) for row in head[:at])
    ):
        return None
    sheet = Sheet(cells, options.decimal, first_line=head[at].line + 1)
    celsius = single_number(head[at].filled[0], cells.where(head[at].line))
    columns = sheet.numeric_columns()
    counts_rows = head[at].filled[0].isdecimal() and celsius in (len(sheet.lines), len(sheet.lines) + 1)
    if counts_rows or not 2 <= len(columns) <= 4 or not -ZERO_CELSIUS < celsius < _HOTTEST:
        return None
    unit = options.seconds("s", cells.name)
    known = {"format": "kvant", "temperature": celsius + ZERO_CELSIUS, "clock": f"column {columns[0] + 1}"}
    return only(sheet.shot(columns[0], columns[1], unit, **known))
