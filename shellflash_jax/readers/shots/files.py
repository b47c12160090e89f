"""From paths to shots: each file's format by its content, and each folder's shots with their companions."""

import dataclasses
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import FlashError
from ...physics.pulse import MeasuredPulse
from ..formats.keysight import read_keysight
from ..formats.kvant import read_kvant
from ..formats.labview import read_labview
from ..formats.linseis import read_linseis
from ..formats.plain import read_plain, read_wide
from ..formats.proteus import read_proteus, read_proteus_pulse
from ..formats.rigol import read_rigol
from ..formats.tektronix import read_tektronix
from ..tables.cells import Cells
from . import folders
from .binary import binary_format, load_arrays
from .channels import Channel, after_flash, shots_from
from .companions import Companions
from .named_arrays import Curves, array_channels, as_curves, one_signal
from .pulse_trace import pulse_from_trace
from .shot import Notice, ReadOptions, Shot

# The plain table takes what is left.
_TEXT_FORMATS = (
    read_proteus,
    read_linseis,
    read_labview,
    read_rigol,
    read_tektronix,
    read_keysight,
    read_kvant,
    read_plain,
)


class Failure(NamedTuple):
    file: str
    reason: str
    path: Path


@dataclass
class Findings:
    """Shots and unreadable files in their order, and notices about the folders."""

    entries: list[Shot | Failure] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)


def existing_file(path: str | os.PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        raise FlashError(f"{path} does not exist or is not a file; check the path.")
    return path


def _channels_in(path: Path, options: ReadOptions) -> list[Channel]:
    if kind := binary_format(path):
        shown = "table" if kind in ("npy", "npz") else kind
        return array_channels(load_arrays(path, kind), options, path.name, shown)
    cells = Cells(path, options.encoding)
    return next(found for reader in _TEXT_FORMATS if (found := reader(cells, options)) is not None)


def _shots_in(path: Path, options: ReadOptions) -> list[Shot]:
    channels = _channels_in(path, options)
    with np.errstate(all="ignore"):
        return shots_from(channels, options, path.name)


def _read_one(path: Path, options: ReadOptions, companions: Companions | None) -> list[Shot | Failure]:
    try:
        shots = [
            dataclasses.replace(shot, file=path.name, sources=(path,))
            for shot in _shots_in(existing_file(path), options)
        ]
        return [companions.complete(shot) if companions else shot for shot in shots]
    except FlashError as error:
        return [Failure(path.name, str(error), path)]
    except OSError as error:
        return [
            Failure(path.name, f"{path.name} cannot be read ({error.strerror}); check its permissions.", path)
        ]


def find_shots(
    paths: Iterable[str | os.PathLike], options: ReadOptions, ignore: Iterable[Path] = ()
) -> Findings:
    """One unreadable file stops no other. A file that is named twice is read once."""
    findings, seen = Findings(), {path.resolve() for path in ignore}
    by_folder: dict[Path, Companions] = {}
    for given in map(Path, paths):
        folder = given if given.is_dir() else given.parent
        if folder not in by_folder and os.access(folder, os.R_OK):
            by_folder[folder] = Companions(folder, options)
        companions = by_folder.get(folder)
        members = folders.members(given) if given.is_dir() and companions else [given]
        passed_over = []
        for path in members:
            found = path != given
            if (
                path.resolve() in seen
                or (companions and path in companions.files)
                or (found and folders.is_routine(path))
            ):
                continue
            seen.add(path.resolve())
            if found and (folders.is_no_data(path) or folders.is_table_of_results(path, options.encoding)):
                passed_over.append(path.name)
                continue
            entries = _read_one(path, options, companions)
            if (
                found
                and isinstance(entries[0], Failure)
                and not folders.is_damaged_shot(path, options.encoding)
            ):
                passed_over.append(path.name)
            else:
                findings.entries += entries
        if passed_over:
            findings.notices.append(Notice("not_read", f"Not read as shots: {', '.join(passed_over)}."))
        if given.is_dir() and companions and (missing := companions.missing(members)):
            findings.notices.append(
                Notice("missing_shots", f"Listed in the index but not found: {', '.join(missing)}.")
            )
    if not findings.entries:
        raise FlashError(
            "There is no shot among these files; name a shot's file, or the folder that holds the shots."
        )
    return findings


def timed_from_flash(entry: Shot | Failure, flash_time: float | str) -> Shot | Failure:
    try:
        return after_flash(entry, flash_time) if isinstance(entry, Shot) else entry
    except FlashError as error:
        if flash_time != "auto" or isinstance(entry, Failure):
            raise
        return Failure(entry.name, str(error), entry.sources[0] if entry.sources else Path(entry.file))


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
) -> list[Shot]:
    """The shots in a file or a folder, each with its `.curve` and what the files beside it say of it.

    `time_unit` ("ms"), `decimal` ("point" or "comma") and `encoding` settle what a file leaves open, `column`
    picks one signal, and `flash_time` (s) is the file's time at which the pulse starts. That may also come
    from a `trigger_column`, from a `pulse_column`, or with "auto" from a spike in the signal. `interval` (s)
    is the time between samples in a file without times. An unreadable file raises `FlashError`; in a folder
    that has readable ones it gives a Python warning.
    """
    options = ReadOptions(
        time_unit=time_unit,
        column=column,
        decimal=decimal,
        encoding=encoding,
        interval=interval,
        trigger_column=trigger_column,
        pulse_column=pulse_column,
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


def read_curves(
    path: Path, options: ReadOptions, *, times_path: Path | None, time_axis: str | None
) -> Curves:
    """A batch, from a wide table or from arrays, whose times may be in another file or evenly spaced."""
    if time_axis not in (None, "first", "last"):
        raise FlashError(f"--time-axis must be first or last, not {time_axis!r}.")
    if options.interval is not None and times_path is not None:
        raise FlashError("--interval must be given without --times; drop one.")
    if not (kind := binary_format(existing_file(path))):
        if times_path or options.interval or time_axis:
            raise FlashError(
                "--times, --interval and --time-axis are for arrays; a table has its time column."
            )
        cells = Cells(path, options.encoding)
        if any(
            reader(cells, options) is not None
            for reader in (read_labview, read_rigol, read_tektronix, read_keysight)
        ):
            raise FlashError(f"{path.name} is one recording of a rig, not a batch; use shellflash analyze.")
        return read_wide(cells, options)
    times = None
    if times_path is not None:
        if binary_format(existing_file(times_path)) != "npy" or not (found := load_arrays(times_path, "npy")):
            raise FlashError(
                f"--times: {times_path.name} is not a .npy file of numbers; save the times as one."
            )
        times = found[0].data.astype(float) * options.seconds("", times_path.name)[0]
    arrays = load_arrays(path, kind)
    return as_curves(one_signal(arrays, options, path.name), arrays, options, path.name, times, time_axis)
