"""PULsE's metadata files: lines that hold for every shot, and a table by shot number."""

import itertools
from typing import Any, NamedTuple

from ..errors import FlashError
from .cells import NUMERIC, Cells, single_number
from .units import ZERO_CELSIUS

# The field that each key fills, and the factor and offset that make it SI.
_NUMBERS = {
    "thickness": ("thickness", 1e-3, 0),
    "diameter": ("diameter", 1e-3, 0),
    "spot_diameter": ("spot", 1e-3, 0),
    "fov_outer": ("view", 1e-3, 0),
    "pulse_width": ("pulse_width", 1e-3, 0),
    "test_temperature": ("temperature", 1, ZERO_CELSIUS),
    "laser_energy": ("laser_energy", 1, 0),
}
_KEYS = {*_NUMBERS, "temporalshape", "pulseshape"}


class Metadata(NamedTuple):
    common: dict[str, Any]
    by_number: dict[int, dict[str, Any]]


def _fields(keys: list[str], values: list[str], where: str) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in zip(keys, values, strict=False):
        if value and key in _NUMBERS:
            name, factor, offset = _NUMBERS[key]
            fields[name] = single_number(value, where) * factor + offset
        elif value and key in _KEYS:
            fields["pulse_shape"] = value
    return fields


def _tokens(cells: list[str]) -> list[str]:
    """Between the first and last value, an empty cell keeps its place. Spaces separate too."""
    filled = [index for index, cell in enumerate(cells) if cell]
    return [token for cell in cells[filled[0] : filled[-1] + 1] for token in cell.split() or [""]]


def _is_metadata(cells: Cells) -> bool:
    head = [[token.casefold() for token in _tokens(row.cells)] for row in itertools.islice(cells, 100)]
    if any(row[0] == "id" and _KEYS.intersection(row) for row in head):
        return True
    return any(row[0] in _KEYS for row in head) and sum(bool(NUMERIC.fullmatch(row[0])) for row in head) < 3


def read_metadata(cells: Cells) -> Metadata | None:
    if not _is_metadata(cells):
        return None
    metadata, columns = Metadata({}, {}), []
    for row in cells:
        tokens, where = _tokens(row.cells), cells.where(row.line)
        first = tokens[0].casefold()
        if first == "id":
            columns = [token.casefold() for token in tokens]
        elif first in _KEYS:
            values = [token for token in tokens[1:] if token]
            if len(values) != 1:
                raise FlashError(f"{where}: {tokens[0]} needs one value and no unit; correct it.")
            metadata.common.update(_fields([first], values, where))
        elif columns and first.isdecimal():
            # Between spaces, a missing value would shift the rest into the wrong columns.
            if len(tokens) > len(columns) or (len(tokens) < len(columns) and len(row.cells) < len(columns)):
                raise FlashError(
                    f"{where}: {len(tokens)} values stand under {len(columns)} headings; correct it."
                )
            fields = _fields(columns, tokens, where)
            if metadata.by_number.setdefault(int(first), fields) != fields:
                raise FlashError(f"{where}: shot {first} is listed twice with other values; keep one row.")
    return metadata
