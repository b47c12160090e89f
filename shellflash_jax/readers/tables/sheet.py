"""The block of numbers in a file, with the text above it. No row of it is dropped without a word."""

import math
import re
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from ...errors import FlashError
from ...physics.thermogram import MAX_SAMPLES, Thermogram
from ..shots.shot import Notice, Shot
from ..units import is_time_heading, time_unit_in
from .cells import Cells, Row
from .decimal_mark import Written, decimal_mark
from .values import (
    CLOCK,
    MISSING,
    MISSING_SIGNAL,
    NUMERIC,
    are_like_times,
    converter,
    is_value,
    number_in,
    read_cell,
)

_HEADER_ROWS = 2000
# So many rows of numbers are the data, whatever follows them.
_ROWS_OF_PROOF = 5
_MOST_SETTINGS = 100
_MOST_CELLS = 250_000_000
# In a record of so many seconds, a sample's place within its second hardly matters.
_FEWEST_STAMPS = 60


def is_data(row: Row, least: int = 2) -> bool:
    numbers = sum(map(is_value, row.cells[:50]))
    return numbers >= least and not row.is_comment and 2 * numbers >= len(row.filled[:50]) + (least == 1)


def is_header(row: Row) -> bool:
    return any(map(is_time_heading, row.cells[:5])) and len(row.filled) > 1


def _is_damaged(row: Row, below: Row, under_header: bool) -> bool:
    """Whether a row just above the data is one of them, though it lacks a number."""
    if row.line + 1 == below.line and any(map(are_like_times, row.cells[:2], below.cells)):
        return not row.is_comment
    if under_header and not row.is_comment and time_unit_in(row.filled[0]) is None:
        return any(map(NUMERIC.fullmatch, row.cells)) and len(row.cells) <= len(below.cells)
    adjacent = row.line + 1 == below.line and len(row.cells) == len(below.cells) > 1
    alone = len(row.filled) == 1 and len(row.cells) == 3  # a Kvant temperature, saved by a spreadsheet
    return adjacent and not alone and bool(NUMERIC.fullmatch(row.cells[0]))


def _spread_within_seconds(times: np.ndarray) -> np.ndarray | None:
    """A clock in whole seconds repeats a stamp now and then. None if these times (s) are no such clock."""
    stamps, firsts, counts = np.unique(times, return_index=True, return_counts=True)
    is_coarse = np.all(times == np.round(times)) and np.all(np.diff(times) >= 0)
    if not is_coarse or len(stamps) < _FEWEST_STAMPS or len(stamps) == len(times):
        return None
    places = np.arange(len(times)) - np.repeat(firsts, counts)
    return times + places / np.repeat(counts, counts)


def _as_block(text: str, separator: str | None, mark: str) -> np.ndarray | None:
    """Lines of plain numbers alone, by NumPy's parser, which is a hundred times as quick; or None."""
    if ((other := ",."[mark == ","]) != separator and other in text) or (separator == mark):
        return None
    empty, text = 0, f"\n{text.replace(mark, '.')}\n"
    if separator is not None:
        while text[1] == separator and text.count("\n" + separator) == text.count("\n") - 1:
            empty = empty + 1
            text = text.replace("\n" + separator, "\n")
        text = text.replace(separator + "\n", "\n")
    lines = text[1:-1].split("\n")
    try:
        values = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2) if lines[0].strip() else None
    except ValueError:
        return None
    if values is None or len(values) != len(lines) or not np.isfinite(values).all():
        return None
    return np.pad(values, ((0, 0), (empty, 0)), constant_values=np.nan)


