"""A lab's own list of shots: a row for each file, and a column for any flag that can differ between shots."""

import contextlib
import functools
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

from ..errors import FlashError
from ..readers.shots.files import existing_file
from ..readers.shots.folders import RESULT_HEADER
from ..readers.shots.shot import UNUSED_COLUMNS, Notice, ReadOptions
from ..readers.tables.cells import GUESSED_ENCODING, Cells, Row, as_read, doubting_encoding, guessed_text
from ..readers.tables.decimal_mark import Written, decimal_mark
from ..readers.tables.headings import is_file_heading
from ..readers.units import quantity, uncertain_quantity
from ..text import from_cell, listed, printable
from .declarations import OF_SETTINGS, parse
from .list_columns import (
    STORED_NUMBER,
    Column,
    UnclearHeading,
    as_shown,
    column_for,
    is_another_reading,
    mentions,
)
from .parsers import Parsed

FORMAT_VERSION = 1
MAX_LIST_BYTES = 20_000_000
# Each cell's unit is checked, which takes about a millisecond.
MAX_ROWS = 10_000
# These cells may name a file, whose path then counts from the list.
MAY_BE_FILES = ("pulse", "density", "specific_heat", "expansion")
_HEADER_WITHIN = 30
_QUOTED_CHARACTERS = 40
_QUOTED = re.compile(r'(?<![^\t;,|\n])"(?:[^"]|""){0,10000}"(?![^\t;,|\n])')
# No Western word has so many special letters in a row.
_GARBLED = re.compile(r"[^\x00-\x7f]{4}")
_BLANK = ("", "-", "n/a", "na", "nan", "#n/a", "none")
_YES = ("yes", "y", "true", "1", "x", "ok", "ja", "wahr")
_NO = ("no", "n", "false", "0", "nein", "falsch")
# What the column "use" may say. A plain yes leaves the shot to the checks.
_DECISIONS = dict.fromkeys(_YES, "") | dict.fromkeys((*_NO, "reject"), "reject") | {"accept": "accept"}
_SWITCHES = [flag.name for flag in OF_SETTINGS if flag.per_shot and flag.kind is bool]


@dataclass(frozen=True)
class Listed:
    """One row. `texts` are its cells by their flags' names, as they would be typed after the flag.

    `decision` is "accept", "reject" or "". `notes` are its other cells, by their headings, and `cells` all of
    them as they were written.
    """

    file: str
    where: str
    texts: dict[str, Any]
    folder: Path
    decision: str
    notes: dict[str, str]
    cells: list[str]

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
                    of_shot[name] = _above_zero(quantity(texts[name], kind, name), name)
            if "mass" in texts:
                mass, deviation = uncertain_quantity(texts["mass"], "mass", "mass")
                of_shot["_mass"] = _above_zero(mass, "mass"), deviation
        except FlashError as error:
            raise FlashError(f"{self.where}: {error}") from None
        parsed.fields = {name: value for name, value in parsed.fields.items() if name in texts}
        return parsed, {name: value for name, value in of_shot.items() if value is not None}


def _above_zero(size: float, name: str) -> float:
    if size <= 0:
        raise FlashError(f"{name} must be above zero; correct it.")
    return size


def _as_listed(name: str) -> str:
    """A name once it has been through a list, so that any file can have a row."""
    return as_read(printable(as_read(name)))


@functools.lru_cache(3 * MAX_ROWS)
def _parts(name: str) -> tuple[str, ...]:
    parts = PureWindowsPath(_as_listed(name)).parts
    return tuple(part.strip().casefold() for part in parts if part not in (".", ".."))


def _shared_end(name: str, path: Path) -> int:
    """How many of the folders in a row's `name` are the file's own, counted from the end; or -1.

    A whole path may be that of another computer, so only a path from the list must match in full.
    """
    folders = _parts(name)[:-1]
    if not folders:
        return 0
    own = _parts(str(path.absolute()))[:-1]
    shared = max(count for count in range(len(folders) + 1) if folders[::-1][:count] == own[::-1][:count])
    is_elsewhere = PureWindowsPath(name).anchor and not os.path.exists(name)  # noqa: PTH110
    return shared if shared == len(folders) or is_elsewhere else -1


