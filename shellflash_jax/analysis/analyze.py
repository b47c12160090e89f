"""From files to screened shots and a series."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FlashError
from ..fitting.problem import FitProblem
from ..physics.pulse import InstantPulse
from ..physics.thermogram import Thermogram
from ..readers.files import Failure, find_shots, timed_from_flash
from ..readers.shot import Notice, Shot
from ..table import Tabular
from .effects.weighing import checked_widths
from .material import Material
from .series import SeriesPoint, summarise
from .settings import Settings
from .shot_budget import full_names
from .shot_result import ShotResult, analyze_shot
from .tables import as_columns, series_table, shots_table
from .temperature_curve import TemperatureCurve, fit_curve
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
    curves: tuple[TemperatureCurve, ...] = ()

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
    """The shots with their times from the flash, notices about the folders, and all input
    files' checksums.
    """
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
    readable = [path for path in dict.fromkeys(inputs) if path.is_file() and os.access(path, os.R_OK)]
    entries = [timed_from_flash(entry, settings.flash_time) for entry in entries]
    if settings.temperature is not None:
        entries = [
            dataclasses.replace(one, temperature=settings.temperature) if isinstance(one, Shot) else one
            for one in entries
        ]
    _check_call([entry for entry in entries if isinstance(entry, Shot)], settings)
    return entries, notices, {path: checksum(path) for path in readable}


def _result_of(settings: Settings, entry: Shot | Failure) -> ShotResult:
    if isinstance(entry, Failure):
        return ShotResult(name=entry.file, status="failed", warnings=(Notice("unreadable", entry.reason),))
    return _overridden(analyze_shot(entry, settings), settings)


def _curves(series: Sequence[SeriesPoint], form: str) -> tuple[list[TemperatureCurve], list[Notice]]:
    """α(T) through each sample's ok means, or why there is none."""
    curves, notices = [], []
    for sample in dict.fromkeys(point.sample for point in series) or [""]:
        good = [point for point in series if point.sample == sample and point.status == "ok"]
        budgets = [point.budget for point in good if point.budget]
        try:
            curves.append(fit_curve(sample, [point.temperature for point in good], budgets, form))
        except FlashError as error:
            notices.append(Notice("no_curve", f"{sample}: {error}".removeprefix(": ")))
    return curves, notices


def run_analysis(
    sources: Iterable[Source],
    settings: Settings,
    other_inputs: Iterable[Path] = (),
    each: Callable[[Callable, list], Iterable] = map,
    inspect: Callable[[list[Path]], None] = lambda _: None,
) -> Analysis:
    """`other_inputs` shaped the settings. `inspect` sees all input files first, and `each` maps."""
    material, reference = Material(settings), settings.for_reference
    references: list[Shot | Failure] = []
    others: dict[Path, str] = {}
    if reference is not None and settings.reference is not None:
        references, _, others = gather(as_sources(settings.reference), reference, ())
    entries, notices, checksums = gather(sources, settings, [*other_inputs, *others], inspect)

    compared = [_result_of(reference, entry) for entry in references if reference]
    if poor := [result.name for result in compared if result.status != "ok"]:
        notices.append(
            Notice("reference_left_out", f"Shots of the reference that are not ok: {', '.join(poor)}.")
        )
    results = tuple(material.of_shot(one, compared) for one in each(partial(_result_of, settings), entries))
    series = tuple(map(material.of_point, summarise(results, settings, each)))
    curves, about_curves = _curves(series, settings.curve) if settings.curve else ([], [])
    return Analysis(
        shots=results,
        series=series,
        warnings=(*notices, *about_curves),
        settings=settings,
        checksums=checksums,
        curves=tuple(curves),
    )


def as_sources(source: Source | Iterable[Source]) -> list[Source]:
    return [source] if isinstance(source, Source) else list(source)


def analyze(source: Source | Iterable[Source], **settings: Any) -> Analysis:
    """Reads, screens and fits every shot in the files or folders, and averages repeats by temperature.

    `settings` are the fields of `Settings`. A shot that cannot be read or fitted is "failed" and stops no
    other; settings that no shot can use raise `FlashError`.
    """
    return run_analysis(as_sources(source), Settings(**settings))
