"""Which files of a folder are meant to be shots."""

import re
from collections.abc import Iterable, Set
from pathlib import Path, PureWindowsPath

from ...errors import FlashError
from ..formats.oscilloscopes import SUFFIXES
from ..tables.cells import WORKBOOK_MARKS, Cells, Row
from ..tables.headings import is_file_heading
from ..tables.sheet import is_data, is_header
from ..tables.values import is_value
from ..tables.workbook import sheet_names
from .binary import binary_format

RESULT_HEADER = "format_version"
RESULT_SHEETS = ["Means", "Shots"]

# An unreadable file with such a name may be a damaged shot. Any other is passed over with a notice.
_DATA_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".asc", ".xlsx", ".xls", ".ods", ".npy", ".npz"}
_DATA_SUFFIXES |= {".lvm", ".tdms", ".h5", ".hdf5", ".mat", *SUFFIXES}
_NEVER_SHOTS = {".tbl", ".toml", ".html", ".json", ".png", ".pdf", ".md", ".py", ".lock", ".tdms_index"}
_NOTES = re.compile(r"read.?me|note|log|result|summary|info|protocol", re.IGNORECASE)
_RESULTS = re.compile(
    r"diffusivit|conductivit|leitf|uncertaint|biot|half.?(?:rise|time)|mm\^?[2²]/s", re.IGNORECASE
)
_SMALL_BYTES = 2_000_000
# So many rows of numbers make a record.
_FEWEST_ROWS = 10
# So many first bytes show whether a file holds one.
_JUDGED_WITHIN = 200_000
# What this package writes begins with its version, after any mark of an encoding or head of an array.
_RESULT_MARK = re.compile(rb"(?:(?:PK|\x93NUMPY).{0,40}|[^\w#]{0,4})" + RESULT_HEADER.encode(), re.DOTALL)


def members(folder: Path) -> list[Path]:
    def natural(path: Path) -> list:
        return [
            int(part) if index % 2 else part
            for index, part in enumerate(re.split(r"(\d+)", path.name.casefold()))
        ]

    return sorted(folder.iterdir(), key=natural)


def is_routine(path: Path) -> bool:
    """Hidden files, and what this package writes: not worth a word."""
    if path.name.startswith((".", "~$")) or path.suffix.casefold() in _NEVER_SHOTS - {".tbl", ".md"}:
        return True
    try:
        with path.open("rb") as file:
            return bool(_RESULT_MARK.match(file.read(100)))
    except OSError:
        return False


def is_no_data(path: Path) -> bool:
    return not path.is_file() or path.suffix.casefold() in _NEVER_SHOTS


def _cells(path: Path, encoding: str | None) -> Cells | None:
    try:
        return None if path.stat().st_size > _SMALL_BYTES or binary_format(path) else Cells(path, encoding)
    except (FlashError, OSError):
        return None


def names_of(paths: Iterable[Path]) -> set[str]:
    """What a list of shots may call these files."""
    return {name.casefold() for path in paths for name in (path.name, path.stem)}


def _is_list_of_shots(head: list[Row], beside: Set[str]) -> bool:
    """Most cells below a heading "file" name files of the folder."""
    for place, row in enumerate(head):
        column = next((at for at, cell in enumerate(row.cells) if is_file_heading(cell)), None)
        if column is not None and row.filled[1:]:
            below = ["".join(later.cells[column : column + 1]) for later in head[place + 1 :]]
            names = [PureWindowsPath(cell).name.casefold() for cell in below if cell]
            return 2 * sum(name in beside for name in names) > len(names) and names[0] in beside
    return False


def _is_table_of_results(head: list[Row]) -> bool:
    first = next(
        (
            index
            for index, row in enumerate(head)
            if is_data(row) and is_data(head[min(index + 1, len(head) - 1)])
        ),
        0,
    )
    headings = [row for row in head[max(first - 2, 0) : first] if len(row.filled) >= len(head[first].filled)]
    return any(_RESULTS.search(cell) for row in headings for cell in row.cells) and not any(
        map(is_header, headings[1:])
    )


def is_about_shots(path: Path, encoding: str | None, beside: Set[str]) -> bool:
    """A row for each shot, with its file or its diffusivity. Its numbers could pass for a curve."""
    if path.stat().st_size > _SMALL_BYTES // 10 or (cells := _cells(path, encoding)) is None:
        return False
    head = cells.head(60)
    return _is_table_of_results(head) or _is_list_of_shots(head, beside)


def is_damaged_shot(path: Path, encoding: str | None) -> bool:
    """For a file that could not be read. Notes have words, and neither a heading of time nor
    rows of numbers.
    """
    if path.suffix.casefold() not in _DATA_SUFFIXES:
        return False
    if (cells := _cells(path, encoding)) is None:
        return True
    head = cells.head(600)
    numbers = sum(map(is_data, head))
    if numbers >= _FEWEST_ROWS and 2 * numbers > len(head):
        return True
    if _NOTES.search(path.stem):
        return False
    words = sum(len(re.findall(r"[^\W\d_]{2,}", " ".join(row.cells))) for row in head)
    return (
        words < 4
        or numbers >= _FEWEST_ROWS
        or any(is_header(row) and len(" ".join(row.cells).split()) < 12 for row in head[-numbers - 2 :])
    )


def holds_a_measurement(path: Path) -> bool:
    """Whether a file reads as a shot or a film, or would with some flag. Results of this package do not."""
    with path.open("rb") as file:
        head = file.read(_JUDGED_WITHIN)
    if _RESULT_MARK.match(head):
        return False
    if binary_format(path):
        return True
    if head.startswith(WORKBOOK_MARKS):
        return sheet_names(path) != RESULT_SHEETS
    if head.lstrip().startswith((b"<", b"{", b"%PDF", b"%!PS", b"\x89PNG")):
        return False
    # Digits are alike in all encodings but for their zero bytes, and any separator will do.
    lines = head.replace(b"\0", b"").decode("latin-1").splitlines()
    rows = ([cell for cell in re.split(r'[\s;,|"]+', line) if cell] for line in lines)
    return sum(any(map(is_value, row[:1])) or is_data(Row(0, row)) for row in rows if row) >= _FEWEST_ROWS