def _is_blank(cell: str, column: str = "") -> bool:
    if (column, cell) == ("sample", "Na") or (column, cell.casefold()) == ("effects", "none"):
        return False
    return cell.casefold() in _BLANK


def _chosen(text: str, choices: dict[str, Any], column: str, where: str) -> Any:
    if text.casefold() not in choices:
        raise FlashError(f"{where}: {text!r} under {column!r} is not understood; write yes or no.")
    return choices[text.casefold()]


def _is_like_a_file(name: str) -> bool:
    return bool(re.search(r"\d|\.\w", name))


def _footer(names: list[str]) -> int:
    """How many last rows may be a sum or a mean: those that name no file, below rows that all do."""
    body = len(list(itertools.takewhile(_is_like_a_file, names)))
    return len(names) - body if body and not any(map(_is_like_a_file, names[body:])) else 0


def _key(name: str) -> str:
    """A spreadsheet drops the leading zeros of a name such as 007."""
    last = (_parts(name) or ("",))[-1]
    return last.lstrip("0") or last if last.isdecimal() else last


def _header(cells: Cells) -> tuple[Cells, Row]:
    """The separator is the one that sets a heading "file" apart."""
    # A spreadsheet puts a cell of several lines, such as a comment, in quotes.
    cells.text = _QUOTED.sub(lambda quoted: quoted[0].replace("\n", " "), cells.text)
    for separator in "\t;,|":
        part = cells.part(0, len(cells.text), separator)
        for row in part.head(_HEADER_WITHIN):
            if len(row.filled) > 1 and any(map(is_file_heading, row.cells)):
                return part, row
    first = " ".join(cell for row in cells.head(1) for cell in row.filled)[:_QUOTED_CHARACTERS]
    raise FlashError(
        f"{cells.name} begins {first!r}, and has no column headed file, with another beside it; "
        "add those headings."
    )


def _ambiguity(file: str, headings: list[str]) -> FlashError:
    named = " and ".join(map(repr, headings))
    return FlashError(
        f"{file}: {named} may give the same thing; keep one, headed by its name and unit alone."
    )


