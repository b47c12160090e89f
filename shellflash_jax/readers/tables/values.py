"""What one cell of a table can hold: a number, one with its unit, a clock time, or a mark for none."""

import math
import re
from collections.abc import Callable

from ...errors import FlashError

NUMERIC = re.compile(r"[-+]?(?:\d{1,3}(?:[ '.,]\d{3})+|\d+|(?=[.,]\d))(?:[.,]\d+|\.)?(?:[eEdD][-+]?\d+)?")
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[ '{group}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in (".,", ",.")
}
MISSING = re.compile(r"[-+]?nan|#N/A|#NV|1\.#(?:QNAN|IND)\d*", re.IGNORECASE)
# These stand for a missing sample only in a signal, since a heading or a note may read so too.
MISSING_SIGNAL = re.compile(r"n/?a|null|none|-{1,3}", re.IGNORECASE)
OVER_RANGE = re.compile(r"[-+]?(?:∞|infinity)", re.IGNORECASE)
UNIT = r"([pnuµμmk]?)(s|V|A|W|K|°C|℃|%)"
CLOCK = "clock"

_WITH_UNIT = re.compile(rf"({NUMERIC.pattern}) ?{UNIT}")
_ENDS_IN_A_UNIT = re.compile(rf"[\s_(\[/]({UNIT})[)\]]?$")
_LONE_NUMBER = re.compile(
    r"(?:1[:/]|\D{0,3}?)([-+]?(?:\d+(?:[.,]\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?)(?:[:/]1|\D{0,8})"
)
_CLOCK = re.compile(
    r"(?:(?:\d{1,4}[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]|[A-Za-z]{3,9} \d\d?,? )\d{1,4},?[ T]+)?"
    r"(?:(\d\d?):)?(\d\d?):(\d\d(?:[.,]\d+)?)"
    r" ?([AaPp][Mm])? ?(?:Z|UTC|[-+]\d\d:?\d\d)?"
)
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3}
_OTHER = re.compile(rf"[-+]?inf|{MISSING.pattern}|{OVER_RANGE.pattern}", re.IGNORECASE)


def is_value(cell: str) -> bool:
    return len(cell) < 100 and any(kind.fullmatch(cell) for kind in (NUMERIC, _WITH_UNIT, _CLOCK, _OTHER))


def are_like_times(first: str, second: str) -> bool:
    """Whether both are clock times, or both numbers with a unit."""
    return any(kind.fullmatch(first) and kind.fullmatch(second) for kind in (_CLOCK, _WITH_UNIT))


def number_in(cell: str) -> str:
    """The cell less its unit."""
    return found[1] if (found := _WITH_UNIT.fullmatch(cell)) else cell


def signal_unit_in(heading: str) -> str | None:
    """That at the end of a heading such as "Signal (mV)" or "detector_V"."""
    found = _ENDS_IN_A_UNIT.search(f" {heading}")
    # A bare A is a channel's name, as in "Channel A".
    return found[1] if found and found[1] != "A" and found[3] in ("V", "A", "W", "K") else None


def without_signal_unit(heading: str) -> str:
    return _ENDS_IN_A_UNIT.sub("", f" {heading}").strip() if signal_unit_in(heading) else heading


def lone_number(text: str) -> float | None:
    """The one number in a setting such as "20", "x20", "1:20" or "20 dB". A date or a remark has none."""
    found = _LONE_NUMBER.fullmatch(text.strip())
    return float(found[1].replace(",", ".")) if found else None


def with_prefix_apart(unit: str) -> tuple[float, str]:
    """Such as (0.001, "V") of "mV"."""
    found = re.fullmatch(UNIT, unit)
    return (_PREFIXES[found[1]], found[2]) if found else (1.0, unit)


def converter(mark: str) -> Callable[[str], float]:
    """From a plain number with this decimal mark to a float. Anything else raises `ValueError`."""
    other = ",."[mark == ","]

    def convert(cell: str) -> float:
        if other not in cell and "_" not in cell:
            try:
                return float(cell.replace(",", "."))
            except ValueError:
                pass
        if GROUPED[mark].fullmatch(cell):
            cell = re.sub(f"[ '{other}]", "", cell)
        elif other in cell or not NUMERIC.fullmatch(cell):
            raise ValueError(cell)
        return float(cell.replace(",", ".").lower().replace("d", "e"))

    return convert


def read_cell(cell: str, convert: Callable[[str], float]) -> tuple[float, str | None]:
    """The value, or NaN; and its unit without a prefix, or `CLOCK` for seconds since midnight."""
    if OVER_RANGE.fullmatch(cell):
        return -math.inf if cell[0] == "-" else math.inf, None
    if ":" in cell and (clock := _CLOCK.fullmatch(cell)):
        hours = int(clock[1] or 0)
        if clock[4]:  # AM or PM
            hours = hours % 12 + (12 if clock[4][0] in "Pp" else 0)
        return 3600 * hours + 60 * int(clock[2]) + float(clock[3].replace(",", ".")), CLOCK
    found = _WITH_UNIT.fullmatch(cell) if len(cell) < 100 else None
    try:
        number = convert(found[1]) * _PREFIXES[found[2]] if found else convert(cell)
    except ValueError:
        return math.nan, None
    if found and found[3] == "%":
        number /= 100
    return (number, found and found[3]) if math.isfinite(number) else (math.nan, None)


def single_number(text: str, where: str) -> float:
    """A value in a header or a metadata file. Either mark is its decimal mark: these have no thousands."""
    try:
        if NUMERIC.fullmatch(text) and math.isfinite(number := float(text.replace(",", "."))):
            return number
    except ValueError:
        pass
    raise FlashError(f"{where}: {text!r} is not a number; correct it.")
