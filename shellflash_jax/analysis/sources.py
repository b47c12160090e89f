"""From the user's paths and shots to the shots that are to be fitted, each with its settings."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import FlashError, UnknownSize
from ..fitting.problem import FitProblem
from ..physics.pulse import InstantPulse
from ..physics.thermogram import Thermogram
from ..readers.shots.files import Failure, Reader, find_shots, shots_in, timed_from_flash
from ..readers.shots.shot import Notice, ReadOptions, Shot
from ..readers.units import ZERO_CELSIUS
from .listed import ListedSettings, Listing
from .screening.hum import MOST_LINES
from .settings import Settings
from .shots.parameters import uncertain_inputs
from .weighing.candidates import choose

Source = str | os.PathLike | Shot


class Entry(NamedTuple):
    """A shot with its times counted from the flash, or why a file gave none."""

    shot: Shot | Failure
    settings: Settings


class Gathered(NamedTuple):
    """`notices` are about the folders, and `checksums` are those of all input files."""

    entries: list[Entry]
    notices: list[Notice]
    checksums: dict[Path, str]


def as_sources(source: Source | Iterable[Source]) -> list[Source]:
    return [source] if isinstance(source, Source) else list(source)


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _check_usable(shot: Shot, settings: Settings) -> None:
    any_curve = Thermogram(np.ones(1), np.ones(1))
    pulse = settings.pulse or shot.pulse or InstantPulse()
    problem = FitProblem.of(
        any_curve, settings.geometry_for(shot), pulse, window=settings.window, **settings.fit_options
    )
    choose(problem, settings.effects, settings.diameter_for(shot))
    uncertain_inputs(problem, problem.model, dict(settings.inputs))
    for given in settings.properties.values():
        given.check(shot.temperature)


def names_in(entries: Iterable[Entry]) -> set[str]:
    return {entry.shot.name for entry in entries if isinstance(entry.shot, Shot)}


def check_decisions(entries: Iterable[Entry], settings: Settings) -> None:
    if stray := sorted({*settings.accept, *settings.reject} - names_in(entries)):
        raise FlashError(
            f"--accept or --reject names {stray[0]!r}, which is no readable shot; check the name."
        )


def _check_call(entries: Sequence[Entry], settings: Settings, listing: Listing | None) -> None:
    """A setting that no shot can use is a wrong call, not a row of failed shots."""
    readable = [(entry.shot, entry.settings) for entry in entries if isinstance(entry.shot, Shot)]
    if len(settings.hum) > MOST_LINES:
        raise FlashError(f"--hum takes up to {MOST_LINES} frequencies; drop the rest.")
    _ = settings.properties
    problems = []
    for shot, own in readable:
        try:
            _check_usable(shot, own)
            return
        except FlashError as error:
            problems.append(error)
    if not problems:
        return
    if isinstance(problems[0], UnknownSize) and listing and listing.unused_columns:
        columns = ", ".join(listing.unused_columns)
        raise UnknownSize(f"{problems[0]} These columns of the list were not understood: {columns}.")
    raise problems[0]


def _as_measured(shot: Shot | Failure, row: ListedSettings | None, settings: Settings) -> Entry:
    if row is not None:
        settings = row.settings
        if isinstance(shot, Shot):
            settings = row.settings_for(shot)
            shot = row.applied_to(shot)
    shot = timed_from_flash(shot, settings.flash_time)
    if isinstance(shot, Shot) and settings.temperature is not None:
        kind = shot._kind
        # A flag may overrule the temperatures that head a file's columns, but does not make those repeats.
        if shot.column and shot.temperature and "temperature" not in shot._headings:
            kind = f"{kind} headed {shot.temperature - ZERO_CELSIUS:g} °C".strip()
        shot = dataclasses.replace(shot, temperature=settings.temperature, _kind=kind)
    return Entry(shot, settings)


def gather(
    sources: Iterable[Source],
    settings: Settings,
    other_inputs: Iterable[Path],
    listing: Listing | None,
    inspect: Callable[[list[Path]], None] = lambda _: None,
    reader: Reader = shots_in,
) -> Gathered:
    """`other_inputs` are files that are no shots.

    `inspect` sees all input files before anything is fitted.
    """

    def rows_for(path: Path) -> list[tuple[ListedSettings, ReadOptions]]:
        return [(row, row.settings.reading) for row in (listing.rows_for(path, settings) if listing else [])]

    sources = list(sources)
    inputs = [*other_inputs, *settings.files]
    paths = [source for source in sources if not isinstance(source, Shot)]
    shots: list[Shot | Failure] = []
    rows: list[ListedSettings | None] = []
    for shot in sources:
        if isinstance(shot, Shot):
            own = rows_for(shot._path) if shot.file else []
            shots.append(shot)
            rows.append(next((row for row, reading in own if reading.column in (None, shot.column)), None))
    notices: list[Notice] = []
    if paths or not shots:
        tables = listing.files if listing else []
        found = find_shots(paths, settings.reading, [*inputs, *tables], rows_for, reader)
        shots += found.entries
        rows += found.rows
        notices = found.notices
    for place, entry in enumerate(shots):
        if listing is not None and isinstance(entry, Shot):
            rows[place] = listing.row_for(entry, rows[place], settings)
    for entry, row in zip(shots, rows, strict=True):
        inputs += entry.sources if isinstance(entry, Shot) else [entry.path]
        if row is not None:
            inputs += row.files
        elif listing is not None:
            listing.note_unlisted(entry.file)
    inspect(inputs)
    entries = []
    for entry, row in zip(shots, rows, strict=True):
        # A damaged file that the list sets aside is no news. The list's own notice names it.
        if isinstance(entry, Shot) or row is None or row.decision != "reject":
            entries.append(_as_measured(entry, row, settings))
    _check_call(entries, settings, listing)
    readable = [path for path in dict.fromkeys(inputs) if path.is_file() and os.access(path, os.R_OK)]
    return Gathered(entries, notices, {path: checksum(path) for path in readable})
