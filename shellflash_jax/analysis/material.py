"""Specific heat and conductivity for the shots of an analysis."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FlashError
from ..readers.files import existing_file
from ..readers.properties import read_property
from ..uncertainty.budget import Budget, conductivity, product
from ..uncertainty.heat_capacity import compared, heated_depth
from .expansion import Property, Stretch
from .series import SeriesPoint, mean_budget
from .settings import Settings
from .shot_result import ShotResult


def _property(
    given: Property, settings: Settings, kind: str, stretch: Stretch | None = None
) -> Callable[[float | None], Any]:
    """A value with its uncertainty, by temperature. A table of density holds hot values already."""
    if isinstance(given, str | Path):
        table = read_property(existing_file(given), settings.reading, kind)
        return lambda temperature: (table.at(temperature), 0.0)
    value, deviation = given if isinstance(given, tuple) else (given, 0)
    if given is not None and not (0 < value < np.inf and deviation >= 0):  # type: ignore[operator]
        raise FlashError(f"Each {kind} must be above zero; correct it.")

    def at(temperature: float | None) -> tuple[float, float]:
        volume = stretch(temperature)[0] ** 3 if stretch else 1.0
        return value / volume, deviation / volume  # type: ignore[operator]

    return at


def _exposures(results: Sequence[ShotResult]) -> np.ndarray:
    """Each shot's pulse energy times its gain, as far as the files give them."""
    exposures = np.ones(len(results))
    for name in ("laser_energy", "gain"):
        known = [getattr(result.shot, name) for result in results]
        if any(known) and not all(known):
            raise FlashError(
                "Only some of the paired shots state their "
                f"{name.replace('_', ' ')}; give it for all or none."
            )
        exposures *= known if all(known) else 1
    return exposures


class Material:
    def __init__(self, settings: Settings) -> None:
        self._settings, of_reference = settings, settings.for_reference
        self._density = _property(settings.density, settings, "density", settings.stretch)
        self._specific_heat = _property(settings.specific_heat, settings, "specific heat")
        self._reference_density = _property(
            settings.reference_density, settings, "density", of_reference.stretch if of_reference else None
        )
        self._reference_heat = _property(settings.reference_specific_heat, settings, "specific heat")

    def _compared(self, result: ShotResult, references: Sequence[ShotResult]) -> Budget:
        settings, temperature = self._settings, result.temperature
        paired = [
            one
            for one in references
            if one.status == "ok"
            and (one.temperature is None) == (temperature is None)
            and abs((one.temperature or 0) - (temperature or 0)) <= settings.temperature_tolerance
        ]
        if not paired or result.fit is None:
            raise FlashError(
                "No shot of the reference is ok at this temperature; "
                "measure it there, or raise --temperature-tolerance."
            )
        own, *others = _exposures([result, *paired])
        fits = [one.fit for one in paired if one.fit]
        depths = np.array([heated_depth(fit) for fit in fits])
        levels, noises = (
            np.array([getattr(fit, part)["amplitude"] for fit in fits]) * own / others * depths / depths[0]
            for part in ("parameters", "uncertainties")
        )
        # Pulses vary from shot to shot, which the repeats' scatter shows.
        doubt = max(
            np.linalg.norm(noises) / len(fits), levels.std(ddof=1) / np.sqrt(len(fits)) if fits[1:] else 0
        )
        sizes = [fit.model.geometry.thickness for fit in (result.fit, fits[0])]
        given = settings.reference_thickness
        factors = {
            "thickness": ((sizes[0], settings.inputs.get("thickness", 0.0)), -1),
            "reference_thickness": ((sizes[1], given[1] if isinstance(given, tuple) else 0.0), 1),
            "density": (self._density(temperature), -1),
            "reference_density": (self._reference_density(paired[0].temperature), 1),
            "reference_specific_heat": (self._reference_heat(paired[0].temperature), 1),
            "energy_ratio": (settings.energy_ratio or 1.0, 1),
        }
        scale = depths[0] / sizes[1] * sizes[0] / heated_depth(result.fit)
        return compared(result.fit, (levels.mean(), doubt), 0, factors, scale)

    def _conductivity(self, diffusivity: Budget, heat: Budget | None, temperature: float | None) -> Budget:
        density = self._density(temperature)
        if heat is None:
            return conductivity(diffusivity, density=density, specific_heat=self._specific_heat(temperature))
        # The density cancels, and the thickness partly, since they are in the specific heat too.
        return product("conductivity", conductivity(diffusivity, density=density, specific_heat=1.0), heat)

    def of_shot(self, result: ShotResult, references: Sequence[ShotResult]) -> ShotResult:
        if self._settings.density is None or result.budget is None:
            return result
        try:
            heat = None if self._settings.reference is None else self._compared(result, references)
            found = self._conductivity(result.budget, heat, result.temperature)
        except FlashError as error:
            return result.with_warning("no_conductivity", str(error))
        return dataclasses.replace(result, conductivity=found, specific_heat=heat)

    def of_point(self, point: SeriesPoint) -> SeriesPoint:
        members = point._members
        if point.budget is None or not all(result.conductivity for result in members):
            return point
        heats = [result.specific_heat for result in members if result.specific_heat]
        heat = mean_budget(heats) if heats else None
        return dataclasses.replace(
            point, conductivity=self._conductivity(point.budget, heat, point.temperature), specific_heat=heat
        )
