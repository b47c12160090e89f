"""Plain tables: a time column, and one signal column or many. PicoScope and loggers write such tables."""

import bisect
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ...errors import FlashError
from ..shots.channels import Channel
from ..shots.clocks import Clock, counts_samples, rises_evenly
from ..shots.curves import Curves
from ..shots.names import Name, pick
from ..shots.shot import Notice, ReadOptions, about_unused
from ..tables.cells import Cells, Row
from ..tables.columns import Signal, asked_column, channels_of, clock_of, column_clock
from ..tables.sheet import Sheet, is_data
from ..tables.values import CLOCK, lone_number
from ..units import is_time_heading, is_unit_of_time, time_unit_in

# A clock with no heading is looked for among this many columns.
_MOST_SEARCHED = 8
# Up to so many rows above the numbers may head the columns.
_HEADING_ROWS = 4
# A line of a header that states a number, as "Gain: 20" or "Range (V),5".
_SETTING = re.compile(r"([^\W\d][^:=\t]{0,60}?)\s*(?:[:=]\s*|\s)\s*([x×]?[-+.]?\d[^\t]*)")


def _cells_of(row: Row, spaced: bool) -> list[str]:
    cells = [re.sub(r"^(?:[#%!]+|//)\s*", "", row.cells[0]), *row.cells[1:]]
    if not spaced:
        return cells
    # Between spaces, a unit belongs to the word before it.
    glued = re.sub(r" (in|/) | (?=[\[(/])", lambda match: match[0].replace(" ", "\0"), " ".join(cells))
    return [cell.replace("\0", " ") for cell in glued.split()]


def _is_setting(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) == 2 and lone_number(filled[1]) is not None


def headings(sheet: Sheet) -> tuple[list[str], int]:
    """Each column's heading, or "", and the header's line. A row of units joins the names above it."""
    rows = [(row.line, _cells_of(row, sheet.cells.separator is None)) for row in sheet.preamble[-6:]]
    rows = [(line, cells) for line, cells in rows if re.search(r"\w", "".join(cells))]
    # A setting such as "Time interval: 1 ms" heads no column, if a row of names follows it.
    if rows and len(rows[-1][1]) > 1 and not is_unit_of_time(rows[-1][1][0]) and rows[-1][1][0]:
        rows = [row for row in rows[:-1] if not _is_setting(row[1])] + rows[-1:]
    named = [
        index
        for index, (_, cells) in enumerate(rows)
        if len(cells) > 1 and any(map(is_time_heading, cells[:5]))
    ]
    if not rows:
        return [""] * sheet.width, sheet.cells.first_line
    index = named[-1] if named else len(rows) - 1
    is_of_units = is_unit_of_time(rows[index][1][0]) and len(rows[index - 1][1]) == len(rows[index][1])
    if index and not named and is_of_units:
        index -= 1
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


def _columns_of_time(sheet: Sheet, names: list[str]) -> tuple[list[int], list[int]]:
    """Those that could serve, and all of them.

    Beside a column of elapsed time, a time of day is only a note.
    """
    times = [
        at
        for at in sheet.numeric_columns()
        if is_time_heading(names[at]) or sheet.units.get(at, {}).keys() & {"s", CLOCK}
    ]
    elapsed = [at for at in times if CLOCK not in sheet.units.get(at, ())]
    return elapsed or times, times


def _nearest(times: list[int], column: int, signals: list[int]) -> list[int]:
    """The times that belong to a signal: on its left, unless the table ends with times and begins with a
    signal.
    """
    is_signal_first = signals[0] < times[0] and signals[-1] < times[-1]
    side = [at for at in times if (at > column) == is_signal_first]
    if not side:
        return times[:1]
    nearest = min(side, key=lambda at: abs(at - column))
    # Columns of times that stand side by side are equally near.
    return [at for at in side if not any(min(at, nearest) < one < max(at, nearest) for one in signals)]


def _unheaded_times(sheet: Sheet, names: list[str], signals: list[int], options: ReadOptions) -> Clock | None:
    """With no heading of time, the first column holds the times, unless --interval stands in for them."""
    first = sheet.numeric_columns()[0]
    if options.interval is not None:
        has_times = len(signals) > 1 and np.all(np.diff(sheet.values[:, signals[0]]) > 0)
        return column_clock(signals[0], names[signals[0]]) if has_times else None
    even = [at for at in signals[:_MOST_SEARCHED] if at != first and rises_evenly(sheet.values[:, at])]
    if even and options.time_column is None and not _holds_times(sheet.values[:, first]):
        raise FlashError(
            f"{sheet.cells.name}: the times may be column {first + 1} or column {even[0] + 1}; "
            "give --time-column."
        )
    return column_clock(first, names[first])


def _holds_times(values: np.ndarray) -> bool:
    return rises_evenly(values) and not counts_samples(values)


