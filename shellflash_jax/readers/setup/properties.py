"""A property against temperature: in kelvin and SI unless the headings say otherwise."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import FlashError
from ...text import listed
from ..plausible import is_implausible, no_material_has
from ..shots.shot import ASSUMED_UNIT, UNUSED_COLUMNS, Notice, ReadOptions
from ..tables.cells import Cells, doubting_encoding
from ..tables.sheet import Sheet
from ..tables.values import NUMERIC
from ..units import si_unit
from .property_headings import HeadingLayout, layout_of

MAX_TABLE_BYTES = 20_000_000
# With no unit, a density below this is far more likely to be in g/cm³ than to be an aerogel's.
_LEAST_UNSTATED_DENSITY = 25.0
_HOTTEST = 7000.0
# A mean and an instantaneous coefficient that give lengths within this share need not be told apart.
_SAME_LENGTH = 2e-4
# A table of coefficients may start this far (K) from the temperature at which the sizes hold.
_NEAR = 100.0
# Over more than _WIDE kelvin, a strain grows by more than the factor _STEADY, or passes _LEAST_STRAIN.
_WIDE, _STEADY, _LEAST_STRAIN = 50.0, 3.0, 1e-4


@dataclass(frozen=True)
class PropertyTable:
    """`form` tells an expansion's values: "strain", or a coefficient that is "mean", "instantaneous" or
    "unsaid". `notices` go with every result that rests on the table.
    """

    path: Path
    temperatures: np.ndarray
    values: np.ndarray
    form: str = "strain"
    notices: tuple[Notice, ...] = ()

    def at(self, temperature: float | None) -> float:
        """Linear between the rows, and never beyond them."""
        low, high = self.temperatures[[0, -1]]
        if temperature is None:
            raise FlashError(f"{self.path.name} needs the shot's temperature; give --temperature.")
        if not low - 0.5 <= temperature <= high + 0.5:
            assumed = [notice.message for notice in self.notices if notice.code == ASSUMED_UNIT]
            problem = f"{self.path.name} covers {low:g} to {high:g} K, not {temperature:g} K; extend it."
            raise FlashError(" ".join([problem, *assumed]))
        return float(np.interp(temperature, self.temperatures, self.values))

    def strain(self, start: float, temperature: float) -> float:
        """The growth ΔL/L from `start` to `temperature` (K).

        A table of strain that lacks `start` counts from there.
        """
        if self.form == "strain":
            at_start = self.at(start) if self.temperatures[0] <= start <= self.temperatures[-1] else 0.0
            return (1 + self.at(temperature)) / (1 + at_start) - 1
        by_mean = self.at(temperature) * (temperature - start)
        if self.form == "mean":
            return by_mean
        if not self.temperatures[0] - _NEAR <= start <= self.temperatures[-1] + _NEAR and np.ptp(self.values):
            raise FlashError(f"{self.path.name} does not reach {start:g} K, where the sizes hold; extend it.")
        grid = np.linspace(start, temperature, 2001)
        by_integral = float(np.expm1(np.trapezoid(np.interp(grid, self.temperatures, self.values), grid)))
        if self.form == "unsaid" and abs(np.log1p(by_integral) - by_mean) > _SAME_LENGTH:
            raise FlashError(
                f"{self.path.name} gives a strain of {by_mean:.3%} if its coefficient is the mean "
                "from 20 °C, and "
                f"{by_integral:.3%} if it is the instantaneous one; "
                "write mean or instantaneous in its heading."
            )
        return by_integral


def _check_plausible(
    sheet: Sheet,
    lines: np.ndarray,
    temperatures: np.ndarray,
    values: np.ndarray,
    kind: str,
    layout: HeadingLayout,
) -> None:
    held = "strain" if kind == "expansion" and layout.form == "strain" else kind
    wrong = is_implausible(held, values, temperatures)
    if kind == "density" and not layout.has_unit:
        wrong |= values < _LEAST_UNSTATED_DENSITY
    if wrong.any():
        raise FlashError(
            f"{sheet.cells.where(lines[np.argmax(wrong)])}: {no_material_has(held, values[wrong][0])}; "
            "name the column's unit in its heading."
        )
    if temperatures.max() > _HOTTEST:
        raise FlashError(
            f"{sheet.cells.name} reaches {temperatures.max():g} K; "
            "head the column of temperatures with T (K)."
        )
    # A strain grows with the temperature, and a coefficient hardly does.
    is_steady = 0 < values.max() < min(_STEADY * values.min(), _LEAST_STRAIN) and np.ptp(temperatures) > _WIDE
    if kind == "expansion" and layout.form == "strain" and not layout.has_unit and is_steady:
        raise FlashError(
            f"{sheet.cells.name} looks like a coefficient, not a strain; head it CTE (1/K), or dL/L (m/m)."
        )


def _notices(sheet: Sheet, layout: HeadingLayout, kind: str) -> Iterator[Notice]:
    name = sheet.cells.name
    assumed = []
    if layout.scale is None:
        assumed.append("its temperatures in kelvin")
    if not layout.has_unit and "%" not in sheet.units.get(layout.value_column, ()):
        is_strain = kind == "expansion" and layout.form == "strain"
        assumed.append(f"its values in {'m/m' if is_strain else si_unit(kind).replace('**', '')}")
    # PULsE's tables have no headings, and are in kelvin and SI by their format.
    if assumed and (sheet.preamble or not name.casefold().endswith(".tbl")):
        message = f"{name} lacks a unit, and was read with {' and '.join(assumed)}; name it in the heading."
        yield Notice(ASSUMED_UNIT, message)
    if layout.unused:
        yield Notice(
            UNUSED_COLUMNS, f"Columns of {name} that were not read for the {kind}: {listed(layout.unused)}."
        )


def read_property(path: Path, options: ReadOptions, kind: str) -> PropertyTable:
    """`kind` is the quantity, as `unit_size` names it. Only an expansion may be zero or below."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise FlashError(
            f"{path.name} is above the limit of {MAX_TABLE_BYTES:,} bytes for a property; thin it out."
        )
    with doubting_encoding(path, options.encoding):
        wanted = f"a temperature and a value of the {kind} in each row"
        return _table_in(Sheet(Cells(path, options.encoding), options.decimal, wanted=wanted), path, kind)


