"""A property against temperature: two columns, in kelvin and SI unless their headings say otherwise."""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import FlashError
from ..formats.plain import headings
from ..shots.shot import ReadOptions
from ..tables.cells import Cells
from ..tables.sheet import Sheet
from ..units import ZERO_CELSIUS, unit_size


@dataclass(frozen=True)
class PropertyTable:
    path: Path
    temperatures: np.ndarray
    values: np.ndarray

    def at(self, temperature: float | None) -> float:
        """Linear between the rows, and never beyond them."""
        low, high = self.temperatures[[0, -1]]
        if temperature is None:
            raise FlashError(f"{self.path.name} needs the shot's temperature; give --temperature.")
        if not low - 0.5 <= temperature <= high + 0.5:
            raise FlashError(
                f"{self.path.name} covers {low:g} to {high:g} K, not {temperature:g} K; extend it."
            )
        return float(np.interp(temperature, self.temperatures, self.values))

    def strain(self, start: float, temperature: float) -> float:
        """Of a table of ΔL/L₀: the growth from `start` (K). A table that does not reach it counts from there."""
        at_start = self.at(start) if self.temperatures[0] <= start <= self.temperatures[-1] else 0.0
        return (1 + self.at(temperature)) / (1 + at_start) - 1


def _in_si(sheet: Sheet, columns: list[int], kind: str) -> tuple[float, float]:
    """What the headings add to a temperature, and multiply a value by. Without any, a table is in SI."""
    first, second = (headings(sheet)[0][column] for column in columns)
    above = first or " ".join(cell for row in sheet.preamble for cell in row.cells[:1])
    if re.search(r"°\s*F|fahrenheit", above, re.IGNORECASE):
        raise FlashError(f"{sheet.cells.name} is in °F; give its temperatures in kelvin or °C.")
    celsius = re.search(
        r"(?:°|º|deg\.?)\s*C|℃|celsius|[\[(/_ ]C[\])]?$", re.sub(r"J\s*/.*", "", above), re.IGNORECASE
    )
    # The unit is the longest end of the heading that reads as one.
    for start in re.finditer(r"(?:^|[\[(/ ])(?=.)", second):
        text = second[start.end() :].strip()
        with contextlib.suppress(FlashError):
            return ZERO_CELSIUS * bool(celsius), unit_size(
                text[:-1] if start[0] in ("[", "(") else text, kind, ""
            )
    if kind != "number" and re.search(r"[\[(].*/|/.*[\[(/]", second):
        raise FlashError(f"{sheet.cells.name}: {second!r} names no unit of {kind}; give the values in SI.")
    return ZERO_CELSIUS * bool(celsius), 1.0


def read_property(path: Path, options: ReadOptions, kind: str) -> PropertyTable:
    """`kind` is the quantity, as `unit_size` names it. Only an expansion may be zero or below."""
    kind = "number" if kind == "expansion" else kind
    sheet = Sheet(Cells(path, options.encoding), options.decimal)
    columns = sheet.numeric_columns()
    if len(columns) != 2:
        raise FlashError(
            f"{path.name} has {len(columns)} columns; give temperature in kelvin and one value in SI."
        )
    lines, temperatures, values, skipped = sheet.pairs(*columns)
    offset, size = _in_si(sheet, columns, kind)
    temperatures = temperatures + (
        ZERO_CELSIUS if sheet.units.get(columns[0], {}).keys() & {"°C", "℃"} else offset
    )
    values = values * size
    order = np.argsort(temperatures)
    wrong = (temperatures <= 0) | ~np.isfinite(values) | ((values <= 0) & (kind != "number"))
    wrong[order[1:]] |= (np.diff(temperatures[order]) == 0) & (np.diff(values[order]) != 0)
    if skipped:
        raise FlashError(f"{path.name}: {skipped[0].message} Complete or delete them.")
    if wrong.any():
        where = sheet.cells.where(lines[np.argmax(wrong)])
        raise FlashError(
            f"{where}: each temperature, in kelvin, needs one value above zero; correct the row."
        )
    return PropertyTable(path, temperatures[order], values[order])
