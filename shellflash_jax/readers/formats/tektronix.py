"""Tektronix oscilloscopes: the TDS's header beside its samples, and the MSO's and DPO's above them."""

from ..shots.channels import Channel
from ..shots.shot import Notice, ReadOptions
from ..tables.cells import Cells, Row
from ..tables.columns import Signal, channels_of, column_clock
from ..tables.sheet import Sheet

# A channel of a TDS takes this many columns: key, value, unit, time, signal and a gap.
_BLOCK = 6


def _value(rows: list[Row], key: str, column: int = 0) -> str:
    pairs = (row.cells[column : column + 2] for row in rows)
    return next((pair[1] for pair in pairs if len(pair) == 2 and pair[0].casefold() == key), "")


def _row(head: list[Row], key: str) -> Row | None:
    return next((row for row in head if row.cells[0].casefold() == key), None)


def _beside_its_header(cells: Cells, head: list[Row], options: ReadOptions) -> list[Channel] | None:
    first = _row(head, "record length")
    if (
        first is None
        or len(first.cells) < 5
        or not first.cells[3]
        or "record length" in first.cells[3].casefold()
    ):
        return None
    sheet = Sheet(cells, options.decimal, first_line=first.line)
    signals = []
    for at in range(0, sheet.width - 4, _BLOCK):
        clock = column_clock(at + 3, "", _value(head, "horizontal units", at) or "s")
        signals.append(Signal(at + 4, _value(head, "source", at) or str(at + 5), clock))
    return channels_of(
        sheet, signals, {one.column: one.label for one in signals}, options, format="tektronix"
    )


def read_tektronix(cells: Cells, options: ReadOptions) -> list[Channel] | None:
    head = cells.head(60)
    if (heading := _row(head, "time")) is None:
        return _beside_its_header(cells, head, options)
    if not (unit := _value(head, "horizontal units")):
        return None
    sheet = Sheet(cells, options.decimal, first_line=heading.line + 1)
    names = dict(enumerate(heading.cells[: sheet.width]))
    clocks = [at for at, name in names.items() if name.casefold() == "time"]
    signals = []
    for at, name in names.items():
        if name and at not in clocks:
            time = max(clock for clock in clocks if clock < at)
            signals.append(Signal(at, name, column_clock(time, names[time], unit)))

    # "CH1 Peak Detect" is the envelope of the same acquisition as CH1, and so no repeat.
    envelopes = [
        one for one in signals if one.label.removesuffix(" Peak Detect") in set(names.values()) - {one.label}
    ]
    notices: tuple[Notice, ...] = ()
    if envelopes and options.column is None:
        signals = [one for one in signals if one not in envelopes]
        listed = ", ".join(one.label for one in envelopes)
        notices = (Notice("same_acquisition", f"Left out {listed}: the same acquisition, and so no repeat."),)
    return channels_of(sheet, signals, names, options, notices=notices, format="tektronix")
