"""What the TOML files share: their version, their keys, and numbers with units."""

import difflib
import math
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ...errors import FlashError
from ..tables.cells import decode
from ..units import uncertain_quantity

Content = TypeVar("Content")

_MAX_BYTES = 1_000_000
# TOML's whole numbers can be larger than any float.
_LARGEST = 1e300


def check_keys(table: dict[str, Any], allowed: tuple[str, ...], where: str) -> None:
    for key in table:
        if key not in allowed:
            near = difflib.get_close_matches(key, allowed, 1)
            raise FlashError(f"{where}unknown key {key!r}; use {near[0] if near else ', '.join(allowed)}.")


def number(value: Any, kind: str, name: str) -> tuple[float, float]:
    """A value and its standard uncertainty, in SI."""
    if isinstance(value, str):
        return uncertain_quantity(value, kind, name, bare_is_si=True)
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not abs(value) < _LARGEST
        or math.isnan(value)
    ):
        raise FlashError(f"{name} must be a finite number in SI, or text with a unit; correct it.")
    return float(value), 0.0


def read_toml(path: Path, kind: str, version: int, build: Callable[[dict[str, Any]], Content]) -> Content:
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        raise FlashError(f"{path} is missing, or too large for {kind}; check the path.")
    try:
        table = tomllib.loads(decode(path.read_bytes(), None, path.name))
        if str(table.get("format_version", version)) != str(version):
            raise FlashError(
                f"format_version {table['format_version']!r} is not known to this release; upgrade it."
            )
        return build(table)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FlashError(f"{path.name} is not valid TOML: {error}.") from None
    except FlashError as error:
        raise FlashError(f"{path.name}: {error}") from None
