"""From paths to shots: each file's format by its content, and each folder's shots with their companions."""

import dataclasses
import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import FlashError
from ..physics.thermogram import Thermogram
from .arrays import Curves, array_format, load_arrays, read_arrays
from .cells import Cells
from .companions import Companions
from .kvant import read_kvant
from .linseis import read_linseis
from .plain import read_plain, read_wide
from .proteus import read_proteus
from .sheet import Sheet
from .shot import Notice, ReadOptions, Shot

# Each returns None for a sheet that is not of its format. The plain table takes what is left.
_FORMATS = (read_proteus, read_linseis, read_kvant, read_plain)
# In a folder, an unreadable file with such a name is a failed shot; any other is passed over with a notice.
_DATA_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".asc", ".xlsx", ".xls", ".ods", ".npy", ".npz"}
_OTHER_SUFFIXES = {".tbl", ".toml", ".html", ".json", ".png", ".pdf", ".md", ".py", ".lock"}
RESULT_HEADER = "format_version"
MAX_SHOTS_IN_FILE = 100_000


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


def _shots_in(path: Path, options: ReadOptions) -> list[Shot]:
    if array_format(path):
        curve, _, image = read_arrays(path, options)
        count = len(curve.signal)
        if image or count > MAX_SHOTS_IN_FILE:
            raise FlashError(f"{path.name} is an image stack or holds too many curves; use shellflash batch.")
        times = np.broadcast_to(curve.times, curve.signal.shape)
        curves = (
            Thermogram(t, np.array(signal, float)) for t, signal in zip(times, curve.signal, strict=True)
        )
        return [
            Shot(curve=one, column=str(index + 1) if count > 1 else None) for index, one in enumerate(curves)
        ]
    sheet = Sheet(Cells(path, options.encoding), options.decimal)
    return next(shots for reader in _FORMATS if (shots := reader(sheet, options)) is not None)


def _is_own_result(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(40).lstrip(b"\xef\xbb\xbf").startswith(RESULT_HEADER.encode())


def _natural(path: Path) -> list:
    return [
        int(part) if index % 2 else part
        for index, part in enumerate(re.split(r"(\d+)", path.name.casefold()))
    ]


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
        members = sorted(given.iterdir(), key=_natural) if given.is_dir() and companions else [given]
        passed_over = []
        for path in members:
            if path.resolve() in seen or (companions and path in companions.files):
                continue
            if path != given and (
                path.name.startswith((".", "~$"))
                or not path.is_file()
                or path.suffix.casefold() in _OTHER_SUFFIXES
            ):
                passed_over += [path.name] * (path.is_dir() or path.suffix.casefold() == ".tbl")
                continue
            if path != given and os.access(path, os.R_OK) and _is_own_result(path):
                continue
            seen.add(path.resolve())
            entries = _read_one(path, options, companions)
            if (
                path != given
                and isinstance(entries[0], Failure)
                and path.suffix.casefold() not in _DATA_SUFFIXES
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


def after_flash(shot: Shot, flash_time: float) -> Shot:
    curve = shot.curve
    return dataclasses.replace(shot, curve=Thermogram(curve.times - flash_time, curve.signal, curve.mask))


def read(
    path: str | os.PathLike,
    *,
    time_unit: str | None = None,
    flash_time: float = 0.0,
    column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> list[Shot]:
    """The shots in a file or a folder, each with its `.curve` and what the files beside it say of it.

    `time_unit` ("ms"), `decimal` ("point" or "comma") and `encoding` settle what a file leaves open, `column`
    picks one signal, and `flash_time` (s) is the file's time at which the pulse starts. An unreadable file
    raises `FlashError`; in a folder that has readable ones it gives a Python warning.
    """
    options = ReadOptions(time_unit=time_unit, column=column, decimal=decimal, encoding=encoding)
    entries = find_shots([path], options).entries
    shots = [after_flash(entry, flash_time) for entry in entries if isinstance(entry, Shot)]
    for failure in (entry for entry in entries if isinstance(entry, Failure)):
        if not shots:
            raise FlashError(failure.reason)
        warnings.warn(failure.reason, stacklevel=2)
    return shots


def read_curves(
    path: Path,
    options: ReadOptions,
    *,
    times_path: Path | None,
    interval: float | None,
    time_axis: str | None,
) -> Curves:
    """A batch, from a wide table or from arrays, whose times may be in another file or evenly spaced."""
    if time_axis not in (None, "first", "last"):
        raise FlashError(f"--time-axis must be first or last, not {time_axis!r}.")
    if interval is not None and (times_path is not None or interval <= 0):
        raise FlashError("--interval must be above zero and given without --times; correct it.")
    if not array_format(existing_file(path)):
        if times_path or interval or time_axis:
            raise FlashError(
                "--times, --interval and --time-axis are for arrays; a table has its time column."
            )
        return read_wide(Sheet(Cells(path, options.encoding), options.decimal), options)
    times = None
    if times_path is not None:
        if array_format(existing_file(times_path)) != "npy":
            raise FlashError(f"--times: {times_path.name} is not a .npy file; save the times as one.")
        times = np.atleast_1d(load_arrays(times_path)[""]).astype(float) * options.seconds(
            "", times_path.name
        )
    return read_arrays(path, options, times=times, interval=interval, time_axis=time_axis)
