"""A column of a list of shots: which flag its heading names, and its cells as that flag would be typed."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import FlashError
from ..physics.model import ARGUMENTS, argument_names
from ..readers.tables.decimal_mark import Written
from ..readers.tables.headings import plain_text, size_at_end, size_of, without_brackets
from ..readers.tables.values import converter, lone_number
from ..readers.units import si_unit, temperature_scale, time_unit_in
from .declarations import OF_SETTINGS
from .parsers import KINDS_BY_UNIT

_KINDS_BY_METAVAR = {"LENGTH": "length", "TIME": "time"}
# The kind of quantity that each column holds, or None for text.
_KINDS = {flag.name: _KINDS_BY_METAVAR.get(flag.metavar or "") for flag in OF_SETTINGS if flag.per_shot}
_KINDS |= {"temperature": "temperature", "density": "density", "specific_heat": "specific heat"}
_KINDS |= {
    "expansion": "expansion",
    "energy_ratio": "number",
    "laser_energy": "energy",
    "gain": "number",
    "mass": "mass",
    "sample": None,
    "pulse_width": "time",
    "use": None,
}
# What --value takes. A column of diffusivities holds earlier results, and is no setting.
_VALUES = (*argument_names(lambda _: True), "biot")
_KINDS |= {name: KINDS_BY_UNIT.get(ARGUMENTS[name].unit, "number") for name in _VALUES}
# A material names the sample only where nothing else does.
_MATERIALS = ("material", "werkstoff")
_OTHER_NAMES = {
    "sample": ("sample_name", "sample_id", "specimen", "probenname", *_MATERIALS),
    "thickness": ("l", "thk", "thick", "dicke", "probendicke"),
    "diameter": ("dia", "diam", "ø", "⌀", "durchmesser"),
    "pulse_width": ("pulse_length", "pulse_duration", "pulsbreite", "pulsdauer"),
    "temperature": ("temp", "t", "temperatur"),
    "specific_heat": ("cp", "c_p", "specific_heat_capacity"),
    "density": ("rho", "ρ", "dichte"),
    "mass": ("m", "weight", "masse", "gewicht"),
    "laser_energy": ("energy", "pulse_energy"),
    "spot": ("spot_diameter", "spot_size"),
    "view": ("view_diameter",),
    "expansion": ("cte",),
}
_SPELLINGS = {name: name for name in _KINDS} | {
    other: name for name, others in _OTHER_NAMES.items() for other in others
}
_UNCERTAINTY = r"(?:standard[ _])?(?:uncertainty|unc|error|err|sigma|std|sd|u|±|\+/?-)(?![^\W\d_])\.?"
STORED_NUMBER = re.compile(r"-?\d\.\d{15,17}e[-+]\d+%?")
_MILLIMETRE = 1e-3
# Two readings of one quantity differ by more than the first share, and by less than the second.
_ROUNDING, _ANOTHER_READING = 1e-9, 0.1
_NUMBER = re.compile(r"[-+]?(?:\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?|[\d.,]*\d)(?:[eE][-+]?\d+)?")
# These also take a table's file, "auto", or a ring's two sizes.
_MAY_BE_WORDS = ("density", "specific_heat", "expansion", "flash_time", "spot", "view")
_WITH_UNCERTAINTY = re.compile(r"\s*(?:\+/?-|±)\s*")


def as_shown(cell: str) -> str:
    """A spreadsheet stores a name or a note such as 1.5 as a number, and a day as its midnight."""
    if not STORED_NUMBER.fullmatch(cell):
        return re.sub(r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1", cell)
    number, sign, _ = cell.partition("%")
    return f"{float(number):.15g}{sign}"


class Column(NamedTuple):
    """`unit` is the heading's, which a cell without its own takes."""

    heading: str
    name: str
    unit: str
    is_uncertainty: bool

    @property
    def role(self) -> tuple[str, bool]:
        return self.name, self.is_uncertainty

    @property
    def kind(self) -> str | None:
        return _KINDS[self.name]

    @property
    def is_value(self) -> bool:
        return self.name in _VALUES

    @property
    def is_material(self) -> bool:
        return self.name == "sample" and self.heading.casefold().endswith(_MATERIALS)

    def _with_unit(self, number: float) -> str:
        kind = str(self.kind)
        if not self.unit or self.unit == "%":
            return f"{number!r}{self.unit}"
        if kind == "temperature":
            return f"{number!r}{self.unit}"
        return f"{number * (size_of(self.unit, kind) or 1)!r} {si_unit(kind).replace('**', '')}"

    def _with_own_unit(self, number: float, unit: str) -> str:
        """The gap keeps a unit such as 1/K from running into the number."""
        if self.kind != "temperature" and unit[0].isdigit() and size_of(unit, str(self.kind)):
            return self._replace(unit=unit)._with_unit(number)
        return f"{number!r} {unit}"

    def numbers_in(self, cell: str, line: int) -> list[Written]:
        found = [_number_and_unit(part) for part in _WITH_UNCERTAINTY.split(cell)] if self.kind else []
        return [self._written(*one, line) for one in found if one is not None]

    def _written(self, number: str, unit: str, line: int = 0) -> Written:
        # No sample measures a thousand millimetres.
        is_small = self.kind == "length" and (size_of(unit or self.unit, "length") or 0) >= _MILLIMETRE
        return Written(line, number, is_small)

    def as_typed(self, cell: str, mark_of_file: Callable[[], str], where: str) -> str:
        """`mark_of_file` is asked only for a number such as 1,250, which does not show its own."""
        if self.kind is None:
            return as_shown(cell)
        parts = []
        for part in _WITH_UNCERTAINTY.split(cell):
            if found := _number_and_unit(part):
                number, unit = found
                value = _value(self._written(number, unit), mark_of_file, where)
                parts.append(self._with_own_unit(value, unit) if unit else self._with_unit(value))
            elif self.name in _MAY_BE_WORDS:
                parts.append(part)
            else:
                raise FlashError(f"{where}: {cell!r} under {self.heading!r} is not a number; correct it.")
        return "+-".join(parts)


