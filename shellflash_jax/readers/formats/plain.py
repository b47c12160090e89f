"""Plain tables: a time column, and one signal column or many. PicoScope and loggers write such tables."""

import functools
import re
from collections import Counter
from typing import Any

import numpy as np

from ...errors import FlashError
from ..shots.channels import Channel, pick
from ..shots.named_arrays import Curves
from ..shots.shot import Notice, ReadOptions, Shot
from ..tables.cells import Cells, Row
from ..tables.sheet import Sheet, is_data
from ..tables.values import CLOCK
from ..units import is_time_heading, time_unit_in


def _cells_of(row: Row, spaced: bool) -> list[str]:
    cells = [re.sub(r"^(?:[#%!]+|//)\s*", "", row.cells[0]), *row.cells[1:]]
    if not spaced:
        return cells
    # Between spaces, a unit belongs to the word before it.
    glued = re.sub(r" (in|/) | (?=[\[(/])", lambda match: match[0].replace(" ", "\0"), " ".join(cells))
    return [cell.replace("\0", " ") for cell in glued.split()]


def headings(sheet: Sheet) -> tuple[list[str], int]:
    """Each column's heading, or "", and the header's line. A row of units joins the names above it."""
    rows = [(row.line, _cells_of(row, sheet.cells.separator is None)) for row in sheet.preamble[-6:]]
    rows = [(line, cells) for line, cells in rows if re.search(r"\w", "".join(cells))]
    named = [
        index
        for index, (_, cells) in enumerate(rows)
        if len(cells) > 1 and any(map(is_time_heading, cells[:5]))
    ]
    if not rows:
        return [""] * sheet.width, sheet.cells.first_line
    index = named[-1] if named else len(rows) - 1
    line, cells = rows[index]
    below = rows[index + 1][1] if index + 1 < len(rows) else []
    if len(below) == len(cells) and not any(map(time_unit_in, cells[:2])):
        cells = [f"{name} {unit}".strip() for name, unit in zip(cells, below, strict=True)]
    columns = sheet.numeric_columns()
    if sheet.cells.separator is None and len(cells) != sheet.width:
        # Words cannot be told from columns, so only the unit of the first is taken.
        cells = [" ".join(cells[:2])] if named else []
    elif sheet.cells.separator == "," and named and len(cells) <= max(columns, default=0):
        raise FlashError(
            f"{sheet.cells.where(sheet.lines[0])}: the row has more cells than the header; if commas are "
            "both separator and decimal mark, save the file with semicolons."
        )
    elif not named and len([cell for cell in cells if cell]) < min(len(columns), 2):
        cells = []  # a title
    return (cells + [""] * sheet.width)[: sheet.width], line


def _counts_rows(column: np.ndarray) -> bool:
    return bool(np.all(np.diff(column[np.isfinite(column)]) == 1))


def timed(
    sheet: Sheet, label: str, column: int, time: int, heading: str, options: ReadOptions, **fields: Any
) -> Channel:
    """A signal beside a column of times, whose unit its own cells or its `heading` name."""

    def read() -> Shot:
        if options.interval is not None:
            raise FlashError(f"{sheet.cells.name} has its own times; drop --interval.")
        return sheet.shot(time, column, _unit(sheet, time, heading, options), **fields)

    return Channel(label, column + 1, read)


def _unit(sheet: Sheet, time: int, heading: str, options: ReadOptions) -> tuple[float, tuple[Notice, ...]]:
    if not (units := sheet.units.get(time)):
        return options.seconds(heading, sheet.cells.where(sheet.preamble[-1].line if sheet.preamble else 1))
    if not units.keys() <= {"s", CLOCK}:
        raise FlashError(
            f"{sheet.cells.name}: column {time + 1} should hold times, but is in {', '.join(units)}."
        )
    return 1.0, (
        Notice("time_unit", "The cells name their own unit of time, so --time-unit was not used."),
    ) * bool(options.time_unit)


def evenly_spaced(
    sheet: Sheet,
    labels: dict[int, str],
    start: float,
    step: float,
    options: ReadOptions,
    counter: int | None = None,
    **fields: Any,
) -> list[Channel]:
    """Signals whose times (s) follow from their rows, or from a column that counts the samples."""
    if not step > 0:
        raise FlashError(
            f"{sheet.cells.name}: the time between samples is not above zero; correct the header."
        )
    gaps = np.diff(sheet.lines)
    # An empty line is a missing sample, unless there is one after every row.
    rows = (sheet.lines - sheet.lines[0]) / (gaps.min() if gaps.size else 1)
    times = start + step * (rows if counter is None else sheet.column(counter))
    size, notices = (1.0, ()) if options.interval else options.seconds("s", sheet.cells.name)
    if counter is None and gaps.size and gaps.max() > gaps.min():
        line = sheet.lines[np.argmax(gaps > gaps.min())] + 1
        notices += (
            Notice(
                "rows_skipped", f"Took each line with no number, from line {line} on, for a missing sample."
            ),
        )
    return [
        Channel(label, column + 1, functools.partial(sheet.shot, times, column, (size, notices), **fields))
        for column, label in labels.items()
    ]


