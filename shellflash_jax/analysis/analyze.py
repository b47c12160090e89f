"""From files to screened shots and a series."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FlashError
from ..fitting.problem import FitProblem
from ..physics.pulse import InstantPulse
from ..physics.thermogram import Thermogram
from ..readers.files import Failure, existing_file, find_shots, timed_from_flash
from ..readers.properties import read_property
from ..readers.shot import Notice, Shot
from ..table import Tabular
from ..uncertainty.budget import Budget, conductivity
from .effects.weighing import checked_widths
from .series import SeriesPoint, summarise
from .settings import Property, Settings
from .shot_budget import full_names
from .shot_result import ShotResult, analyze_shot
from .tables import as_columns, series_table, shots_table
from .trial import MOST_LINES

Source = str | os.PathLike | Shot


@dataclass(frozen=True, kw_only=True, repr=False)
class Analysis(Tabular):
    """A result for each shot, the `series` by temperature, and the SHA-256 `checksums` of all input files."""

    shots: tuple[ShotResult, ...]
    series: tuple[SeriesPoint, ...]
    warnings: tuple[Notice, ...]
    settings: Settings
    checksums: dict[Path, str]

    def columns(self, of: str = "shots") -> dict[str, list]:
        """A row for each of the "shots", or of the "series", in SI, as `pandas.DataFrame` takes it."""
        if of not in ("shots", "series"):
            raise FlashError(f"The columns are of 'shots' or 'series', not of {of!r}.")
        return as_columns(getattr(self, of), of)

    def __str__(self) -> str:
        return "\n\n".join(
            table.text() for table in (shots_table(self.shots), series_table(self.series)) if table.rows
        )

    def _repr_html_(self) -> str:
        return "".join(
            table.html() for table in (shots_table(self.shots), series_table(self.series)) if table.rows
        )


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _property(given: Property, settings: Settings, kind: str) -> Callable[[float | None], Any]:
    if isinstance(given, str | Path):
        return read_property(existing_file(given), settings.reading, kind).at
    value, deviation = given if isinstance(given, tuple) else (given, 0)
    if given is not None and not (0 < value < np.inf and deviation >= 0):  # type: ignore[operator]
        raise FlashError("--density and --specific-heat must be above zero; correct them.")
    return lambda _: given


def _check_call(shots: list[Shot], settings: Settings) -> None:
    """A setting that no shot can use is a wrong call, not a row of failed shots."""
    if len(settings.hum) > MOST_LINES:
        raise FlashError(f"--hum takes up to {MOST_LINES} frequencies; drop the rest.")
    if stray := sorted({*settings.accept, *settings.reject} - {shot.name for shot in shots}):
        raise FlashError(
            f"--accept or --reject names {stray[0]!r}, which is no readable shot; check the name."
        )
    problems = []
    for shot in shots:
        try:
            pulse = settings.pulse or shot.pulse or InstantPulse()
            problem = FitProblem.of(
                Thermogram(np.ones(1), np.ones(1)),
                settings.geometry_for(shot),
                pulse,
                window=settings.window,
                **settings.fit_options,
            )
            checked_widths(problem, settings.effects, settings.diameter_for(shot))
            full_names(problem.model, problem.given, settings.inputs)
            return
        except FlashError as error:
            problems.append(error)
    if problems:
        raise problems[0]


def _overridden(result: ShotResult, settings: Settings) -> ShotResult:
    if result.name in settings.reject and result.status != "failed":
        return result.with_warning("rejected", "Set aside by the user.", status="suspect")
    if result.name in settings.accept and result.status == "suspect":
        return result.with_warning("accepted", "Accepted by the user despite the warnings.", status="ok")
    return result


def gather(
    sources: Iterable[Source],
    settings: Settings,
    other_inputs: Iterable[Path],
    inspect: Callable[[list[Path]], None] = lambda _: None,
) -> tuple[list[Shot | Failure], list[Notice], dict[Path, str]]:
    """The shots with their times from the flash, notices about the folders, and all input files' checksums."""
    sources, inputs = list(sources), [*other_inputs, *settings.files]
    paths = [source for source in sources if not isinstance(source, Shot)]
    entries: list[Shot | Failure] = [source for source in sources if isinstance(source, Shot)]
    notices: list[Notice] = []
    if paths or not entries:
        found = find_shots(paths, settings.reading, ignore=inputs)
        entries, notices = entries + found.entries, found.notices
    inputs += [
        path for entry in entries for path in (entry.sources if isinstance(entry, Shot) else [entry.path])
    ]
    inspect(inputs)
    _check_call([entry for entry in entries if isinstance(entry, Shot)], settings)
    readable = [path for path in dict.fromkeys(inputs) if path.is_file() and os.access(path, os.R_OK)]
    entries = [timed_from_flash(entry, settings.flash_time) for entry in entries]
    if settings.temperature is not None:
        entries = [
            dataclasses.replace(one, temperature=settings.temperature) if isinstance(one, Shot) else one
            for one in entries
        ]
    return entries, notices, {path: checksum(path) for path in readable}


def run_analysis(
    sources: Iterable[Source],
    settings: Settings,
    other_inputs: Iterable[Path] = (),
    track: Callable[[list], Iterable] = iter,
    inspect: Callable[[list[Path]], None] = lambda _: None,
) -> Analysis:
    """`other_inputs` shaped the settings. `inspect` sees all input files first, `track` the shots."""
    density, specific_heat = (
        _property(settings.density, settings, "density"),
        _property(settings.specific_heat, settings, "specific heat"),
    )
    entries, notices, checksums = gather(sources, settings, other_inputs, inspect)

    def conductivity_of(budget: Budget, temperature: float | None) -> Budget:
        return conductivity(budget, density=density(temperature), specific_heat=specific_heat(temperature))

    def result_of(entry: Shot | Failure) -> ShotResult:
        if isinstance(entry, Failure):
            return ShotResult(
                name=entry.file, status="failed", warnings=(Notice("unreadable", entry.reason),)
            )
        result = _overridden(analyze_shot(entry, settings), settings)
        if settings.density is None or result.budget is None:
            return result
        try:
            return dataclasses.replace(
                result, conductivity=conductivity_of(result.budget, result.temperature)
            )
        except FlashError as error:
            return result.with_warning("no_conductivity", str(error))

    def with_conductivity(point: SeriesPoint) -> SeriesPoint:
        known = {result.name for result in results if result.conductivity}
        if point.budget is None or not known.issuperset(point.shots):
            return point
        return dataclasses.replace(point, conductivity=conductivity_of(point.budget, point.temperature))

    results = tuple(map(result_of, track(entries)))
    series = tuple(map(with_conductivity, summarise(results, settings)))
    return Analysis(
        shots=results, series=series, warnings=tuple(notices), settings=settings, checksums=checksums
    )


def analyze(source: Source | Iterable[Source], **settings: Any) -> Analysis:
    """Reads, screens and fits every shot in the files or folders, and averages repeats by temperature.

    `settings` are the fields of `Settings`. A shot that cannot be read or fitted is "failed" and stops no
    other; settings that no shot can use raise `FlashError`.
    """
    return run_analysis([source] if isinstance(source, Source) else source, Settings(**settings))
