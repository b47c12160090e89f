"""Any text file or workbook as numbered rows of cells. Encodings and separators are settled here alone."""

import codecs
import csv
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..errors import FlashError

MAX_TEXT_BYTES = 1_000_000_000
_SAMPLED_LINES = 100
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_LOOK_ALIKES = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
)
NUMERIC = re.compile(r"[-+]?(?:\d{1,3}(?:[ '.,]\d{3})+|\d+|(?=[.,]\d))(?:[.,]\d+|\.)?(?:[eEdD][-+]?\d+)?")
_COMMENT = re.compile(r"[#%!]|//")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def is_comment(self) -> bool:
        first = self.filled[0]
        return bool(_COMMENT.match(first)) and not re.fullmatch(
            r"#[A-Z/0]+[!?A]|#{3,}", first
        )  # Excel's errors


def decode(data: bytes, encoding: str | None, name: str) -> str:
    """A byte-order mark decides; then the option; then UTF-16 by its zero bytes, UTF-8 and Windows-1252."""
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            raise FlashError(
                f"{name} is not valid {encoding} text; save it again, or give --encoding."
            ) from error
        text = data.decode("cp1252", "replace")
    text = text.rstrip("\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise FlashError(f"{name} is binary or damaged, not a table; export the shot as text.")
    return text if text.isascii() and "\x1a" not in text else text.translate(_LOOK_ALIKES)


def split(line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line.strip(" ")], delimiter=separator or " ", skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _separator(lines: list[str]) -> str | None:
    """The one that leaves the most lines with two numbers or more. None is white space."""

    def merit(separator: str | None) -> tuple[int, int]:
        rows = [[bool(NUMERIC.fullmatch(cell)) for cell in split(line, separator) if cell] for line in lines]
        numeric = [row for row in rows if sum(row) >= 2]
        return sum(all(row) for row in numeric) + 2 * len(numeric), separator is not None

    lines = [line[:2000] for line in lines]
    best = max(("\t", ";", "|", ",", None), key=merit)
    # A table of text, such as an index, may have no line of numbers at all.
    return (
        best
        if merit(best)[0]
        else next((mark for mark in "\t;," if any(mark in line for line in lines[:50])), None)
    )


class Cells:
    """The rows of a file that hold anything. They can be walked more than once."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.name = path.name
        self.separator: str | None = "\t"
        self._lines: list[str] = []
        self._workbook: list[list[str]] = []
        check_size(path, path.stat().st_size)
        data = path.read_bytes()
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            self._workbook = _read_workbook(path)
        else:
            self._lines = decode(data, encoding, self.name).split("\n")
            self.separator = _separator(_spread([line for line in self._lines if line]))

    def _rows(self, indices: range | list[int]) -> Iterator[Row]:
        for index in indices:
            cells = self._workbook[index] if self._workbook else split(self._lines[index], self.separator)
            if any(cells):
                yield Row(index + 1, cells)

    def __iter__(self) -> Iterator[Row]:
        return self._rows(range(len(self._workbook or self._lines)))

    def sample(self) -> Iterator[Row]:
        return self._rows(_spread(list(range(len(self._workbook or self._lines)))))

    def where(self, line: int) -> str:
        return f"{self.name}, line {line}"


def _spread(items: list) -> list:
    return items[:: len(items) // _SAMPLED_LINES | 1]


def check_size(path: Path, size: int) -> None:
    if size > MAX_TEXT_BYTES:
        raise FlashError(
            f"{path.name} holds {size:,} bytes, above the limit of {MAX_TEXT_BYTES:,}; save it as .npy."
        )


def _read_workbook(path: Path) -> list[list[str]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(path, sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
            sheets = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in book.sheet_names
            }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise FlashError(f"{path.name} is no readable workbook; save it again as xlsx or CSV.") from error
    texts = {name: [[_cell_text(cell) for cell in row] for row in rows] for name, rows in sheets.items()}
    tables = [
        name for name, rows in texts.items() if sum(any(map(NUMERIC.fullmatch, row)) for row in rows) >= 10
    ]
    if len(tables) > 1:
        raise FlashError(
            f"{path.name} has tables on the sheets {', '.join(tables)}; save each as its own file."
        )
    return texts[tables[0]] if tables else max(texts.values(), key=len, default=[])


def _cell_text(cell: object) -> str:
    # With its exponent, a stored number cannot be mistaken for one with a thousands separator.
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else f"{cell:.17e}"
    return str(cell).translate(_LOOK_ALIKES).strip()


def single_number(text: str, where: str) -> float:
    """A value in a header or a metadata file. Either mark is its decimal mark: these have no thousands."""
    try:
        if NUMERIC.fullmatch(text):
            return float(text.replace(",", "."))
    except ValueError:
        pass
    raise FlashError(f"{where}: {text!r} is not a number; correct it.")