def _layout(sheet: Sheet, options: ReadOptions) -> tuple[dict[int, str], list[int], list[str]]:
    """Each signal's label by its column, the columns of time, and all headings."""
    names, columns = headings(sheet)[0], sheet.numeric_columns()
    times = [
        one
        for one in columns
        if is_time_heading(names[one]) or sheet.units.get(one, {}).keys() & {"s", CLOCK}
    ]
    # Beside a column of elapsed time, a clock is only a note.
    clocks = [one for one in times if CLOCK in sheet.units.get(one, ())]
    signals = [one for one in columns if one not in times and not _counts_rows(sheet.values[:, one])]
    times = [one for one in times if one not in clocks] or times
    if not times and options.interval is None:
        times, signals = columns[:1], [one for one in signals if one != columns[0]]
    elif not times and len(signals) > 1 and np.all(np.diff(sheet.values[:, signals[0]]) > 0):
        times, signals = signals[:1], signals[1:]
    uses = Counter(names)
    return (
        {one: names[one] if uses[names[one]] == 1 and names[one] else str(one + 1) for one in signals},
        times,
        names,
    )


def _sheet(cells: Cells, options: ReadOptions) -> Sheet:
    if options.interval is None:
        return Sheet(cells, options.decimal)
    rows = [row for row in cells.sample() if is_data(row)]
    if (
        cells.separator == ","
        and rows
        and all(re.fullmatch(r"[-+]?\d+,\d+(?:[eE].*)?", ",".join(row.cells)) for row in rows)
    ):
        if options.decimal is None:
            raise FlashError(
                f"{cells.where(rows[0].line)}: this may be one number or two; give --decimal comma or point."
            )
        cells = cells.part(0, len(cells.text), ";" if options.decimal == "comma" else ",")
    return Sheet(
        cells,
        options.decimal,
        least=1 + (2 * len(rows) > len(list(cells.sample())) and cells.separator != ";"),
    )


def read_plain(cells: Cells, options: ReadOptions) -> list[Channel]:
    """A signal's times are in the nearest column of times on its left, or else in the first."""
    sheet = _sheet(cells, options)
    labels, times, names = _layout(sheet, options)
    if not times and options.interval:
        return evenly_spaced(sheet, labels, 0.0, options.interval, options)
    owners = {column: max((time for time in times if time < column), default=times[0]) for column in labels}
    return [
        timed(sheet, label, column, owners[column], names[owners[column]], options)
        for column, label in labels.items()
    ]


def read_wide(cells: Cells, options: ReadOptions) -> Curves:
    """All signals on one time column. A cell that holds no number is NaN, which fails its own curve alone."""
    sheet = Sheet(cells, options.decimal)
    labels, times, names = _layout(sheet, options)
    if not labels or len(times) > 1:
        raise FlashError(
            f"{cells.name} has no signal, or several time columns; use shellflash analyze, or keep one."
        )
    # Columns with a heading and no number are curves too: dropping them would renumber the rest.
    empty = {
        at: names[at]
        for at in range(min(labels), sheet.width)
        if names[at] and np.isnan(sheet.values[:, at]).all()
    }
    named = dict(sorted((labels | empty).items())) if len(labels) > 1 or empty else dict.fromkeys(labels, "1")
    if options.column is not None:
        channels = [Channel(label, at + 1, Shot) for at, label in labels.items()]  # type: ignore[arg-type]
        column = pick(channels, options.column, "--column", cells.name).position - 1
        named = {column: named[column]}
    unit = _unit(sheet, times[0], names[times[0]], options)
    clock = sheet.shot(times[0], times[0], (unit[0], ()))
    if clock.warnings:
        raise FlashError(f"{cells.name}: {clock.warnings[0].message} Complete or delete them.")
    signals = np.array([sheet.column(at)[np.isfinite(sheet.values[:, times[0]])] for at in named])
    return Curves(
        cells.name, np.asarray(clock.curve.times), signals, names=list(named.values()), notices=unit[1]
    )
