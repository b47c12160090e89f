"""A curve with what its files say about it, and the options for reading them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ...errors import FlashError
from ...physics.pulse import AbstractPulse
from ...physics.thermogram import Thermogram
from ...text import listed
from ..units import seconds_in, time_unit_in

ASSUMED_UNIT, UNUSED_COLUMNS = "assumed_unit", "unused_columns"


class Notice(NamedTuple):
    """A warning. The `code` is stable; the `message` is for people."""

    code: str
    message: str


def about_unused(columns: list[str]) -> Notice:
    return Notice(UNUSED_COLUMNS, f"Columns that were not read as a signal: {listed(columns)}.")


@dataclass(frozen=True, kw_only=True)
class Shot:
    """One curve and its metadata, in SI, with None for what the files do not say.

    Attributes:
        curve: The signal, with its times counted from the flash.
        file: The file's name.
        column: The signal's name, where a file holds several.
        format: Such as "table", "linseis" or "tdms".
        number: The instrument's shot number.
        material: The sample's name.
        temperature: In K.
        thickness: In m.
        diameter: In m.
        spot: The diameter (m) of the laser's spot.
        view: That of the detector's view.
        pulse: The flux on the heated face.
        laser_energy: In J.
        instrument_diffusivity: What the instrument's own software found (m²/s).
        rails: The converter's limits, in the signal's units.
        warnings: What reading the file had to say.
        sources: All files that contributed.
        origins: The file that gave each size.
        flash_time: The file's time (s) of the flash, where that was found.
        flash_time_uncertainty: Its standard uncertainty (s).
        cold_thickness: That at room temperature, where `thickness` is the hot one; 0 if only that one is
            known.
        gain: The detector's.
        clock: Where the times came from: a column's name, a step in the header, or a flag.
        signal_unit: Such as "mV", where the file names it.
        notes: The cells of its row in a list of shots that give no setting, by their headings.

    Examples:
        >>> sf.Shot(curve=curve, file="made in memory", thickness=2e-3).name
        'made in memory'
    """

    curve: Thermogram
    file: str = ""
    column: str | None = None
    format: str = "table"
    number: int | None = None
    material: str | None = None
    temperature: float | None = None
    thickness: float | None = None
    diameter: float | None = None
    spot: float | None = None
    view: float | None = None
    pulse: AbstractPulse | None = None
    laser_energy: float | None = None
    instrument_diffusivity: float | None = None
    rails: tuple[float, float] | None = None
    warnings: tuple[Notice, ...] = ()
    sources: tuple[Path, ...] = ()
    origins: Mapping[str, str] = field(default_factory=dict)
    flash_time: float | None = None
    flash_time_uncertainty: float | None = None
    cold_thickness: float | None = None
    gain: float | None = None
    clock: str | None = None
    signal_unit: str | None = None
    notes: Mapping[str, str] = field(default_factory=dict)
    # The sample's mass (kg) and its standard uncertainty, where a list gives that in place of a density.
    _mass: tuple[float, float] | None = field(default=None, repr=False)
    # The heading under which the signal stood, and each setting of a list.
    _headings: Mapping[str, str] = field(default_factory=dict, repr=False)
    # The words that tell it from other channels of its file, if those are no repeats.
    _kind: str = field(default="", repr=False)
    # What else its own file states, by name, which nothing has read.
    _unread: Mapping[str, str] = field(default_factory=dict, repr=False)

    @property
    def name(self) -> str:
        return self.file if self.column is None else f"{self.file}:{self.column}"

    @property
    def _path(self) -> Path:
        return self.sources[0] if self.sources else Path(self.file)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    time_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    column: str | None = None
    interval: float | None = None
    trigger_column: str | None = None
    pulse_column: str | None = None
    time_column: str | None = None

    def __post_init__(self) -> None:
        if self.interval is not None and not 0 < self.interval < float("inf"):
            raise FlashError("--interval must be above zero; correct it.")
        if self.interval is not None and self.time_column is not None:
            raise FlashError("--interval and --time-column both give the times; drop one.")
        if self.time_unit is not None:
            seconds_in(self.time_unit)
        if self.decimal not in (None, "point", "comma"):
            raise FlashError(f"--decimal must be point or comma, not {self.decimal!r}.")
        try:
            b"\0\0\0\0".decode(self.encoding or "ascii", "ignore")
        except (LookupError, UnicodeError):
            raise FlashError(f"--encoding: {self.encoding!r} is unknown; give one such as cp1252.") from None

    def seconds(
        self, heading: str, where: str, default: float | None = None
    ) -> tuple[float, tuple[Notice, ...]]:
        """The size of the time unit, by the option, the heading or the format; and a notice if
        they differ.
        """
        stated = time_unit_in(heading)
        size = seconds_in(self.time_unit) if self.time_unit else stated or default
        if size is None:
            raise FlashError(f"{where}: no unit of time is named; give --time-unit s, ms or us.")
        if stated is None and not self.time_unit:
            return size, (
                Notice(ASSUMED_UNIT, f"The times name no unit, and were taken to be in {size:g} s."),
            )
        if stated in (None, size):
            return size, ()
        message = (
            f"The file gives its times as {heading!r}, but they were read in {self.time_unit}, "
            "as --time-unit says."
        )
        return size, (Notice("time_unit", message),)