def _table_in(sheet: Sheet, path: Path, kind: str) -> PropertyTable:
    # A first row that lacks a number would pass for a heading.
    for row in sheet.preamble[-1:]:
        if len(row.cells) == sheet.width and not row.is_comment and any(map(NUMERIC.fullmatch, row.cells)):
            raise FlashError(f"{sheet.cells.where(row.line)}: the row lacks a number; complete or delete it.")
    layout = layout_of(sheet, kind)
    lines, readings, values, skipped = sheet.pairs(layout.temperature_column, layout.value_column)
    if skipped:
        raise FlashError(f"{path.name}: {skipped[0].message} Complete or delete them.")
    temperatures = readings if layout.scale is None else layout.scale.kelvin(readings)
    if "%" not in sheet.units.get(layout.value_column, ()):  # such cells are shares already
        values = values * layout.size

    order = np.argsort(temperatures)
    wrong = (temperatures <= 0) | ~np.isfinite(values) | ((values <= 0) & (kind != "expansion"))
    wrong[order[1:]] |= (np.diff(temperatures[order]) == 0) & (np.diff(values[order]) != 0)
    if wrong.any():
        where = sheet.cells.where(lines[np.argmax(wrong)])
        raise FlashError(
            f"{where}: each temperature, in kelvin, needs one value above zero; correct the row."
        )
    _check_plausible(sheet, lines, temperatures, values, kind, layout)
    notices = tuple(_notices(sheet, layout, kind))
    return PropertyTable(path, temperatures[order], values[order], layout.form, notices)
