"""Binary files, told apart by their first bytes."""

import zipfile
from pathlib import Path

from ...errors import damage_in
from ..formats.hdf5 import load_hdf5
from ..formats.matlab import load_matlab
from ..formats.numpy_files import load_npy, load_npz
from ..formats.tdms import load_tdms
from ..formats.tiff import load_tiff
from .named_arrays import Named

_LOADERS = {
    "npy": load_npy,
    "npz": load_npz,
    "tiff": load_tiff,
    "hdf5": load_hdf5,
    "matlab": load_matlab,
    "tdms": load_tdms,
}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MARKS = {b"\x93NUMPY": "npy", b"TDSm": "tdms", _HDF5: "hdf5", b"MATLAB 5.0": "matlab"}
_MARKS |= dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff")


def binary_format(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(520)
    if head[512:] == _HDF5:
        return "hdf5"
    if head.startswith(b"PK"):
        try:
            with zipfile.ZipFile(path) as archive:
                return "npz" if all(name.endswith(".npy") for name in archive.namelist()) else None
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
            return "npz" if b".npy" in head else None
    # Version 4 has no mark.
    unmarked = "matlab" if path.suffix.casefold() == ".mat" and b"\0" in head[:4] else None
    return next((kind for mark, kind in _MARKS.items() if head.startswith(mark)), unmarked)


def load_arrays(path: Path, kind: str) -> list[Named]:
    """The file's arrays of real numbers."""
    with damage_in(path.name, f"{kind} file", "plain numbers"):
        return [
            one
            for one in _LOADERS[kind](path)
            if one.data.dtype.kind in "fiub" and one.data.size and one.data.ndim
        ]
