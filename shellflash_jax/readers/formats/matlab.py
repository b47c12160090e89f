"""MATLAB files up to version 7, with arrays at the top or inside structs."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..shots.named_arrays import Named, check_unpacked


def _arrays(struct: dict[str, Any], prefix: str) -> Iterator[Named]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield Named(prefix + name, value)


def load_matlab(path: Path) -> list[Named]:
    from scipy import io

    check_unpacked(path, sum(8 * math.prod(shape) for _, shape, _ in io.whosmat(path)))
    return list(_arrays(io.loadmat(path, simplify_cells=True), ""))
