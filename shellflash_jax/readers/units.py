"""Quantities as people write them, turned into SI."""

import functools
import math
import re
import unicodedata
from typing import Any, NamedTuple

from ..errors import FlashError
from .tables.values import single_number

# The SI unit of each kind of quantity, and an example for messages.
_KINDS = {
    "length": ("m", "2mm"),
    "time": ("s", "1.5ms"),
    "frequency": ("Hz", "50Hz"),
    "diffusivity": ("m**2/s", "91.8mm2/s"),
    "density": ("kg/m**3", "2700kg/m3"),
    "specific heat": ("J/kg/K", "896J/(kg K)"),
    "volumetric heat capacity": ("J/m**3/K", "2.4MJ/(m3 K)"),
    "contact resistance": ("m**2*K/W", "20mm2 K/W"),
    "expansion": ("1/K", "1.5e-5/K"),
    "conductivity": ("W/m/K", "237W/(m K)"),
    "energy": ("J", "5J"),
    "mass": ("kg", "1.25g"),
    "number": ("", "0.1"),
}
# The power of the degree in each kind that has one.
_POWERS_OF_DEGREE = {"specific heat": -1, "volumetric heat capacity": -1, "expansion": -1, "conductivity": -1}
_POWERS_OF_DEGREE |= {"contact resistance": 1}
# In these kinds a degree has no prefix, so the m of W/mK is a metre. Nor is C a coulomb there, or F a farad.
_DEGREE = re.compile(r"(?:°|º|o(?=[CF])|[dD]eg ?|(?<![A-Z]))([KCF])(?![^\W\d_])")
_FAHRENHEIT = 5 / 9
# Pint is slow to load, counts a cycle as 2π and takes a mil for an angle. So these never reach it.
_COMMON = {
    "length": {
        "m": 1.0,
        "cm": 1e-2,
        "mm": 1e-3,
        "um": 1e-6,
        "μm": 1e-6,
        "nm": 1e-9,
        "mil": 25.4e-6,
        "mils": 25.4e-6,
    },
    "diffusivity": {"m2/s": 1.0, "cm2/s": 1e-4, "mm2/s": 1e-6},
    "frequency": {"khz": 1e3, "rpm": 1 / 60, "/min": 1 / 60, "1/min": 1 / 60}
    | dict.fromkeys(
        ("hz", "hertz", "/s", "1/s", "s-1", "s^-1", "cps", "c/s", "cycle/s", "cycles/s", "rps", "fps"), 1.0
    ),
    "expansion": {"/k": 1.0, "1/k": 1.0, "k-1": 1.0, "k^-1": 1.0, "ppm/k": 1e-6},
    "number": {"%": 0.01, "ppm": 1e-6},
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_UNIT = re.compile(r"(?:[^\W\d_]++(?:(?:\^|\*\*)?-?\d)?|[ /*()](?![*]))+")
# Pint has a number for each of these, such as 1/137 for alpha.
_NO_UNITS = re.compile(
    r"cycle|turn|rev|rad|deg|rp[ms]|circle|\bmils?\b|alpha|α|\bpi\b|π|zeta|ζ", re.IGNORECASE
)
# Pint reads nearly any short word as some unit: a ton as 907 kg, Mm as megametres, ct as a carat. So only
# these symbols reach it, and words that are spelled out.
_SYMBOLS = re.compile(
    r"[kdcmuμnp]?m|[mMkuμ]?g|[kmuμnp]?s|[kMmuμ]?J|[kmM]?W|W[sh]|[kM]?Hz|k?cal|[dcmuμ]?[lL]"
    r"|K|t|h|hr|min|sec|cc|in|inch|ft|foot|feet|thou|lbs?|oz|gram|hour|Btu|BTU|erg|watt|per|ppm"
    r"|[^\W\d]{5,}"
)
_SECONDS = {
    name: size
    for size, names in {
        1e-9: "ns nsec nanoseconds",
        1e-6: "us μs usec μsec microsecond microseconds",
        1e-3: "ms msec millisecond milliseconds millisekunden мс",
        1.0: "s sec secs second seconds sek sekunden с",
        60.0: "min minutes",
    }.items()
    for name in names.split()
}
_TIME_WORDS = {
    "t",
    "time",
    "times",
    "timestamp",
    "timestamps",
    "elapsed",
    "zeit",
    "temps",
    "tiempo",
    "tempo",
    "tid",
    "tijd",
    "время",
}
ZERO_CELSIUS = 273.15


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def si_unit(kind: str) -> str:
    return _KINDS[kind][0]


def size_by_pint(expression: str, kind: str) -> float | None:
    """None if Pint cannot read it, or it is of another kind."""
    try:
        return float(_registry().Quantity(1.0, expression).to(si_unit(kind)).magnitude)
    except Exception:  # Pint's parser raises many kinds
        return None


def unit_size(unit: str, kind: str, name: str) -> float:
    """The size in SI of a unit such as "mm2/s". `name` says where it came from."""
    plain = unicodedata.normalize("NFKC", unit).replace("·", " ").replace("⋅", " ").replace("−", "-").strip()
    factor = 1.0
    if kind in _POWERS_OF_DEGREE:
        if "F" in _DEGREE.findall(plain):
            factor = _FAHRENHEIT ** _POWERS_OF_DEGREE[kind]
        plain = re.sub(r"(?<=[-/.*(]) +K", "K", _DEGREE.sub(" K", plain)).strip()
    if (size := _size_with_kelvin(plain, kind)) is None:
        raise FlashError(f"{name}: {unit!r} is no unit of {kind}; write it like {_KINDS[kind][1]}.")
    return factor * size


def _size_with_kelvin(plain: str, kind: str) -> float | None:
    # A hyphen between two units is a product.
    plain = re.sub(r"\bKg", "kg", re.sub(r"(?<=[^\W_])[-.](?=[^\W\d_])", " ", plain))
    # An M is mega, which no sample measures in, but MM and MS are shouted.
    key = plain.casefold() if plain.isupper() or kind in ("frequency", "expansion") else plain
    if size := (_SECONDS if kind == "time" else _COMMON.get(kind, {})).get(key):
        return size
    # Pint evaluates what it is given, so only the look of a unit gets that far.
    if len(plain) > 40 or not _UNIT.fullmatch(plain) or kind == "number" or _NO_UNITS.search(plain):
        return None
    spelled = re.sub(r"(?<=[^\W\d_])(-?\d)", r"**\1 ", plain)
    spelled = re.sub(r"\bg[rm]s?\b", "g", spelled)  # to Pint, gr is a grain
    if not all(map(_SYMBOLS.fullmatch, re.findall(r"[^\W\d]+", spelled))):
        return None
    if spelled.count("/") == 1:  # J/kg K means J/(kg K)
        spelled = spelled.replace("/", "/(") + ")"
    return size_by_pint(spelled, kind)


def uncertain_quantity(text: str, kind: str, name: str, *, bare_is_si: bool = False) -> tuple[float, float]:
    """The value and standard uncertainty in "2.034mm", "2.034mm+-5um", "2.034 ± 0.005 mm" or "2mm+-0.2%"."""
    example = _KINDS[kind][1]
    parts = [_QUANTITY.fullmatch(part.strip()) for part in re.split(r"\+/?-|±", text.replace("−", "-"))]
    matches = [part for part in parts if part]
    if kind == "number" and len(parts) == 1 and re.fullmatch(r"[-+]?(0|\d+(?=,(\d{1,2}|\d{4,})$)),\d+", text):
        return float(text.replace(",", ".")), 0.0
    if len(matches) != len(parts) or len(parts) > 2 or "," in text:
        raise FlashError(
            f"{name}: cannot read {text!r}; write a number with a decimal point and a unit, like {example}."
        )
    numbers = [float(part[1]) for part in matches]
    units = [part[2] for part in matches]
    units[0] = units[0] or units[-1].replace("%", "")
    if not all(units) and not ((bare_is_si or kind == "number") and not units[0]):
        raise FlashError(f"{name}: {text!r} lacks a unit; write it like {example}.")
    value = numbers[0] * (unit_size(units[0], kind, name) if units[0] else 1)
    deviation = 0.0
    if len(parts) == 2:
        deviation = numbers[1] * (
            abs(value) / 100 if units[1] == "%" else unit_size(units[1], kind, name) if units[1] else 1
        )
    if not math.isfinite(value + deviation) or deviation < 0:
        raise FlashError(f"{name}: {text!r} is not finite, or its uncertainty is negative; correct it.")
    return value, deviation


def quantity(text: str, kind: str, name: str) -> float:
    value, deviation = uncertain_quantity(text, kind, name)
    if deviation:
        raise FlashError(f"{name} takes no uncertainty; drop it from {text!r}.")
    return value


def kelvin(text: str, name: str) -> float:
    """The temperature in "25C", "25 °C" or "298K"."""
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if not (parts := re.fullmatch(r"(.*\d[.,]?)\s*([^\d.,]+)", plain)) or not (
        scale := temperature_scale(parts[2])
    ):
        raise FlashError(f"{name}: {text!r} lacks a unit; write it like 25C or 298K.")
    if re.fullmatch(r"[-+]?[1-9]\d?,\d{3}", parts[1]):
        raise FlashError(
            f"{name}: the comma in {text!r} may be a decimal mark or a thousands separator; "
            "write it like 1000C or 25.5C."
        )
    return scale.kelvin(single_number(parts[1], name))


class TemperatureScale(NamedTuple):
    """The size of a degree in kelvin, and the temperature (K) at which it reads 0."""

    degree: float
    zero: float

    def kelvin(self, reading: Any) -> Any:
        return self.zero + self.degree * reading


_TEMPERATURE_SCALES = {
    "k|kelvins?": TemperatureScale(1.0, 0.0),
    "c|celsius|centigrade": TemperatureScale(1.0, ZERO_CELSIUS),
    "f|fahrenheit": TemperatureScale(_FAHRENHEIT, ZERO_CELSIUS - 32 * _FAHRENHEIT),
}


def temperature_scale(unit: str) -> TemperatureScale | None:
    """Of a unit such as "K", "°C", "oC", "deg F" or "Celsius"."""
    plain = unicodedata.normalize("NFKC", unit.replace("º", "°").replace("˚", "°")).casefold().strip()
    for spellings, scale in _TEMPERATURE_SCALES.items():
        if re.fullmatch(rf"(?:°|o|deg(?:rees?)?\.?|grad)?[ _]*(?:{spellings})", plain):
            return scale
    return None


def _words(text: str) -> list[str]:
    # A character lost in decoding stays in its word: "?s" was µs, and must not be read as s.
    return re.findall(r"[^\s_/\\\[\](){}<>,;:#%\"'.=|-]+", unicodedata.normalize("NFKC", text).casefold())


def time_unit_in(heading: str) -> float | None:
    """Seconds in the unit that a heading such as "t/ms", "Zeit (ms)" or "t_in_ms" names."""
    words = _words(re.sub(r"^([Tt]ime)(?=[A-Z][a-z]*$)", r"\1 ", heading))
    sizes = {_SECONDS[word] for word in words if word in _SECONDS}
    multiplied = re.search(r"10[\^*⁻eE]|1[eE][-+]?\d|10-\d|\d ?(?:[mnuµμ]?s)\b|[x×*] ?10", heading)
    return sizes.pop() if len(sizes) == 1 and not multiplied else None


def is_time_heading(heading: str) -> bool:
    """ "T" may be a temperature, so it counts only with a unit of time or none."""
    words = _words(heading)
    if words[:1] == ["t"]:
        return time_unit_in(heading) is not None or heading.strip("#% ") == "t"
    return bool(_TIME_WORDS.intersection(words[:2]) - {"t"}) and words[0] not in ("signal", "rise")


def is_word_of_time(word: str) -> bool:
    return word in _TIME_WORDS or word in _SECONDS or word == "in"


def is_unit_of_time(unit: str) -> bool:
    words = _words(unit)
    return len(words) == 1 and words[0] in _SECONDS and "/" not in unit


def seconds_in(unit: str) -> float:
    words = _words(unit)
    if len(words) != 1 or words[0] not in _SECONDS:
        raise FlashError(f"--time-unit: {unit!r} is no unit of time; give s, ms, us or ns.")
    return _SECONDS[words[0]]
