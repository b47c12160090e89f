"""A workbook's one visible table, as text with tabs."""

import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from ...errors import FlashError, damage_in
from .values import is_value

# A reader lays out every cell up to the farthest. These are the gaps that set a few cells apart from a table.
_ROW_GAP, _COLUMN_GAP, _FEW = 2000, 100, 50
_MOST_CELLS = 30_000_000
_ADDRESS = re.compile(rb"<c [^>]*?\br=\"([A-Z]{1,3})(\d{1,7})\"")
# Every whole number below this is exact as a float.
_EXACT = 1e15
_STYLES = "xl/styles.xml"
# The built-in formats 0% and 0.00%.
_PERCENT_FORMATS = ("9", "10")
# In a format, these only decorate: text in quotes or brackets, and a sign that is escaped, pads or fills.
_DECORATION = re.compile(r'"[^"]*"|\[[^]]*\]|[\\_*].')
_WITH_NUMBER = re.compile(rb"<c ([^>]*)(?<!/)>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]+)</v></c>")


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


def _percent_styles(styles: bytes) -> set[bytes]:
    """The numbers of the cell styles that show a hundred times the stored value, with a percent sign."""
    formats = set(_PERCENT_FORMATS)
    for entry in ElementTree.fromstring(styles).iterfind("{*}numFmts/{*}numFmt"):
        if "%" in _DECORATION.sub("", entry.get("formatCode", "")):
            formats.add(entry.get("numFmtId", ""))
    entries = ElementTree.fromstring(styles).iterfind("{*}cellXfs/{*}xf")
    return {b"%d" % number for number, entry in enumerate(entries) if entry.get("numFmtId") in formats}


def _with_percent_signs(sheet: bytes, styles: set[bytes]) -> bytes:
    """Cells in these styles become the text that their author sees."""

    def shown(cell: re.Match[bytes]) -> bytes:
        attributes = dict(re.findall(rb'(\w+)="([^"]*)"', cell[1]))
        if attributes.get(b"s") not in styles or attributes.get(b"t", b"n") != b"n":
            return cell[0]
        address = b' r="%s"' % attributes[b"r"] if b"r" in attributes else b""
        return b'<c%s t="inlineStr"><is><t>%.15e%%</t></is></c>' % (address, 100 * float(cell[2]))

    return _WITH_NUMBER.sub(shown, sheet) if styles else sheet


def _opened(path: Path, most_bytes: int) -> BinaryIO:
    if not zipfile.is_zipfile(path):
        return io.BytesIO(path.read_bytes())
    trimmed = io.BytesIO()
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(trimmed, "w") as copy:
        if sum(member.file_size for member in archive.infolist()) > most_bytes:
            raise FlashError(
                f"{path.name} unpacks to above the limit of {most_bytes:,} bytes; save it as .npy."
            )
        styles = _percent_styles(archive.read(_STYLES)) if _STYLES in archive.namelist() else set()
        for name in archive.namelist():
            content = archive.read(name)
            if name.startswith("xl/worksheets/"):
                content = _with_percent_signs(_without_strays(content, path.name), styles)
            copy.writestr(name, content)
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


def _rows_of(sheet: Any) -> list[list[Any]]:
    """A merged cell is stored in its first row alone, but holds for all that it spans."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    return rows


def sheet_names(path: Path) -> list[str]:
    """None at all for a damaged workbook."""
    from python_calamine import CalamineWorkbook

    try:
        with damage_in(path.name, "workbook", "xlsx or CSV"), path.open("rb") as file:
            return CalamineWorkbook.from_filelike(file).sheet_names
    except FlashError:
        return []


def workbook_text(path: Path, most_bytes: int) -> str:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with damage_in(path.name, "workbook", "xlsx or CSV"):
        book = CalamineWorkbook.from_filelike(_opened(path, most_bytes))
        names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        sheets = {name: _rows_of(book.get_sheet_by_name(name)) for name in names}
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
