"""Density or specific heat against temperature: two columns, the first in kelvin."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import FlashError
from .cells import Cells
from .sheet import Sheet
from .shot import ReadOptions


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


def read_property(path: Path, options: ReadOptions) -> PropertyTable:
    sheet = Sheet(Cells(path, options.encoding), options.decimal)
    columns = sheet.numeric_columns()
    if len(columns) != 2:
        raise FlashError(
            f"{path.name} has {len(columns)} columns; give temperature in kelvin and one value in SI."
        )
    lines, temperatures, values, skipped = sheet.pairs(*columns)
    order = np.argsort(temperatures)
    wrong = (temperatures <= 0) | (values <= 0)
    wrong[order[1:]] |= (np.diff(temperatures[order]) == 0) & (np.diff(values[order]) != 0)
    if skipped:
        raise FlashError(f"{path.name}: {skipped[0].message} Complete or delete them.")
    if wrong.any():
        where = sheet.cells.where(lines[np.argmax(wrong)])
        raise FlashError(
            f"{where}: each temperature, in kelvin, needs one value above zero; correct the row."
        )
    return PropertyTable(path, temperatures[order], values[order])
