"""A column's heading as a name and a unit, in the spellings that spreadsheets and handbooks use.

Only a short list of symbols is taken, whatever their case. Pint would also read "alpha" as 1/137.
"""

import re
import unicodedata

from ..units import size_by_pint

_SYMBOLS = {"kj": "kJ", "j": "J", "ws": "J", "kcal": "kcal", "cal": "cal", "btu": "Btu"}
_SYMBOLS |= {"kg": "kg", "mg": "mg", "g": "g", "lbm": "lb", "lb": "lb"}
_SYMBOLS |= {"mm": "mm", "cm": "cm", "dm": "dm", "μm": "um", "um": "um", "nm": "nm", "m": "m"}
_SYMBOLS |= {"inch": "inch", "in": "inch", "ft": "ft", "cc": "ml", "ml": "ml", "l": "l"}
_SYMBOLS |= {"sec": "s", "ms": "ms", "μs": "us", "us": "us", "ns": "ns", "s": "s", "hr": "hour", "h": "hour"}
_SYMBOLS |= {"k": "K", "c": "K", "f": "delta_degF", "ppm": "ppm", "%": "percent", "mJ": "mJ", "MJ": "MJ"}
_SYMBOL = "|".join(sorted(_SYMBOLS, key=len, reverse=True))
_TERM = re.compile(rf"({_SYMBOL})(?:\^|\*\*)?(-?\d)?")
_FACTOR = re.compile(
    r"[x×*]?\s*(?:10\s*(?:\^|\*\*)\s*\(?([-+]?\d{1,2})\)?|10([-+]\d{1,2})|1?e([-+]?\d{1,2}))"
)
_FILE = re.compile(r"#?\s*(?:(?:shot|data)[ _]?)?(?:file[ _]?(?:name)?|path|datei(?:name)?)")
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_LONGEST, _MOST_WORDS = 60, 20


def is_file_heading(heading: str) -> bool:
    return bool(_FILE.fullmatch(heading.casefold()))


def plain_text(text: str) -> str:
    """With raised digits as ^2, and one kind of minus sign and of degree."""
    text = re.sub(
        r"[⁻⁺]?[⁰¹²³⁴-⁹]+", lambda raised: f"^{raised[0]}", text.replace("º", "°").replace("˚", "°")
    )
    return unicodedata.normalize("NFKC", text).replace("−", "-").strip()


def _product(text: str) -> str | None:
    """Terms such as "kg K" or "m^-3", for Pint."""
    if re.sub(r"[\s_.·⋅*()-]", "", _TERM.sub("", text)):
        return None
    terms = [f"{_SYMBOLS[symbol]}**{power or 1}" for symbol, power in _TERM.findall(text)]
    return "*".join(terms) or "dimensionless"


def size_of(unit: str, kind: str) -> float | None:
    """The size in SI of a unit of this kind, such as "J_gK", "KG/M3" or "10^-6 m²/s"; or None."""
    # Only mJ and MJ are told apart by their case.
    parts = re.split(r"(mJ|MJ)", plain_text(unit))
    text = "".join(part if part in ("mJ", "MJ") else part.casefold() for part in parts)
    if not text or len(text) > _LONGEST:
        return None
    factor = 1.0
    if found := _FACTOR.match(text):
        factor = 10.0 ** int(next(filter(None, found.groups())))
        text = text[found.end() :]
        if text.lstrip()[:1] in _BRACKETS:  # a factor outside the unit could multiply or divide
            return None
    text = re.sub(
        r"°|deg(?:rees?)?|(?<![a-z])o(?=[cf])|(?<=g)o(?=[cf])", "", re.sub(r"[ _]per[ _]|^per[ _]", "/", text)
    )
    # All that follows a slash divides. In a name such as kg_m3, the first gap stands for the slash.
    spellings = [text] if "/" in text else [text, re.sub(r"[_ ]", "/", text.strip(), count=1)]
    for spelling in spellings:
        above, _, below = spelling.partition("/")
        above = re.sub(r"^[\s(]*1\s*$", "", above)  # as in 1/K
        products = _product(above), _product(below.replace("/", " "))
        if None not in products and (size := size_by_pint("({})/({})".format(*products), kind)):
            return factor * size
    return None


def without_brackets(text: str) -> str:
    """The unit in "[mm]", "/ mm", "in mm" or "_mm"."""
    text = re.sub(r"^(?:[\s_,:]|in[ _](?=\S)|/(?=\s*[^\sKk°]|\s*[Kk]\w))+", "", text.strip()).strip()
    if text[:1] in _BRACKETS and text.endswith(_BRACKETS[text[0]]):
        return text[1:-1].strip()
    return text


def size_at_end(heading: str, kind: str) -> float | None:
    """That of the longest unit of this kind that ends a heading, whatever stands before it."""
    starts = [0, *(gap.start() for gap in re.finditer(r"[\s_,/\[(]", heading))]
    sizes = (size_of(without_brackets(heading[start:]), kind) for start in starts[:_MOST_WORDS])
    return next(filter(None, sizes), None)
