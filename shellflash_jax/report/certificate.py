"""A certificate: for each sample, what it is, what was found, and which shots were left out."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..analysis.analyze import Analysis
from ..analysis.attention import Item, reasons_to_leave_out, without_cure
from ..analysis.series.means import SeriesPoint
from ..analysis.shots.result import ShotResult
from ..analysis.tables import budgets_of
from ..readers.units import ZERO_CELSIUS
from ..table import Table
from ..text import UNITS, measured, unit_of
from ..uncertainty.budget import Budget
from ..uncertainty.material import density_from
from .lab_words import SYMBOLS, described, in_units, in_words, statements, summary_table
from .method import method_of
from .pictures import Picture, against_temperature, repeats_picture
from .sections import RepeatGroup, Section, sample_sections
from .templates import rendered

_SIZES = ("thickness", "inner_radius", "outer_radius", "diameter", "probe")
_PLOTTED = ("budget", "specific_heat", "conductivity")


class Sheet(NamedTuple):
    """One sample's pages. `doubts` say why a result is in brackets, and `terms` are those of the budgets."""

    name: str
    identity: Table
    method: str
    results: Table
    symbols: list[str]
    coverage_factors: str
    terms: list[str]
    lacking: list[str]
    doubts: list[tuple[str, str]]
    picture: Picture | None
    left_out: list[Item]
    accepted: list[str]


def _with_uncertainty(name: str, value: float, deviation: float) -> str:
    shown = in_units(name, value)
    return f"{shown} (u = {in_units(name, float(f'{deviation:.2g}'))})" if deviation else shown


def _sizes_of(result: ShotResult) -> Iterator[tuple[str, str]]:
    """As they were measured, before any expansion."""
    settings = result._settings
    shot = result.shot
    assert shot is not None
    yield "Shape", described(settings.geometry) if settings.geometry else settings.shape
    of_file = {"thickness": shot.cold_thickness or shot.thickness, "diameter": shot.diameter}
    for name in _SIZES:
        size = getattr(settings, name) or (None if settings.geometry else of_file.get(name))
        if size:
            yield in_words(name).capitalize(), _with_uncertainty(name, size, settings.inputs.get(name, 0))
    if shot._mass:
        yield "Mass", _with_uncertainty("mass", *shot._mass)
        thickness, diameter = (getattr(settings, name) or of_file[name] for name in of_file)
        if thickness and diameter:
            yield (
                "Density, from the mass",
                in_units("density", density_from(shot._mass[0], thickness, diameter)),
            )


def _given_for(result: ShotResult) -> Iterator[tuple[str, str]]:
    for name, given in result._settings.properties.items():
        if isinstance(given.origin, Path):
            deviation = f" (u = {100 * given.deviation:.2g} %)" if given.deviation else ""
            text = f"the table {given.origin.name}{deviation}"
        else:
            text = _with_uncertainty(name, given.origin, given.deviation)
        yield f"{in_words(name).capitalize()}, given", text
    if stated := statements(result._settings):
        yield "Stated", stated


def _identity(shots: Sequence[ShotResult], references: Sequence[ShotResult]) -> Table:
    """A note of the list of shots describes the sample if all its shots have it."""
    facts = [fact for one in shots for fact in (*_sizes_of(one), *_given_for(one))]
    first, *others = (one.shot.notes for one in shots if one.shot)
    facts += [note for note in first.items() if all(note in own.items() for own in others)]
    for one in references:
        given = [*_sizes_of(one), *_given_for(one)] if one.status == "ok" else []
        facts += [
            (f"Reference: {name.lower()}", text) for name, text in given if name not in ("Shape", "Stated")
        ]
    return summary_table(facts)


def _outcome(group: RepeatGroup) -> SeriesPoint | ShotResult:
    return group.mean or group.shots[0]


def _used(group: RepeatGroup) -> list[ShotResult]:
    mean = group.mean
    if mean is None:
        return [one for one in group.shots if one.budget and "rejected" not in dict(one.warnings)]
    # Files in two folders may share a name, and then the status tells them apart.
    named = [one for one in group.shots if one.name in mean.shots]
    return [one for one in named if one.name not in mean.left_out or one.status == "ok"]


def _budgets(group: RepeatGroup) -> list[Budget]:
    return budgets_of(_outcome(group)) if _used(group) else []


def _expanded(budget: Budget) -> str:
    expanded = budget.coverage_factor * float(budget.uncertainty)
    return measured(float(budget.value), expanded, unit_of(budget.quantity)[1])


