"""A lab's own list of shots: a row for each file, and a column for any flag that can differ between shots."""

import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

from ..errors import FlashError
from ..readers.shots.files import existing_file
from ..readers.shots.shot import Notice, ReadOptions
from ..readers.tables.cells import Cells, Row
from ..readers.units import quantity
from .declarations import OF_SETTINGS, parse
from .list_columns import Column, column_for, is_file_heading
from .parsers import Parsed

MAX_LIST_BYTES = 20_000_000
# Each cell's unit is checked, which takes about a millisecond.
MAX_ROWS = 10_000
_HEADER_WITHIN = 30
_MOST_LISTED = 20
_QUOTED = re.compile(r'(?<![^\t;,|\n])"(?:[^"]|""){0,10000}"(?![^\t;,|\n])')
_BLANK = ("", "-", "n/a", "na", "nan", "#n/a", "none")


@dataclass(frozen=True)
class Listed:
    """One row. `texts` are its cells by their flags' names, as they would be typed after the flag."""

    file: str
    where: str
    texts: dict[str, Any]
    folder: Path

    def parsed(self, reading: ReadOptions) -> tuple[Parsed, dict[str, Any]]:
        """The settings that it gives, and the fields of the shot itself."""
        texts = self.texts
        known = {name: getattr(reading, name) for name in ("time_unit", "decimal", "encoding")}
        try:
            parsed = parse(
                [flag for flag in OF_SETTINGS if flag.name != "sample"],
                texts,
                Parsed(known, folder=self.folder),
            )
            of_shot = {"material": texts.get("sample")}
            for name, kind in (("laser_energy", "energy"), ("gain", "number")):
                if name in texts:
                    of_shot[name] = size = quantity(texts[name], kind, name)
                    if size <= 0:
                        raise FlashError(f"{name} must be above zero; correct it.")
        except FlashError as error:
            raise FlashError(f"{self.where}: {error}") from None
        parsed.fields = {name: value for name, value in parsed.fields.items() if name in texts}
        return parsed, {name: value for name, value in of_shot.items() if value is not None}


def _parts(name: str) -> tuple[str, ...]:
    return tuple(part.casefold() for part in PureWindowsPath(name).parts if part not in (".", ".."))


