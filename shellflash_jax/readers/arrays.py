"""NumPy files and TIFF stacks: curves as rows, columns or pixels."""

import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import FlashError
from ..physics.thermogram import Thermogram
from .shot import ReadOptions
from .units import is_time_heading

# What has to be loaded whole. A .npy file is mapped, and has no limit but the disk.
MAX_LOADED_BYTES = 4_000_000_000


class Curves(NamedTuple):
    """A batch with a name for each curve if it has them, and its (height, width) if it is an image."""

    curve: Thermogram
    names: list[str] | None = None
    image: tuple[int, int] | None = None


def array_format(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(6)
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "npz" if all(name.endswith(".npy") for name in archive.namelist()) else None
    return "npy" if head == b"\x93NUMPY" else "tiff" if head[:4] in (b"II*\0", b"MM\0*") else None


def _check_size(path: Path, size: int) -> None:
    if size > MAX_LOADED_BYTES:
        raise FlashError(
            f"{path.name} unpacks to more than {MAX_LOADED_BYTES:,} bytes; save it as .npy, which is mapped."
        )


def _load_tiff(path: Path) -> np.ndarray:
    from PIL import Image, ImageSequence

    with Image.open(path) as image:
        if len(image.getbands()) > 1:
            raise FlashError(f"{path.name} is in colour; export the camera's raw counts.")
        _check_size(path, image.width * image.height * getattr(image, "n_frames", 1) * 4)
        return np.stack([np.asarray(frame) for frame in ImageSequence.Iterator(image)])


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """Arrays by name. The single array of a .npy or TIFF file is named ""."""
    try:
        match array_format(path):
            case "npy":
                arrays = {"": np.load(path, mmap_mode="r")}
            case "tiff":
                arrays = {"": _load_tiff(path)}
            case _:
                with np.load(path) as archive:
                    _check_size(path, sum(member.file_size for member in archive.zip.infolist()))
                    arrays = dict(archive)
    except FlashError:
        raise
    except (ValueError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise FlashError(
            f"{path.name} is damaged or holds Python objects; save plain numbers again."
        ) from error
    if len(arrays) == 1 and (names := next(iter(arrays.values())).dtype.names):
        arrays = {name: next(iter(arrays.values()))[name] for name in names}
    if not arrays or any(array.dtype.kind not in "fiu" or not array.size for array in arrays.values()):
        raise FlashError(
            f"{path.name} holds an array that is empty or not of real numbers; save the curves alone."
        )
    return arrays


def _split_table(table: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Times and signals of an array whose first column, or first row, is the time."""
    layouts = [
        rows for rows in ((table.T, table) if table.ndim == 2 else ()) if len(rows) > 1 and rows.shape[1] > 2
    ]
    layouts = [rows for rows in layouts if np.all(np.diff(rows[0].astype(float)) > 0)]
    if not layouts:
        raise FlashError(
            f"{name} has no first column of increasing times; add one, or give batch --interval or --times."
        )
    rows = max(layouts, key=lambda rows: rows.shape[1])
    return rows[0], rows[1:]


def _time_last(signals: np.ndarray, samples: int | None, time_axis: str | None, name: str) -> np.ndarray:
    if signals.ndim not in (1, 2, 3):
        raise FlashError(
            f"{name} has shape {signals.shape}; give [curves, samples] or [frames, height, width]."
        )
    sizes = {"first": signals.shape[0], "last": signals.shape[-1]}
    fitting = [axis for axis in sizes if samples in (None, sizes[axis]) and time_axis in (None, axis)]
    if not fitting:
        raise FlashError(f"{name} has shape {signals.shape} but there are {samples} times; make them match.")
    usual = "first" if signals.ndim == 3 else "last"
    return np.moveaxis(signals, 0, -1) if (usual if usual in fitting else fitting[0]) == "first" else signals


def read_arrays(
    path: Path,
    options: ReadOptions,
    *,
    times: np.ndarray | None = None,
    interval: float | None = None,
    time_axis: str | None = None,
) -> Curves:
    """`times` or an `interval` (s) stand in for times that the file does not hold."""
    arrays = {name: array for name, array in load_arrays(path).items() if array.ndim}
    heading = next((name for name in arrays if is_time_heading(name)), "")
    own_times = arrays.pop(heading) if heading else None
    if options.column in arrays:
        arrays = {options.column: arrays[options.column]}
    if len(arrays) != 1:
        raise FlashError(
            f"{path.name} holds the arrays {list(arrays)} besides the times; choose one with --column."
        )
    signals = next(iter(arrays.values()))
    if times is None and interval is None:
        if own_times is None:
            (own_times, signals), time_axis = _split_table(signals, path.name), "last"
        times = own_times.astype(float) * options.seconds(heading, path.name)
    signals = _time_last(signals, None if times is None else times.shape[-1], time_axis, path.name)
    if times is None:
        times = np.arange(signals.shape[-1]) * interval  # type: ignore[operator]
    image = (signals.shape[0], signals.shape[1]) if signals.ndim == 3 else None
    if image and signals.strides[0] != signals.strides[1] * image[1]:
        _check_size(path, signals.nbytes)  # pixels in column order cannot be flattened in place
    return Curves(Thermogram(times, signals.reshape(-1, signals.shape[-1])), None, image)