def _heading(quantity: str) -> str:
    return f"{SYMBOLS.get(quantity, in_words(quantity).capitalize())} ({UNITS[quantity][0]})"


def _symbols(budgets: Sequence[Budget]) -> list[str]:
    quantities = {budget.quantity for budget in budgets}
    if "conductivity" in quantities:
        quantities.add("specific_heat")
    return [f"{SYMBOLS[name]} is the {in_words(name)}." for name in SYMBOLS if name in quantities]


def _results_at(group: RepeatGroup) -> dict[str, str]:
    """By their headings. A specific heat that was given stands between α and the k that it went into."""
    cells = {}
    for budget in _budgets(group):
        given = _used(group)[0]._settings.properties.get("specific_heat")
        if budget.quantity == "conductivity" and given is not None:
            cells["c, given (J/(kg K))"] = f"{given.at(group.temperature).value:.4g}"
        is_ok = _outcome(group).status == "ok"
        cells[_heading(budget.quantity)] = _expanded(budget) if is_ok else f"[{_expanded(budget)}]"
    return cells


def _celsius(group: RepeatGroup) -> str:
    return "not stated" if group.temperature is None else f"{group.temperature - ZERO_CELSIUS:.1f}"


def _results(groups: Sequence[RepeatGroup]) -> Table:
    results = [_results_at(group) for group in groups]
    headings = list(dict.fromkeys(name for cells in sorted(results, key=len, reverse=True) for name in cells))
    rows = []
    for group, cells in zip(groups, results, strict=True):
        shots = f"{len(_used(group))} of {len(group.shots)}"
        rows.append([_celsius(group), shots, *(cells.get(name, "–") for name in headings)])
    return Table("", ["T (°C)", "Shots used", *headings], rows)


def _doubts(groups: Sequence[RepeatGroup]) -> Iterator[tuple[str, str]]:
    for group in groups:
        outcome = _outcome(group)
        if _used(group) and outcome.status != "ok":
            warnings = outcome.warnings
            if warnings[0].code == "suspect_shots":
                warnings = _used(group)[0].warnings
            where = "" if group.temperature is None else f"At {_celsius(group)} °C."
            yield where, without_cure(warnings[0].message)


def _picture(section: Section, used: Sequence[ShotResult], analysis: Analysis) -> Picture | None:
    """With one temperature there is no trend to draw, so the records stand for it."""
    trend = against_temperature({0: section}, analysis.curves, _PLOTTED)
    return trend or (repeats_picture(used) if used else None)


def _sheet(section: Section, analysis: Analysis) -> Sheet:
    used = [one for group in section.groups for one in _used(group)]
    budgets = [budget for group in section.groups for budget in _budgets(group)]
    terms = dict.fromkeys(term.name for budget in budgets for term in budget.terms if term.contribution)
    factors = sorted({round(budget.coverage_factor, 1) for budget in budgets})
    references = [one for one in analysis.references if one.shot]
    # A file that cannot be read may be any sample's.
    left_out = [one for one in analysis.shots if one.shot is None]
    left_out += [one for one in section.shots if not any(one is other for other in used)]
    left_out += [one for one in analysis.references if one.status != "ok"]
    return Sheet(
        name=section.name,
        identity=_identity(section.shots, references),
        method=method_of(section.shots, references),
        results=_results(section.groups),
        symbols=_symbols(budgets),
        coverage_factors=" to ".join(map(str, dict.fromkeys(factors[:1] + factors[-1:]))),
        terms=[in_words(name) for name in terms],
        lacking=_without_uncertainty(used, list(terms)),
        doubts=list(_doubts(section.groups)),
        picture=_picture(section, used, analysis),
        left_out=reasons_to_leave_out(left_out),
        accepted=[one.name for one in used if "accepted" in dict(one.warnings)],
    )


def _without_uncertainty(used: Sequence[ShotResult], terms: Sequence[str]) -> list[str]:
    """The inputs that were taken as exact, which a customer could not tell from the numbers."""
    lacking = []
    if used and not any(name.endswith(("thickness", "radius")) for name in terms):
        lacking.append("thickness")
    for one in used:
        if one.conductivity and one.shot:
            of_mass = ("mass", "diameter") if one.shot._mass else ()
            lacking += [name for name in (*of_mass, *one.properties) if name not in terms]
    return [in_words(name) for name in dict.fromkeys(lacking)]


def as_certificate(analysis: Analysis, title: str | None, fields: Mapping[str, str]) -> str:
    return rendered(
        "certificate",
        title=title or "Certificate of measurement",
        fields=fields,
        sheets=[_sheet(section, analysis) for section in sample_sections(analysis)],
    )
