"""A property as the user gave it: a value or a table, with or without an uncertainty."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import FlashError
from ...readers.plausible import ROOM, check_plausible
from ...readers.setup.properties import PropertyTable, read_property
from ...readers.shots.files import existing_file
from ...readers.shots.shot import Notice, ReadOptions
from ...uncertainty.propagation import Uncertain, propagate

# A value, or one with its standard uncertainty; a table's path, or one with its relative standard
# uncertainty.
Given = float | tuple[float, float] | str | os.PathLike | tuple[str | os.PathLike, float] | None

# No solid grows or shrinks by this much.
_MOST_STRAIN = 0.2


def table_path(given: Given) -> Path | None:
    first = given[0] if isinstance(given, tuple) else given
    return Path(first) if isinstance(first, str | os.PathLike) else None


@dataclass(frozen=True)
class Property:
    """`deviation` is the standard uncertainty: in SI for a value, and relative for a table."""

    name: str
    kind: str
    source: float | PropertyTable
    deviation: float

    @classmethod
    def of(cls, name: str, given: Given, kind: str, reading: ReadOptions) -> "Property | None":
        if given is None:
            return None
        source, deviation = given if isinstance(given, tuple) else (given, 0.0)
        flag = "--" + name.replace("_", "-")
        if not 0 <= deviation < np.inf:
            raise FlashError(f"{flag} needs a finite uncertainty that is not negative; correct it.")
        if path := table_path(given):
            if deviation >= 1:
                raise FlashError(f"{flag}: a table's uncertainty is relative, and must be below 100 %.")
            return cls(name, kind, read_property(existing_file(path), reading, kind), deviation)
        value = float(source)  # type: ignore[arg-type]
        if not np.isfinite(value) or (kind != "expansion" and value <= 0):
            raise FlashError(f"Each {kind} must be above zero; correct {flag}.")
        return cls(name, kind, value, deviation)

    @property
    def is_table(self) -> bool:
        return isinstance(self.source, PropertyTable)

    @property
    def origin(self) -> float | Path:
        return self.source.path if isinstance(self.source, PropertyTable) else self.source

    @property
    def notices(self) -> tuple[Notice, ...]:
        return self.source.notices if isinstance(self.source, PropertyTable) else ()

    def check(self, temperature: float | None) -> None:
        """A value, as a table's rows are checked when it is read. An expansion is judged by its strain."""
        if not isinstance(self.source, PropertyTable) and self.kind in ("density", "specific heat"):
            flag = "--" + self.name.replace("_", "-")
            check_plausible(self.kind, self.source, temperature, flag, "check its unit and decimal mark")

    def at(self, temperature: float | None) -> Uncertain:
        """A table is off by the same share at every temperature."""
        if isinstance(self.source, PropertyTable):
            value = self.source.at(temperature)
            return Uncertain.measured(self.name, value, self.deviation * value)
        self.check(temperature)
        return Uncertain.measured(self.name, self.source, self.deviation)


def stretch(expansion: Property | None, temperature: float | None) -> Uncertain:
    """The factor on every length, from 20 °C to this temperature (K)."""
    if expansion is None:
        return Uncertain(1.0)
    if temperature is None:
        raise FlashError("--expansion needs the shot's temperature; give --temperature.")
    if isinstance(expansion.source, PropertyTable):
        strain = expansion.source.strain(ROOM, temperature)
        deviation = expansion.deviation * abs(strain)
    else:
        strain = expansion.source * (temperature - ROOM)
        deviation = expansion.deviation * abs(temperature - ROOM)
    if not abs(strain) < _MOST_STRAIN:
        raise FlashError(
            f"--expansion gives a strain of {strain:.0%}, which no solid has; give 1/K, or a table of "
            "ΔL/L₀ whose heading says % if it is in percent."
        )
    if not deviation:
        return Uncertain(1 + strain)
    # A larger coefficient makes a hot sample larger, and a cold one smaller.
    error = Uncertain.measured(expansion.name, 0.0, deviation)
    return propagate(lambda error: 1 + strain + np.sign(temperature - ROOM) * error, error)
