"""Numbers and outside text as people should read them."""

import math
import re
import unicodedata
from collections.abc import Sequence

# Each quantity's display unit and its size in SI.
UNITS = {
    "diffusivity": ("mm²/s", 1e-6),
    "contact_resistance": ("mm² K/W", 1e-6),
    "in_plane_diffusivity": ("mm²/s", 1e-6),
    "specific_heat": ("J/(kg K)", 1.0),
    "conductivity": ("W/(m K)", 1.0),
    "volumetric_heat_capacity": ("MJ/(m³ K)", 1e6),
    "mass": ("g", 1e-3),
}
PROPERTY_UNITS = {"density": "kg/m³", "specific_heat": "J/(kg K)", "expansion": "per K"}
_LENGTHS = ("thickness", "radius", "diameter", "probe", "spot", "view", "penetration")
_TIMES = ("_time", "shift", "width", "window")
# What a user's estimator gives, unless they say what it is.
UNNAMED = "value"
# No value is shown to more digits than this relative precision has.
_FINEST = 1e-8
_MOST_LISTED = 20
_BEFORE_A_FORMULA = r"(?=[\s\"]*[-=+@＝＋－＠])"


def decimals_for(uncertainty: float) -> int:
    """Those that show two digits of it. They are negative from 100 on."""
    return 1 - int(f"{uncertainty:.1e}".partition("e")[2])


def measured(value: float | None, uncertainty: float | None = None, scale: float = 1.0) -> str:
    """ "38.46 ± 0.17" in units of `scale`: two digits of the uncertainty, and the value to match."""
    if value is None or not math.isfinite(value):
        return "–"
    value = float(value) / scale
    if uncertainty is None or math.isnan(uncertainty):
        return f"{value:.4g}"
    uncertainty = float(uncertainty) / scale
    if math.isinf(uncertainty):
        return f"{value:.2g} ± ∞"
    if uncertainty <= _FINEST * abs(value):
        return f"{value:.8g} ± {uncertainty:.1g}"
    decimals = decimals_for(uncertainty)
    power = math.floor(math.log10(max(abs(value), uncertainty)))
    if power and not -4 <= decimals <= 8:
        return f"({measured(value, uncertainty, 10.0**power)})e{power}"
    return " ± ".join(f"{round(number, decimals):.{max(decimals, 0)}f}" for number in (value, uncertainty))


def unit_of(quantity: str) -> tuple[str, float]:
    """The display unit and its size in SI. A pure number has none, nor has one whose unit is not known."""
    name = quantity.rpartition(".")[2].partition("[")[0]
    if name.endswith(_LENGTHS) and name != "optical_thickness":
        return "mm", 1e-3
    if name.endswith(_TIMES):
        return "ms", 1e-3
    return UNITS.get(name, ("", 1.0))


def with_unit(value: float | None, uncertainty: float | None, quantity: str) -> str:
    unit, scale = unit_of(quantity)
    return f"{measured(value, uncertainty, scale)} {unit}".rstrip()


def heading(words: str, quantity: str) -> str:
    """Such as "Contribution (mm²/s)"."""
    unit = unit_of(quantity)[0]
    return f"{words} ({unit})" if unit else words


def _is_printable(character: str) -> bool:
    # Unicode keeps the last two codes of each plane out of text, and XML forbids some of them.
    is_no_character = ord(character) & 0xFFFE == 0xFFFE
    return not is_no_character and unicodedata.category(character) not in ("Cc", "Cf", "Cs", "Zl", "Zp")


def printable(text: str) -> str:
    """`text` with control and direction characters spelled out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(character if _is_printable(character) else ascii(character)[1:-1] for character in text)


def as_cell(text: str) -> str:
    """Text that a spreadsheet shows and does not evaluate, even one that splits cells at semicolons."""
    return re.sub(rf"(^|;){_BEFORE_A_FORMULA}", r"\1'", printable(text))


def from_cell(cell: str) -> str:
    """Without the apostrophes of `as_cell`."""
    return re.sub(rf"(^|;)'{_BEFORE_A_FORMULA}", r"\1", cell)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def interval(low: float, high: float, scale: float = 1.0) -> str:
    """ "38.12 to 38.80", with as many digits as its half-width calls for."""
    if not math.isfinite(high - low):
        return "–"
    decimals = 1 - math.floor(math.log10(max((high - low) / 2, _FINEST * abs(high), 1e-300) / scale))
    return " to ".join(f"{end / scale:.{min(max(decimals, 0), 12)}f}" for end in (low, high))


def duration(seconds: float) -> str:
    """Three digits, in ms or in s."""
    if round(abs(seconds), 3) >= 1:
        return f"{seconds:.3g} s"
    return f"{1e3 * seconds:.3g} ms"
