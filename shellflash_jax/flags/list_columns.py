"""A column of a list of shots: which flag its heading names, and its cells as that flag would be typed."""

import re
from typing import NamedTuple

from ..errors import FlashError
from ..physics.model import ARGUMENTS, argument_names
from ..readers.tables.headings import plain_text, size_of, without_brackets
from ..readers.tables.values import GROUPED, converter
from ..readers.units import si_unit, temperature_scale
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
    "sample": None,
}
# What --value takes. A column of diffusivities holds earlier results, and is no setting.
_VALUES = (*argument_names(lambda _: True), "biot")
_KINDS |= {name: KINDS_BY_UNIT.get(ARGUMENTS[name].unit, "number") for name in _VALUES}
_OTHER_NAMES = {
    "sample": ("sample_name", "sample_id", "specimen", "material"),
    "temperature": ("temp", "t"),
    "specific_heat": ("cp", "c_p", "specific_heat_capacity"),
    "density": ("rho", "ρ"),
    "laser_energy": ("energy", "pulse_energy"),
    "spot": ("spot_diameter", "spot_size"),
    "view": ("view_diameter",),
    "expansion": ("cte",),
}
_SPELLINGS = {name: name for name in _KINDS} | {
    other: name for name, others in _OTHER_NAMES.items() for other in others
}
_UNCERTAINTY = r"(?:standard[ _])?(?:uncertainty|unc|error|err|sigma|std|sd|u|±|\+/?-)(?![^\W\d_])\.?"
_NUMBER = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?")
# These also take a table's file, "auto", or a ring's two sizes.
_MAY_BE_WORDS = ("density", "specific_heat", "expansion", "flash_time", "spot", "view")
_WITH_UNCERTAINTY = re.compile(r"\s*(?:\+/?-|±)\s*")


def is_file_heading(heading: str) -> bool:
    return bool(
        re.fullmatch(
            r"#?\s*(?:(?:shot|data)[ _]?)?(?:file[ _]?(?:name)?|path|datei(?:name)?)", heading.casefold()
        )
    )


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
    def is_value(self) -> bool:
        return self.name in _VALUES

    def _with_unit(self, number: float) -> str:
        kind = str(_KINDS[self.name])
        if not self.unit or self.unit == "%":
            return f"{number!r}{self.unit}"
        if kind == "temperature":
            return f"{number!r}{self.unit}"
        return f"{number * (size_of(self.unit, kind) or 1)!r}{si_unit(kind).replace('**', '')}"

    def as_typed(self, cell: str, decimal: str | None, where: str) -> str:
        if _KINDS[self.name] is None:
            # A spreadsheet stores a name such as 1.5 as a number.
            return f"{float(cell):.15g}" if re.fullmatch(r"-?\d\.\d{17}e[-+]\d+", cell) else cell
        parts = []
        for part in _WITH_UNCERTAINTY.split(cell):
            number = _NUMBER.match(part)
            unit = part[number.end() :].strip() if number else ""
            if (
                number is None or unit.startswith((".", "_")) or re.search(r"\.[^\W\d_]{3,4}$", part)
            ):  # a file, or a word
                if self.name not in _MAY_BE_WORDS:
                    raise FlashError(f"{where}: {cell!r} under {self.heading!r} is not a number; correct it.")
                parts.append(part)
            else:
                value = _number(number[0], decimal, where)
                parts.append(f"{value!r}{unit}" if unit else self._with_unit(value))
        return "+-".join(parts)


def _number(text: str, decimal: str | None, where: str) -> float:
    if decimal is None and "," in text and GROUPED["."].fullmatch(text) and "." not in text:
        raise FlashError(
            f"{where}: {text!r} may hold a decimal mark or a thousands separator; give --decimal."
        )
    mark = "," if text.rfind(",") > text.rfind(".") else "."
    try:
        return converter(
            {"point": ".", "comma": ","}[decimal]
            if decimal and GROUPED[",."[mark == ","]].fullmatch(text)
            else mark
        )(text)
    except ValueError:
        raise FlashError(f"{where}: {text!r} is not a number; correct it.") from None


def _is_unit(unit: str, kind: str | None, is_uncertainty: bool) -> bool:
    if not unit or kind is None:
        return not unit
    if kind == "temperature":
        return temperature_scale(unit) is not None
    return (is_uncertainty and unit == "%") or size_of(unit, kind) is not None


def column_for(heading: str, where: str) -> Column | None:
    """None if it names no flag. Headings look like "thickness_mm", "Thickness (mm)" or "u_thickness [µm]"."""
    text = plain_text(heading).lstrip("-")
    before = re.match(rf"{_UNCERTAINTY}(?:[ _](?:of|in))?[ _(]+", text, re.IGNORECASE)
    text = text[before.end() :] if before else text
    for spelling in sorted(_SPELLINGS, key=len, reverse=True):
        words = spelling.replace("_", "[ _-]?")
        found = re.match(rf"(?:sample[ _])?{words}(?![^\W_])\)?", text, re.IGNORECASE)
        if found is None:
            continue
        name = _SPELLINGS[spelling]
        after = re.match(rf"[ _]*{_UNCERTAINTY}", text[found.end() :], re.IGNORECASE)
        rest = text[found.end() + (after.end() if after else 0) :]
        unit = without_brackets(rest if name == "expansion" else rest.strip(" ./")).strip("-")
        is_uncertainty = bool(before or after)
        if is_uncertainty and name in ("temperature", "laser_energy", "gain", "interval"):
            return None
        if _is_unit(unit, _KINDS[name], is_uncertainty):
            return Column(heading, name, unit, is_uncertainty)
        if _KINDS[name] is not None and len(spelling) > 1 and re.match(r"\s*[\[(]", rest):
            raise FlashError(
                f"{where}: {heading!r} names no unit of {_KINDS[name]} that is understood; correct it."
            )
    return None
