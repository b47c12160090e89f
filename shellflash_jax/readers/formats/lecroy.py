"""LeCroy oscilloscopes' text: a few lines of header, then `Time` and `Ampl`, in seconds."""

from ..shots.channels import Channel
from ..shots.shot import ReadOptions
from ..tables.cells import Cells
from ..tables.columns import Signal, channels_of, column_clock
from ..tables.sheet import Sheet


def read_lecroy(cells: Cells, options: ReadOptions) -> list[Channel] | None:
    if not cells.text[:100].lstrip('" \n').upper().startswith("LECROY"):
        return None
    for row in cells.head(1100):  # a sequence has a line of header for each of its segments
        if [cell.casefold() for cell in row.filled] == ["time", "ampl"]:
            sheet = Sheet(cells, options.decimal, first_line=row.line + 1)
            signal = Signal(1, "Ampl", column_clock(0, "Time", "s"))
            return channels_of(sheet, [signal], {0: "Time", 1: "Ampl"}, options, format="lecroy")
    return None
