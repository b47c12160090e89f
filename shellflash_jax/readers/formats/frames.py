"""A film as images: a folder with a file for each frame, or one table that holds them all."""

import itertools
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ...errors import FlashError, damage_in
from ..shots import folders
from ..shots.named_arrays import FEWEST_SAMPLES, Contents
from ..shots.shot import Notice, ReadOptions
from ..tables.cells import Cells
from ..tables.sheet import Sheet, is_data
from .frame_clock import Stamp, has_clock, stamp_in, timed_film
from .tiff import on_disk

MAX_FRAMES = 100_000
MAX_FRAME_PIXELS = 50_000_000
_TEXT = (".csv", ".tsv", ".txt", ".asc", ".dat", ".xlsx")
_IMAGES = (".png", ".pgm", ".bmp")
_SUFFIXES = (*_TEXT, *_IMAGES, ".npy", ".tif", ".tiff")
_MOST_LISTED = 8
_FRAME_LABEL = re.compile(r'^[" ]*Frame +(\d{1,9})[" ]*(?=[,;\t]|$)', re.MULTILINE | re.IGNORECASE)


def _check_numbers(paths: list[Path], folder: Path) -> None:
    """A missing frame would put all later ones at the wrong time."""
    counters = list(zip(*(re.findall(r"\d+", path.stem) for path in paths), strict=True))
    counters = [numbers for numbers in counters if len(set(numbers)) > 1]
    if len(counters) > 1 and len(set(counters[0])) < len(paths):
        # A time stamp in the names has several numbers. Only fixed widths make their order certain.
        if any(len(set(map(len, numbers))) > 1 for numbers in counters[1:]):
            raise FlashError(
                f"The order of the frames in {folder.name} is not clear; number them 1, 2, 3 and so on."
            )
        return
    steps = np.diff([int(number) for number in counters[0]]) if counters else np.zeros(1)
    if (uneven := np.flatnonzero((steps != np.median(steps)) | (steps == 0))).size:
        before = paths[uneven[0]].name
        after = paths[uneven[0] + 1].name
        raise FlashError(f"A frame is missing or doubled between {before} and {after}; complete the folder.")


def frame_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """The frames in natural order, and the folder's other files.

    Frames' names differ in their numbers alone.
    """
    files = [path for path in folders.members(folder) if not path.name.startswith((".", "~$"))]
    films = defaultdict(list)
    for path in files:
        if path.suffix.casefold() in _SUFFIXES:
            films[re.sub(r"\d+", "#", path.name.casefold())].append(path)
    long = [paths for paths in films.values() if len(paths) >= FEWEST_SAMPLES]
    if not long:
        raise FlashError(
            f"{folder.name} holds no {FEWEST_SAMPLES} numbered frames; save them as text, .npy, TIFF or PNG."
        )
    if len(long) > 1:
        raise FlashError(
            f"{folder.name} holds frames like {long[0][0].name} and like {long[1][0].name}; "
            "keep one film in it."
        )
    if len(long[0]) > MAX_FRAMES:
        raise FlashError(f"{folder.name} holds more than {MAX_FRAMES:,} frames; average them down.")
    frames = set(long[0])
    return long[0], [path for path in files if path not in frames]


def _check_pixels(count: int, path: Path) -> None:
    if count > MAX_FRAME_PIXELS:
        raise FlashError(f"{path.name} has more than {MAX_FRAME_PIXELS:,} pixels; crop it.")


def _without_margins(values: np.ndarray) -> np.ndarray:
    """A separator at the start or the end of each line makes no pixel."""
    filled = np.flatnonzero(~np.isnan(values).all(axis=0))
    return values[:, filled[0] : filled[-1] + 1]


def _pixels(path: Path, options: ReadOptions) -> np.ndarray:
    suffix = path.suffix.casefold()
    if suffix in _TEXT:
        sheet = Sheet(Cells(path, options.encoding), options.decimal, wanted="a number for each pixel")
        return _without_margins(sheet.values)
    if suffix == ".npy":
        return np.load(path, mmap_mode="r")
    if suffix in _IMAGES:
        from PIL import Image

        with Image.open(path) as image:
            _check_pixels(image.width * image.height, path)
            return np.asarray(image.convert("RGB") if image.mode == "P" else image)
    import tifffile

    with tifffile.TiffFile(path) as file:
        _check_pixels(file.series[0].size, path)
        return file.asarray()


