"""What the headings of a property table say: which column is which, and in what units."""

import re
from typing import NamedTuple

from ...errors import FlashError
from ..tables.headings import plain_text, size_at_end, size_of, without_brackets
from ..tables.sheet import Sheet
from ..units import TemperatureScale, temperature_scale

_TEMPERATURE = r"(?:t|θ|ϑ|theta|temp[^\W\d_]*\.?|температура)(?![^\W\d_])"
_SCALE = r"(?:°|o|deg(?:rees?)?\.?|grad)?[ _]*(?:kelvins?|celsius|fahrenheit|[kcf])(?![^\W\d_])"
_TEMPERATURE_HEADING = rf"{_TEMPERATURE}(?:[\s_,/]*(?:in[ _])?[\[(]?\s*{_SCALE}\s*[\])]?)?"
# Symbols of the properties. Any other short word in a heading may be a unit that was not understood.
_SYMBOLS = {
    "c",
    "p",
    "cp",
    "cv",
    "rho",
    "ρ",
    "d",
    "a",
    "α",
    "κ",
    "cte",
    "dl",
    "δl",
    "l",
    "l0",
    "lo",
    "eps",
    "ε",
    "of",
}
_STRAIN = re.compile(r"[dδ∆]\s*l\s*/\s*l_?[o0]?", re.IGNORECASE)
_COEFFICIENT = re.compile(r"cte|alpha|α|co?eff|koeff", re.IGNORECASE)
_FORMS = {
    "mean": r"mean|average|secant|techn|mittler|t\. ?alpha",
    "instantaneous": r"instant|differential|physical|tangent|true",
}


class HeadingLayout(NamedTuple):
    """Which column is which.

    Attributes:
        temperature_column: Its index.
        value_column: Likewise.
        scale: That of the temperatures, or None if the table names none.
        size: The value's unit in SI.
        has_unit: Whether the table names that.
        form: As in `PropertyTable`.
        unused: The headings of the other columns.
    """

    temperature_column: int
    value_column: int
    scale: TemperatureScale | None
    size: float
    has_unit: bool
    form: str
    unused: list[str]


def _split_line(line: str) -> list[str] | None:
    """Two headings between which there is only a space."""
    if found := re.match(_TEMPERATURE_HEADING, line, re.IGNORECASE):
        return [found[0], line[found.end() :].strip(" ,;")]
    if found := re.search(rf"\s{_TEMPERATURE_HEADING}$", line, re.IGNORECASE):
        return [line[: found.start()], found[0].strip()]
    first, _, rest = line.partition(" ")
    return [first, rest] if temperature_scale(without_brackets(first)) and rest else None


def _between_spaces(line: str, count: int) -> list[str] | None:
    if count == 2 and (pair := _split_line(line)):
        return pair
    words = line.split() if count == 2 else re.split(r" (?![\[(/])(?<!/ )(?![^\[(]*[])])", line)
    return words if len(words) == count else None


def _headings(sheet: Sheet, columns: list[int]) -> list[str]:
    """Of these columns. A row of units joins the row of names above it."""
    rows = []
    for row in sheet.preamble[-4:]:
        cells = [plain_text(re.sub(r"^(?:[#!]+|//|% )\s*", "", cell)) for cell in row.cells]
        if sheet.cells.separator is None or len(row.filled) == 1:
            pair = _between_spaces(" ".join(filter(None, cells)), len(columns))
        else:
            pair = [cells[at] if at < len(cells) else "" for at in columns]
        if pair and any(re.search(r"[\w%]", cell) for cell in pair):
            rows.append(pair)
    if not rows:
        return [""] * len(columns)
    is_of_units = len(rows) > 1 and any(temperature_scale(without_brackets(cell)) for cell in rows[-1])
    if is_of_units and any(re.fullmatch(_TEMPERATURE, cell, re.IGNORECASE) for cell in rows[-2]):
        return [
            f"{name} ({without_brackets(unit)})" if unit else name
            for name, unit in zip(*rows[-2:], strict=True)
        ]
    return rows[-1]


def _is_temperature(heading: str) -> bool:
    is_bare_unit = without_brackets(heading).casefold() != "c" and temperature_scale(
        without_brackets(heading)
    )
    return bool(re.match(_TEMPERATURE, heading, re.IGNORECASE) and not _COEFFICIENT.search(heading)) or bool(
        is_bare_unit
    )


def _scale(heading: str, column: int, sheet: Sheet) -> TemperatureScale | None:
    if in_cells := sheet.units.get(column):
        heading = next(iter(in_cells))
    name = re.match(rf"(?:[^\W\d_]{{4,}} )?{_TEMPERATURE}", heading, re.IGNORECASE)
    unit = without_brackets(heading[name.end() if name else 0 :].strip(" /"))
    if scale := temperature_scale(unit):
        return scale
    if unit and (name or not unit.isalpha()):
        raise FlashError(
            f"{sheet.cells.name}: {heading!r} names no unit of temperature; write T (K), T (°C) or T (°F)."
        )
    # A title may name the unit. That of the values, as in J/(g °C), says nothing.
    titles = " ".join(
        re.sub(r"\S*\s*/.*", "", plain_text(cell)) for row in sheet.preamble for cell in row.cells[:1]
    )
    stated = re.search(r"(?:°|deg\.?) ?[CF]\b|celsius|fahrenheit|kelvin", titles, re.IGNORECASE)
    return temperature_scale(stated[0]) if stated else None