def _whole_headings(sheet: Sheet, signals: list[int]) -> list[str]:
    """From all rows that have a cell for each signal, or merged cells of equal widths."""
    spaced = sheet.cells.separator is None
    parts: list[list[str]] = [[] for _ in signals]
    for row in sheet.preamble[-_HEADING_ROWS:]:
        cells = _cells_of(row, spaced)
        filled = [at for at, cell in enumerate(cells) if cell]
        if not filled or filled[-1] >= sheet.width or (spaced and len(filled) < sheet.width):
            continue
        is_merged = len(filled) > 1 and len(set(np.diff([*filled, sheet.width]))) == 1
        if is_merged or len(filled) >= len(signals):
            for part, at in zip(parts, signals, strict=True):
                nearest = bisect.bisect_right(filled, at) - 1
                part.append(cells[filled[nearest]] if nearest >= 0 else "")
    return [" ".join(part).strip() for part in parts]


def _stated_above(sheet: Sheet, header_line: int) -> dict[str, str]:
    lines = (
        "\t".join(filter(None, _cells_of(row, False))) for row in sheet.preamble if row.line != header_line
    )
    settings = filter(None, map(_SETTING.fullmatch, lines))
    return {found[1]: found[2] for found in settings if lone_number(found[2]) is not None}


def _unused_columns(sheet: Sheet, names: list[str]) -> dict[str, str]:
    """Those with text, or with too few numbers for a curve. One that has a single number comes with that."""
    unused = {}
    for at in sorted(set(sheet.filled_columns()) - set(sheet.numeric_columns())):
        numbers = sheet.values[np.isfinite(sheet.values[:, at]), at]
        unused[names[at] or f"column {at + 1}"] = f"{numbers[0]:g}" if len(numbers) == 1 else ""
    return unused


class _Layout(NamedTuple):
    """The signals with their possible clocks, all headings, and what is neither a signal nor a clock."""

    signals: list[Signal]
    names: dict[int, str]
    notices: tuple[Notice, ...]
    unread: dict[str, str]


def _layout(sheet: Sheet, options: ReadOptions) -> _Layout:
    names, header_line = headings(sheet)
    times, all_times = _columns_of_time(sheet, names)
    columns = [
        at
        for at in sheet.numeric_columns()
        if at not in all_times and not counts_samples(sheet.values[:, at])
    ]
    tied = None
    if not times and sheet.numeric_columns():
        tied = _unheaded_times(sheet, names, columns, options)
    if tied is not None and options.time_column is None:
        columns = [at for at in columns if at != tied.series]
    unused = _unused_columns(sheet, names)
    notices = (about_unused(list(unused)),) if unused else ()
    uses = Counter(names)
    signals = []
    for at, heading in zip(columns, _whole_headings(sheet, columns), strict=True):
        label = names[at] if names[at] and uses[names[at]] == 1 else str(at + 1)
        near = _nearest(times, at, columns) if len(times) > 1 else times
        signals.append(Signal(at, label, tied, near, heading))
    return _Layout(signals, dict(enumerate(names)), notices, _stated_above(sheet, header_line) | unused)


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
    sheet = _sheet(cells, options)
    signals, names, notices, unread = _layout(sheet, options)
    return channels_of(sheet, signals, names, options, notices=notices, _unread=unread)


def read_wide(cells: Cells, options: ReadOptions) -> Curves:
    """All signals on one time column. A cell that holds no number is NaN, which fails its own curve alone."""
    sheet = Sheet(cells, options.decimal)
    signals, names, notices, _ = _layout(sheet, options)
    asked = asked_column(sheet, names, options)
    signals = [signal for signal in signals if signal.column != asked]
    if not signals or (asked is None and len({tuple(signal.named) for signal in signals}) > 1):
        raise FlashError(
            f"{cells.name} has no signal, or several time columns; use shellflash analyze, or keep one."
        )
    labels = {signal.column: signal.label for signal in signals}
    # Columns with a heading and no number are curves too: dropping them would renumber the rest.
    empty = {
        at: names[at]
        for at in range(min(labels), sheet.width)
        if names[at] and np.isnan(sheet.values[:, at]).all()
    }
    named = dict(sorted((labels | empty).items())) if len(labels) > 1 or empty else dict.fromkeys(labels, "1")
    if options.column is not None:
        offered = [Name(label, at + 1) for at, label in labels.items()]
        column = pick(offered, options.column, "--column", cells.name).position - 1
        named = {column: named[column]}

    # All curves share the clock, so no name pairs with one of them.
    choice = clock_of(signals[0]._replace(label=""), sheet, names, options)
    time = choice.clock.series
    clock = sheet.shot(time, time, (choice.seconds, ()))
    if clock.warnings:
        raise FlashError(f"{cells.name}: {clock.warnings[0].message} Complete or delete them.")
    data = np.array([sheet.column(at)[np.isfinite(sheet.values[:, time])] for at in named])
    times = np.asarray(clock.curve.times)
    return Curves(
        cells.name,
        times,
        data,
        names=list(named.values()),
        notices=choice.notices + notices,
        clock=choice.origin,
    )
