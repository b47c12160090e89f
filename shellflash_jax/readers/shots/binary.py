"""Binary files, told apart by their first bytes."""

import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from ...errors import FlashError, damage_in
from ..formats.cameras import is_from_a_camera, refuse_camera
from ..formats.hdf5 import load_hdf5
from ..formats.matlab import load_matlab
from ..formats.numpy_files import load_npy, load_npz
from ..formats.oscilloscopes import is_from_an_oscilloscope, load_oscilloscope
from ..formats.tdms import load_tdms
from ..formats.tiff import load_tiff
from .named_arrays import MAX_ARRAYS, Contents, Named
from .shot import Notice

_LOADERS: dict[str, Callable[[Path], Iterable[Named | Notice]]] = {
    "npy": load_npy,
    "npz": load_npz,
    "tiff": load_tiff,
    "hdf5": load_hdf5,
    "matlab": load_matlab,
    "tdms": load_tdms,
    "oscilloscope": load_oscilloscope,
    "camera": refuse_camera,
}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MARKS = {b"\x93NUMPY": "npy", b"TDSm": "tdms", _HDF5: "hdf5", b"MATLAB 5.0": "matlab"}
_MARKS |= dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff")


def _has_user_block(path: Path) -> bool:
    """HDF5 may begin after 512 bytes of anything, as MATLAB's does, or after any doubling of that."""
    with path.open("rb") as file:
        for doublings in range(9, path.stat().st_size.bit_length()):
            file.seek(2**doublings)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def binary_format(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(512)
    if _has_user_block(path):
        return "hdf5"
    if head.startswith(b"PK"):
        try:
            with zipfile.ZipFile(path) as archive:
                return "npz" if all(name.endswith(".npy") for name in archive.namelist()) else None
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
            return "npz" if b".npy" in head else None
    if is_from_an_oscilloscope(path, head):
        return "oscilloscope"
    # Version 4 has no mark.
    unmarked = "matlab" if path.suffix.casefold() == ".mat" and b"\0" in head[:4] else None
    if is_from_a_camera(path, head):
        unmarked = "camera"
    return next((kind for mark, kind in _MARKS.items() if head.startswith(mark)), unmarked)


def load_arrays(path: Path, kind: str) -> Contents:
    """Each loader gives arrays, and a notice of anything that it leaves out."""
    arrays, notices, scalars = [], [], []
    with damage_in(path.name, f"{kind} file", "plain numbers"):
        for count, one in enumerate(_LOADERS[kind](path)):
            if count == MAX_ARRAYS:
                raise FlashError(
                    f"{path.name} holds more than {MAX_ARRAYS:,} arrays; save the curves as one."
                )
            if isinstance(one, Notice):
                notices.append(one)
                continue
            if one.data.dtype.kind in "fiub" and one.data.size == 1:
                scalars.append((one.name, f"{float(np.ravel(one.data[...])[0]):g}"))
            if one.data.dtype.kind in "fiub" and one.data.size and one.data.ndim:
                arrays.append(one)
            elif one.data.dtype.kind == "c":
                notices.append(
                    Notice("arrays_left_out", f"Left out {one.name or 'an array'}, which is complex.")
                )
    return Contents(arrays, tuple(notices), scalars=tuple(scalars))
