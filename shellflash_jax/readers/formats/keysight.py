"""Keysight oscilloscopes: channels headed by their numbers, over a row of units."""

import itertools

from ..shots.channels import Channel
from ..shots.shot import ReadOptions
from ..tables.cells import Cells
from ..tables.columns import Signal, channels_of, column_clock
from ..tables.sheet import Sheet
from ..tables.values import is_value


def read_keysight(cells: Cells, options: ReadOptions) -> list[Channel] | None:
    for header, units in itertools.pairwise(cells.head(12)):
        if header.cells[0].casefold() == "x-axis" and not is_value(units.cells[0]):
            sheet = Sheet(cells, options.decimal, first_line=units.line + 1)
            names = dict(enumerate(header.cells[: sheet.width]))
            clock = column_clock(0, names[0], units.cells[0])
            signals = [Signal(at, name, clock) for at, name in names.items() if at and name]
            return channels_of(sheet, signals, names, options, format="keysight")
    return None
