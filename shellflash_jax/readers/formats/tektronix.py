"""Tektronix oscilloscopes: the TDS's header beside its samples, and the MSO's and DPO's above them."""

from ..shots.channels import Channel
from ..shots.shot import ReadOptions
from ..tables.cells import Cells, Row
from ..tables.sheet import Sheet
from .plain import timed

# A channel of a TDS takes this many columns: key, value, unit, time, signal and a gap.
_BLOCK = 6


def _value(rows: list[Row], key: str, column: int = 0) -> str:
    pairs = (row.cells[column : column + 2] for row in rows)
    return next((pair[1] for pair in pairs if len(pair) == 2 and pair[0].casefold() == key), "")


def read_tektronix(cells: Cells, options: ReadOptions) -> list[Channel] | None:
    head = cells.head(60)
    first, heading = (
        next((row for row in head if row.cells[0].casefold() == key), None)
        for key in ("record length", "time")
    )
    if (
        heading is None
        and first is not None
        and len(first.cells) >= 5
        and first.cells[3]
        and "record length" not in first.cells[3].casefold()
    ):
        sheet = Sheet(cells, options.decimal, first_line=first.line)
        return [
            timed(
                sheet,
                _value(head, "source", at) or str(at + 5),
                at + 4,
                at + 3,
                _value(head, "horizontal units", at) or "s",
                options,
                format="tektronix",
            )
            for at in range(0, sheet.width - 4, _BLOCK)
        ]
    if heading is None or not (unit := _value(head, "horizontal units")):
        return None
    sheet, names = Sheet(cells, options.decimal, first_line=heading.line + 1), heading.cells
    clocks = [place for place, name in enumerate(names) if name.casefold() == "time"]
    return [
        timed(sheet, name, place, max(at for at in clocks if at < place), unit, options, format="tektronix")
        for place, name in enumerate(names[: sheet.width])
        if name and place not in clocks
    ]
