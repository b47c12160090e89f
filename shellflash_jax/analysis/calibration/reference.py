"""What a calibration knows of its shots' diffusivity: a reference's value, or that they share one."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import FlashError
from ...physics import paths
from ...physics.geometry import AbstractGeometry
from ...readers.plausible import ROOM, is_implausible
from ...readers.shots.shot import Notice, Shot
from ...uncertainty.inputs import PRIOR
from ...uncertainty.propagation import SIGNAL_NOISE
from ..material.properties import Given, Property
from ..screening.trial import Trial
from ..settings import Settings
from ..shots.parameters import fitted_parameters

# Without a reference, the thickest sample must be this many times as thick as the thinnest.
_LEAST_RATIO = 1.2
# The prior on how readily the rim loses heat, beside the faces: its mean and its width.
_RIM_LOSS = (0.5, 0.5)
# A prior needs some width, even for a reference that is taken as exact.
_LEAST_DOUBT = 1e-6


class Screened(NamedTuple):
    name: str
    shot: Shot
    settings: Settings
    trial: Trial


class Knowledge(NamedTuple):
    """The samples as the joint fit takes them, its priors, and what to tell of them."""

    geometries: list[AbstractGeometry]
    priors: dict[str, tuple[float, float]]
    source: str
    notices: list[Notice]


def _with_rims(shots: Sequence[Screened]) -> tuple[list[AbstractGeometry], dict[str, tuple[float, float]]]:
    """The reference's rim is no part of the instrument, but would be taken for one."""
    geometries = [one.trial.fit.model.geometry for one in shots]
    discs = [
        geometry.as_disc(one.settings.diameter_for(one.shot))
        for geometry, one in zip(geometries, shots, strict=True)
    ]
    if not all(disc.stands_for_slab for disc in discs):
        return geometries, {}
    return [paths.replace(disc, {"rim_loss": np.asarray(_RIM_LOSS[0])}) for disc in discs], {
        "rim_loss": _RIM_LOSS
    }


def of_one_material(shots: Sequence[Screened], tolerance: float) -> Knowledge:
    sizes = [float(one.trial.fit.model.geometry.thickness) for one in shots]
    if max(sizes) < _LEAST_RATIO * min(sizes):
        raise FlashError(
            "Shots of one thickness cannot tell a slow detector from a slow sample; give the reference's "
            "--diffusivity, or add shots of the same material at half or twice the thickness."
        )
    temperatures = [one.shot.temperature for one in shots if one.shot.temperature is not None]
    if temperatures and np.ptp(temperatures) > tolerance:
        raise FlashError(
            "Without a reference the shots must share one diffusivity; give those of one temperature."
        )
    return Knowledge(*_with_rims(shots), f"{len(shots)} shots of one material at several thicknesses", [])


def _as_slow(geometry: AbstractGeometry, diffusivity_ratio: float) -> AbstractGeometry:
    """The sample that takes as long with this many times the diffusivity."""
    if diffusivity_ratio == 1:
        return geometry
    return geometry.scaled(np.sqrt(diffusivity_ratio), (*geometry.own_lengths, *geometry.optical_lengths))


def _doubt_from_sizes(one: Screened) -> float:
    """The relative uncertainty of the diffusivity that a shot's stated sizes leave."""
    sizes = {
        name: size
        for name, size in one.settings.inputs.items()
        if name != "flash_time" and not name.startswith("pulse")
    }
    shot = dataclasses.replace(one.shot, flash_time_uncertainty=None)
    unknown = fitted_parameters(one.trial, shot, dataclasses.replace(one.settings, inputs=sizes), 0).unknown
    of_sizes = unknown.only(lambda source: source.name != SIGNAL_NOISE and source.owner != PRIOR)
    return of_sizes.uncertainty / unknown.value


def of_reference(given: Given, shots: Sequence[Screened], settings: Settings) -> Knowledge:
    """All shots are fitted with the first one's diffusivity, so the others' sizes are scaled to it."""
    reference = Property.of("diffusivity", given, "diffusivity", settings.reading)
    assert reference is not None
    known = [reference.at(one.shot.temperature) for one in shots]
    value = known[0].value
    doubt = known[0].uncertainty / value
    if any(is_implausible("diffusivity", one.value, ROOM) for one in known) or not doubt < 1:
        raise FlashError(
            "The reference needs a diffusivity in m²/s, and an uncertainty below that; correct it."
        )
    geometries, priors = _with_rims(shots)
    geometries = [
        _as_slow(geometry, value / one.value) for geometry, one in zip(geometries, known, strict=True)
    ]
    priors["diffusivity"] = (value, value * max(np.hypot(doubt, _doubt_from_sizes(shots[0])), _LEAST_DOUBT))
    notices = list(reference.notices)
    if not doubt:
        message = "The reference was taken as exact; give its uncertainty, as in 25mm2/s+-0.3%."
        notices.append(Notice("exact_reference", message))
    source = f"{len(shots)} shot(s) of a reference of {1e6 * value:.5g} mm²/s ± {100 * doubt:.2g} %"
    return Knowledge(geometries, priors, source, notices)
