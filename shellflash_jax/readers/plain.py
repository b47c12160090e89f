"""Plain tables: a time column, and one signal column or many."""

import re
from collections import Counter

import numpy as np

from ..errors import FlashError
from ..physics.thermogram import Thermogram
from .arrays import Curves
from .cells import Row
from .sheet import Sheet
from .shot import ReadOptions, Shot
from .units import is_time_heading, time_unit_in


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
        return [""] * sheet.width, int(sheet.lines[0])
    index = named[-1] if named else len(rows) - 1
    line, cells = rows[index]
    below = rows[index + 1][1] if index + 1 < len(rows) else []
    if len(below) == len(cells) and not any(map(time_unit_in, cells[:2])):
        cells = [f"{name} {unit}".strip() for name, unit in zip(cells, below, strict=True)]
    columns = sheet.numeric_columns()
    if sheet.cells.separator is None and len(cells) != sheet.width:
        # Words cannot be told from columns, so only the unit of the first is taken.
        cells = [" ".join(cells[:2])] if named else []
    elif sheet.cells.separator == "," and named and len(cells) <= columns[-1]:
        raise FlashError(
            f"{sheet.cells.where(sheet.lines[0])}: the row has more cells than the header; if commas are "
            "both separator and decimal mark, save the file with semicolons."
        )
    elif not named and len([cell for cell in cells if cell]) < min(len(columns), 2):
        cells = []  # a title
    return (cells + [""] * sheet.width)[: sheet.width], line


def _counts_rows(column: np.ndarray) -> bool:
    return bool(np.all(np.diff(column[np.isfinite(column)]) == 1))


def _layout(sheet: Sheet, options: ReadOptions) -> list[tuple[str | None, int, int, float]]:
    """Each signal's label, column, time column (the nearest on its left, or the first) and unit."""
    names, line = headings(sheet)
    columns, where = sheet.numeric_columns(), sheet.cells.where(line)
    times = [column for column in columns if is_time_heading(names[column])] or columns[:1]
    signals = [
        column for column in columns if column not in times and not _counts_rows(sheet.values[:, column])
    ]
    if not signals:
        raise FlashError(
            f"{where}: there is no signal beside the time; give a table of at least two columns."
        )
    uses, several = Counter(names), len(signals) > 1
    labels = {
        column: names[column] if uses[names[column]] == 1 and names[column] else str(column + 1)
        for column in signals
    }
    if options.column is not None:
        wanted = options.column.casefold()
        signals = [column for column in signals if wanted in (labels[column].casefold(), str(column + 1))][:1]
        if not signals:
            raise FlashError(
                f"{where}: no signal column is {options.column!r}; give --column a heading or a number."
            )
    owners = [max((time for time in times if time < column), default=times[0]) for column in signals]
    seconds = {time: options.seconds(names[time], where) for time in set(owners)}
    return [
        (labels[column] if several else None, column, time, seconds[time])
        for column, time in zip(signals, owners, strict=True)
    ]


def read_plain(sheet: Sheet, options: ReadOptions) -> list[Shot]:
    shots = []
    for label, column, time, seconds in _layout(sheet, options):
        curve, notices = sheet.curve(time, column, seconds)
        shots.append(Shot(curve=curve, column=label, warnings=notices))
    return shots


def read_wide(sheet: Sheet, options: ReadOptions) -> Curves:
    """All signals on one time column. A cell that holds no number is NaN, which fails its own curve alone."""
    labels, columns, times, seconds = zip(*_layout(sheet, options), strict=True)
    if len(set(times)) > 1:
        raise FlashError(f"{sheet.cells.name} has several time columns; use shellflash analyze, or keep one.")
    # Columns with a heading and no number are curves too: dropping them would renumber the rest.
    names = headings(sheet)[0]
    empty = [c for c in range(min(columns), sheet.width) if names[c] and np.isnan(sheet.values[:, c]).all()]
    named = dict(
        sorted([*zip(columns, labels, strict=True), *((c, names[c]) for c in empty if not options.column)])
    )
    clock, skipped = sheet.curve(times[0], times[0], seconds[0])
    if skipped:
        raise FlashError(f"{sheet.cells.name}: {skipped[0].message} Complete or delete them.")
    signals = sheet.values[np.isfinite(sheet.values[:, times[0]])][:, list(named)].T
    return Curves(
        Thermogram(clock.times, np.ascontiguousarray(signals)), [label or "1" for label in named.values()]
    )
