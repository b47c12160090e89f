"""The block of numbers in a file, with the text above it. No row of it is dropped without a word."""

import math
import re
from array import array
from collections.abc import Callable

import numpy as np

from ..errors import FlashError
from ..physics.thermogram import MAX_SAMPLES, Thermogram
from .cells import NUMERIC, Cells, Row
from .shot import Notice
from .units import is_time_heading, time_unit_in

_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[ '{group}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_HEADER_ROWS = 500


def _is_data(row: Row) -> bool:
    numbers = sum(bool(NUMERIC.fullmatch(cell) or _NOT_FINITE.fullmatch(cell)) for cell in row.cells[:50])
    return numbers >= 2 and not row.is_comment and 2 * numbers >= len(row.filled[:50])


def _is_header(row: Row) -> bool:
    return any(map(is_time_heading, row.cells[:5])) and len(row.filled) > 1


def _is_damaged(row: Row, below: Row, under_header: bool) -> bool:
    """Whether a row just above the data is one of them, though it lacks a number."""
    if under_header and not row.is_comment and time_unit_in(row.filled[0]) is None:
        return any(map(NUMERIC.fullmatch, row.cells)) and len(row.cells) <= len(below.cells)
    adjacent = row.line + 1 == below.line and len(row.cells) == len(below.cells) > 1
    alone = len(row.filled) == 1 and len(row.cells) == 3  # a Kvant temperature, saved by a spreadsheet
    return adjacent and not alone and bool(NUMERIC.fullmatch(row.cells[0]))


def _decimal_mark(cells: Cells, first_line: int) -> str:
    """ "1,5" proves a decimal comma and "0.250" a point, but "1,250" could be either."""
    proof: dict[str, tuple[int, str]] = {}
    unclear = None
    for row in cells.sample():
        for cell in row.cells[:50] if row.line >= first_line and _is_data(row) else ():
            for mark, other in (".,", ",."):
                if mark in cell and NUMERIC.fullmatch(cell):
                    if _GROUPED[other].fullmatch(cell):
                        unclear = unclear or (row.line, cell)
                    else:
                        proof.setdefault(mark, (row.line, cell))
    if len(proof) == 1:
        return next(iter(proof))
    if proof:
        line, cell = max(proof.values())
        raise FlashError(
            f"{cells.where(line)}: {cell!r} has another decimal mark than the rows above; use one throughout."
        )
    if unclear is None or (cells.separator == "," and "," not in unclear[1]):
        return "."
    raise FlashError(
        f"{cells.where(unclear[0])}: {unclear[1]!r} may hold a decimal mark or a thousands separator; "
        "give --decimal point or --decimal comma."
    )


def _converter(mark: str) -> Callable[[str], float]:
    other = ",."[mark == ","]

    def convert(cell: str) -> float:
        if other not in cell and "_" not in cell:
            try:
                return float(cell.replace(",", "."))
            except ValueError:
                pass
        if _GROUPED[mark].fullmatch(cell):
            cell = re.sub(f"[ '{other}]", "", cell)
        elif other in cell or not NUMERIC.fullmatch(cell):
            raise ValueError(cell)
        return float(cell.replace(",", ".").lower().replace("d", "e"))

    return convert


class Sheet:
    """`preamble` is the rows above the numbers. `values` is NaN where a cell is empty or holds no number."""

    def __init__(self, cells: Cells, decimal: str | None = None) -> None:
        self.cells = cells
        self.preamble, first = self._find_start()
        self.width = max(
            len(row.cells) for row in (first, *cells.sample()) if row.line >= first.line and _is_data(row)
        )
        convert = _converter(
            {"point": ".", "comma": ","}[decimal] if decimal else _decimal_mark(cells, first.line)
        )
        values, lines = array("d"), array("q")
        self._unreadable: dict[tuple[int, int], str] = {}
        self._overlong: Row | None = None
        repeated = [row.cells for row in self.preamble[-3:]]
        for row in cells:
            if row.line < first.line:
                continue
            try:
                numbers = [convert(cell) for cell in row.cells]
                clean = len(numbers) == self.width and math.isfinite(sum(numbers))
            except ValueError:
                clean = False
            if not clean:
                if row.is_comment or row.cells in repeated:
                    continue
                numbers = self._salvage(row, len(lines), convert)
            values.extend(numbers)
            lines.append(row.line)
            if len(lines) > MAX_SAMPLES:
                raise FlashError(f"{cells.name} has more than {MAX_SAMPLES:,} rows; average it down.")
        self.values, self.lines = (
            np.frombuffer(values).reshape(-1, self.width),
            np.frombuffer(lines, np.int64),
        )

    def _find_start(self) -> tuple[list[Row], Row]:
        """The data start at the first row of numbers, or below a header that follows a few such rows."""
        rows: list[Row] = []
        numeric: list[int] = []
        for row in self.cells:
            rows.append(row)
            if _is_data(row) and not is_time_heading(row.filled[0]):
                numeric.append(len(rows) - 1)
            elif _is_header(row):
                numeric.clear()
            if len(numeric) == 5 or len(rows) > _HEADER_ROWS:
                break
        if not numeric:
            raise FlashError(
                f"{self.cells.name} holds no table of numbers; give a time column and a signal column."
            )
        # A title such as "Run 3 2024" has two numbers, but does not start with one as the data do.
        leads = [bool(NUMERIC.fullmatch(rows[index].filled[0])) for index in numeric]
        start = numeric[leads.index(True)] if any(leads) else numeric[0]
        # Damaged first rows belong to the data, where they are reported.
        header = max((index for index in range(start) if _is_header(rows[index])), default=start)
        while start and _is_damaged(rows[start - 1], rows[start], under_header=header < start - 1):
            start -= 1
        typical = rows[start] if _is_data(rows[start]) else rows[numeric[-1]]
        return rows[:start], typical._replace(line=rows[start].line)

    def _salvage(self, row: Row, index: int, convert: Callable[[str], float]) -> list[float]:
        numbers = [math.nan] * self.width
        if any(map(NUMERIC.fullmatch, row.cells[self.width :])):
            self._overlong = self._overlong or row
        for column, cell in enumerate(row.cells[: self.width]):
            try:
                number = convert(cell)
            except ValueError:
                number = math.nan
            if math.isfinite(number):
                numbers[column] = number
            elif cell:
                self._unreadable[index, column] = cell
        return numbers

    def numeric_columns(self) -> list[int]:
        counts = np.isfinite(self.values).sum(axis=0)
        return [int(column) for column in np.flatnonzero(counts >= min(3, counts.max()))]

    def pairs(self, first: int, second: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[Notice, ...]]:
        """Line numbers and values of the rows that have both columns, and a notice of any that have one."""
        present = np.isfinite(self.values[:, [first, second]])
        whole = present.all(axis=1)
        if not whole.any():
            raise FlashError(f"{self.cells.name}: no row has numbers in both columns; check its layout.")
        last = np.flatnonzero(whole)[-1]
        if self._overlong is not None and self._overlong.line <= self.lines[last]:
            raise FlashError(
                f"{self.cells.where(self._overlong.line)}: the row has too many cells; correct it."
            )
        skipped = []
        for index in np.flatnonzero(~whole).tolist():
            texts = [self._unreadable.get((index, column), "") for column in (first, second)]
            text = texts[0] or texts[1]
            partial = present[index].any() or (index < last and bool(re.match(r"[-+.]?\d", text)))
            if (partial and text and index < last) or any(map(_NOT_FINITE.fullmatch, texts)):
                where = self.cells.where(self.lines[index])
                raise FlashError(f"{where}: {text!r} is not a finite number; correct it or delete the row.")
            if (partial and not (texts[0] and present[index, 1])) or (text and index < last):
                skipped.append(int(self.lines[index]))
        listed = ", ".join(map(str, skipped[:8])) + (", …" if len(skipped) > 8 else "")
        notices = (
            Notice("rows_skipped", f"Left out {len(skipped)} row(s) that lack a number: line {listed}."),
        )
        return (
            self.lines[whole],
            self.values[whole, first],
            self.values[whole, second],
            notices * bool(skipped),
        )

    def curve(self, time: int, signal: int, seconds: float) -> tuple[Thermogram, tuple[Notice, ...]]:
        lines, times, values, notices = self.pairs(time, signal)
        if (backward := np.flatnonzero(np.diff(times) <= 0)).size:
            where = self.cells.where(lines[backward[0] + 1])
            raise FlashError(f"{where}: the times do not increase; sort the rows and drop repeats.")
        return Thermogram(times * seconds, values), notices
