"""From files to results: each shot is examined alone, and then each group of repeats is concluded
together.
"""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import FlashError
from ..readers.shots.files import Failure, Reader, shots_in
from ..readers.shots.shot import Notice, Shot
from ..table import Table, Tabular
from .columns import as_columns
from .listed import Listing, listing_for
from .readings import readings_table
from .series.conclusion import Repeats, conclude, reference_result
from .series.groups import Group, groups_of, is_same_temperature
from .series.means import SeriesPoint
from .series.temperature_curve import TemperatureCurve, fit_curve
from .settings import Settings
from .shots.examination import Examination, examine
from .shots.result import ShotResult, failed_result
from .sources import Entry, Gathered, Source, as_sources, check_decisions, gather, names_in
from .tables import overview

Each = Callable[[Callable, list], Iterable]


@dataclass(frozen=True, kw_only=True, repr=False)
class Analysis(Tabular):
    """What `analyze` found. It prints as a table of the shots and one of their means.

    Attributes:
        shots: A result for each shot, with `name`, `status`, `warnings`, `temperature`, `diffusivity`,
            `uncertainty`, `budget`, `effects`, `conductivity`, `specific_heat`, `in_plane`, `estimates`,
            `ranking`, `sample`, the `shot` itself, and the plain `fit` to the samples that are `used`.
        series: The mean of each group of repeats, with `sample`, `temperature`, `status`, `warnings`,
            `diffusivity`, `budget`, `effects`, `conductivity`, `specific_heat`, `shots` and `left_out`.
        warnings: About the folders and the analysis as a whole.
        settings: As they were given.
        checksums: The SHA-256 of every input file.
        curves: α(T) of each sample, if it was asked for, with `coefficients`, `covariance` and `at(kelvin)`.
        references: A result for each shot of the reference, if the specific heat was found by comparison.

    Examples:
        >>> analysis = sf.analyze(sf.Shot(curve=curve, thickness=2e-3, pulse=pulse))
        >>> analysis.columns()["status"]
        ['ok']
    """

    shots: tuple[ShotResult, ...]
    series: tuple[SeriesPoint, ...]
    warnings: tuple[Notice, ...]
    settings: Settings
    checksums: dict[Path, str]
    curves: tuple[TemperatureCurve, ...] = ()
    references: tuple[ShotResult, ...] = ()
    _readings: Table | None = None

    def columns(self, of: str = "shots") -> dict[str, list]:
        """A row for each of the "shots", or of the "series", in SI, as `pandas.DataFrame` takes it."""
        if of not in ("shots", "series"):
            raise FlashError(f"The columns are of 'shots' or 'series', not of {of!r}.")
        return as_columns(getattr(self, of), of)

    def __str__(self) -> str:
        return "\n\n".join(table.text() for table in overview(self.shots, self.series))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in overview(self.shots, self.series))


def examined_or_failed(job: tuple[int, Entry]) -> Examination | ShotResult:
    """A reference's shots have negative numbers."""
    number, (shot, settings) = job
    if isinstance(shot, Failure):
        return ShotResult(name=shot.file, status="failed", warnings=(Notice("unreadable", shot.reason),))
    try:
        return examine(number, shot, settings, is_reference=number < 0)
    except FlashError as error:
        return failed_result(shot, str(error))


def _gather_reference(settings: Settings, listing: Listing | None, reader: Reader) -> Gathered:
    try:
        if settings.for_reference is None:
            return Gathered([], [], {})
        return gather(as_sources(settings.reference), settings.for_reference, (), listing, reader=reader)
    except FlashError as error:
        message = re.sub(r"--(?=thickness|density|specific-heat|expansion)", "--reference-", str(error))
        raise FlashError(f"For the reference: {message}") from None


def _with_decision(entry: Entry, settings: Settings, of_sample: set[str]) -> Entry:
    """A name in `accept` or `reject` is a reference's shot, unless one of the sample's has it."""
    own = (names_in([entry]) - of_sample) & {*settings.accept, *settings.reject}
    if not own:
        return entry
    decided = dataclasses.replace(entry.settings, accept=settings.accept, reject=settings.reject)
    return entry._replace(settings=decided)


def _about_references(results: Sequence[ShotResult]) -> list[Notice]:
    poor = [one.name for one in results if one.status != "ok"]
    if not poor:
        return []
    return [Notice("reference_left_out", f"Shots of the reference that are not ok: {', '.join(poor)}.")]


def _repeats(
    entries: Sequence[Entry],
    examined: Sequence[Examination | ShotResult],
    references: Sequence[Examination],
    tolerance: float,
) -> list[tuple[Group, Repeats]]:
    shots = {number: entry.shot for number, entry in enumerate(entries) if isinstance(entry.shot, Shot)}
    found = []
    for group in groups_of(shots, {number: entries[number].settings for number in shots}, tolerance):
        numbers = group.numbers
        temperatures = [shots[number].temperature for number in numbers]
        temperature = None if temperatures[0] is None else sum(temperatures) / len(numbers)  # type: ignore[arg-type]
        members = [examined[number] for number in numbers]
        fitted = [one for one in members if isinstance(one, Examination)]
        failed = [one.name for one in members if isinstance(one, ShotResult)]
        near = [
            one for one in references if is_same_temperature(one.shot.temperature, temperature, 2 * tolerance)
        ]
        found.append((group, Repeats(temperature, fitted, failed, near)))
    return found


