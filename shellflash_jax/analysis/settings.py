"""What a user decides about an analysis, and the sample and pulse that follow for each shot."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ..errors import FlashError
from ..fitting.problem import DEFAULT_FREE, DETECTOR, VALUES
from ..physics.disc import Disc
from ..physics.geometry import (
    AbstractGeometry,
    CylindricalShell,
    Direction,
    Face,
    Slab,
    SphericalShell,
    is_front,
)
from ..physics.pulse import AbstractPulse
from ..readers.instrument import Instrument, read_instrument
from ..readers.shot import ReadOptions, Shot
from ..runtime.arrays import altered
from .effects.candidates import Choice, chosen_widths
from .expansion import Property, Stretch, expanded, stretch_of
from .temperature_curve import curve_form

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
_OF_REFERENCE = (
    "reference_density",
    "reference_specific_heat",
    "reference_thickness",
    "reference_expansion",
    "energy_ratio",
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything is in SI, and wins over what a shot's files say.

    - `geometry`: the whole sample; or else `shape` and those of its sizes that the files do not give.
    - `inputs`: standard uncertainties by name, as for `budget`.
    - `free`, `values` (by name), `window` and `loss` go to the fit.
    - `effects`: the candidates that are weighed, as for `weigh_effects`: by default all, or none if `free` is
      given.
    - `instrument`: a calibration, or its file. `values` win over it.
    - `skip`: checks to leave out, or "all". `hum`: frequencies (Hz) to remove whether or not they are found.
    - `accept`, `reject`: names of shots to mark ok or suspect, whatever the checks say.
    - `density`, `specific_heat`: a value, a value and its standard uncertainty, or a table's path.
    - `face`: "front" watches the heated face. `curve`: "inverse" or "polynomial:2" fits α(T) to the series.
    - `expansion`: a coefficient (1/K) or a table's path. Sizes and a density's value are then those at 20 °C.
    - `reference`: shots of known `reference_specific_heat`, which give the sample's; see `specific_heat`.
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
    spot: float | tuple[float, float] | None = None
    view: float | tuple[float, float] | None = None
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
    face: Face = "rear"
    expansion: Property = None
    curve: str | None = None
    reference: Any = None
    reference_thickness: float | tuple[float, float] | None = None
    reference_density: Property = None
    reference_specific_heat: Property = None
    reference_expansion: Property = None
    energy_ratio: float | tuple[float, float] | None = None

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
        if is_front(self.face) and self.geometry is not None and not hasattr(self.geometry, "_front"):
            raise FlashError("This kind of sample has no front face to watch; drop --face.")
        if self.curve is not None:
            curve_form(self.curve)
        if self.reference is not None:
            if (
                None in (self.density, self.reference_density, self.reference_specific_heat)
                or self.specific_heat
            ):
                raise FlashError(
                    "--reference needs --density, --reference-density and "
                    "--reference-specific-heat, and no --specific-heat."
                )
        elif stray := [name for name in _OF_REFERENCE if getattr(self, name) is not None]:
            raise FlashError(f"--{stray[0].replace('_', '-')} needs the reference's shots; give --reference.")
        elif (self.density is None) != (self.specific_heat is None):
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

    @functools.cached_property
    def stretch(self) -> Stretch:
        return stretch_of(self.expansion, self.reading)

    @functools.cached_property
    def for_reference(self) -> "Settings | None":
        """The reference is a slab, seen through the same instrument."""
        if self.reference is None:
            return None
        size = self.reference_thickness
        shared = ("pulse", "temperature", "loss", "skip", "hum", "flash_time", "face", "instrument")
        kept = {name: getattr(self, name) for name in (*shared, *(one.name for one in fields(ReadOptions)))}
        detector = {
            name: value for name, value in self.values.items() if name in DETECTOR and name != "anisotropy"
        }
        thickness = size[0] if isinstance(size, tuple) else size
        return Settings(**kept, values=detector, thickness=thickness, expansion=self.reference_expansion)

    @property
    def known_values(self) -> dict[str, float]:
        values = {**(self.calibration.values if self.calibration else {}), **self.values}
        if "curvature" in self.values and "curvature_amplitude" not in self.values:
            values.pop("curvature_amplitude", None)
        return values

    @property
    def files(self) -> list[Path]:
        names = ("density", "specific_heat", "instrument", "expansion", *_OF_REFERENCE)
        return [Path(one) for name in names if isinstance(one := getattr(self, name), str | Path)]

    def as_dict(self) -> dict[str, Any]:
        shots = (
            self.reference
            if isinstance(self.reference, list | tuple)
            else [self.reference] * bool(self.reference)
        )
        named = {
            "reference": [one.name if isinstance(one, Shot) else Path(one).name for one in shots] or None
        }
        return {one.name: getattr(self, one.name) for one in fields(self)} | named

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

    def has_hot_thickness(self, shot: Shot | None) -> bool:
        return (
            shot is not None
            and shot.cold_thickness is not None
            and self.thickness is None
            and self.geometry is None
        )

    def _hot(self, geometry: AbstractGeometry, shot: Shot | None) -> AbstractGeometry:
        factor = self.stretch(shot.temperature if shot else self.temperature)[0]
        return expanded(geometry, factor, self.has_hot_thickness(shot))

    def disc_for(self, shot: Shot | None) -> AbstractGeometry:
        thickness, diameter = self._size("thickness", shot), self._size("diameter", shot)

        def circle(name: str) -> Any:
            """An instrument's beam or optics may well be wider than the sample, which is then lit or seen
            whole.
            """
            size = self._size(name, shot, required=False)
            return None if getattr(self, name) is None and size and size >= diameter else size

        return self._hot(
            Disc(thickness, diameter, spot=circle("spot"), view=circle("view"), face=self.face), shot
        )

    def geometry_for(self, shot: Shot | None) -> AbstractGeometry:
        if self.geometry is not None:
            return self._hot(
                altered(self.geometry, _front=True) if self.face == "front" else self.geometry, shot
            )
        if self.shape == "slab":
            return self._hot(Slab(self._size("thickness", shot), face=self.face), shot)
        if self.shape == "disc":
            return self.disc_for(shot)
        inner, outer = self._size("inner_radius", None), self.outer_radius
        if (outer is None) == (self.thickness is None):
            raise FlashError(
                "A shell needs --inner-radius and one of --outer-radius and --thickness; give two."
            )
        if outer is None:
            outer = inner + float(Slab(self._size("thickness", None)).thickness)
        kind: Any = CylindricalShell if self.shape == "cylinder" else SphericalShell
        return self._hot(kind(inner, outer, self.direction or "outward", face=self.face), shot)
