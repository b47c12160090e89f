"""Faults that no correction removes. Each check looks at the final fit and says what it finds."""

from collections.abc import Callable, Iterator

import numpy as np

from ..fitting.status import Status
from . import faults
from .corrections import NEGLIGIBLE, Finding
from .effects.candidates import CANDIDATES
from .effects.weighing import Weighing
from .trial import Trial

Findings = Iterator[Finding]

# No known solid lies outside this range (m²/s).
_PLAUSIBLE = (5e-9, 5e-3)
# Polymers lie above this. A plate too thick (m) to be a foil gets the benefit of half of it, and a
# foil that also fits badly is doubted sooner.
_SLOWEST, _FOIL = 8e-8, 5e-4
# A misfit counts once it is this many times what noise would give, and is suspect above this share of the
# rise.
_BEYOND_CHANCE, _MOST_MISFIT = 2.0, 0.005
_WIDE = 0.1


def _noise_free(trial: Trial) -> bool:
    """Whether rounding or quantisation is all the noise there is."""
    noise = faults.sample_noise(trial.residuals[trial.used])
    return noise < max(1e-4 * trial.height, 0.5 * faults.resolution(trial.signal))


def saturation(trial: Trial) -> Findings:
    if trial.front:  # it has no samples low on the rise to compare with
        return
    # The pulse itself adds noise, which would pass for a collapse later on.
    calm = trial.used & ((trial.times < 0) | (trial.times > 2.4 * trial.centroid))
    calm = calm if np.sum(calm & (trial.level < 0.6)) > 15 else trial.used
    ratio, count = faults.noise_collapse(trial.residuals[calm], trial.level[calm])
    if count and ratio < 0.6 / (1 + 3 / np.sqrt(count)) and not _noise_free(trial):
        message = f"The detector saturates: the noise falls to {ratio:.0%} at the top; lower the gain."
        yield Finding("saturation", message, suspect=True)


def _quantisation_doubt(trial: Trial) -> float:
    """The relative uncertainty from a converter's step that noise is too weak to average out."""
    step = faults.resolution(trial.signal)
    dither = np.sqrt(max(np.var(trial.residuals[trial.used]) - step**2 / 12, 0))
    return (
        float(step / trial.height / np.sqrt(6) * np.exp(-2 * (np.pi * dither / step) ** 2)) if step else 0.0
    )


def quantisation(trial: Trial) -> Findings:
    step = faults.resolution(trial.signal)
    if trial.height < 64 * step:
        doubt = _quantisation_doubt(trial)
        widened = doubt > NEGLIGIBLE
        outcome = "widened the uncertainty" if widened else "the noise averages them out"
        message = f"The rise spans only {trial.height / step:.0f} steps of the converter; {outcome}."
        yield Finding(
            "quantisation", message, suspect=widened and trial.height < 10 * step, doubt=doubt * widened
        )


def short_record(trial: Trial) -> Findings:
    length = trial.times[trial.used][-1] / trial.half_rise
    if length < 4:
        message = f"The record lasts {length:.1f} half-rise times; record for about 10."
        yield Finding("short_record", message, suspect=length < 3)
    if np.sum(trial.used & (trial.times > 0.3 * trial.half_rise) & (trial.times < 2 * trial.half_rise)) < 5:
        yield Finding("sparse_rise", "Fewer than 5 samples cover the rise; sample faster.", suspect=True)
    elif trial.times[trial.used][0] > 0.7 * trial.half_rise and "offset" in trial.fit.free:
        yield Finding(
            "late_start", "The record starts well into the rise; start it before the flash.", suspect=True
        )


def long_pulse(trial: Trial) -> Findings:
    ratio = trial.centroid / trial.lag
    if ratio > 0.35:
        message = (
            f"An error of 1 % in the pulse's timing moves the result by {ratio:.1f} %; use a shorter pulse."
        )
        yield Finding("long_pulse", message, suspect=ratio > 1)


def misfit(trial: Trial) -> Findings:
    swing, expected = faults.structure(trial.times[trial.used], trial.residuals[trial.used], trial.half_rise)
    excess = np.sqrt(max(swing**2 - expected**2, 0)) / trial.height
    unresolved = 0.3 * faults.resolution(trial.signal) / trial.height
    if swing > _BEYOND_CHANCE * expected and excess > max(NEGLIGIBLE, unresolved):
        message = (
            f"The model misses the rise by {excess:.1%} of its height; check the pulse, flash time and shape."
        )
        yield Finding("misfit", message, suspect=excess > _MOST_MISFIT)


SKIPPABLE: dict[str, Callable[[Trial], Findings]] = {
    check.__name__: check for check in (saturation, quantisation, short_record, long_pulse, misfit)
}


def _size(weighing: Weighing, name: str) -> str:
    size = weighing.effects[name].size
    if name in ("shift", "response_time", "highpass_time"):
        return f"{1e3 * size:.3g} ms"
    if name == "slow_share":
        return f"{size:.1%} at {1e3 * (weighing.slow_time or 0):.3g} ms"
    return {"curvature": f"{size:+.1%}", "drift": f"{size:+.3g} a second"}.get(name, f"{size:.2g}")


def effects(weighing: Weighing) -> Findings:
    """One finding for each effect behind a correction, under the effect's name."""
    for name in weighing.supported:
        message = (
            f"The curve shows a {name} of {_size(weighing, name)} "
            f"(weight {weighing.effects[name].weight:.0%}). "
            f"The result is corrected by {weighing.value / weighing.fit.value - 1:+.1%}; "
            f"{CANDIDATES[name].cure}."
        )
        yield Finding(name, message)


def always(trial: Trial, weighing: Weighing, fits_badly: bool) -> Findings:
    fit = trial.fit
    if not weighing.ok:
        reason = weighing.reason if fit.ok else fit.reason
        yield Finding(Status(int(weighing.status)).name.lower(), reason, suspect=True)
    elif not fit.uncertainty <= _WIDE * fit.value:
        message = f"The noise leaves an uncertainty above {_WIDE:.0%}; raise the signal or repeat."
        yield Finding("imprecise", message, suspect=True)
    elif not (width := weighing.uncertainty / weighing.value) <= _WIDE:
        # Setting all these aside would leave a mean with the shots that happen to hide their effect.
        message = f"The models that fit leave an uncertainty of {width:.0%}; calibrate the instrument."
        yield Finding("ambiguous", message, suspect=not width <= 2 * _WIDE)
    if fit.quantity == "diffusivity" and not _PLAUSIBLE[0] < fit.value < _PLAUSIBLE[1]:
        message = "No known solid has such a diffusivity; check the time unit and the thickness."
        yield Finding("implausible", message, suspect=True)
    slowest = _SLOWEST * (10 if fits_badly else 1) if fit.model.geometry.thickness <= _FOIL else _SLOWEST / 2
    if fit.quantity == "diffusivity" and fit.value < slowest and not trial.front:
        message = (
            "This is very slow for a solid. If the heat travels along a foil, from a spot or ring to the "
            "view, give --shape disc with --diameter, --spot and --view; otherwise check the time unit."
        )
        yield Finding("in_plane", message, suspect=True)
    if fit.model.amplitude < 0:
        yield Finding("inverted", "The signal falls as the sample warms; fitted a negative amplitude.")
    if trial.times[0] > 0 and "offset" in fit.free:
        yield Finding(
            "no_baseline", "Nothing precedes the flash; the baseline comes from the start of the rise."
        )