def listed_names(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def _header(cells: Cells) -> tuple[Cells, Row]:
    """The separator is the one that sets a heading "file" apart."""
    # A spreadsheet puts a cell of several lines, such as a comment, in quotes.
    cells.text = _QUOTED.sub(lambda quoted: quoted[0].replace("\n", " "), cells.text)
    for separator in "\t;,|":
        part = cells.part(0, len(cells.text), separator)
        for row in part.head(_HEADER_WITHIN):
            if len(row.filled) > 1 and any(map(is_file_heading, row.cells)):
                return part, row
    raise FlashError(f"{cells.name} has no column headed file, with another beside it; add those headings.")


class ShotList:
    def __init__(self, path: str | os.PathLike, reading: ReadOptions) -> None:
        self.path = existing_file(path)
        if self.path.stat().st_size > MAX_LIST_BYTES:
            raise FlashError(
                f"{self.path.name} is above the limit of {MAX_LIST_BYTES:,} bytes for a list; split it."
            )
        cells, header = _header(Cells(self.path, reading.encoding))
        rows = [row for row in cells.head(MAX_ROWS + _HEADER_WITHIN + 1) if row.line > header.line]
        if len(rows) > MAX_ROWS:
            raise FlashError(f"{self.path.name} has more than {MAX_ROWS:,} rows; split it.")
        rows = [row for row in rows if not row.cells[0].startswith("# ") and row.cells != header.cells]
        self._read_headings(cells, header, rows)
        decimal = None if cells.is_workbook else reading.decimal
        self.rows = [self._listed(row, cells.where(row.line), decimal) for row in rows]
        self._by_name: dict[str, list[Listed]] = defaultdict(list)
        for row in self.rows:
            self._by_name[(_parts(row.file) or ("",))[-1]].append(row)
        self._used: set[str] = set()

    def _read_headings(self, cells: Cells, header: Row, rows: list[Row]) -> None:
        headings = header.cells
        self._file = next(at for at, heading in enumerate(headings) if is_file_heading(heading))
        below = [*rows[0].cells, *[""] * len(headings)] if rows else []
        below = ["" if cell in _BLANK else cell for cell in below]
        # A row of units has no file and no number.
        if below and not below[self._file] and not re.search(r"(?<![^\W\d_])(?<!\^)\d", " ".join(below)):
            headings = [f"{name} {unit}".strip() for name, unit in zip(headings, below, strict=False)]
            del rows[0]
        self._width = len(headings)
        self._columns: dict[int, Column] = {}
        self._unused: list[str] = []
        for at, heading in enumerate(headings):
            if at == self._file:
                continue
            if (column := column_for(heading, cells.where(header.line))) is None:
                has_cells = any(any(row.cells[at : at + 1]) for row in rows)
                self._unused += [heading or f"column {at + 1}"] if heading or has_cells else []
            elif twin := next((one for one in self._columns.values() if one.role == column.role), None):
                raise FlashError(
                    f"{cells.name}: {twin.heading!r} and {heading!r} give the same thing; keep one."
                )
            else:
                self._columns[at] = column
        values = {column.name for column in self._columns.values() if not column.is_uncertainty}
        if alone := [one.heading for one in self._columns.values() if one.name not in values]:
            raise FlashError(f"{cells.name}: {alone[0]!r} is the uncertainty of no column; add its values.")

    def _listed(self, row: Row, where: str, decimal: str | None) -> Listed:
        if any(row.cells[self._width :]):
            raise FlashError(
                f"{where}: the row has more cells than the header; put a cell with a comma in quotes."
            )
        cells = [*row.cells, *[""] * self._width]
        texts: dict[str, Any] = {}
        for at, column in sorted(self._columns.items(), key=lambda item: item[1].is_uncertainty):
            if cells[at].casefold() in _BLANK and (
                cells[at].casefold() != "none" or column.name != "effects"
            ):
                continue
            text = column.as_typed(cells[at], decimal, where)
            if not column.is_uncertainty:
                texts[column.name] = text
            elif column.name in texts:
                texts[column.name] += f"+-{text}"
        values = [
            column.name for column in self._columns.values() if column.is_value and column.name in texts
        ]
        if values:
            texts["values"] = [f"{name}={texts.pop(name)}" for name in dict.fromkeys(values)]
        return Listed(cells[self._file], where, texts, self.path.parent)

    def rows_for(self, path: Path) -> list[Listed]:
        """A row may give a file's name alone, leave out its suffix, or give the end of its path."""
        own = _parts(str(path.absolute()))
        rows = self._by_name.get(own[-1]) or self._by_name.get(path.stem.casefold(), [])
        rows = [row for row in rows if _parts(row.file)[:-1] == own[len(own) - len(_parts(row.file)) : -1]]
        by_column = {row.texts.get("column") for row in rows}
        if len(by_column) < len(rows):
            raise FlashError(
                f"{rows[-1].where}: {path.name} has more than one row; keep one, or give each its column."
            )
        self._used |= {row.where for row in rows}
        return rows

    def notices(self, unlisted: list[str]) -> list[Notice]:
        """After all files have asked for their rows. `unlisted` are those that had none."""
        fileless = [row.file or row.where for row in self.rows if row.where not in self._used]
        messages = {
            "rows_without_file": (f"Rows of {self.path.name} whose file is not among the shots", fileless),
            "files_without_row": (f"Shots with no row in {self.path.name}", unlisted),
            "unused_columns": (f"Columns of {self.path.name} that were not used", self._unused),
        }
        return [
            Notice(code, f"{words}: {listed_names(names)}.")
            for code, (words, names) in messages.items()
            if names
        ]
