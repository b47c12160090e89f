"""Instrument files: what is known of a detector, and how well, in TOML."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ..errors import FlashError
from ..physics.geometry import Slab
from ..physics.model import FlashModel
from ..physics.pulse import InstantPulse
from ..table import Table, Tabular
from ..text import measured, printable
from .shot import Notice
from .toml_file import check_keys, number, read_toml

FORMAT_VERSION = 1
# Each number's unit. AC coupling is uncertain, and is limited, by its rate: the inverse of its time.
UNITS = {
    "shift": "s",
    "response_time": "s",
    "slow_share": "",
    "slow_time": "s",
    "highpass_rate": "1/s",
    "curvature": "",
}
_VALUES = (
    "shift",
    "response_time",
    "slow_share",
    "slow_time",
    "highpass_time",
    "curvature",
    "curvature_amplitude",
)
_KEYS = ("format_version", "name", "values", "limits", "covariance", "source", "warnings", "checksums")
# A limit holds with about 95 % probability.
LIMIT_FACTOR = 2.0


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Instrument(Tabular):
    """`values` are arguments of `fit` and `FlashModel`. `covariance` (SI) is that of the numbers in `names`,
    and covers the effects that were looked for and not found, whose value is 0.
    """

    values: dict[str, float]
    names: tuple[str, ...]
    covariance: Float[np.ndarray, "names names"]
    source: str = ""
    warnings: tuple[Notice, ...] = ()
    checksums: dict[str, str] = field(default_factory=dict)

    @property
    def effects(self) -> set[str]:
        """Those of which it says anything."""
        return {name.replace("_rate", "_time") for name in (*self.values, *self.names)}

    @property
    def uncertainties(self) -> dict[str, float]:
        return dict(zip(self.names, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    @property
    def limits(self) -> dict[str, float]:
        """How large each effect that was not found may be."""
        found = {name.replace("highpass_time", "highpass_rate") for name in self.values}
        return {
            name: LIMIT_FACTOR * deviation
            for name, deviation in self.uncertainties.items()
            if name not in found
        }

    def deviation(self, name: str) -> float:
        """The standard uncertainty of one of the `values`."""
        if name == "highpass_time":
            return self.uncertainties.get("highpass_rate", 0.0) * self.values[name] ** 2
        return self.uncertainties.get(name, 0.0)

    def _table(self) -> Table:
        rows = [
            [
                name,
                measured(value, self.deviation(name) or None),
                UNITS.get(name, "s" * name.endswith("time")),
            ]
            for name, value in self.values.items()
        ]
        rows += [[name, f"not found; below {limit:.2g}", UNITS[name]] for name, limit in self.limits.items()]
        return Table(self.source, ["Effect", "Value ± standard uncertainty", "Unit"], rows)


def _quoted(text: str) -> str:
    return json.dumps(printable(text), ensure_ascii=False)


def as_toml(instrument: Instrument) -> str:
    def with_unit(name: str, value: float) -> str:
        unit = UNITS.get(name, "s" * name.endswith("time"))
        return f'{name} = "{value!r} {unit}"' if unit else f"{name} = {value!r}"

    lines = [f"format_version = {FORMAT_VERSION}", f"source = {_quoted(instrument.source)}"]
    lines += [f"warnings = [{', '.join(_quoted(': '.join(notice)) for notice in instrument.warnings)}]"]
    lines += ["", "# The curvature holds at the amplitude given with it, in the signal's units.", "[values]"]
    for name, value in instrument.values.items():
        deviation = instrument.deviation(name)
        lines.append(with_unit(name, value) + f"  # standard uncertainty {deviation:.2g}" * bool(deviation))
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


def _kind(name: str) -> str:
    return (
        "time"
        if name == "shift" or name.endswith("time")
        else "frequency"
        if name.endswith("rate")
        else "number"
    )


def _covariance(section: dict[str, Any]) -> tuple[list[str], np.ndarray]:
    names = section.get("names", [])
    try:
        matrix = np.array(section.get("matrix", []), float).reshape(len(names), len(names))
        scales = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()).clip(1e-300))
        sound = np.isfinite(matrix).all() and np.allclose(matrix / scales, matrix.T / scales, atol=1e-3)
        sound = (
            sound
            and (np.linalg.eigvalsh(matrix / scales) > -1e-3).all()
            and len(set(names) & set(UNITS)) == len(names)
        )
        sound = sound and section.get("units", (units := [UNITS[name] for name in names])) == units
    except (TypeError, ValueError, OverflowError):
        sound = False
    if not sound:
        raise FlashError(
            "[covariance] is damaged: it needs distinct names "
            f"from {', '.join(UNITS)}, their SI units, and a "
            "symmetric, positive matrix of that size; calibrate again."
        )
    return list(names), matrix


def _instrument(table: dict[str, Any]) -> Instrument:
    check_keys(table, _KEYS, "")
    given = {
        name: number(value, _kind(name), name) for name, value in _section(table, "values", _VALUES).items()
    }
    values, deviations = ({name: pair[side] for name, pair in given.items()} for side in (0, 1))
    FlashModel(Slab(1.0), InstantPulse(), 1.0, **values)  # type: ignore[arg-type]
    if "highpass_time" in values:
        deviations["highpass_rate"] = deviations["highpass_time"] / values["highpass_time"] ** 2
    for name, limit in _section(table, "limits", tuple(UNITS)).items():
        if not (size := number(limit, _kind(name), name)[0]) >= 0 or name.replace("_rate", "_time") in values:
            raise FlashError(f"[limits]: {name} is negative, or has a value too; correct it.")
        deviations[name] = size / LIMIT_FACTOR
    names, matrix = _covariance(_section(table, "covariance", ("names", "units", "matrix")))
    if "source" in table and "checksums" not in table:
        raise FlashError(
            "it has a source, as calibrate writes, but is cut short before [checksums]; calibrate again."
        )
    alone = [name for name in UNITS if name in deviations and name not in names]
    covariance = np.diag([0.0] * len(names) + [deviations[name] ** 2 for name in alone])
    covariance[: len(names), : len(names)] = matrix
    names += alone
    for effect, needed in (("curvature", "curvature_amplitude"), ("slow_share", "slow_time")):
        if effect in names and needed not in values:
            raise FlashError(f"{effect} means nothing without its {needed}; add that under [values].")
    if not names:
        raise FlashError(
            "it says nothing of the instrument; add a line such as response_time under [values]."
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
        source=source,
        warnings=warnings,
        checksums=checksums,
    )


def read_instrument(path: str | os.PathLike) -> Instrument:
    """What `calibrate` found, or what was written by hand from a data sheet."""
    return read_toml(Path(path), "an instrument file", FORMAT_VERSION, _instrument)
