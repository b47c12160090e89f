"""Which column, channel or array a flag names."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from ...errors import FlashError

_MOST_LISTED = 12


class Name(NamedTuple):
    """`position` counts from 1. `array` is the whole path of an array."""

    label: str
    position: int
    array: str = ""


class _HasName(Protocol):
    @property
    def label(self) -> str: ...
    @property
    def position(self) -> int: ...
    @property
    def array(self) -> str: ...


Item = TypeVar("Item", bound=_HasName)


def _squeezed(text: str) -> str:
    return re.sub(r"[\s_]", "", text)


# From the surest to the loosest. Each takes an item's label, its array, its position and the wanted name.
_MATCHES: tuple[Callable[[str, str, int, str], bool], ...] = (
    lambda label, array, position, wanted: wanted in (label, array),
    lambda label, array, position, wanted: wanted == re.split(r" ?[\[(/]", label)[0],
    lambda label, array, position, wanted: wanted == label.rpartition("/")[2],
    lambda label, array, position, wanted: wanted == str(position),
    lambda label, array, position, wanted: _squeezed(wanted) == _squeezed(label),
    lambda label, array, position, wanted: array.endswith(f"/{wanted}") or label.startswith(f"{wanted} "),
)


def matches(items: Sequence[Item], wanted: str) -> list[Item]:
    """A whole heading wins over one without its unit or group, and that over a position."""
    wanted = wanted.strip().strip("/").casefold()
    several: list[Item] = []
    for is_match in _MATCHES:
        found = [
            one for one in items if is_match(one.label.casefold(), one.array.casefold(), one.position, wanted)
        ]
        if len(found) == 1:
            return found
        several = several or found
    return several


def pick(items: Sequence[Item], wanted: str, flag: str, file: str) -> Item:
    if len(found := matches(items, wanted)) == 1:
        return found[0]
    kind = "column" if flag == "--time-column" else "signal column"
    listed = ", ".join(one.label for one in items[:_MOST_LISTED])
    raise FlashError(
        f"{file}: no single {kind} is {wanted.strip()!r}; give {flag} a number or one of {listed}."
    )
