"""Instrument files: what is known of a detector, and how well, in TOML."""

import contextlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ...errors import FlashError
from ...physics.effects import EFFECTS
from ...physics.effects.facts import DETECTORS
from ...physics.geometry import Slab
from ...physics.model import FlashModel
from ...physics.pulse import InstantPulse
from ...table import Table, Tabular
from ...text import measured, printable
from ..shots.shot import Notice
from .toml_file import check_keys, number, read_toml

FORMAT_VERSION = 1
INSTRUMENT_EFFECTS = tuple(effect for effect in EFFECTS if effect.belongs_to == "instrument")
INSTRUMENT_VALUES = {one.name: one for effect in INSTRUMENT_EFFECTS for one in effect.parameters}
# For an effect that depends on the signal's level, the parameter that says at which amplitude it holds.
LEVELS = {
    effect.name: one.name
    for effect in INSTRUMENT_EFFECTS
    for one in effect.parameters
    if one.unit == "signal"
}
# What has an uncertainty or a limit is a parameter's size: its value, or the inverse of that.
_SIZES = {
    one.size_name or one.name: one for one in INSTRUMENT_VALUES.values() if one.name not in LEVELS.values()
}
UNITS = {name: one.unit if one.power == 1 else f"1/{one.unit}" for name, one in _SIZES.items()}
_KINDS = {"s": "time", "1/s": "frequency", "": "number"}
_KEYS = ("format_version", "name", "values", "limits", "covariance", "source", "warnings", "checksums")
_FACTS = {"detector": (*DETECTORS,), "opaque": (True, False), "uniform": (True, False)}
# A limit holds with about 95 % probability.
LIMIT_FACTOR = 2.0
_TYPED_DIGITS = 1e-3


def size_name(name: str) -> str:
    parameter = INSTRUMENT_VALUES.get(name)
    return (parameter and parameter.size_name) or name


def _unit(name: str) -> str:
    """Of a value or a size. The signal's unit is not written."""
    return UNITS[name] if name in UNITS else INSTRUMENT_VALUES[name].unit.replace("signal", "")


def _size_per_value(name: str, value: float) -> float:
    """The magnitude of the derivative of a parameter's size by its value."""
    power = INSTRUMENT_VALUES[name].power
    return abs(power) * value ** (power - 1)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Instrument(Tabular):
    """What is known of a detector.

    Attributes:
        values: Arguments of `fit` and `FlashModel`.
        names: The sizes that are uncertain. They include the effects that were looked for and not found.
        covariance: Of those sizes, in SI.
        offsets: From `calibrate`: how far its shots would move each size, with all of them free. The
            `covariance` is then about those best sizes, and rests on the shots alone.
        detector: As in `Settings`, and so are `opaque` and `uniform`.
    """

    values: dict[str, float]
    names: tuple[str, ...]
    covariance: Float[np.ndarray, "names names"]
    source: str = ""
    warnings: tuple[Notice, ...] = ()
    checksums: dict[str, str] = field(default_factory=dict)
    detector: str | None = None
    opaque: bool = False
    uniform: bool = False
    offsets: Float[np.ndarray, " names"] | None = None

    @property
    def effects(self) -> set[str]:
        """Those of which it says anything."""
        return {*self.values, *self.sizes}

    @property
    def sizes(self) -> dict[str, float]:
        """The numbers in `names`, each under the name of its parameter. One that was not found is 0."""
        parameters = [_SIZES[name] for name in self.names]
        return {
            one.name: self.values[one.name] ** one.power if one.name in self.values else 0.0
            for one in parameters
        }

    @staticmethod
    def values_of(sizes: Mapping[str, float]) -> dict[str, np.ndarray]:
        """The parameters that have these sizes."""
        with np.errstate(divide="ignore"):
            return {
                name: np.asarray(np.float64(size) ** (1 / INSTRUMENT_VALUES[name].power))
                for name, size in sizes.items()
            }

    @property
    def _not_found(self) -> list[str]:
        found = set(map(size_name, self.values))
        return [name for name in self.names if name not in found]

    def _offset_and_deviation(self, name: str) -> tuple[float, float]:
        """Shots can trade one effect for another, so the others that were not found are taken as absent."""
        place = self.names.index(name)
        if self.offsets is None:
            return 0.0, float(np.sqrt(self.covariance[place, place]))
        absent = [self.names.index(other) for other in self._not_found if other != name]
        absent = [other for other in absent if self.covariance[other, other]]
        crossed = self.covariance[absent, place]
        following = np.linalg.solve(self.covariance[np.ix_(absent, absent)], crossed)
        offset = self.offsets[place] - following @ self.offsets[absent]
        variance = self.covariance[place, place] - following @ crossed
        return float(offset), float(np.sqrt(abs(variance)))

    @property
    def uncertainties(self) -> dict[str, float]:
        return {name: self._offset_and_deviation(name)[1] for name in self.names}

    @property
    def limits(self) -> dict[str, float]:
        """How large each effect that was not found may be."""
        limits = {}
        for name in self._not_found:
            offset, deviation = self._offset_and_deviation(name)
            if _SIZES[name].lower == 0:
                offset = max(offset, 0.0)
            limits[name] = abs(offset) + LIMIT_FACTOR * deviation
        return limits

    def deviation(self, name: str) -> float:
        """The standard uncertainty of one of the `values`."""
        if name not in self.values:
            return self.uncertainties.get(name, 0.0)
        return self.uncertainties.get(size_name(name), 0.0) / _size_per_value(name, self.values[name])

    def columns(self) -> dict[str, list]:
        """A row for each value, and for each effect that was not found, in SI."""
        names = [*self.values, *self.limits]
        return {
            "name": names,
            "value": [self.values.get(name, np.nan) for name in names],
            "uncertainty": [self.deviation(name) for name in names],
            "limit": [self.limits.get(name, np.nan) for name in names],
        }

    def _table(self) -> Table:
        rows = [
            [name, measured(value, self.deviation(name) or None), _unit(name)]
            for name, value in self.values.items()
        ]
        rows += [[name, f"not found; below {limit:.2g}", _unit(name)] for name, limit in self.limits.items()]
        return Table(self.source, ["Effect", "Value ± standard uncertainty", "Unit"], rows)


