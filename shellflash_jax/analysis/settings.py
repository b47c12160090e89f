"""What a user decides about an analysis, and the sample and pulse that follow for each shot."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FlashError
from ..fitting.problem import DEFAULT_FREE, VALUES
from ..physics.disc import Disc
from ..physics.geometry import AbstractGeometry, CylindricalShell, Direction, Slab, SphericalShell
from ..physics.pulse import AbstractPulse
from ..readers.instrument import Instrument, read_instrument
from ..readers.shot import ReadOptions, Shot
from .effects.candidates import Choice, chosen_widths

# The automatic choices that `skip` can switch off.
CHECKS = (
    "clipping",
    "flash_artefact",
    "spikes",
    "drift",
    "hum",
    "saturation",
    "quantisation",
    "short_record",
    "long_pulse",
    "misfit",
)
SHAPES = ("slab", "cylinder", "sphere", "disc")
_SIZES = {"slab": ("thickness", "diameter"), "disc": ("thickness", "diameter", "spot", "view")}
_SIZES |= dict.fromkeys(("cylinder", "sphere"), ("thickness", "inner_radius", "outer_radius", "direction"))
_MOST_RADIAL_MODES = 1536

Property = float | tuple[float, float] | str | Path | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything is in SI, and wins over what a shot's files say.

    - `geometry`: the whole sample; or else `shape` and those of its sizes that the files do not give.
    - `inputs`: standard uncertainties by name, as for `budget`.
    - `free`, `values` (by name), `window` and `loss` go to the fit.
    - `effects`: the candidates that are weighed, as for `weigh_effects`: by default all, or none if `free` is given.
    - `instrument`: a calibration, or its file. `values` win over it.
    - `skip`: checks to leave out, or "all". `hum`: frequencies (Hz) to remove whether or not they are found.
    - `accept`, `reject`: names of shots to mark ok or suspect, whatever the checks say.
    - `density`, `specific_heat`: a value, a value and its standard uncertainty, or a table's path.
    - `temperature_tolerance` (K): how close repeat shots are. `rank_models`: also rank models for each shot.
    - `time_unit`, `flash_time`, `column` and the other arguments of `read` are as there.
    """

    geometry: AbstractGeometry | None = None
    shape: str = "slab"
    thickness: float | None = None
    inner_radius: float | None = None
    outer_radius: float | None = None
    direction: Direction | None = None
    diameter: float | None = None
    spot: float | None = None
    view: float | None = None
    pulse: AbstractPulse | None = None
    temperature: float | None = None
    inputs: Mapping[str, float] = field(default_factory=dict)
    free: Sequence[str] = DEFAULT_FREE
    values: Mapping[str, float] = field(default_factory=dict)
    window: tuple[float, float] | None = None
    loss: str | None = None
    skip: Sequence[str] = ()
    hum: Sequence[float] = ()
    accept: Sequence[str] = ()
    reject: Sequence[str] = ()
    density: Property = None
    specific_heat: Property = None
    temperature_tolerance: float = 5.0
    rank_models: bool = False
    time_unit: str | None = None
    flash_time: float | str = 0.0
    column: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    effects: Choice = None
    instrument: Instrument | str | Path | None = None
    interval: float | None = None
    trigger_column: str | None = None
    pulse_column: str | None = None

    def __post_init__(self) -> None:
        if self.effects is None and self.free is not DEFAULT_FREE:
            object.__setattr__(self, "effects", "none")
        chosen_widths(self.effects, ())
        _ = self.calibration  # a damaged file is a wrong call
        if self.shape not in SHAPES:
            raise FlashError(f"--shape must be one of {', '.join(SHAPES)}, not {self.shape!r}.")
        allowed = (
            _SIZES[self.shape] if self.geometry is None else ("diameter",) * (type(self.geometry) is Slab)
        )
        for name in sorted({name for names in _SIZES.values() for name in names} - set(allowed)):
            if getattr(self, name) is not None:
                sample = f"a {self.shape}" if self.geometry is None else "a sample that is given whole"
                raise FlashError(
                    f"--{name.replace('_', '-')} does not apply to {sample}; drop it, or change --shape."
                )
        if self.geometry is not None and self.shape != "slab":
            raise FlashError("--shape does not apply to a sample that is given whole; drop it.")
        for names, known, flag in ((self.skip, (*CHECKS, "all"), "--skip"), (self.values, VALUES, "--value")):
            if stray := [name for name in names if name not in known]:
                raise FlashError(f"{flag}: {stray[0]!r} is not known; choose from {', '.join(known)}.")
        if (self.density is None) != (self.specific_heat is None):
            raise FlashError("Conductivity needs both --density and --specific-heat; give the other too.")
        if not all(frequency > 0 for frequency in self.hum) or not self.temperature_tolerance >= 0:
            raise FlashError("--hum and --temperature-tolerance must be above zero; correct them.")
        if self.temperature is not None and not self.temperature > 0:
            raise FlashError("--temperature is not above absolute zero; correct it.")

    @property
    def reading(self) -> ReadOptions:
        return ReadOptions(**{one.name: getattr(self, one.name) for one in fields(ReadOptions)})

    @functools.cached_property
    def calibration(self) -> Instrument | None:
        return (
            read_instrument(self.instrument) if isinstance(self.instrument, str | Path) else self.instrument
        )

    @property
    def known_values(self) -> dict[str, float]:
        values = {**(self.calibration.values if self.calibration else {}), **self.values}
        if "curvature" in self.values and "curvature_amplitude" not in self.values:
            values.pop("curvature_amplitude", None)
        return values

    @property
    def files(self) -> list[Path]:
        return [
            Path(one)
            for one in (self.density, self.specific_heat, self.instrument)
            if isinstance(one, str | Path)
        ]

    def as_dict(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @property
    def fit_options(self) -> dict[str, Any]:
        """A value with an uncertainty is a prior where its parameter is free."""
        held = {
            name: (self.values[name], self.inputs[name])
            for name in self.free
            if self.inputs.get(name) and name in self.values
        }
        return {"free": tuple(self.free), "loss": self.loss, **self.known_values} | (
            {"priors": held} if held else {}
        )

    def origins(self, shot: Shot | None) -> dict[str, str]:
        """The file, or else the flag, that gave each size."""
        given = ("thickness", "diameter", "spot", "view", "pulse", "temperature")
        flags = {name: f"--{name}" for name in given if getattr(self, name) is not None}
        return {
            **(shot.origins if shot else {}),
            **flags,
            **({"thickness": "--sample"} if self.geometry else {}),
        }

    def diameter_for(self, shot: Shot | None) -> float | None:
        return self._size("diameter", shot, required=False)

    def checks(self, name: str) -> bool:
        return name not in self.skip and "all" not in self.skip

    def _size(self, name: str, shot: Shot | None, required: bool = True) -> float:
        size = getattr(self, name)
        size = getattr(shot, name, None) if size is None else size
        if size is None and required:
            raise FlashError(
                f"The {name.replace('_', ' ')} is not known; give --{name.replace('_', '-')}, with its unit."
            )
        return size  # type: ignore[return-value]

    def disc_for(self, shot: Shot | None) -> Disc:
        thickness, diameter = self._size("thickness", shot), self._size("diameter", shot)
        spot, view = (self._size(name, shot, required=False) for name in ("spot", "view"))
        # An instrument's beam or optics may well be wider than the sample, which is then lit or seen whole.
        spot, view = (
            None if given is None and size and size >= diameter else size
            for size, given in ((spot, self.spot), (view, self.view))
        )  # type: ignore[assignment]
        modes = 48
        while (
            0 < 0.8 * modes * thickness < diameter and modes < _MOST_RADIAL_MODES and None not in (spot, view)
        ):
            modes *= 2
        return Disc(thickness, diameter, spot=spot, view=view, radial_modes=modes)

    def geometry_for(self, shot: Shot | None) -> AbstractGeometry:
        if self.geometry is not None:
            return self.geometry
        if self.shape == "slab":
            return Slab(self._size("thickness", shot))
        if self.shape == "disc":
            return self.disc_for(shot)
        inner, outer = self._size("inner_radius", None), self.outer_radius
        if (outer is None) == (self.thickness is None):
            raise FlashError(
                "A shell needs --inner-radius and one of --outer-radius and --thickness; give two."
            )
        if outer is None:
            outer = inner + np.asarray(Slab(self._size("thickness", None)).thickness)
        kind: Any = CylindricalShell if self.shape == "cylinder" else SphericalShell
        return kind(inner, outer, self.direction or "outward")
