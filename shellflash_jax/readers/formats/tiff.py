"""TIFF stacks. One that cannot be mapped as it lies is unpacked into a temporary file, and that is mapped."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import FlashError
from ..shots.named_arrays import Named

MAX_TIFF_BYTES = 50_000_000_000


def _unpacked(pages: Any, shape: tuple[int, ...], dtype: Any, name: str) -> np.ndarray:
    if math.prod(shape) * np.dtype(dtype).itemsize > MAX_TIFF_BYTES:
        raise FlashError(f"{name} unpacks to more than {MAX_TIFF_BYTES:,} bytes; crop it.")
    with tempfile.TemporaryFile() as file:
        for page in pages:
            file.write(page.asarray().astype(dtype, casting="equiv").tobytes())
        file.flush()
        return np.memmap(file, dtype, "r", shape=shape)


def load_tiff(path: Path) -> list[Named]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, others = file.series[0], file.series[1:]
        shape, axes = series.shape, series.axes
        pages: Any = series.pages
        if "S" in axes:
            raise FlashError(f"{path.name} is in colour; export the camera's raw counts, in one channel.")
        if (
            others and len(shape) == 2 and all(other.shape == shape for other in others)
        ):  # saved frame by frame
            shape, axes, pages = (len(file.series), *shape), "TYX", file.pages
        stated = (file.imagej_metadata or {}).get("images")
        if len(shape) < 3 or (stated and stated != math.prod(shape[:-2])):
            raise FlashError(f"{path.name} holds one image, or is cut short; give a whole stack of frames.")
        if series.dataoffset is not None and shape == series.shape:
            stack: np.ndarray = np.memmap(
                path, file.byteorder + series.dtype.char, "r", series.dataoffset, shape
            )
        else:
            stack = _unpacked(pages, shape, series.dtype, path.name)
    if stack.ndim == 3:
        return [Named("", stack, time_axis="first")]
    if stack.ndim > 4 or "C" not in axes:
        raise FlashError(
            f"{path.name} has the axes {axes}, so channels or slices beside its frames; save one of them."
        )
    channels = np.moveaxis(stack, axes.index("C"), 0)
    return [
        Named(f"channel {number}", frames, time_axis="first") for number, frames in enumerate(channels, 1)
    ]