def _quoted(text: str) -> str:
    return json.dumps(printable(text), ensure_ascii=False)


def as_toml(instrument: Instrument) -> str:
    def with_unit(name: str, value: float) -> str:
        unit = _unit(name)
        return f'{name} = "{value!r} {unit}"' if unit else f"{name} = {value!r}"

    lines = [f"format_version = {FORMAT_VERSION}", f"source = {_quoted(instrument.source)}"]
    lines += [
        f"{name} = {json.dumps(getattr(instrument, name))}" for name in _FACTS if getattr(instrument, name)
    ]
    lines += [f"warnings = [{', '.join(_quoted(': '.join(notice)) for notice in instrument.warnings)}]"]
    lines += [
        "",
        f"# The {' and '.join(LEVELS)} holds at the amplitude given with it, in the signal's units.",
        "[values]",
    ]
    for name, value in instrument.values.items():
        line = with_unit(name, value)
        if deviation := instrument.deviation(name):
            line += f"  # standard uncertainty {deviation:.2g}"
        lines.append(line)
    lines += ["", "# Effects that were not found are below these, with 95 % probability.", "[limits]"]
    lines += [with_unit(name, float(f"{limit:.3g}")) for name, limit in instrument.limits.items()]
    lines += [
        "",
        "# For the numbers that it names, this replaces the uncertainties and limits above.",
        "[covariance]",
    ]
    lines += [
        f"names = {json.dumps(instrument.names)}",
        f"units = {json.dumps([UNITS[name] for name in instrument.names])}",
    ]
    if instrument.offsets is not None:
        lines.append(f"offsets = {json.dumps(instrument.offsets.tolist())}")
    lines += ["matrix = [", *(f"  {json.dumps(row)}," for row in instrument.covariance.tolist()), "]"]
    lines += ["", "# SHA-256 of the inputs.", "[checksums]"]
    return "\n".join(
        [*lines, *(f'{_quoted(name)} = "{digest}"' for name, digest in instrument.checksums.items()), ""]
    )


def _section(table: dict[str, Any], name: str, allowed: tuple[str, ...] | None) -> dict[str, Any]:
    if not isinstance(section := table.get(name, {}), dict):
        raise FlashError(f"{name} must be a table; put its lines under [{name}].")
    check_keys(section, allowed or tuple(section), f"[{name}]: ")
    return section


def _is_covariance(matrix: np.ndarray) -> bool:
    """Symmetric and positive, to within the digits that a person would type."""
    if not np.isfinite(matrix).all():
        return False
    correlations = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()).clip(1e-300))
    is_symmetric = np.allclose(correlations, correlations.T, atol=_TYPED_DIGITS)
    return is_symmetric and bool((np.linalg.eigvalsh(correlations) > -_TYPED_DIGITS).all())


