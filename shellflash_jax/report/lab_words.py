"""The report's tables, in a lab's words and units."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..analysis.series.means import SeriesPoint
from ..analysis.settings import Settings
from ..analysis.shots.result import ShotResult
from ..analysis.tables import budgets_of, effects_table
from ..analysis.weighing.candidates import OF_REFERENCE, WEIGHED
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..readers.setup.instrument import Instrument
from ..readers.units import ZERO_CELSIUS
from ..table import Table
from ..text import PROPERTY_UNITS, duration, unit_of, with_unit
from ..uncertainty.budget import Budget
from ..uncertainty.propagation import MODEL
from .records import plain

_WORDS = {"biot": "Biot number", MODEL: "choice of model", "in_plane_diffusivity": "in-plane diffusivity"}
_WORDS |= {name: effect.cause for name, effect in WEIGHED.items()}
_WORDS |= {OF_REFERENCE + name: f"in the reference, {effect.cause}" for name, effect in WEIGHED.items()}
SYMBOLS = {
    "diffusivity": "α",
    "in_plane_diffusivity": "In-plane α",
    "specific_heat": "c",
    "conductivity": "k",
}
# From this share on, a percentage needs one decimal alone.
_COARSE = 0.01
# A cause is listed under the choice of model from this share of its variance on.
_MAIN_CAUSE = 0.1
# An effect is listed from this probability on.
_WORTH_LISTING = 0.05
# These settings stand in each sample's own section.
_SIZES = ("thickness", "inner_radius", "outer_radius", "diameter", "spot", "view", "probe")
_OF_SAMPLE = ("geometry", "shape", "pulse", "temperature", "inputs", "instrument", *_SIZES, *PROPERTY_UNITS)
_OF_SAMPLE += ("detector", "opaque", "uniform")
_NAMES = ("effects", "free", "skip", "loss", "curve")
_FURTHER_UNITS = PROPERTY_UNITS | {"hum": "Hz", "temperature_tolerance": "K"}
_SETTINGS = {"shots": "List of shots", "free": "Fitted", "values": "Known", "skip": "Checks left out"}
_SETTINGS |= {
    "accept": "Accepted",
    "reject": "Set aside",
    "effects": "Effects weighed",
    "loss": "Robust loss",
}


def in_words(name: str) -> str:
    return _WORDS.get(name) or re.sub(r"[_.]", " ", name)


def _spaced(kind: str) -> str:
    """Such as "cylindrical shell" of CylindricalShell."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", kind).lower()


def celsius(kelvin: float | None) -> str:
    return "" if kelvin is None else f"{kelvin - ZERO_CELSIUS:.1f} °C"


