"""NumPy's `.npy`, which is mapped, and `.npz`."""

from pathlib import Path

import numpy as np

from ..shots.named_arrays import Named, check_unpacked


def _named(name: str, array: np.ndarray) -> list[Named]:
    return (
        [Named(field, array[field]) for field in array.dtype.names]
        if array.dtype.names
        else [Named(name, array)]
    )


def load_npy(path: Path) -> list[Named]:
    return _named("", np.load(path, mmap_mode="r"))


def load_npz(path: Path) -> list[Named]:
    with np.load(path) as archive:
        check_unpacked(path, sum(member.file_size for member in archive.zip.infolist()))
        return [one for name, array in archive.items() for one in _named(name, array)]
