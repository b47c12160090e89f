"""A table's columns as channels, each with the clock that the rule gives it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import FlashError
from ..shots.channels import Channel
from ..shots.clocks import Candidates, Choice, Clock, check_followed, choose
from ..shots.names import Name, pick
from ..shots.shot import Notice, ReadOptions, Shot
from .sheet import Sheet
from .values import CLOCK, signal_unit_in


class Signal(NamedTuple):
    """A column, the clock that the format ties to it, and the columns near it that are headed as times.

    `heading` is as in a `Channel`.
    """

    column: int
    label: str
    tied: Clock | None = None
    named: Sequence[int] = ()
    heading: str | None = None


def column_clock(column: int, name: str, heading: str | None = None) -> Clock:
    """`heading` gives the unit, where the name does not."""
    return Clock(name or f"column {column + 1}", name if heading is None else heading, series=column)


def stated_step(sheet: Sheet, name: str, start: float, step: float) -> Clock:
    if not step > 0:
        raise FlashError(
            f"{sheet.cells.name}: the time between samples is not above zero; correct the header."
        )
    return Clock(name, "s", None, start, step)


def asked_column(sheet: Sheet, names: Mapping[int, str], options: ReadOptions) -> int | None:
    """The column that `--time-column` names."""
    if options.time_column is None:
        return None
    columns = [Name(names.get(at) or str(at + 1), at + 1) for at in sheet.numeric_columns()]
    return pick(columns, options.time_column, "--time-column", sheet.cells.name).position - 1


def _with_units_of_cells(clock: Clock, sheet: Sheet) -> Clock:
    """Cells that name their own unit are in seconds already."""
    if not (units := sheet.units.get(clock.series)):
        return clock
    if not units.keys() <= {"s", CLOCK}:
        raise FlashError(
            f"{sheet.cells.name}: column {clock.series + 1} should hold times, but is in {', '.join(units)}."
        )
    return clock._replace(heading="s")


def clock_of(signal: Signal, sheet: Sheet, names: Mapping[int, str], options: ReadOptions) -> Choice:
    def of_column(column: int) -> Clock:
        return _with_units_of_cells(column_clock(column, names.get(column, "")), sheet)

    tied = signal.tied
    has_tied_column = tied is not None and tied.series is not None
    if tied is not None and has_tied_column:
        tied = _with_units_of_cells(tied, sheet)
    asked = None
    if (column := asked_column(sheet, names, options)) is not None:
        asked = tied if tied is not None and tied.series == column else of_column(column)
    # Only a table that ties no good clock to the signal is searched for one with no name.
    others = sheet.numeric_columns() if tied is not None and tied.is_default else []
    unnamed = [column_clock(at, names.get(at, "")) for at in others if at != signal.column]
    candidates = Candidates(sheet.column, asked, tied, [of_column(at) for at in signal.named], unnamed)

    where = sheet.cells.where(sheet.preamble[-1].line if sheet.preamble else 1)
    if options.interval is not None and (has_tied_column or (tied is None and signal.named)):
        check_followed(None, options, sheet.cells.name)
    if (choice := choose(signal.label, candidates, options, where)) is None:
        raise FlashError(f"{sheet.cells.name} has no times; add them, or give --interval.")
    if options.time_unit and sheet.units.get(choice.clock.series):
        unused = Notice("time_unit", "The cells name their own unit of time, so --time-unit was not used.")
        return choice._replace(seconds=1.0, notices=(unused,))
    return choice


def _counted_rows(sheet: Sheet) -> tuple[np.ndarray, tuple[Notice, ...]]:
    """Each row's number of steps from the first.

    An empty line is a missing sample, unless one follows every row.
    """
    gaps = np.diff(sheet.lines)
    rows = (sheet.lines - sheet.lines[0]) / (gaps.min() if gaps.size else 1)
    if not gaps.size or gaps.max() == gaps.min():
        return rows, ()
    line = sheet.lines[np.argmax(gaps > gaps.min())] + 1
    return rows, (
        Notice("rows_skipped", f"Took each line with no number, from line {line} on, for a missing sample."),
    )


def channels_of(
    sheet: Sheet,
    signals: Sequence[Signal],
    names: Mapping[int, str],
    options: ReadOptions,
    counter: int | None = None,
    notices: tuple[Notice, ...] = (),
    **fields: Any,
) -> list[Channel]:
    """`names` head the columns. Where the clock is a step, the column `counter` may count the samples."""

    def read(signal: Signal) -> Shot:
        choice = clock_of(signal, sheet, names, options)
        times = choice.clock.series
        of_rows: tuple[Notice, ...] = ()
        if times is None:
            steps, of_rows = _counted_rows(sheet) if counter is None else (sheet.column(counter), ())
            times = choice.clock.start + choice.clock.step * steps
        unit = choice.seconds, (*choice.notices, *of_rows, *notices)
        # Cells that name their own unit have lost its prefix by now.
        of_cells = next(iter(sheet.units.get(signal.column, ())), None)
        signal_unit = of_cells or signal_unit_in(names.get(signal.column, ""))
        return sheet.shot(times, signal.column, unit, clock=choice.origin, signal_unit=signal_unit, **fields)

    asked = asked_column(sheet, names, options)
    return [
        Channel(signal.label, signal.column + 1, functools.partial(read, signal), heading=signal.heading)
        for signal in signals
        if signal.column != asked
    ]
