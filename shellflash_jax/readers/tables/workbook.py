"""A workbook's one visible table, as text with tabs."""

import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...errors import FlashError, damage_in
from .values import is_value

# A reader lays out every cell up to the farthest. These are the gaps that set a few cells apart from a table.
_ROW_GAP, _COLUMN_GAP, _FEW = 2000, 100, 50
_MOST_CELLS = 30_000_000
_ADDRESS = re.compile(rb"<c [^>]*?\br=\"([A-Z]{1,3})(\d{1,7})\"")
# Every whole number below this is exact as a float.
_EXACT = 1e15


def _last_near(places: np.ndarray, gap: int) -> int:
    places = np.sort(np.append(0, places))
    jumps = np.flatnonzero(np.diff(places) > gap)
    return int(places[min(jumps[jumps >= max(len(places) - _FEW, 1)], default=-1)])


def _without_strays(sheet: bytes, name: str) -> bytes:
    found = _ADDRESS.findall(sheet)
    numbers = {
        letters: sum((code - 64) * 26**at for at, code in enumerate(letters[::-1]))
        for letters in {one for one, _ in found}
    }
    columns = np.array([numbers[one] for one, _ in found], int)
    rows = np.array([row for _, row in found], int)
    width = _last_near(columns, _COLUMN_GAP)
    height = _last_near(rows, _ROW_GAP)
    if width * height > _MOST_CELLS:
        raise FlashError(
            f"{name} spans more than {_MOST_CELLS:,} cells; delete what lies far out, or save it as CSV."
        )
    for place in np.flatnonzero((columns > width) | (rows > height)):
        stray = rb'<c [^>]*?\br="%s%s"(?:[^>]*/>|.*?</c>)' % found[place]
        sheet = re.sub(stray, b"", sheet, count=1, flags=re.DOTALL)
    return sheet


def _opened(path: Path, most_bytes: int) -> BinaryIO:
    if not zipfile.is_zipfile(path):
        return io.BytesIO(path.read_bytes())
    trimmed = io.BytesIO()
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(trimmed, "w") as copy:
        if sum(member.file_size for member in archive.infolist()) > most_bytes:
            raise FlashError(
                f"{path.name} unpacks to above the limit of {most_bytes:,} bytes; save it as .npy."
            )
        for name in archive.namelist():
            content = archive.read(name)
            copy.writestr(
                name, _without_strays(content, path.name) if name.startswith("xl/worksheets/") else content
            )
    trimmed.seek(0)
    return trimmed


def _cell_text(cell: object) -> str:
    # With its exponent, a stored number cannot be mistaken for one with a thousands separator.
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < _EXACT else f"{cell:.17e}"
    if isinstance(cell, datetime.timedelta):
        return str(cell % datetime.timedelta(days=1))
    if type(cell) is datetime.date:  # midnight among clock times
        return f"{cell} 00:00:00"
    return " ".join(str(cell).replace('"', "'").replace("\0", "").split())


def workbook_text(path: Path, most_bytes: int) -> str:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with damage_in(path.name, "workbook", "xlsx or CSV"):
        book = CalamineWorkbook.from_filelike(_opened(path, most_bytes))
        names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    texts = {name: [[_cell_text(cell) for cell in row] for row in rows] for name, rows in sheets.items()}
    tables = [
        name for name, rows in texts.items() if sum(any(map(is_value, row)) for row in rows[:5000]) >= 10
    ]
    if len(tables) > 1:
        raise FlashError(
            f"{path.name} has tables on the sheets {', '.join(tables)}; save each as its own file."
        )
    rows = texts[tables[0]] if tables else max(texts.values(), key=len, default=[])
    return "\n".join(map("\t".join, rows))
