"""TIFF stacks. One that cannot be mapped as it lies is unpacked into a temporary file, and that is mapped."""

import json
import math
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import FlashError
from ..shots.named_arrays import Named, check_unpacked
from ..shots.shot import Notice

MAX_STACK_BYTES = 50_000_000_000
# The formats whose first page describes the whole stack.
_STATED_STACKS = {"fluoview", "imagej", "lsm", "mmstack", "ndtiff", "nih", "ome", "scanimage", "sis", "stk"}


def on_disk(parts: Iterable[np.ndarray], shape: tuple[int, ...], dtype: Any, name: str) -> np.ndarray:
    """The parts, one after another, as a mapped array."""
    if math.prod(shape) * np.dtype(dtype).itemsize > MAX_STACK_BYTES:
        raise FlashError(f"{name} unpacks to more than {MAX_STACK_BYTES:,} bytes; crop it.")
    with tempfile.TemporaryFile() as file:
        for part in parts:
            file.write(part.astype(dtype, casting="safe").tobytes())
        file.flush()
        return np.memmap(file, dtype, "r", shape=shape)


def _unpacked(page: Any, path: Path) -> np.ndarray:
    check_unpacked(path, page.nbytes)
    return page.asarray()


def _pages(series: Any, path: Path) -> Iterator[np.ndarray]:
    if series.dataoffset is not None:
        mapped = np.memmap(
            path, series.parent.byteorder + series.dtype.char, "r", series.dataoffset, series.shape
        )
        yield from mapped.reshape(-1, *series.shape[-2:])
        return
    for page in series.pages:
        yield _unpacked(page, path)


def _joined(blocks: list[Any], path: Path) -> np.ndarray:
    """A camera that saves as it goes writes a series for each frame, or for each block of frames."""
    if any(len(block.shape) > 3 or block.axes.endswith("T") for block in blocks):
        raise FlashError(
            f"{path.name} holds {len(blocks)} stacks with the axes {blocks[0].axes}; save one of them."
        )
    frames = sum(math.prod(block.shape[:-2]) for block in blocks)
    images = (image for block in blocks for image in _pages(block, path))
    # Pages that are packed alike make one series, wherever they stand in the file.
    pages = [page for block in blocks for page in block.pages if page is not None]
    if len(pages) == frames:
        images = (_unpacked(page, path) for page in sorted(pages, key=lambda page: page.index))
    dtype = np.result_type(*(block.dtype for block in blocks))
    return on_disk(images, (frames, *blocks[0].shape[-2:]), dtype, path.name)


def _whole(series: Any, path: Path) -> np.ndarray:
    if series.dataoffset is None:
        return on_disk(_pages(series, path), series.shape, series.dtype, path.name)
    return np.memmap(path, series.parent.byteorder + series.dtype.char, "r", series.dataoffset, series.shape)


class _Pages(NamedTuple):
    """Pages that are packed alike, with what the rest of this file asks of one of tifffile's series."""

    pages: list[Any]
    shape: tuple[int, ...]
    axes: str
    dtype: Any
    dataoffset: int | None
    parent: Any

    @classmethod
    def of(cls, pages: list[Any]) -> "_Pages":
        first = pages[0]
        offsets = [page.dataoffsets[0] for page in pages]
        is_one_block = all(page.is_final for page in pages) and (np.diff(offsets) == first.nbytes).all()
        offset = offsets[0] if is_one_block else None
        return cls(pages, (len(pages), *first.shape), "I" + first.axes, first.dtype, offset, first.parent)


def _is_a_run_of_frames(description: str) -> bool:
    """Whether what tifffile wrote before a block of pages says no more than that."""
    try:
        block = json.loads(description)
    except ValueError:
        return False
    return len(block["shape"]) <= 3 and not block.get("axes", "").endswith("T") and not block.get("truncated")


def _series_in(file: Any) -> list[Any]:
    """The library compares every page or block with every other, so it is asked only of a stated stack."""
    if file.flags & _STATED_STACKS:
        return file.series
    if file.is_shaped:
        first = file.pages.first.shaped_description
        if not _is_a_run_of_frames(first) or math.prod(json.loads(first)["shape"][:-2]) >= len(file.pages):
            return file.series
    alike = defaultdict(list)
    for page in file.pages:
        if page.shaped_description and not _is_a_run_of_frames(page.shaped_description):
            return file.series
        if page.shape:
            alike[page.hash].append(page)
    return [_Pages.of(pages) for pages in alike.values()]


def load_tiff(path: Path) -> Iterator[Named | Notice]:
    import tifffile

    # The library would look at three pages, and take all others to be packed like them.
    with tifffile.TiffFile(path, is_uniform=False) as file:
        sizes: Counter[tuple[int, ...]] = Counter()
        all_series = _series_in(file)
        for series in all_series:
            sizes[series.shape[-2:]] += math.prod(series.shape[:-2])
        usual = sizes.most_common(1)[0][0]
        blocks = [series for series in all_series if series.shape[-2:] == usual]
        if any("S" in block.axes for block in blocks):
            raise FlashError(f"{path.name} is in colour; export the camera's raw counts, in one channel.")
        if others := sizes.total() - sizes[usual]:
            yield Notice("frames_left_out", f"Left out {others} image(s) of another size than the frames.")
        frames = sizes[usual]
        stated = (file.imagej_metadata or {}).get("images")
        if frames < 2 or (stated and stated != frames):
            raise FlashError(f"{path.name} holds one image, or is cut short; give a whole stack of frames.")
        axes = blocks[0].axes if len(blocks) == 1 else "TYX"
        stack = _whole(blocks[0], path) if len(blocks) == 1 else _joined(blocks, path)

    if axes.endswith("T") and stack.ndim == 3:
        yield Named("", stack, time_axis="last")
        return
    if "T" in axes:
        stack = np.moveaxis(stack, axes.index("T"), 0)
        axes = "T" + axes.replace("T", "")
    if stack.ndim == 3:
        yield Named("", stack, time_axis="first")
    elif stack.ndim > 4 or "C" not in axes:
        raise FlashError(
            f"{path.name} has the axes {axes}, so channels or slices beside its frames; save one of them."
        )
    else:
        for number, channel in enumerate(np.moveaxis(stack, axes.index("C"), 0), 1):
            yield Named(f"channel {number}", channel, time_axis="first")