def _number_and_unit(text: str) -> tuple[str, str] | None:
    """None for a word, or a file's name."""
    number = _NUMBER.match(text)
    if number is None or re.search(r"\.[^\W\d_]{3,4}$", text):
        return None
    unit = text[number.end() :].strip()
    return None if unit.startswith((".", "_")) else (number[0], unit)


def _value(number: Written, mark_of_file: Callable[[], str], where: str) -> float:
    is_whole = number.last_mark not in number.text
    mark = "." if is_whole else number.proven_mark or mark_of_file()
    try:
        return converter(mark)(number.text)
    except ValueError:
        raise FlashError(f"{where}: {number.text!r} is not a number; correct it.") from None


def _said_once(unit: str) -> str:
    """Of "_mm (mm)", where a heading and the row of units below it both give it."""
    for place in range(1, len(unit)):
        first = without_brackets(unit[:place])
        if first and first == without_brackets(unit[place:]) and unit[place] in " ([":
            return first
    return unit


def _is_length(cell: str) -> bool:
    found = _number_and_unit(_WITH_UNCERTAINTY.split(cell)[-1])
    return found is not None and (found[1] == "%" or size_of(found[1], "length") is not None)


def _is_unit(unit: str, kind: str | None, is_uncertainty: bool) -> bool:
    if not unit or kind is None:
        return not unit
    if kind == "temperature":
        return temperature_scale(unit) is not None
    return (is_uncertainty and unit == "%") or size_of(unit, kind) is not None


def _sizes(cells: list[str], unit: float | None, kind: str) -> list[float]:
    """In SI, and NaN where a cell has none. Either mark is taken as the decimal one."""
    sizes = []
    for cell in cells:
        number, own = _number_and_unit(_WITH_UNCERTAINTY.split(cell)[0]) or ("", "")
        size = size_of(own, kind) if own else unit
        sizes.append((lone_number(number) or np.nan) * (size or np.nan))
    return sizes


def mentions(heading: str, name: str) -> bool:
    spellings = [spelling for spelling in (name, *_OTHER_NAMES.get(name, ())) if len(spelling) > 2]
    return any(spelling.replace("_", " ") in heading.casefold().replace("_", " ") for spelling in spellings)


def is_another_reading(heading: str, cells: list[str], column: Column, its_cells: list[str]) -> bool:
    """Whether a column that was not understood holds the same quantity as one that was, in any language.

    It then has nearly the same values, though not quite.
    """
    kind = column.kind
    if kind in (None, "temperature", "number") or column.is_uncertainty:
        return False
    unit = size_of(column.unit, str(kind))
    other_unit = size_at_end(plain_text(heading), str(kind)) or (
        unit if mentions(heading, column.name) else None
    )
    ratios = np.divide(_sizes(cells, other_unit, str(kind)), _sizes(its_cells, unit, str(kind)))
    apart = abs(ratios[np.isfinite(ratios)] - 1)
    return bool(apart.size and _ROUNDING < apart.max() < _ANOTHER_READING)


class UnclearHeading(FlashError):
    """It begins with the `name` of a flag, but cannot be read whole."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def column_for(heading: str, cells: list[str], where: str, with_mass: bool) -> Column | None:
    """None if it names no flag. Headings look like "thickness_mm", "Thickness (mm)" or "u_thickness [µm]"."""
    text = plain_text(heading).lstrip("-")
    # In German a Probe is a sample. A sensor's depth has a unit.
    if text.casefold() == "probe" and not all(map(_is_length, filter(None, cells))):
        return Column(heading, "sample", "", False)
    before = re.match(rf"{_UNCERTAINTY}(?:[ _](?:of|in))?[ _(]+", text, re.IGNORECASE)
    text = text[before.end() :] if before else text
    for spelling in sorted(_SPELLINGS, key=len, reverse=True):
        words = spelling.replace("_", "[ _-]?")
        found = re.match(rf"(?:sample[ _])?{words}(?![^\W_])\)?", text, re.IGNORECASE)
        name = _SPELLINGS[spelling]
        if found is None or (name == "mass" and not with_mass):
            continue
        after = re.match(rf"[ _]*{_UNCERTAINTY}", text[found.end() :], re.IGNORECASE)
        rest = text[found.end() + (after.end() if after else 0) :]
        rest = _said_once(rest)
        unit = without_brackets(rest if name == "expansion" else rest.strip(" ./")).strip("-")
        is_uncertainty = bool(before or after)
        if is_uncertainty and name in ("temperature", "laser_energy", "gain", "interval"):
            return None
        if spelling in ("l", "m") and not unit:  # a bare L or m could be anything
            continue
        if _is_unit(unit, _KINDS[name], is_uncertainty):
            return Column(heading, name, unit, is_uncertainty)
        # A lone letter may be anything, unless its unit is garbled.
        is_named = len(spelling) > 1 or not (rest.isascii() or time_unit_in(rest))
        is_unit_or_count = re.match(r"\s*[\[(]|[\W_x]*\d", rest)  # a word would make it another quantity
        if _KINDS[name] is not None and is_named and is_unit_or_count:
            problem = f"{rest.strip()!r} in {heading!r} is no unit of {_KINDS[name]} that is understood"
            if _KINDS[name] == "number":
                problem = f"{heading!r} must be a plain factor, without {rest.strip()!r}"
            raise UnclearHeading(f"{where}: {problem}; correct it.", name)
    return None