class ShotList:
    """A column of masses is a note, unless the list is read `with_mass`."""

    def __init__(self, path: str | os.PathLike, reading: ReadOptions, with_mass: bool = False) -> None:
        self.path = existing_file(path)
        self._with_mass = with_mass
        if self.path.stat().st_size > MAX_LIST_BYTES:
            raise FlashError(
                f"{self.path.name} is above the limit of {MAX_LIST_BYTES:,} bytes for a list; split it."
            )
        with doubting_encoding(self.path, reading.encoding):
            self._read_rows(reading)
        # Each row with the file that it names, by that file's key and the column of a shot in it.
        self._by_name: dict[tuple[str, str], list[tuple[str, Listed]]] = defaultdict(list)
        for row in self.rows:
            self._by_name[_key(row.file), ""].append((row.file, row))
            for colon in re.finditer(":(?=.)", row.file):
                file, column = row.file[: colon.start()], row.file[colon.end() :]
                self._by_name[_key(file), _as_listed(column)].append((file, row))
        self._used: dict[str, Path] = {}
        self._is_garbled = bool(_GARBLED.search(guessed_text(self.path, reading.encoding)))

    def _read_rows(self, reading: ReadOptions) -> None:
        cells, header = _header(Cells(self.path, reading.encoding))
        rows = [row for row in cells.head(MAX_ROWS + _HEADER_WITHIN + 1) if row.line > header.line]
        if len(rows) > MAX_ROWS:
            raise FlashError(f"{self.path.name} has more than {MAX_ROWS:,} rows; split it.")
        rows = [row for row in rows if not row.cells[0].startswith("# ") and row.cells != header.cells]
        rows = [Row(row.line, list(map(from_cell, row.cells))) for row in rows]
        self.separator = cells.separator
        self._read_headings(cells, header, rows)
        mark = functools.cache(lambda: decimal_mark(self._numbers(rows), cells, reading.decimal))
        body = len(rows) - _footer(self._cells_under(self._file, rows))
        self.rows = [self._listed(row, cells.where(row.line), mark) for row in rows[:body]]
        self.body = list(self.rows)
        for row in rows[body:]:
            with contextlib.suppress(FlashError):
                self.rows.append(self._listed(row, cells.where(row.line), mark))

    @staticmethod
    def _cells_under(at: int, rows: list[Row]) -> list[str]:
        return ["".join(row.cells[at : at + 1]) for row in rows]

    def _read_headings(self, cells: Cells, header: Row, rows: list[Row]) -> None:
        headings = list(map(from_cell, header.cells))
        self._file = next(at for at, heading in enumerate(headings) if is_file_heading(heading))
        below = [*rows[0].cells, *[""] * len(headings)] if rows else []
        # A heading that is merged with the cell below stands there again.
        below = ["" if cell in _BLANK or cell in headings else cell for cell in below]
        # A row of units has no file and no number.
        if below and not below[self._file] and not re.search(r"(?<![^\W\d_])(?<!\^)\d", " ".join(below)):
            headings = [f"{name} {unit}".strip() for name, unit in zip(headings, below, strict=False)]
            del rows[0]
        self.header = headings
        self._columns: dict[int, Column] = {}
        self.unused: dict[int, str] = {}
        for at, heading in enumerate(headings):
            if at == self._file:
                continue
            filled = [cell for cell in self._cells_under(at, rows) if not _is_blank(cell)]
            if heading == RESULT_HEADER:
                self._check_version(filled)
                continue
            try:
                column = column_for(heading, filled, cells.where(header.line), self._with_mass)
            except UnclearHeading as error:
                alike = [one for one in headings if mentions(one, error.name)]
                raise (_ambiguity(cells.name, alike) if alike[1:] else error) from None
            if column is not None:
                self._columns[at] = column
            elif heading or filled:
                self.unused[at] = heading or f"column {at + 1}"
        self._prefer_the_samples_name(cells.name, rows)
        self._check_each_is_given_once(cells.name, rows)
        values = {column.name for column in self._columns.values() if not column.is_uncertainty}
        if alone := [one.heading for one in self._columns.values() if one.name not in values]:
            raise FlashError(f"{cells.name}: {alone[0]!r} is the uncertainty of no column; add its values.")

    def _check_version(self, versions: list[str]) -> None:
        if others := set(versions) - {str(FORMAT_VERSION)}:
            raise FlashError(
                f"{self.path.name} has the {RESULT_HEADER} {min(others)!r}, and not {FORMAT_VERSION}; "
                "upgrade Shellflash, or drop that column."
            )

    def _prefer_the_samples_name(self, file: str, rows: list[Row]) -> None:
        """A material beside it is a note, which must not tell apart two samples of one name."""
        naming = {column.is_material: at for at, column in self._columns.items() if column.name == "sample"}
        if len(naming) < 2:
            return
        heading = self._columns.pop(naming[True]).heading
        self.unused[naming[True]] = heading
        names, materials = (self._cells_under(naming[is_material], rows) for is_material in (False, True))
        known: dict[str, str] = {}
        for name, material in zip(names, materials, strict=True):
            if _is_blank(material):
                continue
            first = known.setdefault(name.casefold(), material)
            if first.casefold() != material.casefold():
                raise FlashError(
                    f"{file}: the sample {name!r} has both {first!r} and {material!r} under {heading!r}; "
                    "give each sample a name of its own."
                )

    def _check_each_is_given_once(self, file: str, rows: list[Row]) -> None:
        for at, column in self._columns.items():
            own = self._cells_under(at, rows)
            rivals = [one.heading for one in self._columns.values() if one.role == column.role]
            for place, heading in self.unused.items():
                if is_another_reading(heading, self._cells_under(place, rows), column, own):
                    rivals.append(heading)
            if rivals[1:]:
                raise _ambiguity(file, rivals)

    @property
    def headings(self) -> dict[str, str]:
        """By the names of the settings that they give."""
        headings = {one.name: one.heading for one in self._columns.values() if not one.is_uncertainty}
        if "pulse_width" in headings:
            headings["pulse"] = headings.pop("pulse_width")
        return headings

    def place_of(self, name: str) -> int | None:
        """Among a row's `cells`, that of "file" or of a setting."""
        if name == "file":
            return self._file
        return next((at for at, column in self._columns.items() if column.role == (name, False)), None)

    def _numbers(self, rows: list[Row]) -> Iterator[Written]:
        """Those that someone typed. What a workbook stores as a number says nothing of their marks."""
        for row in rows:
            for at, cell in enumerate(row.cells):
                if at in self._columns and not STORED_NUMBER.fullmatch(cell):
                    yield from self._columns[at].numbers_in(cell, row.line)

    def _listed(self, row: Row, where: str, mark: Callable[[], str]) -> Listed:
        width = len(self.header)
        if any(row.cells[width:]):
            raise FlashError(
                f"{where}: the row has more cells than the header; put a cell with a comma in quotes."
            )
        cells = [*row.cells, *[""] * width][:width]
        texts: dict[str, Any] = {}
        for at, column in sorted(self._columns.items(), key=lambda item: item[1].is_uncertainty):
            if _is_blank(cells[at], column.name):
                continue
            text = column.as_typed(cells[at], mark, where)
            if not column.is_uncertainty:
                texts[column.name] = text
            elif column.name in texts:
                texts[column.name] += f"+-{text}"
        values = [
            column.name for column in self._columns.values() if column.is_value and column.name in texts
        ]
        if values:
            texts["values"] = [f"{name}={texts.pop(name)}" for name in dict.fromkeys(values)]
        if width := texts.pop("pulse_width", None):
            pulse = texts.get("pulse", "rectangular")
            if not pulse.isalpha():
                raise FlashError(f"{where}: the row has a pulse and a pulse's width too; keep one.")
            texts["pulse"] = f"{pulse}:{width}"
        answers = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)
        texts |= {name: _chosen(texts[name], answers, name, where) for name in _SWITCHES if name in texts}
        decision = _chosen(texts.pop("use", "yes"), _DECISIONS, "use", where)
        notes = {heading: as_shown(cells[at]) for at, heading in self.unused.items() if cells[at]}
        return Listed(as_shown(cells[self._file]), where, texts, self.path.parent, decision, notes, cells)

    def rows_for(self, path: Path, column: str | None = None) -> list[Listed]:
        """A row may give a file's name alone, leave out its suffix, or give the end of its path.

        With a `column`, they are those that name this one shot of the file, as "file:column".
        """
        shot = _as_listed(column or "")
        named = self._by_name.get((_key(path.name), shot)) or self._by_name.get((_key(path.stem), shot), [])
        nearest = max([0, *(_shared_end(file, path) for file, _ in named)])
        rows = [row for file, row in named if _shared_end(file, path) == nearest]
        by_column = {row.texts.get("column") for row in rows}
        if len(by_column) < len(rows) or (column and rows[1:]):
            raise FlashError(
                f"{rows[-1].where}: {path.name} has more than one row; keep one, or give each its column."
            )
        for row in rows:
            other = self._used.setdefault(row.where, path)
            if other.resolve() != path.resolve():
                raise FlashError(
                    f"{row.where}: {row.file!r} fits both {other} and {path}; "
                    "write its folder and suffix too, with a row for each."
                )
        return rows

    def notices(self, unlisted: list[str]) -> list[Notice]:
        """After all files have asked for their rows. `unlisted` are those that had none."""
        fileless = [row.file or row.where for row in self.body if row.where not in self._used]
        set_aside = [row.file for row in self.rows if row.decision == "reject" and row.where in self._used]
        messages = {
            "rows_without_file": (f"Rows of {self.path.name} whose file is not among the shots", fileless),
            "files_without_row": (f"Shots with no row in {self.path.name}", unlisted),
            UNUSED_COLUMNS: (
                f"Columns of {self.path.name} that give no setting, and are kept as notes",
                [*self.unused.values()],
            ),
            "set_aside": (f"Set aside by the column use of {self.path.name}", set_aside),
        }
        notices = [
            Notice(code, f"{words}: {listed(names)}.") for code, (words, names) in messages.items() if names
        ]
        if self._is_garbled:
            notices.append(Notice("encoding", f"{self.path.name} has garbled words. {GUESSED_ENCODING}"))
        return notices
