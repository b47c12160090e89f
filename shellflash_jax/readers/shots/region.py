"""The pixels of a stack that are to be fitted."""

import os
import re
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from ...errors import FlashError
from ..formats.frames import read_image
from .shot import ReadOptions

_RECTANGLE = re.compile(r"\s*(\d{0,9}):(\d{0,9})\s*,\s*(\d{0,9}):(\d{0,9})\s*")


def region_file(text: str | None) -> Path | None:
    return None if text is None or _RECTANGLE.fullmatch(text) else Path(text)


def _rectangle(text: str, image: tuple[int, int]) -> Bool[np.ndarray, "height width"]:
    """As in Python, rows and columns count from 0, and the end is left out."""
    top, bottom, left, right = _RECTANGLE.fullmatch(text).groups()  # type: ignore[union-attr]
    rows = slice(int(top or 0), int(bottom or image[0]))
    columns = slice(int(left or 0), int(right or image[1]))
    if rows.stop > image[0] or columns.stop > image[1]:
        raise FlashError(f"--region reaches beyond the {image[0]} rows and {image[1]} columns; correct it.")
    inside = np.zeros(image, bool)
    inside[rows, columns] = True
    return inside


def read_region(text: str, image: tuple[int, int] | None) -> Bool[np.ndarray, " pixels"]:
    """From a rectangle such as "10:50,20:80", or from an image that is 0 outside."""
    if image is None:
        raise FlashError("--region needs an image stack, but this file holds curves; drop it.")
    if (path := region_file(text)) is None:
        inside = _rectangle(text, image)
    elif not os.path.isfile(path):  # noqa: PTH113  (Path raises on a long name)
        raise FlashError(
            f"--region: {text!r} is no file and no rectangle; give a mask, or ROW0:ROW1,COLUMN0:COLUMN1."
        )
    else:
        inside = np.nan_to_num(read_image(path, ReadOptions(), as_grey=True)) != 0
    if inside.shape != image:
        raise FlashError(f"--region has the shape {inside.shape}, but a frame has {image}; make them match.")
    if not inside.any():
        raise FlashError("--region holds no pixel; correct it.")
    return inside.ravel()
