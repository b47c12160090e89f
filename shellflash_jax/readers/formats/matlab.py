"""MATLAB files up to version 7, with arrays at the top, in structs or in cells."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..shots.named_arrays import Named, check_unpacked, from_cells

# Tektronix states the unit of its times in a variable of this name.
TIME_UNIT_KEY = "horizontalUnits"
_HEADER_BYTES = 128
_COMPRESSED = 15
_BLOCK_BYTES = 1 << 16


def _arrays(name: str, value: Any) -> Iterator[Named]:
    if hasattr(value, "_fieldnames"):  # SciPy leaves a struct deep inside cells as it is
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, dict):
        unit = value.get(TIME_UNIT_KEY)
        for field, member in value.items():
            for one in _arrays(f"{name}/{field}".lstrip("/"), member):
                yield one._replace(unit=unit) if isinstance(unit, str) and one.is_time else one
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        members = value if isinstance(value, list) else list(value.ravel(order="F"))
        if members and all(isinstance(one, np.ndarray) and one.dtype.kind in "fiub" for one in members):
            yield from from_cells(name, members)
        else:
            for number, member in enumerate(members, 1):
                yield from _arrays(f"{name}/{number}", member)
    elif isinstance(value, np.ndarray | np.number | int | float) and not name.startswith("__"):
        yield Named(name, np.asarray(value))


def _check_size(path: Path) -> None:
    """Before anything is held in memory. A variable's header does not tell how much its cells unpack to."""
    check_unpacked(path, total := path.stat().st_size)
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == _COMPRESSED:
                # A compressed variable starts with the tag of what it holds.
                inner = zlib.decompressobj().decompress(file.read(min(size, _BLOCK_BYTES)), 8)
                total += struct.unpack(f"{order}II", inner)[1]
                check_unpacked(path, total)
            file.seek(end)


def load_matlab(path: Path) -> Iterator[Named]:
    from scipy import io

    _check_size(path)
    check_unpacked(path, sum(8 * math.prod(shape) for _, shape, _ in io.whosmat(path)))
    return _arrays("", io.loadmat(path, simplify_cells=True))