def read_image(path: Path, options: ReadOptions, as_grey: bool = False) -> np.ndarray:
    """One frame. A mask may be in colour, and is then read `as_grey`."""
    with damage_in(path.name, "image", "text, .npy, TIFF or PNG"):
        pixels = _pixels(path, options)
    _check_pixels(pixels.size, path)
    if as_grey and pixels.ndim == 3 and pixels.shape[2] <= 4:
        has_opacity = pixels.shape[2] % 2 == 0
        if has_opacity:
            pixels = np.where(pixels[..., -1:] > 0, pixels[..., :-1], 0)
        pixels = pixels.max(axis=2)
    if pixels.ndim != 2 or pixels.dtype.kind not in "fiub":
        raise FlashError(
            f"{path.name} is in colour, or is no single image; export the raw counts, in one channel."
        )
    return pixels


def load_frames(folder: Path, options: ReadOptions) -> Contents:
    paths, others = frame_files(folder)
    first = read_image(paths[0], options)
    is_text = paths[0].suffix.casefold() in _TEXT
    stamps = [Stamp()] * len(paths)
    if is_text and stamp_in(Cells(paths[0], options.encoding).text) != Stamp():
        stamps = [stamp_in(Cells(path, options.encoding).text) for path in paths]
    if not has_clock(stamps):
        _check_numbers(paths, folder)

    def frame(path: Path) -> np.ndarray:
        pixels = read_image(path, options)
        if pixels.shape != first.shape or not np.can_cast(pixels.dtype, first.dtype):
            raise FlashError(
                f"{path.name} differs in size or type from {paths[0].name}; give all frames alike."
            )
        return pixels

    stack = on_disk(map(frame, paths), (len(paths), *first.shape), first.dtype.newbyteorder("="), folder.name)
    film = timed_film(stack, stamps, folder.name)
    notices = film.notices
    if others := [path for path in others if not folders.is_routine(path)]:
        notices += (
            Notice(
                "not_read", f"Not read as frames: {', '.join(path.name for path in others[:_MOST_LISTED])}."
            ),
        )
    return film._replace(notices=notices, is_binary=not is_text)


def holds_frames(cells: Cells) -> bool:
    """Whether it is one table of many frames, as FLIR Tools exports a box."""
    return len(list(itertools.islice(_FRAME_LABEL.finditer(cells.text), 2))) == 2


def load_frame_table(cells: Cells, options: ReadOptions) -> Contents:
    """`Frame n` stands before each frame's first row."""
    lines = cells.text.split("\n")
    labels = {at: found for at, line in enumerate(lines, 1) if (found := _FRAME_LABEL.match(line))}
    unlabelled = cells.part(0, 0, cells.separator)
    unlabelled.text = _FRAME_LABEL.sub("", cells.text)
    sheet = Sheet(unlabelled, options.decimal, first_line=min(labels))
    if strays := [row for row in sheet.preamble if is_data(row)]:
        raise FlashError(
            f"{cells.where(strays[0].line)}: these numbers belong to no frame; correct the label."
        )
    has_pixels = ~np.isnan(sheet.values).all(axis=1)
    frames = np.searchsorted(list(labels), sheet.lines[has_pixels], side="right") - 1
    heights = np.bincount(frames, minlength=len(labels))
    if (uneven := np.flatnonzero((heights != heights[0]) | (heights == 0))).size:
        where = cells.where(list(labels)[uneven[0]])
        raise FlashError(
            f"{where}: this frame is empty, or of another height than the first; export one box alone."
        )
    stack = _without_margins(sheet.values[has_pixels]).reshape(len(labels), heights[0], -1)
    return timed_film(stack, [Stamp(number=int(label[1])) for label in labels.values()], cells.name)
