"""Specific heat and conductivity for the shots of an analysis."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ...errors import FlashError
from ...readers.plausible import check_plausible
from ...readers.tables.values import lone_number, with_prefix_apart
from ...text import listed, with_unit
from ...uncertainty.material import (
    REFERENCE_NOISE,
    absorbed_energy,
    check_same_detector,
    conductivity_from,
    density_from,
    known,
    specific_heat_from,
)
from ...uncertainty.propagation import SIGNAL_NOISE, Input, Uncertain, propagate
from ..readings import in_a_sentence
from ..screening.finding import Finding
from ..series.means import mean_of
from ..series.repeats import odd_ones
from ..shots.examination import Examination
from .properties import Property

UNREAD_DIFFERENCE = "unread_difference"
_IN_HEAT = ("thickness", "diameter", "mass", "density", "specific_heat", "laser_energy", "gain")
NO_REFERENCE = (
    "No shot of the reference is ok at this temperature; measure it there, or raise --temperature-tolerance."
)


def _property(examined: Examination, name: str) -> Property:
    """A list of shots may give it for some rows and not for others."""
    if name not in examined.settings.properties:
        raise FlashError(
            f"The {name.replace('_', ' ')} of {examined.shot.name} is not known; "
            "give it in its row, or as a flag."
        )
    return examined.settings.properties[name]


def _density_by_mass(examined: Examination, mass: Uncertain) -> Uncertain:
    """It takes the very thickness that is in α, so that the budget counts that error once."""
    shot = examined.shot
    settings = examined.settings
    geometry = examined.trial.fit.model.geometry
    size = settings.diameter_for(shot)
    if size is None or not (geometry.is_uniform_slab or geometry.has_rim):
        raise FlashError(
            f"The mass of {shot.name} gives a density only for a round plate of one material; "
            "give its diameter, or else its density."
        )
    cold = Uncertain.measured("diameter", size, settings.inputs.get("diameter", 0.0))
    diameter = propagate(np.multiply, cold, examined.parameters.stretch)
    density = propagate(density_from, mass, examined.parameters.depth, diameter)
    cure = f"check the units of {_inputs(examined, ('mass', 'thickness', 'diameter'))}"
    check_plausible("density", density.value, shot.temperature, "From the mass", cure)
    return density


def _density(examined: Examination) -> Uncertain:
    """At the shot's temperature. A value is that at 20 °C, and a table holds hot values already."""
    if examined.shot._mass is not None:
        return _density_by_mass(examined, Uncertain.measured("mass", *examined.shot._mass))
    given = _property(examined, "density")
    density = given.at(examined.shot.temperature)
    if given.is_table:
        return density
    return propagate(lambda density, stretch: density / stretch**3, density, examined.parameters.stretch)


def _per_unit(shots: Sequence[Examination]) -> np.ndarray:
    """A signal in mV reads a thousand times as high as one in V."""
    named = {one.shot.signal_unit: one.shot.name for one in shots if one.shot.signal_unit}
    if len(named) <= 1:
        return np.ones(len(shots))
    sizes, kinds = zip(*(with_prefix_apart(one.shot.signal_unit or "") for one in shots), strict=True)
    if len(set(kinds)) > 1:
        listed = " and ".join(f"{name} is in {unit}" for unit, name in named.items())
        raise FlashError(f"The amplitudes cannot be compared, since {listed}; save all shots in one unit.")
    return 1 / np.array(sizes)


def _exposures(shots: Sequence[Examination]) -> np.ndarray:
    """Each shot's pulse energy times its gain, in its own unit, as far as the files give them."""
    exposures = _per_unit(shots)
    for name in ("laser_energy", "gain"):
        stated = [getattr(one.shot, name) for one in shots]
        if all(stated):
            exposures *= stated
        elif any(stated):
            raise FlashError(
                f"Only some of the paired shots state their {name.replace('_', ' ')}; "
                "give it for all or none."
            )
    return exposures


def odd_amplitudes(repeats: Sequence[Examination]) -> dict[int, str]:
    """By their numbers, the shots whose rise is unlike their repeats', each with a sentence on it."""
    try:
        exposures = _exposures(repeats)
    except FlashError:  # the comparison itself says why
        return {}
    amplitudes = [one.parameters.amplitude for one in repeats]
    values = np.array([abs(one.value) for one in amplitudes]) / exposures
    noises = np.array([one.term(SIGNAL_NOISE).uncertainty for one in amplitudes]) / exposures
    sentences = {}
    for place in np.flatnonzero(odd_ones(values, noises)).tolist():
        ratio = values[place] / np.median(np.delete(values, place))
        sentences[repeats[place].number] = (
            f"{repeats[place].shot.name} rises {ratio:.2f} times as high as its repeats"
        )
    return sentences