def _labelled(result: ShotResult, entry: Entry, sample: str = "") -> ShotResult:
    origins = entry.settings.origins(entry.shot) if isinstance(entry.shot, Shot) else {}
    return dataclasses.replace(result, sample=sample, origins=origins, _settings=entry.settings)


def _concluded(
    entries: Sequence[Entry],
    examined: Sequence[Examination | ShotResult],
    references: Sequence[Examination],
    settings: Settings,
    each: Each,
) -> tuple[list[ShotResult], list[SeriesPoint]]:
    results = {number: one for number, one in enumerate(examined) if isinstance(one, ShotResult)}
    groups = _repeats(entries, examined, references, settings.temperature_tolerance)
    conclusions = each(conclude, [repeats for _, repeats in groups])
    samples: dict[int, str] = {}
    series = []
    for (group, repeats), (concluded, point) in zip(groups, conclusions, strict=True):
        results |= concluded
        samples |= dict.fromkeys(group.numbers, group.sample)
        # One shot with no temperature is no series.
        if repeats.temperature is not None or len(group.numbers) > 1:
            series.append(dataclasses.replace(point, sample=group.sample))
    shots = [_labelled(results[number], one, samples.get(number, "")) for number, one in enumerate(entries)]
    return shots, series


def _curves(series: Sequence[SeriesPoint], form: str) -> tuple[list[TemperatureCurve], list[Notice]]:
    """α(T) through each sample's ok means, or why there is none."""
    curves, notices = [], []
    for sample in dict.fromkeys(point.sample for point in series) or [""]:
        good = [
            point for point in series if point.sample == sample and point.status == "ok" and point.temperature
        ]
        temperatures: list[Any] = [point.temperature for point in good]
        budgets: list[Any] = [point.budget for point in good]
        try:
            curves.append(fit_curve(sample, temperatures, budgets, form))
        except FlashError as error:
            notices.append(Notice("no_curve", f"{sample}: {error}".removeprefix(": ")))
    return curves, notices


def run_analysis(
    sources: Iterable[Source],
    settings: Settings,
    other_inputs: Iterable[Path] = (),
    each: Each = map,
    inspect: Callable[[list[Path]], None] = lambda _: None,
    reader: Reader = shots_in,
) -> Analysis:
    """`other_inputs` shaped the settings. `inspect` sees all input files first.

    All the costly work goes through `reader` and `each`, which may share it out or remember it.
    """
    listing = listing_for(settings)
    of_reference = _gather_reference(settings, listing, reader)
    other_inputs = [*other_inputs, *of_reference.checksums]
    entries, notices, checksums = gather(sources, settings, other_inputs, listing, inspect, reader)
    notices += listing.notices if listing else []
    check_decisions([*entries, *of_reference.entries], settings)
    decided = [_with_decision(entry, settings, names_in(entries)) for entry in of_reference.entries]

    jobs = [*enumerate(entries), *((-1 - place, entry) for place, entry in enumerate(decided))]
    done = list(each(examined_or_failed, jobs))
    examined, compared = done[: len(entries)], done[len(entries) :]
    references = [one for one in compared if isinstance(one, Examination) and one.is_a_repeat]
    reference_results = [reference_result(one) if isinstance(one, Examination) else one for one in compared]
    shots, series = _concluded(entries, examined, references, settings, each)

    curves, about_curves = _curves(series, settings.curve) if settings.curve else ([], [])
    return Analysis(
        shots=tuple(shots),
        series=tuple(series),
        warnings=(*notices, *_about_references(reference_results), *about_curves),
        settings=settings,
        checksums=checksums,
        curves=tuple(curves),
        references=tuple(map(_labelled, reference_results, decided)),
        _readings=readings_table(entries, of_reference.entries),
    )


def analyze(source: Source | Iterable[Source], **settings: Any) -> Analysis:
    """Reads, screens and fits every shot, weighs what may have distorted it, and averages the repeats.

    Args:
        source: Files, folders or `Shot`s.
        **settings: The fields of `Settings`, in SI.

    Returns:
        A result for each shot, and their means. A shot that cannot be read or fitted is "failed", and stops
        no other.

    Raises:
        FlashError: If there is no shot, or no shot can use the settings.

    Examples:
        >>> (result,) = sf.analyze("shot.csv", thickness=2e-3, pulse=pulse).shots
        >>> result.status, round(1e6 * result.diffusivity)
        ('ok', 92)
    """
    return run_analysis(as_sources(source), Settings(**settings))