def _covariance(section: dict[str, Any]) -> tuple[list[str], np.ndarray]:
    names = section.get("names", [])
    with contextlib.suppress(TypeError, ValueError, OverflowError, KeyError):
        matrix = np.array(section.get("matrix", []), float).reshape(len(names), len(names))
        units = [UNITS[name] for name in names]
        if len(set(names)) == len(names) and section.get("units", units) == units and _is_covariance(matrix):
            return list(names), matrix
    raise FlashError(
        f"[covariance] is damaged: it needs distinct names from {', '.join(UNITS)}, their SI units, and a "
        "symmetric, positive matrix of that size; calibrate again."
    )


def _offsets(section: dict[str, Any], further: int) -> np.ndarray | None:
    """Those of the sizes that the section names, and 0 for so many `further` ones."""
    if "offsets" not in section:
        return None
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        offsets = np.array(section["offsets"], float)
        if offsets.shape == (len(section.get("names", [])),) and np.isfinite(offsets).all():
            return np.append(offsets, np.zeros(further))
    raise FlashError("[covariance] is damaged: offsets needs a number for each name; calibrate again.")


def _values_and_deviations(table: dict[str, Any]) -> tuple[dict[str, float], dict[str, float]]:
    """The values, and the standard uncertainty of each size that has a value or a limit."""
    values, deviations = {}, {}
    for name, text in _section(table, "values", tuple(INSTRUMENT_VALUES)).items():
        values[name], deviations[name] = number(text, _KINDS[_unit(name)], name)
    FlashModel(Slab(1.0), InstantPulse(), 1.0, **values)  # type: ignore[arg-type]
    deviations = {
        size_name(name): one * _size_per_value(name, values[name]) for name, one in deviations.items()
    }
    for name, text in _section(table, "limits", tuple(UNITS)).items():
        limit = number(text, _KINDS[_unit(name)], name)[0]
        if not limit >= 0 or name in deviations:
            raise FlashError(f"[limits]: {name} is negative, or has a value too; correct it.")
        deviations[name] = limit / LIMIT_FACTOR
    return values, deviations


def _instrument(table: dict[str, Any]) -> Instrument:
    check_keys(table, (*_KEYS, *_FACTS), "")
    facts = {name: table[name] for name in _FACTS if name in table}
    for name, stated in facts.items():
        if stated not in _FACTS[name]:
            raise FlashError(f"{name} must be {' or '.join(map(json.dumps, _FACTS[name]))}; correct it.")
    values, deviations = _values_and_deviations(table)
    section = _section(table, "covariance", ("names", "units", "offsets", "matrix"))
    names, matrix = _covariance(section)
    if "source" in table and "checksums" not in table:
        raise FlashError(
            "it has a source, as calibrate writes, but is cut short before [checksums]; calibrate again."
        )
    # A value that only shapes an effect, and is stated as exact, is no part of the covariance.
    shaping = {one.name for effect in INSTRUMENT_EFFECTS for one in effect.parameters[1:]}
    stated = [name for name in UNITS if name in deviations and (deviations[name] or name not in shaping)]
    alone = [name for name in stated if name not in names]
    covariance = np.diag([0.0] * len(names) + [deviations[name] ** 2 for name in alone])
    covariance[: len(names), : len(names)] = matrix
    names += alone
    for effect in INSTRUMENT_EFFECTS:
        for needed in effect.parameters[1:]:
            if size_name(effect.name) in names and needed.name not in values:
                raise FlashError(
                    f"{effect.name} means nothing without its {needed.name}; add that under [values]."
                )
    if not names and not facts:
        raise FlashError(
            f"it says nothing of the instrument; add one of {', '.join(INSTRUMENT_VALUES)} under [values]."
        )
    checksums = {name: str(digest) for name, digest in _section(table, "checksums", None).items()}
    listed = table.get("warnings")
    warnings = tuple(
        Notice(*str(text).partition(": ")[::2]) for text in (listed if isinstance(listed, list) else [])
    )
    source = str(table.get("source", table.get("name", "")))
    return Instrument(
        values=values,
        names=tuple(names),
        covariance=covariance,
        offsets=_offsets(section, len(alone)),
        source=source,
        warnings=warnings,
        checksums=checksums,
        **facts,
    )


def read_instrument(path: str | os.PathLike) -> Instrument:
    """Reads what `calibrate` found, or what was written by hand from a data sheet.

    Args:
        path: An instrument file, in TOML.

    Returns:
        The calibration, for `instrument=`. Its `values` can also be given to `fit`.

    Raises:
        FlashError: If the file is missing, damaged or from a later release.

    Examples:
        >>> _ = Path("rig.toml").write_text('[values]\\nresponse_time = "5 ms +- 0.1 ms"')
        >>> sf.read_instrument("rig.toml").uncertainties
        {'response_time': 0.0001}
    """
    return read_toml(Path(path), "an instrument file", FORMAT_VERSION, _instrument)
