"""From paths to shots: each file's format by its content, and each folder's shots with their companions."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import FlashError
from ...physics.pulse import MeasuredPulse
from ..formats.frames import holds_frames
from ..formats.keysight import read_keysight
from ..formats.kvant import read_kvant
from ..formats.labview import read_labview
from ..formats.lecroy import read_lecroy
from ..formats.linseis import read_linseis
from ..formats.plain import read_plain
from ..formats.proteus import read_proteus, read_proteus_pulse
from ..formats.rigol import read_rigol
from ..formats.tektronix import read_tektronix
from ..tables.cells import Cells, doubting_encoding
from . import folders
from .array_signals import ArrayFile
from .binary import binary_format, load_arrays
from .channels import Channel, FailedTake, after_flash, shots_from
from .clocks import check_followed
from .companions import Companions
from .pulse_trace import pulse_from_trace
from .shot import Notice, ReadOptions, Shot

RIG_FORMATS = (read_labview, read_rigol, read_tektronix, read_keysight, read_lecroy)
# The plain table takes what is left.
_TEXT_FORMATS = (read_proteus, read_linseis, *RIG_FORMATS, read_kvant, read_plain)


class Failure(NamedTuple):
    file: str
    reason: str
    path: Path


@dataclass
class Findings:
    """Shots and unreadable files in their order, each one's row in a list of shots, and notices about the
    folders.
    """

    entries: list[Shot | Failure] = field(default_factory=list)
    rows: list[Any] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)


# Gives a file's rows in a list of shots, each with the options by which it is to be read.
Listing = Callable[[Path], Sequence[tuple[Any, ReadOptions]]]
# Gives what one file holds, without its companions.
Reader = Callable[[Path, ReadOptions], tuple[list[Shot], list[FailedTake]]]


def existing_file(path: str | os.PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        raise FlashError(f"{path} does not exist or is not a file; check the path.")
    return path


def _channels_in(path: Path, options: ReadOptions) -> list[Channel]:
    if kind := binary_format(path):
        shown = "table" if kind in ("npy", "npz") else kind
        return ArrayFile(load_arrays(path, kind), options, path.name).channels(shown)
    cells = Cells(path, options.encoding)
    if holds_frames(cells):
        raise FlashError(f"{path.name} holds the frames of a film, and no shot; use shellflash batch.")
    return next(found for reader in _TEXT_FORMATS if (found := reader(cells, options)) is not None)


def shots_in(path: Path, options: ReadOptions) -> tuple[list[Shot], list[FailedTake]]:
    channels = _channels_in(path, options)
    with np.errstate(all="ignore"):
        shots, failed = shots_from(channels, options, path.name)
    for shot in shots:
        check_followed(shot.clock, options, path.name)
    return shots, failed


def _read_one(
    path: Path, options: ReadOptions, companions: Companions | None, reader: Reader
) -> list[Shot | Failure]:
    try:
        with doubting_encoding(path, options.encoding):
            shots, failed = reader(existing_file(path), options)
        shots = [dataclasses.replace(shot, file=path.name, sources=(path,)) for shot in shots]
        failures = [Failure(f"{path.name}:#{take}", reason, path) for take, reason in failed]
        return [*(companions.complete(shot) if companions else shot for shot in shots), *failures]
    except FlashError as error:
        return [Failure(path.name, str(error), path)]
    except OSError as error:
        return [
            Failure(path.name, f"{path.name} cannot be read ({error.strerror}); check its permissions.", path)
        ]


class _FileSearch:
    """One unreadable file stops no other. A file that is named twice is read once."""

    def __init__(
        self, options: ReadOptions, ignore: Iterable[Path], listing: Listing, reader: Reader
    ) -> None:
        self.findings = Findings()
        self._options = options
        self._listing = listing
        self._reader = reader
        self._seen = {path.resolve() for path in ignore}
        self._companions: dict[Path, Companions] = {}

    def _companions_in(self, folder: Path) -> Companions | None:
        if folder not in self._companions and os.access(folder, os.R_OK):
            self._companions[folder] = Companions(folder, self._options)
        return self._companions.get(folder)

    def _add(self, entries: list[Shot | Failure], row: Any = None) -> None:
        self.findings.entries += entries
        self.findings.rows += [row] * len(entries)

    def _read(self, path: Path, companions: Companions | None, beside: Set[str] = frozenset()) -> bool:
        """False if the file is passed over as no shot. One that the user has named never is.

        `beside` has the names in the folder that is being searched, if one is.
        """
        is_named = not beside
        if path.resolve() in self._seen or (companions and path in companions.files):
            return True
        if not is_named and folders.is_routine(path):
            return True
        self._seen.add(path.resolve())
        if rows := self._listing(path):
            for row, options in rows:
                self._add(_read_one(path, options, companions, self._reader), row)
            return True
        encoding = self._options.encoding
        if not is_named and (folders.is_no_data(path) or folders.is_about_shots(path, encoding, beside)):
            return False
        entries = _read_one(path, self._options, companions, self._reader)
        if not is_named and isinstance(entries[0], Failure) and not folders.is_damaged_shot(path, encoding):
            return False
        self._add(entries)
        return True

    def visit(self, given: Path) -> None:
        companions = self._companions_in(given if given.is_dir() else given.parent)
        if not given.is_dir() or companions is None:
            self._read(given, companions)
            return
        members = folders.members(given)
        names = folders.names_of(members)
        notices = self.findings.notices
        if passed_over := [path.name for path in members if not self._read(path, companions, names)]:
            notices.append(Notice("not_read", f"Not read as shots: {', '.join(passed_over)}."))
        if missing := companions.missing(members):
            notices.append(
                Notice("missing_shots", f"Listed in the index but not found: {', '.join(missing)}.")
            )


def find_shots(
    paths: Iterable[str | os.PathLike],
    options: ReadOptions,
    ignore: Iterable[Path] = (),
    listing: Listing = lambda _: (),
    reader: Reader = shots_in,
) -> Findings:
    search = _FileSearch(options, ignore, listing, reader)
    for path in paths:
        search.visit(Path(path))
    if not search.findings.entries:
        raise FlashError(
            "There is no shot among these files; name a shot's file, or the folder that holds the shots."
        )
    return search.findings


def timed_from_flash(entry: Shot | Failure, flash_time: float | str) -> Shot | Failure:
    try:
        return after_flash(entry, flash_time) if isinstance(entry, Shot) else entry
    except FlashError as error:
        if flash_time != "auto" or isinstance(entry, Failure):
            raise
        return Failure(entry.name, str(error), entry._path)


def read(
    path: str | os.PathLike,
    *,
    time_unit: str | None = None,
    flash_time: float | str = 0.0,
    column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    interval: float | None = None,
    trigger_column: str | None = None,
    pulse_column: str | None = None,
    time_column: str | None = None,
) -> list[Shot]:
    """Reads the shots in a file or a folder, with what the files beside them say of them.

    Args:
        path: A file in any of the formats of the manual, or a folder of them.
        time_unit: "s", "ms", "us" or "ns", for times that name none.
        flash_time: The file's time (s) at which the pulse starts, or "auto" to take it from a spike in the
            signal.
        column: The one signal to read: a heading, a column's number or an array's name.
        decimal: "point" or "comma", where 1,250 could be either.
        encoding: For text that is neither Unicode nor Windows-1252.
        interval: The time (s) between samples, in place of a step that the file states or lacks.
        trigger_column: The channel whose first edge is the flash.
        pulse_column: A photodiode's channel, which gives the pulse and its time.
        time_column: The column, channel or array that holds the times.

    Returns:
        The shots. Each has its `curve`, and says in `clock` where its times came from.

    Raises:
        FlashError: If no shot can be read. In a folder with readable shots, a bad file gives a Python
            warning.

    Examples:
        >>> (shot,) = sf.read("shot.csv")
        >>> shot.clock, len(shot.curve.times)
        ('time_s', 1001)
    """
    options = ReadOptions(
        time_unit=time_unit,
        column=column,
        decimal=decimal,
        encoding=encoding,
        interval=interval,
        trigger_column=trigger_column,
        pulse_column=pulse_column,
        time_column=None if time_column is None else str(time_column),
    )
    entries = [timed_from_flash(entry, flash_time) for entry in find_shots([path], options).entries]
    shots = [entry for entry in entries if isinstance(entry, Shot)]
    for failure in (entry for entry in entries if isinstance(entry, Failure)):
        if not shots:
            raise FlashError(failure.reason)
        warnings.warn(failure.reason, stacklevel=2)
    return shots


def read_pulse(path: Path, options: ReadOptions) -> MeasuredPulse:
    """A Proteus pulse file, or any file of time and flux. Its own heading wins over the shot's time unit."""
    own = ReadOptions(decimal=options.decimal, encoding=options.encoding)
    if not binary_format(path) and (pulse := read_proteus_pulse(Cells(path, own.encoding), own)):
        return pulse

    def trace(options: ReadOptions) -> Shot:
        channels = _channels_in(path, options)
        if len(channels) != 1:
            raise FlashError(f"{path.name} has several signal columns, or none; keep the pulse's alone.")
        return channels[0].read()

    try:
        curve = trace(own).curve
    except FlashError:
        curve = trace(dataclasses.replace(own, time_unit=options.time_unit)).curve
    return pulse_from_trace(np.asarray(curve.times), np.asarray(curve.signal), path.name)
