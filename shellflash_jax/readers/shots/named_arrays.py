"""What the binary formats have in common: named arrays, of which some are times and the others signals."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import FlashError, damage_in
from ...physics.thermogram import MAX_SAMPLES
from ..units import is_time_heading, is_unit_of_time
from .clocks import Clock
from .shot import Notice

# What has to be loaded whole. Mapped files have no limit but the disk.
MAX_LOADED_BYTES = 4_000_000_000
MAX_ARRAYS = 100_000
# A shorter array holds settings, and fewer images are no film.
FEWEST_SAMPLES = 10


class Named(NamedTuple):
    """One array of a file.

    Attributes:
        name: Its path, with slashes.
        data: It may lie on disk.
        unit: As the file states it.
        clocks: Those that the format ties to it. Their series are `Named` too.
        is_transposed: Whether its axes are stored in reverse, as MATLAB's are in HDF5.
        time_axis: "first" or "last", where the format says.
        epoch: When its time 0 was (s), on a clock that the file's arrays share.
        is_axis: Whether the format marks it as an axis of others, and so as no signal.
    """

    name: str
    data: Any
    unit: str = ""
    clocks: tuple[Clock, ...] = ()
    is_transposed: bool = False
    time_axis: str | None = None
    epoch: float | None = None
    is_axis: bool = False

    @property
    def group(self) -> str:
        return self.name.rpartition("/")[0]

    @property
    def leaf(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def heading(self) -> str:
        leaf = re.sub(r"(?<=[a-z])(?=[A-Z\d])", "_", self.leaf)
        return f"{leaf} ({self.unit})" if self.unit else leaf

    @property
    def is_time(self) -> bool:
        return is_time_heading(self.heading) or is_unit_of_time(self.unit)

    @property
    def as_clock(self) -> Clock:
        return Clock(self.name, self.unit if is_unit_of_time(self.unit) else self.heading, series=self)


class Contents(NamedTuple):
    """A file's arrays of real numbers, and what is to be said of the rest.

    A film with dropped frames has the number of `steps` from its first frame to each. `scalars` are
    its single numbers, by their names.
    """

    arrays: list[Named]
    notices: tuple[Notice, ...] = ()
    is_binary: bool = True
    steps: np.ndarray | None = None
    scalars: tuple[tuple[str, str], ...] = ()


def check_unpacked(path: Path, size: int) -> None:
    if size > MAX_LOADED_BYTES:
        raise FlashError(
            f"{path.name} unpacks to more than {MAX_LOADED_BYTES:,} bytes; save it as .npy, which is mapped."
        )


def loaded(data: Any, file: str) -> np.ndarray:
    if data.size > 10 * MAX_SAMPLES:
        raise FlashError(f"{file} has more than {MAX_SAMPLES:,} samples in a curve; average it down.")
    with damage_in(file, "file of arrays", "plain numbers"):
        return np.squeeze(np.asarray(data[...], float))


def _is_table(array: np.ndarray) -> bool:
    """A few columns, of which the first could be times."""
    columns = array if len(array) >= array.shape[1] else array.T
    return columns.shape[1] < FEWEST_SAMPLES <= len(columns) and bool(
        np.all(np.diff(columns[:, 0].astype(float)) > 0)
    )


def from_cells(name: str, cells: Sequence[np.ndarray]) -> Iterator[Named]:
    """A MATLAB cell array: images of one size are a film, and anything else is an array for each cell."""
    are_images = all(cell.ndim == 2 for cell in cells) and not _is_table(cells[0])
    if are_images and len(cells) >= FEWEST_SAMPLES:
        if len({cell.shape for cell in cells}) > 1:
            raise FlashError(f"The frames in {name} differ in size; give them one size.")
        yield Named(name, np.stack(cells), time_axis="first")
        return
    for number, cell in enumerate(cells, 1):
        yield Named(f"{name}_{number}", cell)