def _is_a_name(text: str) -> bool:
    """Whether it holds words and the properties' symbols alone, and nothing that could be a unit
    or a factor.
    """
    words = re.split(r"[\s_.,:-]+", _STRAIN.sub("dl", text).strip(" _,:/"))
    is_word = (
        word.isalpha() and len(word) > 3 and word[1:] in (word[1:].lower(), word[1:].upper())
        for word in words
    )
    return all(
        plain or not word or word.casefold() in _SYMBOLS for word, plain in zip(words, is_word, strict=True)
    )


def _value_unit(heading: str, kinds: tuple[str, ...], file: str) -> tuple[float, str] | None:
    """The size and the kind of the unit that ends the heading, or None if it is a name alone."""
    heading = _STRAIN.sub("strain", heading)
    starts = [0, *(found.start() for found in re.finditer(r"[\s_,/\[(]", heading))]
    for start in starts[:20]:
        name = heading[:start]
        unit = without_brackets(heading[start:])
        # A name may hold a grade, as in "cp 316L", but a power of ten beside it could multiply or divide.
        has_factor = re.search(r"10\s*[\^*-]|1e[-+]?\d|[x×*]\s*\d|1000", name, re.IGNORECASE)
        is_whole = not re.search(r"[\[(/]", name.rstrip(" /")) and (
            heading[start : start + 1] != "_" or _is_a_name(name)
        )
        for kind in kinds:
            if (
                is_whole
                and not has_factor
                and unit.casefold() not in _SYMBOLS
                and (size := size_of(unit, kind))
            ):
                return size, kind
    if _is_a_name(re.sub(r"\(-\)|\[-\]|\[1\]", "", heading)):
        return None
    raise FlashError(
        f"{file}: {heading!r} names no unit of {kinds[0]} that is understood; "
        "give the values in SI, and say so."
    )


def _is_of_kind(heading: str, kind: str) -> bool:
    is_strain = kind == "expansion" and _STRAIN.search(heading)
    return bool(is_strain or size_at_end(heading, kind)) and not _is_temperature(heading)


def _two_of_many(headings: list[str], kind: str, file: str) -> list[int]:
    """A calorimeter or a handbook gives more columns. Their units tell which are wanted."""
    places = []
    for wanted, found in (
        ("temperature", [at for at, heading in enumerate(headings) if _is_temperature(heading)]),
        (kind, [at for at, heading in enumerate(headings) if _is_of_kind(heading, kind)]),
    ):
        if not found:
            raise FlashError(
                f"{file} has {len(headings)} columns, and no heading names a unit of {wanted}; add it, "
                "or keep two columns."
            )
        if len(found) > 1:
            rivals = " and ".join(repr(headings[at]) for at in found)
            raise FlashError(f"{file}: {rivals} each give the {wanted}; keep one.")
        places += found
    return places


def layout_of(sheet: Sheet, kind: str) -> HeadingLayout:
    columns = sheet.numeric_columns()
    if len(columns) < 2:
        raise FlashError(f"{sheet.cells.name} has one column; give a temperature and a value in each row.")
    filled = sheet.filled_columns()
    headings = _headings(sheet, columns)
    if len(columns) > 2:
        places = _two_of_many(headings, kind, sheet.cells.name)
        columns = [columns[at] for at in places]
        headings = [headings[at] for at in places]
    others = [at for at in filled if at not in columns]
    of_others = dict(zip(filled, _headings(sheet, filled), strict=True))
    unused = [of_others[at] or f"column {at + 1}" for at in others]
    with_units = [column for column, units in sheet.units.items() if kind != "expansion" or "%" not in units]
    is_second = (_is_temperature(headings[1]) or columns[1] in with_units) and not _is_temperature(
        headings[0]
    )
    first, second = (1, 0) if is_second else (0, 1)
    if columns[second] in with_units:
        raise FlashError(
            f"{sheet.cells.name}: the values name a unit of no {kind} in their cells; put it in the heading."
        )
    heading = headings[second]
    unit = _value_unit(heading, ("expansion", "number") if kind == "expansion" else (kind,), sheet.cells.name)

    form = "strain"
    if kind == "expansion" and (_COEFFICIENT.search(heading) or (unit and unit[1] == "expansion")):
        form = next(
            (name for name, words in _FORMS.items() if re.search(words, heading, re.IGNORECASE)), "unsaid"
        )
    scale = _scale(headings[first], columns[first], sheet)
    return HeadingLayout(
        columns[first], columns[second], scale, unit[0] if unit else 1.0, unit is not None, form, unused
    )
