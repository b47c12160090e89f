"""Keysight oscilloscopes: channels headed by their numbers, over a row of units."""

import itertools

from ..shots.channels import Channel
from ..shots.shot import ReadOptions
from ..tables.cells import Cells
from ..tables.sheet import Sheet
from ..tables.values import is_value
from .plain import timed


def read_keysight(cells: Cells, options: ReadOptions) -> list[Channel] | None:
    for header, units in itertools.pairwise(cells.head(12)):
        if header.cells[0].casefold() == "x-axis" and not is_value(units.cells[0]):
            sheet = Sheet(cells, options.decimal, first_line=units.line + 1)
            return [
                timed(sheet, name, place, 0, units.cells[0], options, format="keysight")
                for place, name in enumerate(header.cells[: sheet.width])
                if place and name
            ]
    return None
