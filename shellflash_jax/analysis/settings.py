"""What a user decides about an analysis, and the sample and pulse that follow for each shot."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FlashError, UnknownSize
from ..fitting.problem import DEFAULT_FREE, VALUES
from ..physics.disc import Disc
from ..physics.effects.facts import DETECTORS, OPAQUE, UNIFORM, Fact
from ..physics.geometry import AbstractGeometry, CylindricalShell, Direction, Face, Slab, SphericalShell
from ..physics.pulse import AbstractPulse
from ..readers.setup.instrument import (
    INSTRUMENT_EFFECTS,
    INSTRUMENT_VALUES,
    LEVELS,
    Instrument,
    read_instrument,
)
from ..readers.shots.shot import ReadOptions, Shot
from ..uncertainty.propagation import Uncertain
from .material.properties import Given, Property, stretch, table_path
from .screening.finding import CHECKS
from .series.temperature_curve import curve_form
from .weighing.candidates import Choice, named_widths, own_effects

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


class _Usual(tuple):
    """The parameters that are free when the user names none. Unlike an identity, a type survives pickling."""


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a user decides about an analysis. Everything is in SI, and wins over what a shot's files say.

    A property (`density`, `specific_heat`, `expansion` and the reference's) is a value, a value and its
    standard uncertainty, a table's path, or a path and its relative standard uncertainty.

    Attributes:
        geometry: The whole sample; or else give `shape` and those of its sizes that the files do not.
        shape: "slab", "cylinder", "sphere" or "disc".
        thickness: In m.
        inner_radius: Of a shell (m).
        outer_radius: Of a shell (m).
        direction: "outward" heats a shell's inner face, and "inward" its outer.
        diameter: Of a disc (m). On a slab, it makes the rim and an uneven beam candidates.
        spot: The diameter (m) of the laser's spot on a disc, or a ring's two.
        view: The same of the detector's view.
        face: "rear", or "front" to watch the heated face.
        probe: The depth (m) of a sensor inside the sample, from the heated face.
        pulse: The flux on the heated face.
        temperature: Of every shot (K).
        inputs: Standard uncertainties by name, as for `budget`.
        free: The parameters to fit.
        values: Known parameters of the model, by name. They hold, unless `free` is given and names them.
        window: (start, end) of the times (s) to fit.
        loss: A robust loss, as for `fit`.
        effects: The candidates that are weighed, as for `weigh_effects`: all, or none if `free` is given.
        instrument: A calibration, or its file. `values` win over it.
        detector: "infrared" bounds the trigger's error and the detector's lag to milliseconds, and "contact"
            expects a slow sensor.
        opaque: Whether the sample is known to let no light in, visible or infrared.
        uniform: Whether it is known to hold no grains or inclusions that warm late.
        rank_models: Whether to rank models for each shot too.
        skip: Checks to leave out, or "all".
        hum: Frequencies (Hz) to remove, whether or not they are found.
        accept: Names of shots to mark ok, whatever the checks say.
        reject: Names of shots to mark suspect.
        temperature_tolerance: How close (K) repeat shots are.
        curve: "inverse" or "polynomial:2", to fit α(T) to the means.
        density: In kg/m³, for the conductivity.
        specific_heat: In J/(kg K), for the conductivity.
        expansion: A coefficient (1/K) or a table. Sizes and a density's value are then those at 20 °C.
        reference: Shots of a known material, which give the sample's specific heat.
        reference_thickness: In m, if its files do not say.
        reference_density: In kg/m³.
        reference_specific_heat: In J/(kg K).
        reference_expansion: As `expansion`.
        energy_ratio: The sample's energy times gain over the reference's, beyond what the files say.
        shots: The path of a list of shots, whose rows give each its own settings.
        flash_time: The file's time (s) at which the pulse starts, or "auto".
        time_unit: As for `read`.
        time_column: As for `read`.
        interval: As for `read`.
        column: As for `read`.
        trigger_column: As for `read`.
        pulse_column: As for `read`.
        decimal: As for `read`.
        encoding: As for `read`.

    Raises:
        FlashError: If settings contradict one another, or a file among them is damaged.

    Examples:
        >>> sf.Settings(shape="disc", thickness=2e-3, diameter=10e-3).geometry_for(None).radial_modes
        48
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
    free: Sequence[str] = _Usual(DEFAULT_FREE)
    values: Mapping[str, float] = field(default_factory=dict)
    window: tuple[float, float] | None = None
    loss: str | None = None
    skip: Sequence[str] = ()
    hum: Sequence[float] = ()
    accept: Sequence[str] = ()
    reject: Sequence[str] = ()
    density: Given = None
    specific_heat: Given = None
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
    expansion: Given = None
    curve: str | None = None
    reference: Any = None
    reference_thickness: float | tuple[float, float] | None = None
    reference_density: Given = None
    reference_specific_heat: Given = None
    reference_expansion: Given = None
    energy_ratio: float | tuple[float, float] | None = None

    probe: float | None = None
    time_column: str | None = None
    shots: str | Path | None = None
    detector: str | None = None
    opaque: bool = False
    uniform: bool = False

    def __post_init__(self) -> None:
        if self.effects is None and not isinstance(self.free, _Usual):
            object.__setattr__(self, "effects", "none")
        named_widths(self.effects)
        if self.detector not in (None, *DETECTORS):
            raise FlashError(f"--detector must be {' or '.join(DETECTORS)}, not {self.detector!r}.")
        self._check_sample()
        self._check_material()
        for flag, names, known in (("--skip", self.skip, (*CHECKS, "all")), ("--value", self.values, VALUES)):
            if stray := [name for name in names if name not in known]:
                raise FlashError(f"{flag}: {stray[0]!r} is not known; choose from {', '.join(known)}.")
        if self.curve is not None:
            curve_form(self.curve)
        if not all(frequency > 0 for frequency in self.hum) or not self.temperature_tolerance >= 0:
            raise FlashError("--hum and --temperature-tolerance must be above zero; correct them.")
        if self.temperature is not None and not self.temperature > 0:
            raise FlashError("--temperature is not above absolute zero; correct it.")
        _ = self.calibration  # a damaged file is a wrong call

    def _check_sample(self) -> None:
        if self.shape not in SHAPES:
            raise FlashError(f"--shape must be one of {', '.join(SHAPES)}, not {self.shape!r}.")
        allowed = _SIZES[self.shape]
        sample = f"a {self.shape}"
        if self.geometry is not None:
            allowed = ("diameter",) if self.geometry.is_uniform_slab else ()
            sample = "a sample that is given whole"
            self.geometry.watched_at(self.face, self.probe)
        for name in sorted({name for names in _SIZES.values() for name in names} - set(allowed)):
            if getattr(self, name) is not None:
                raise FlashError(f"{_flag(name)} does not apply to {sample}; drop it, or change --shape.")
        if self.geometry is not None and self.shape != "slab":
            raise FlashError("--shape does not apply to a sample that is given whole; drop it.")

    def _check_material(self) -> None:
        # A list of shots may give the densities, row by row.
        has_density = self.density is not None or self.shots is not None
        if self.reference is None:
            if stray := [name for name in _OF_REFERENCE if getattr(self, name) is not None]:
                raise FlashError(f"{_flag(stray[0])} needs the reference's shots; give --reference.")
            if self.shots is None and (self.density is None) != (self.specific_heat is None):
                raise FlashError("Conductivity needs both --density and --specific-heat; give the other too.")
            return
        is_reference_known = self.shots is not None or None not in (
            self.reference_density,
            self.reference_specific_heat,
        )
        if not has_density or not is_reference_known or self.specific_heat is not None:
            raise FlashError(
                "--reference needs --density, --reference-density and --reference-specific-heat, "
                "and no --specific-heat."
            )

    @property
    def reading(self) -> ReadOptions:
        return ReadOptions(**{one.name: getattr(self, one.name) for one in fields(ReadOptions)})

    @functools.cached_property
    def calibration(self) -> Instrument | None:
        if isinstance(self.instrument, str | Path):
            return read_instrument(self.instrument)
        return self.instrument

    def stated(self, fact: str) -> Any:
        """ "detector", "opaque" or "uniform", by the user's word or else by the instrument file's."""
        return getattr(self, fact) or getattr(self.calibration, fact, None)

    @property
    def facts(self) -> list[Fact]:
        detector = [DETECTORS[self.stated("detector")]] if self.stated("detector") else []
        of_sample = {"opaque": OPAQUE, "uniform": UNIFORM}
        return detector + [fact for name, fact in of_sample.items() if self.stated(name)]

    @functools.cached_property
    def properties(self) -> dict[str, Property]:
        """Those that are given, with their tables read."""
        kinds = {"density": "density", "specific_heat": "specific heat", "expansion": "expansion"}
        found = {
            name: Property.of(name, getattr(self, name), kind, self.reading) for name, kind in kinds.items()
        }
        return {name: one for name, one in found.items() if one is not None}

    def stretch(self, temperature: float | None) -> Uncertain:
        """The factor on the sample's lengths at this temperature (K)."""
        return stretch(self.properties.get("expansion"), temperature)

    @functools.cached_property
    def for_reference(self) -> "Settings | None":
        """The reference is a slab, seen through the same instrument."""
        if self.reference is None:
            return None
        shared = ("pulse", "temperature", "loss", "skip", "hum", "flash_time", "face", "instrument", "shots")
        kept = {name: getattr(self, name) for name in (*shared, *(one.name for one in fields(ReadOptions)))}
        size = self.reference_thickness
        thickness, deviation = size if isinstance(size, tuple) else (size, 0.0)
        return Settings(
            **kept,
            values={name: value for name, value in self.values.items() if name in INSTRUMENT_VALUES},
            effects=["all", *own_effects(self.effects)],
            detector=self.detector,
            thickness=thickness,
            inputs={"thickness": deviation} if deviation else {},
            expansion=self.reference_expansion,
            density=self.reference_density,
            specific_heat=self.reference_specific_heat,
        )

    @property
    def known_values(self) -> dict[str, float]:
        """The calibration's and the user's.

        An effect that the user gives holds at the shot's own amplitude.
        """
        calibrated = dict(self.calibration.values) if self.calibration else {}
        for size, level in LEVELS.items():
            if size in self.values:
                calibrated.pop(level, None)
        present = {*calibrated, *self.values, *self.free}
        for effect in INSTRUMENT_EFFECTS:
            if effect.name not in present:  # the shape in which it was looked for is not known to be its own
                for shaping in (one.name for one in effect.parameters if one.typical):
                    calibrated.pop(shaping, None)
        return calibrated | dict(self.values)

    @property
    def calibrated_amplitude(self) -> float | None:
        """The amplitude at which the calibration describes the detector's linearity, if that is used."""
        known = self.known_values
        return next(
            (known[name] for name in LEVELS.values() if name in known and name not in self.values), None
        )

    def _flash_doubt(self, shot: Shot) -> float:
        """The standard uncertainty of the time of the flash (s): as stated, and as the file shows it."""
        return math.hypot(self.inputs.get("flash_time", 0), shot.flash_time_uncertainty or 0)

    @property
    def files(self) -> list[Path]:
        names = ("density", "specific_heat", "instrument", "expansion", "shots", *_OF_REFERENCE)
        return [path for name in names if (path := table_path(getattr(self, name)))]

    @property
    def sample_key(self) -> tuple:
        """Shots whose settings differ in this are of different samples."""
        names = ("shape", "thickness", "inner_radius", "outer_radius", "diameter", "probe", "face")
        return tuple(getattr(self, name) for name in names)

    def as_dict(self) -> dict[str, Any]:
        given = {one.name: getattr(self, one.name) for one in fields(self)}
        given["free"] = self.fitted
        if self.reference:
            sources = self.reference if isinstance(self.reference, list | tuple) else [self.reference]
            given["reference"] = [one.name if isinstance(one, Shot) else Path(one).name for one in sources]
        return given

    @property
    def fitted(self) -> tuple[str, ...]:
        """What is free. A value that is known exactly is not fitted unless the user asks for that."""
        if not isinstance(self.free, _Usual):
            return tuple(self.free)
        exact = [name for name in self.values if not self.inputs.get(name) and name != "diffusivity"]
        return tuple(name for name in self.free if name not in exact)

    @property
    def fit_options(self) -> dict[str, Any]:
        """A value with an uncertainty is a prior where its parameter is free."""
        options: dict[str, Any] = {"free": self.fitted, "loss": self.loss, **self.known_values}
        held = [name for name in self.free if self.inputs.get(name) and name in self.values]
        if held:
            options["priors"] = {name: (self.values[name], self.inputs[name]) for name in held}
        if own := own_effects(self.effects):
            options["effects"] = own
        return options

    def origins(self, shot: Shot | None) -> dict[str, str]:
        """The file, or else the flag, that gave each size."""
        given = ("thickness", "diameter", "spot", "view", "pulse", "temperature")
        flags = {name: f"--{name}" for name in given if getattr(self, name) is not None}
        if shot is not None and self.shots is not None:
            flags = {
                name: flag for name, flag in flags.items() if shot.origins.get(name) != Path(self.shots).name
            }
        return {
            **(shot.origins if shot else {}),
            **flags,
            **({"thickness": "--sample"} if self.geometry else {}),
        }

    def diameter_for(self, shot: Shot | None) -> float | None:
        return self._size("diameter", shot, required=False)

    def _in_window(self, times: np.ndarray) -> np.ndarray:
        start, end = self.window or (-np.inf, np.inf)
        return ~((times < start) | (times > end))

    def checks(self, name: str) -> bool:
        return name not in self.skip and "all" not in self.skip

    def _size(self, name: str, shot: Shot | None, required: bool = True) -> float:
        size = getattr(self, name)
        if size is None:
            size = getattr(shot, name, None)
        if size is None and required:
            raise UnknownSize(
                f"The {name.replace('_', ' ')} is not known; give {_flag(name)}, with its unit."
            )
        return size

    def has_hot_thickness(self, shot: Shot | None) -> bool:
        """Whether the thickness comes from a file that gives it at the shot's temperature."""
        is_from_file = self.thickness is None and self.geometry is None
        return is_from_file and shot is not None and shot.cold_thickness is not None

    def _as_measured(self, geometry: AbstractGeometry, shot: Shot | None) -> AbstractGeometry:
        """The sample at the shot's temperature."""
        factor = self.stretch(shot.temperature if shot else self.temperature).value
        if factor == 1:
            return geometry
        return geometry.expanded(factor, keep_thickness=self.has_hot_thickness(shot))

    @property
    def _place(self) -> dict[str, Any]:
        return {"face": self.face, "probe": self.probe}

    def disc_for(self, shot: Shot | None) -> AbstractGeometry:
        thickness = self._size("thickness", shot)
        diameter = self._size("diameter", shot)

        def circle(name: str) -> Any:
            """An instrument's beam or optics may be wider than the sample, which is then lit or
            seen whole.
            """
            size = self._size(name, shot, required=False)
            return None if getattr(self, name) is None and size and size >= diameter else size

        return self._as_measured(
            Disc(thickness, diameter, spot=circle("spot"), view=circle("view"), **self._place), shot
        )

    def _shell(self) -> AbstractGeometry:
        inner = self._size("inner_radius", None)
        outer = self.outer_radius
        if (outer is None) == (self.thickness is None):
            raise FlashError(
                "A shell needs --inner-radius and one of --outer-radius and --thickness; give two."
            )
        if outer is None:
            outer = inner + float(Slab(self._size("thickness", None)).thickness)
        kind: Any = CylindricalShell if self.shape == "cylinder" else SphericalShell
        return kind(inner, outer, self.direction or "outward", **self._place)

    def geometry_for(self, shot: Shot | None) -> AbstractGeometry:
        if self.geometry is not None:
            return self._as_measured(self.geometry.watched_at(self.face, self.probe), shot)
        if self.shape == "disc":
            return self.disc_for(shot)
        if self.shape == "slab":
            return self._as_measured(Slab(self._size("thickness", shot), **self._place), shot)
        return self._as_measured(self._shell(), shot)