class Sheet:
    """`preamble` is the rows above the numbers. `values` is NaN where a cell is empty or holds no number, and
    infinite where a sample is beyond the range. `units` are those that a column's cells name themselves.

    The numbers start at `first_line`, or else at the first rows that have at `least` so many.
    `wanted` says what a file with none should hold.
    """

    def __init__(
        self,
        cells: Cells,
        decimal: str | None = None,
        *,
        first_line: int | None = None,
        least: int = 2,
        wanted: str = "a time column and a signal column, or a signal and --interval",
    ) -> None:
        self._wanted = wanted
        self.cells = cells
        self._least = 1 if first_line else least
        self.preamble, first = self._split_at(first_line) if first_line else self._find_start()
        sampled = [
            first,
            *(row for row in cells.sample() if row.line >= first.line and is_data(row, self._least)),
        ]
        self.width = max(len(row.cells) for row in sampled)
        numbers = [Written(row.line, number_in(cell)) for row in sampled for cell in row.cells[:50]]
        mark = decimal_mark(numbers, cells, decimal)
        self._convert = converter(mark)
        self._repeated = [row.cells for row in self.preamble[-3:]]
        self._unreadable: dict[tuple[int, int], str] = {}
        self._overlong: Row | None = None
        self.units: dict[int, Counter[str]] = defaultdict(Counter)
        parts, count = [], 0
        for line, text in cells.blocks():
            if line < first.line:
                above = first.line - line
                text = "".join(text.split("\n", above)[above:])
                line = first.line
            block = _as_block(text, cells.separator, mark) if text else None
            if block is not None and block.shape[1] <= self.width:
                block = np.pad(block, ((0, 0), (0, self.width - block.shape[1])), constant_values=np.nan)
                parts.append((np.arange(line, line + len(block)), block))
            else:
                parts.append(self._row_by_row(line, text))
            count += len(parts[-1][0])
            if count > MAX_SAMPLES or count * self.width > _MOST_CELLS:
                raise FlashError(
                    f"{cells.name} has more than {MAX_SAMPLES:,} "
                    f"rows or {_MOST_CELLS:,} cells; average it down."
                )
        self.lines, self.values = map(np.concatenate, zip(*parts, strict=True))

    def _row_by_row(self, line: int, text: str) -> tuple[np.ndarray, np.ndarray]:
        lines, values = [], []
        for row in self.cells.rows(enumerate(text.split("\n"), line)):
            try:
                numbers = [self._convert(cell) for cell in row.cells]
                clean = len(numbers) == self.width and math.isfinite(sum(numbers))
            except ValueError:
                clean = False
            if not clean and (row.is_comment or row.cells in self._repeated):
                continue
            lines.append(row.line)
            values.append(numbers if clean else self._salvage(row))
        return np.array(lines, int), np.array(values, float).reshape(-1, self.width)

    def _split_at(self, first_line: int) -> tuple[list[Row], Row]:
        above: list[Row] = []
        for row in self.cells:
            if row.line >= first_line:
                return above, row
            above.append(row)
        raise FlashError(f"{self.cells.name} has a header but no samples; save it again.")

    def _find_start(self) -> tuple[list[Row], Row]:
        """The data start at the first row of numbers, or below a header that follows a few such rows."""
        rows: list[Row] = []
        numeric: list[int] = []
        for row in self.cells:
            rows.append(row)
            if is_data(row, self._least) and not is_time_heading(row.filled[0]):
                numeric.append(len(rows) - 1)
            elif is_header(row):
                numeric.clear()
            # Rows of settings hold numbers too, but start with a word.
            leading = sum(is_value(rows[index].filled[0]) for index in numeric)
            if leading == _ROWS_OF_PROOF or len(numeric) == _MOST_SETTINGS or len(rows) > _HEADER_ROWS:
                break
        if not numeric:
            raise FlashError(f"{self.cells.name} holds no table of numbers; give {self._wanted}.")
        # A title such as "Run 3 2024" has two numbers, but does not start with one as the data do.
        leads = [is_value(rows[index].filled[0]) for index in numeric]
        start = numeric[leads.index(True)] if any(leads) else numeric[0]
        # Damaged first rows belong to the data, where they are reported.
        header = max((index for index in range(start) if is_header(rows[index])), default=start)
        while start and _is_damaged(rows[start - 1], rows[start], under_header=header < start - 1):
            start -= 1
        typical = rows[start] if is_data(rows[start], self._least) else rows[numeric[-1]]
        return rows[:start], typical._replace(line=rows[start].line)

    def _salvage(self, row: Row) -> list[float]:
        numbers = [math.nan] * self.width
        if any(map(NUMERIC.fullmatch, row.cells[self.width :])):
            self._overlong = self._overlong or row
        for column, cell in enumerate(row.cells[: self.width]):
            numbers[column], unit = read_cell(cell, self._convert) if cell else (math.nan, None)
            if unit and (numbers[column] or unit == CLOCK):
                self.units[column][unit] += 1
            elif cell and math.isnan(numbers[column]):
                self._unreadable[row.line, column] = cell
        return numbers

    def numeric_columns(self) -> list[int]:
        counts = np.isfinite(self.values).sum(axis=0)
        return [int(column) for column in np.flatnonzero(counts >= max(min(3, counts.max(initial=0)), 1))]

    def filled_columns(self) -> list[int]:
        """Those with any number, or with text in most rows. A footer makes no column."""
        texts = Counter(column for _, column in self._unreadable)
        has_numbers = ~np.isnan(self.values).all(axis=0)
        return [at for at in range(self.width) if has_numbers[at] or 2 * texts[at] > len(self.lines)]

    def column(self, index: int) -> np.ndarray:
        """Clock times count from the first, and may pass midnight."""
        if index >= self.width:
            raise FlashError(f"{self.cells.name} has no column {index + 1}; check its layout.")
        values = self.values[:, index]
        units = self.units.get(index)
        if units and (len(units) > 1 or units.total() < np.count_nonzero(values[np.isfinite(values)])):
            raise FlashError(
                f"{self.cells.name}: column {index + 1} mixes units, or has some cells without; use one."
            )
        if units and CLOCK in units:
            present = ~np.isnan(values)
            values = values.copy()
            # A clock of minutes and seconds alone goes round in an hour.
            period = 3600 if np.nanmax(values) < 3600 else 86400
            values[present] = np.round(np.unwrap(values[present], period=period) - values[present][0], 9)
        return values

    def pairs(
        self, first: int | np.ndarray, second: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[Notice, ...]]:
        """Line numbers and values of the rows that have both columns, and a notice of any that have one.

        `first` may be a value for each row in place of a column.
        """
        given = isinstance(first, np.ndarray)
        left = first if isinstance(first, np.ndarray) else self.column(first)
        right = self.column(second)
        whole = np.isfinite(left) & ~np.isnan(right)
        if not whole.any():
            raise FlashError(f"{self.cells.name}: no row has numbers in both columns; check its layout.")
        last = np.flatnonzero(whole)[-1]
        if self._overlong is not None and self._overlong.line <= self.lines[last]:
            raise FlashError(
                f"{self.cells.where(self._overlong.line)}: the row has too many cells; correct it."
            )
        skipped = []
        for index in np.flatnonzero(~whole).tolist():
            line = int(self.lines[index])
            texts = [
                "" if isinstance(first, np.ndarray) else self._unreadable.get((line, first), ""),
                self._unreadable.get((line, second), ""),
            ]
            missing = MISSING.fullmatch(texts[0] or texts[1]) or (
                not texts[0] and MISSING_SIGNAL.fullmatch(texts[1])
            )
            text = "" if missing else texts[0] or texts[1]
            has_left = np.isfinite(left[index]) and not (given and index > last)
            partial = (
                has_left or not np.isnan(right[index]) or (index < last and bool(re.match(r"[-+.]?\d", text)))
            )
            if (partial and text and index < last) or re.fullmatch(r"[-+]?inf", text, re.IGNORECASE):
                raise FlashError(
                    f"{self.cells.where(line)}: {text!r} is not a "
                    "finite number; correct it or delete the row."
                )
            if (
                missing
                or (partial and not (texts[0] and not np.isnan(right[index])))
                or (text and index < last)
            ):
                skipped.append(line)
        listed = ", ".join(map(str, skipped[:8])) + (", …" if len(skipped) > 8 else "")
        notices = (
            Notice("rows_skipped", f"Left out {len(skipped)} row(s) that lack a number: line {listed}."),
        )
        return self.lines[whole], left[whole], right[whole], notices if skipped else ()

    def shot(
        self, time: int | np.ndarray, signal: int, unit: tuple[float, tuple[Notice, ...]], **fields: Any
    ) -> Shot:
        """`unit` is the size of the times' unit in seconds, and any notice about that."""
        lines, times, values, notices = self.pairs(time, signal)
        if unit[0] == 1 and (spread := _spread_within_seconds(times)) is not None:
            times = spread
            message = (
                "The clock counts whole seconds; rows with the same stamp were spread over their second."
            )
            notices += (Notice("repeated_stamps", message),)
        if (backward := np.flatnonzero(np.diff(times) <= 0)).size:
            where = self.cells.where(lines[backward[0] + 1])
            raise FlashError(
                f"{where}: the times do not increase; sort the rows and drop repeats, or give --time-column."
            )
        if (beyond := np.isinf(values)).any():  # put on rails just outside the other samples
            low = values[~beyond].min(initial=np.inf)
            high = values[~beyond].max(initial=-np.inf)
            low, high = (low, high) if high > low else (0.0, 1.0)
            fields["rails"] = float(low - 1e-3 * (high - low)), float(high + 1e-3 * (high - low))
            values = values.clip(*fields["rails"])
        return Shot(curve=Thermogram(times * unit[0], values), warnings=(*notices, *unit[1]), **fields)
