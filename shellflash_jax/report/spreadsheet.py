"""The shots and the means as a workbook for people: in °C and mm²/s, with the units in the headings."""

import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from openpyxl import Workbook
from openpyxl.styles import Alignment, Font

from ..analysis.analyze import Analysis
from ..analysis.series.means import SeriesPoint
from ..analysis.shots.result import ShotResult
from ..analysis.tables import budgets_of
from ..readers.shots.folders import RESULT_SHEETS
from ..readers.units import ZERO_CELSIUS
from ..text import decimals_for, printable, unit_of
from .lab_words import in_words

Cells = dict[str, Any]

_NARROWEST_COLUMN, _WIDEST_COLUMN = 16, 60
# Beyond so many decimals, an exponent is easier to read.
_MOST_DECIMALS = 8


class _Number(NamedTuple):
    """The cell holds all of the `value`, and shows it in the `format`."""

    value: float
    format: str


def _format_for(uncertainty: float) -> str:
    if not 0 < uncertainty < math.inf or decimals_for(uncertainty) > _MOST_DECIMALS:
        return "0.000E+00"
    return f"{0:.{max(decimals_for(uncertainty), 0)}f}"


def _numbers(item: ShotResult | SeriesPoint) -> Cells:
    cells: Cells = {"Temperature (°C)": item.temperature and _Number(item.temperature - ZERO_CELSIUS, "0.0")}
    for budget in budgets_of(item):
        unit, scale = unit_of(budget.quantity)
        name = in_words(budget.quantity).capitalize()
        low, high = budget.interval
        parts: Cells = {"": budget.value, ", standard uncertainty": budget.uncertainty}
        parts |= {", 95 % from": low, ", 95 % to": high}
        digits = _format_for(float(budget.uncertainty) / scale)
        for part, value in parts.items():
            cells[f"{name}{part} ({unit})"] = _Number(float(value) / scale, digits)
    return cells


def _remarks(item: ShotResult | SeriesPoint) -> Cells:
    return {"Warnings": " ".join(notice.message for notice in item.warnings)}


def _of_shot(result: ShotResult) -> tuple[Cells, Cells]:
    """Its results, and the remarks that stand after those of all shots."""
    cells: Cells = {"Sample": result.sample, "Shot": result.name, "Status": result.status}
    if result.fit is not None:
        cells["Thickness (mm)"] = _Number(1e3 * float(result.fit.model.geometry.thickness), "0.000#")
    notes = result.shot.notes if result.shot else {}
    return cells | _numbers(result), _remarks(result) | {
        f"Note: {name}": text for name, text in notes.items()
    }


def _of_mean(mean: SeriesPoint) -> tuple[Cells, Cells]:
    cells = {"Sample": mean.sample, "Status": mean.status, "Shots used": _Number(len(mean.shots), "0")}
    return cells | _numbers(mean), {"Left out": ", ".join(mean.left_out)} | _remarks(mean)


def _fill(sheet: Any, records: Sequence[tuple[Cells, Cells]]) -> None:
    headings = list(
        dict.fromkeys(name for part in zip(*records, strict=True) for one in part for name in one)
    )
    rows = [[(results | remarks).get(name) for name in headings] for results, remarks in records]
    for line, row in enumerate([headings, *rows], 1):
        for column, value in enumerate(row, 1):
            cell = sheet.cell(line, column)
            if isinstance(value, str):
                cell.value = printable(value)
                cell.data_type = "s"  # and no formula, whatever it starts with
            elif value is not None and math.isfinite(value.value):
                cell.value = value.value
                cell.number_format = value.format
    for heading, *cells in sheet.columns if headings else ():
        heading.font = Font(bold=True)
        heading.alignment = Alignment(wrap_text=True, vertical="top")
        longest = max((len(cell.value) for cell in cells if isinstance(cell.value, str)), default=0)
        width = min(max(longest + 2, _NARROWEST_COLUMN), _WIDEST_COLUMN)
        sheet.column_dimensions[heading.column_letter].width = width
    sheet.freeze_panes = "A2"


def as_workbook(analysis: Analysis) -> bytes:
    book = Workbook()
    book.remove(book.worksheets[0])
    means, shots = map(book.create_sheet, RESULT_SHEETS)
    _fill(means, [_of_mean(mean) for mean in analysis.series])
    _fill(shots, [_of_shot(result) for result in analysis.shots])
    book.active = 0 if analysis.series else 1
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