def _number_and_unit(text: str) -> tuple[float, str] | None:
    number = lone_number(text)
    return None if number is None else (number, re.sub(r".*\d", "", text).strip())


def unread_differences(examined: Examination, references: Sequence[Examination]) -> Iterator[Finding]:
    """A gain or an energy under a name of the lab's own would go straight into the specific heat."""
    stated = [{**one.shot._unread, **one.shot.notes} for one in (examined, *references)]
    differences = []
    for name in dict.fromkeys(name for own in stated for name in own):
        own, *others = (one.get(name, "") for one in stated)
        if len({_number_and_unit(text) for text in (own, *others)}) > 1:
            theirs = " or ".join(text or "nothing" for text in dict.fromkeys(others))
            differences.append(f"{name!r} ({own or 'nothing'} against {theirs})")
    if differences:
        message = (
            f"Sample and reference differ in {listed(differences)}, which was not read. If that changes the "
            "signal's height, the specific heat is wrong; give it as gain or energy in --shots."
        )
        yield Finding(UNREAD_DIFFERENCE, message)


def _inputs(examined: Examination, names: Sequence[str]) -> str:
    return in_a_sentence(examined.shot, examined.settings, names)


def _of_reference(source: Input) -> Input:
    """The reference has sizes of its own. Its noise is told apart by the shots' numbers."""
    if source.name == SIGNAL_NOISE:
        return source
    return source._replace(name=f"reference_{source.name}")


def _reference_energy(references: Sequence[Examination], scales: np.ndarray) -> Uncertain:
    """What the reference absorbs, times the gain, when each of its shots is scaled to the
    sample's exposure.
    """
    energies = []
    for one, scale in zip(references, scales, strict=True):
        density = _density(one)
        specific_heat = _property(one, "specific_heat").at(one.shot.temperature)
        amplitude = propagate(lambda amplitude, scale=scale: scale * amplitude, one.parameters.amplitude)
        energy = propagate(absorbed_energy, amplitude, one.parameters.depth, density, specific_heat)
        energies.append(energy.renamed(_of_reference))
    # Pulses vary from shot to shot, which the repeats' scatter shows.
    return mean_of(energies, REFERENCE_NOISE, owner=references[0].number)


def compared_heat(examined: Examination, references: Sequence[Examination], factor: Uncertain) -> Uncertain:
    """c by comparison. `factor` corrects it for the effects that were weighed on sample and reference."""
    if not references:
        raise FlashError(NO_REFERENCE)
    for one in (examined, *references):
        if "amplitude" not in one.trial.fit.free or one.trial.fit.model.geometry.is_layered:
            raise FlashError(
                "Specific heat needs a sample and a reference of one material, and a free amplitude."
            )
        check_same_detector(examined.parameters.amplitude.value, one.parameters.amplitude.value)
    settings = examined.settings
    own, *others = _exposures([examined, *references])
    plain = propagate(
        specific_heat_from,
        examined.parameters.amplitude,
        examined.parameters.depth,
        _density(examined),
        _reference_energy(references, own / np.array(others)),
        known("energy_ratio", settings.energy_ratio or 1.0),
    )
    heat = propagate(np.multiply, plain, factor)
    ratio = examined.parameters.amplitude.value / references[0].parameters.amplitude.value
    cure = (
        f"the sample rises {ratio:.3g} times as high as the reference, so check the units and gains. "
        f"The sample has {_inputs(examined, _IN_HEAT)}, and the reference {_inputs(references[0], _IN_HEAT)}"
    )
    check_plausible("specific heat", heat.value, examined.shot.temperature, "By comparison", cure)
    return heat


def conductivity(examined: Examination, diffusivity: Uncertain, compared: Uncertain | None) -> Uncertain:
    """With a `compared` specific heat, the density cancels and the thickness partly does."""
    if examined.trial.fit.quantity != "diffusivity":
        raise FlashError(
            f"Conductivity needs a diffusivity, not a {examined.trial.fit.quantity}; estimate that instead."
        )
    specific_heat = compared or _property(examined, "specific_heat").at(examined.shot.temperature)
    found = propagate(conductivity_from, diffusivity, _density(examined), specific_heat)
    inputs = _inputs(examined, ("mass", "density", "specific_heat", "temperature"))
    cure = f"check the units of α = {with_unit(diffusivity.value, None, 'diffusivity')}; {inputs}"
    check_plausible("conductivity", found.value, examined.shot.temperature, "From α, ρ and c", cure)
    return found