def in_units(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return _sizes(value)
    if isinstance(value, list):
        return "; ".join(in_units(name, part) for part in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return in_words(value).replace(":", " of degree ") if name in _NAMES else str(value)
    unit, scale = unit_of(name)
    return f"{value / scale:.5g} {unit or _FURTHER_UNITS.get(name, '')}".rstrip()


def _sizes(fields: dict[str, Any]) -> str:
    shown = {name: value for name, value in fields.items() if name != "type" and value not in (None, "rear")}
    return ", ".join(f"{in_words(name)} {in_units(name, value)}" for name, value in shown.items())


def _layers(wall: dict[str, Any]) -> str:
    """A size of 0, as the inner radius of a slab, says nothing."""
    shell = {name: wall[name] for name in ("inner_radius", "direction") if wall["shape"] != "slab"}
    place = {name: wall.get(name) for name in ("face", "probe")}
    sentences = [f"layered {wall['shape']}, {_sizes(shell | place)}".removesuffix(", ")]
    for number, layer in enumerate(wall["layers"], 1):
        sentences.append(f"Layer {number}: {_sizes({name: size for name, size in layer.items() if size})}")
    return ". ".join(sentences)


def described(part: AbstractGeometry | AbstractPulse) -> str:
    """Such as "slab, thickness 2.034 mm"."""
    fields = plain(part)
    kind = _spaced(fields["type"]).removesuffix(" pulse")
    if isinstance(part, AbstractPulse) and "times" in fields:
        return f"{kind}, centred at {duration(float(part.centroid))}"
    if "layers" in fields:
        return _layers(fields)
    fields.pop("radial_modes", None)
    return f"{kind}, {_sizes(fields)}".removesuffix(", ")


def statements(settings: Settings) -> str:
    """What the operator has stated of the detector and the sample."""
    return "; ".join(fact.words for fact in settings.facts)


def remarks_on(result: ShotResult) -> list[str]:
    """Its window, and its notes in the list of shots."""
    window = result._settings.window
    fitted = [f"fitted from {duration(window[0])} to {duration(window[1])}"] if window else []
    notes = result.shot.notes if result.shot else {}
    return [*fitted, *(f"{name}: {text}" for name, text in notes.items())]


def _facts_of(result: ShotResult) -> Iterator[tuple[str, str]]:
    if result.fit is not None:
        yield "Shape and size", described(result.fit.model.geometry)
        yield "Pulse", described(result.fit.model.pulse)
    if result.shot and result.shot._mass:
        yield "Mass", in_units("mass", result.shot._mass[0])
    if stated := statements(result._settings):
        yield "Stated", stated
    for name, origin in result.properties.items():
        text = f"the table {origin.name}" if isinstance(origin, Path) else in_units(name, origin)
        yield in_words(name).capitalize(), text
    for name, file in result.origins.items():
        if not file.startswith("--"):
            yield f"Taken from {file}", in_words(name)


def summary_table(named_texts: Iterable[tuple[str, str]]) -> Table:
    """A row for each name. Where many shots differ, the first and the last stand for them."""
    facts: dict[str, dict[str, None]] = defaultdict(dict)
    for name, text in named_texts:
        facts[name][text] = None
    rows = []
    for name, texts in facts.items():
        first, *others = texts
        if name.startswith("Taken from"):
            rows.append([name, ", ".join(texts)])
        elif others[1:]:
            rows.append([name, f"varies by shot; first {first}; last {others[-1]}"])
        else:
            rows.append([name, "; or ".join(texts)])
    return Table("", [], rows)


def facts_table(shots: Sequence[ShotResult]) -> Table:
    """What was used for a sample."""
    return summary_table(fact for result in shots for fact in _facts_of(result))


def worded(table: Table) -> Table:
    """A table of the terminal's, with its names and codes as words. Advice is no fault of a result."""
    header = [
        re.sub(r"^[a-z_]{2,}", lambda name: in_words(name[0]).capitalize(), cell) for cell in table.header
    ]
    rows = [list(row) for row in table.rows]
    if "Warnings" in header:
        place = header.index("Warnings")
        for row in rows:
            row[place] = "; ".join(in_words(code) for code in row[place].split(", ") if code != "advice")
        if not any(row[place] for row in rows):
            for line in (header, *rows):
                del line[place]
    return Table(table.title, header, rows)


def _percent(share: float) -> str:
    return f"{100 * share:.{1 if share >= _COARSE else 2}f} %" if share else ""


def _contributions(budget: Budget, item: ShotResult | SeriesPoint) -> Iterator[tuple[str, float]]:
    for term in budget.terms:
        if term.contribution:
            yield in_words(term.name), term.contribution
        if term.name == MODEL and budget is item.budget:
            for name, share in item.model_shares.items():
                if share >= _MAIN_CAUSE:
                    yield f"– {in_words(name)}", term.contribution * share**0.5


def budget_table(item: ShotResult | SeriesPoint) -> Table:
    """A row for each source, and a column for each quantity."""
    budgets = budgets_of(item)
    columns = [dict(_contributions(one, item), combined=float(one.uncertainty)) for one in budgets]
    sources = dict.fromkeys(name for column in columns for name in column if name != "combined")
    rows = []
    for name in (*sources, "combined") if budgets else ():
        shares = [
            column.get(name, 0) / (abs(float(one.value)) or 1)
            for column, one in zip(columns, budgets, strict=True)
        ]
        rows.append([name, *(_percent(share) for share in shares)])
    header = ["Source", *(SYMBOLS.get(one.quantity, one.quantity) for one in budgets)]
    return Table("Standard uncertainty, as a share of the value", header, rows)


def fit_tables(result: ShotResult) -> Iterator[Table]:
    """The plain fit, the effects that may be there, and the other estimators."""
    if result.fit is None or result.used is None:
        return
    rows = [
        [in_words(name), with_unit(float(value), float(result.fit.uncertainties[name]), name)]
        for name, value in result.fit.parameters.items()
    ]
    yield Table(
        f"Plain fit to {result.used.sum()} of {len(result.used)} samples", ["Parameter", "Value"], rows
    )
    likely = {name: effect for name, effect in result.effects.items() if effect.weight >= _WORTH_LISTING}
    if likely:
        effects = effects_table(dataclasses.replace(result, effects=likely))
        yield Table(
            effects.title, effects.header[:3], [[in_words(row[0]), *row[1:3]] for row in effects.rows]
        )
    for compared in (result.estimates, result.ranking):
        if compared is not None:
            table = worded(compared._table())
            yield table._replace(rows=[[in_words(row[0]), *row[1:]] for row in table.rows])


def instrument_table(instrument: Instrument) -> Table:
    table = instrument._table()
    rows = [[in_words(name), f"{value} {unit}".rstrip()] for name, value, unit in table.rows]
    if instrument.detector:
        rows.append(["detector", instrument.detector])
    return Table(table.title, table.header[:2], rows)


def settings_table(settings: Settings) -> Table:
    """Those that differ from the usual ones."""
    usual = Settings().as_dict()
    rows = []
    for name, value in settings.as_dict().items():
        shown = plain(value.name if isinstance(value, Path) else value)
        if (
            name not in _OF_SAMPLE
            and not name.startswith("reference_")
            and shown not in (plain(usual[name]), [], {})
        ):
            unit = "flash_time" if name == "interval" else name
            rows.append([_SETTINGS.get(name, in_words(name).capitalize()), in_units(unit, shown)])
    return Table("", [], rows)
