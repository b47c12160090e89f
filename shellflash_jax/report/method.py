"""The method in a few sentences. It says what was done to these shots, and nothing that was not."""

from collections.abc import Iterable, Iterator, Sequence

from ..analysis.shots.result import ShotResult
from ..fitting.results import FitResult
from .lab_words import in_words


def _and(words: Iterable[str]) -> str:
    *others, last = dict.fromkeys(words)
    return f"{', '.join(others)} and {last}" if others else last


def _watched(fit: FitResult) -> str:
    geometry = fit.model.geometry
    if geometry.has_probe:
        return "a sensor inside it"
    return "its other face" if geometry.watches_rear else "that face"


def _of_the_fit(shots: Sequence[ShotResult], fits: Sequence[FitResult]) -> Iterator[str]:
    yield (
        "By the flash method: a pulse heats one face of the sample, and the temperature of "
        f"{_and(map(_watched, fits))} is recorded."
    )
    kind = "robust least squares" if any(one._settings.loss for one in shots) else "least squares"
    fitted = _and(in_words(name.removeprefix("geometry.")) for fit in fits for name in fit.free)
    yield f"A solution of the heat equation is fitted to each record by {kind}, for the {fitted}."
    if any("no_pulse" in dict(one.warnings) for one in shots):
        yield "Where the pulse's length was not known, it is taken as instant."
    if any(one._settings.calibration for one in shots):
        yield "The model includes the instrument's calibration."
    if any(one.effects for one in shots):
        yield (
            "Effects that may distort a record, such as a slow detector, are weighed against it. "
            "The result is corrected for those that it shows, "
            "and the uncertainty allows for those that it cannot rule out."
        )


def _of_the_material(shots: Sequence[ShotResult], references: Sequence[ShotResult]) -> Iterator[str]:
    if any("expansion" in one.properties for one in shots):
        yield "Sizes are corrected for thermal expansion from 20 °C."
    elif any(one.shot and one._settings.has_hot_thickness(one.shot) for one in shots):
        yield "The thickness at each temperature is that which the instrument recorded."
    else:
        yield "Sizes are not corrected for thermal expansion."
    if references and any(one.specific_heat for one in shots):
        yield "The specific heat c follows from the height of the rise, against that of a known reference."
    if any(one.conductivity for one in shots):
        yield "The conductivity is k = α·ρ·c."
        if any(one.shot and one.shot._mass for one in shots):
            yield "The density ρ is the mass over the volume of a round plate."


def method_of(results: Sequence[ShotResult], references: Sequence[ShotResult]) -> str:
    shots = [one for one in results if one.fit is not None]
    fits = [one.fit for one in results if one.fit is not None]
    if not fits:
        return "By the flash method. No shot could be fitted."
    averaged = ["Repeats at one temperature are averaged, without the faulty ones."] if results[1:] else []
    return " ".join([*_of_the_fit(shots, fits), *averaged, *_of_the_material(shots, references)])
