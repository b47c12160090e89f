"""Any text file or workbook as numbered rows of cells. Encodings and separators are settled here alone."""

import codecs
import contextlib
import copy
import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import FlashError
from ...physics.thermogram import MAX_SAMPLES
from .values import UNIT, is_value
from .workbook import workbook_text

MAX_TEXT_BYTES = 1_000_000_000
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
GUESSED_ENCODING = "It was read as Windows-1252; if it is not, give --encoding, such as gbk or cp932."
_SAMPLED_LINES = 60
_HEADINGS_WITHIN = 10_000
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_LOOK_ALIKES = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
)
_UNIT_APART = re.compile(rf"(?<=\d) +(?=(?:{UNIT}|[AP]M)(?:\s|$))")
# Some programs write a string's closing zero byte. A longer run, or one within a line, is lost data.
_STRAY_ZEROS = re.compile(r"^\0{1,2}(?!\0)|(?<!\0)\0{1,2}$", re.MULTILINE)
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
    if "\0" in text and not re.search("[\x01-\x08]", text):
        text = _STRAY_ZEROS.sub("", text)
    if "\0" in text:
        raise FlashError(f"{name} is binary or damaged, not a table; export the shot as text.")
    return text if text.isascii() and "\x1a" not in text else text.translate(_LOOK_ALIKES)


def as_read(text: str) -> str:
    """What a cell with this text becomes."""
    return text.translate(_LOOK_ALIKES).strip()


def guessed_text(path: Path, encoding: str | None) -> str:
    """The start of a file that is read as Windows-1252 for want of a better guess, or else nothing."""
    if encoding is not None or not path.is_file():
        return ""
    with path.open("rb") as file:
        head = file.read(_HEADINGS_WITHIN)
    is_guessed = "\ufffd" in head.decode("utf-8", "replace")[:-1] and b"\0" not in head
    return head.decode("cp1252", "replace") if is_guessed else ""


@contextlib.contextmanager
def doubting_encoding(path: Path, encoding: str | None) -> Iterator[None]:
    """A refusal that quotes letters of a file whose encoding was guessed names the flag that settles it."""
    try:
        yield
    except FlashError as error:
        if str(error).isascii() or not guessed_text(path, encoding):
            raise
        raise type(error)(f"{error} {GUESSED_ENCODING}") from None


def split(line: str, separator: str | None) -> list[str]:
    if separator is None and line.lstrip(" \t+-")[:1].isdigit():
        line = _UNIT_APART.sub("", line)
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

    @functools.cache
    def merit(separator: str | None) -> tuple[int, int]:
        rows = [[is_value(cell) for cell in split(line, separator) if cell] for line in lines]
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


def _check_size(path: Path) -> None:
    """Before anything is parsed or held in memory."""
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise FlashError(
            f"{path.name} holds {size:,} bytes, above the limit of {MAX_TEXT_BYTES:,}; save it as .npy."
        )
    if size < 2 * MAX_SAMPLES:
        return
    rows = 0
    with path.open("rb") as file:
        while block := file.read(1 << 24):
            ends = np.isin(np.frombuffer(block.replace(b"\0", b""), np.uint8), (10, 13))
            rows += int(np.count_nonzero(ends[1:] & ~ends[:-1]))
    if rows > MAX_SAMPLES + 10_000:
        raise FlashError(f"{path.name} has more than {MAX_SAMPLES:,} rows; average it down.")


class Cells:
    """The rows of a file that hold anything. They can be walked more than once."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        _check_size(path)
        with path.open("rb") as file:
            self.is_workbook = file.read(4) in WORKBOOK_MARKS
        self.name = path.name
        self.first_line = 1
        self.separator: str | None = "\t"
        if self.is_workbook:
            self.text = workbook_text(path, MAX_TEXT_BYTES).translate(_LOOK_ALIKES)
        else:
            self.text = decode(path.read_bytes(), encoding, self.name)
            self.separator = _separator([line for _, line in self._spread() if line])

    def part(self, start: int, end: int, separator: str | None) -> "Cells":
        """The text between two offsets, whose rows keep their numbers."""
        part = copy.copy(self)
        part.text = self.text[start:end]
        part.separator = separator
        part.first_line = self.first_line + self.text.count("\n", 0, start)
        return part

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, which grow longer, each with the number of its first line."""
        start = 0
        line = self.first_line
        while start < len(self.text):
            end = self.text.find("\n", start + min(2000 + start // 4, 1 << 20)) % (len(self.text) + 1)
            block = self.text[start:end]
            yield line, block.rstrip("\n")
            start = end + 1
            line = line + block.count("\n") + 1

    def rows(self, lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
        for number, line in lines:
            if any(cells := split(line, self.separator)):
                yield Row(number, cells)

    def __iter__(self) -> Iterator[Row]:
        for first, block in self.blocks():
            yield from self.rows(enumerate(block.split("\n"), first))

    def head(self, count: int) -> list[Row]:
        return list(itertools.islice(self, count))

    def _spread(self) -> Iterator[tuple[int, str]]:
        start = 0
        line = self.first_line
        stride = len(self.text) // _SAMPLED_LINES
        while start < len(self.text):
            end = self.text.find("\n", start) % (len(self.text) + 1)
            yield line, self.text[start:end]
            following = self.text.find("\n", max(end, start + stride)) % (len(self.text) + 1) + 1
            # Where blank lines recur, an even stride could meet nothing else.
            while self.text[following : following + 1] == "\n":
                following += 1
            line += self.text.count("\n", start, following)
            start = following

    def sample(self) -> Iterator[Row]:
        return self.rows(self._spread())

    def where(self, line: int) -> str:
        return f"{self.name}, line {line}"
