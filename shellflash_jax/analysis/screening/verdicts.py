"""Faults that no repair removes. Each check looks at the final fit and says what it finds."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...fitting.judging.agreement import agreement_of
from ...fitting.results import Estimate
from ...fitting.status import Status
from ...noise.levels import sample_noise
from ...text import duration
from . import measures
from .finding import NEGLIGIBLE, Finding
from .lost_samples import gap_in
from .periodic import periodic_heating
from .trial import Trial

Findings = Iterator[Finding]

# Noise below this share of the rise is only rounding.
_ROUNDING = 1e-4
# A detector saturates if its noise at the top falls below this share, less 3 standard errors of that ratio.
_COLLAPSED = 0.6
# In steps of the converter: a rise that is worth a word, and one that is too coarse to trust.
_FEW_STEPS, _TOO_FEW_STEPS = 64, 10
# In half-rise times: a record that is worth a word, and one that is too short to trust.
_SHORT, _TOO_SHORT = 4, 3
# In half-rise times: the steep part of the rise, which needs some samples, and a start that misses its foot.
_STEEP, _FEWEST_ON_RISE, _LATE_START = (0.3, 2.0), 5, 0.7
# The pulse's centroid over the sample's mean time: worth a word, and too long to trust.
_LONG_PULSE, _TOO_LONG_PULSE = 0.35, 1.0
# A misfit counts once it is this many times what noise would give, and is suspect above this share of the
# rise.
_BEYOND_CHANCE, _MOST_MISFIT = 2.0, 0.005
# Rounding to a converter's steps leaves an rms of 0.29 steps.
_ROUNDING_IN_STEPS = 0.3
# A relative standard uncertainty above this is of no use.
WIDE = 0.1
# Polymers lie above this (m²/s). A plate too thick (m) to be a foil gets the benefit of half of it, and a
# foil that also fits badly is doubted ten times sooner.
_SLOWEST, _FOIL = 8e-8, 5e-4


def _is_noise_free(trial: Trial) -> bool:
    """Whether rounding or quantisation is all the noise there is."""
    noise = sample_noise(trial.residuals[trial.used])
    return noise < max(_ROUNDING * trial.height, trial.resolution / 2)


def saturation(trial: Trial) -> Findings:
    if not trial.watches_rear:  # it has no samples low on the rise to compare with
        return
    # The pulse itself adds noise, which would pass for a collapse later on.
    calm = trial.used & ((trial.times < 0) | (trial.times > trial.pulse_end))
    if np.sum(calm & (trial.level < measures.LOWER)) <= measures.FEWEST_FOR_NOISE:
        calm = trial.used
    ratio, count = measures.noise_collapse(trial.residuals[calm], trial.level[calm])
    if count and ratio < _COLLAPSED / (1 + 3 / np.sqrt(count)) and not _is_noise_free(trial):
        message = f"The detector saturates: the noise falls to {ratio:.0%} at the top; lower the gain."
        yield Finding("saturation", message, suspect=True)


def _quantisation_doubt(trial: Trial, step: float) -> float:
    """The relative uncertainty from a converter's step that noise is too weak to average out."""
    dither = np.sqrt(max(np.var(trial.residuals[trial.used]) - step**2 / 12, 0))
    return float(step / trial.height / np.sqrt(6) * np.exp(-2 * (np.pi * dither / step) ** 2))


def quantisation(trial: Trial) -> Findings:
    step = trial.resolution
    if trial.height >= _FEW_STEPS * step:
        return
    seen = f"The rise spans only {trial.height / step:.0f} steps of the converter"
    doubt = _quantisation_doubt(trial, step)
    if doubt <= NEGLIGIBLE:
        yield Finding("quantisation", f"{seen}; the noise averages them out.", routine=True)
        return
    is_too_coarse = trial.height < _TOO_FEW_STEPS * step
    message = f"{seen}; widened the uncertainty."
    yield Finding("quantisation", message, suspect=is_too_coarse, doubt=doubt, routine=not is_too_coarse)


def short_record(trial: Trial) -> Findings:
    times = trial.times[trial.used] / trial.half_rise
    if times[-1] < _SHORT:
        message = f"The record lasts {times[-1]:.1f} half-rise times; record for about 10."
        yield Finding("short_record", message, suspect=times[-1] < _TOO_SHORT)
    if np.sum((times > _STEEP[0]) & (times < _STEEP[1])) < _FEWEST_ON_RISE:
        yield Finding(
            "sparse_rise",
            f"Fewer than {_FEWEST_ON_RISE} samples cover the rise; sample faster.",
            suspect=True,
        )
    elif times[0] > _LATE_START and "offset" in trial.fit.free:
        yield Finding(
            "late_start", "The record starts well into the rise; start it before the flash.", suspect=True
        )


def long_pulse(trial: Trial) -> Findings:
    ratio = trial.centroid / trial.mean_time
    if ratio > _LONG_PULSE:
        message = (
            f"An error of 1 % in the pulse's timing moves the result by {ratio:.1f} %; use a shorter pulse."
        )
        yield Finding("long_pulse", message, suspect=ratio > _TOO_LONG_PULSE)


def misfit(trial: Trial) -> Findings:
    """A quiet real curve always shows some shape. If it is not that of any effect, only its size counts."""
    swing, expected = measures.structure(
        trial.times[trial.used], trial.residuals[trial.used], trial.half_rise
    )
    excess = np.sqrt(max(swing**2 - expected**2, 0)) / trial.height
    unresolved = _ROUNDING_IN_STEPS * trial.resolution / trial.height
    misses_rise = swing > _BEYOND_CHANCE * expected and excess > max(NEGLIGIBLE, unresolved)
    agreement = agreement_of(trial.problem, trial.fit.model, trial.residuals)
    has_a_shape = bool(agreement.status == Status.MISFIT)
    is_gross = bool(agreement.is_gross) if trial.shapes_weighed else has_a_shape
    if misses_rise:
        message = (
            f"The model misses the rise by {excess:.1%} of its height; check the pulse, flash time and shape."
        )
        yield Finding("misfit", message, suspect=is_gross or excess > _MOST_MISFIT)
    elif is_gross:
        message = "The model misses the curve, and is biased; check the pulse, flash time and shape."
        yield Finding("misfit", message, suspect=True)
    elif has_a_shape:
        message = "The model misses the curve faintly, and no effect explains it; check the pulse and shape."
        yield Finding("misfit", message)


def periodic(trial: Trial, given: Sequence[float]) -> Findings:
    """`given` are the frequencies that the user knows to be hum."""
    explained = trial.rise + trial.baseline
    used = trial.used
    yield from periodic_heating(trial.times[used], trial.signal[used], explained[used], trial.lines, given)


def second_flash(trial: Trial) -> Findings:
    """One cause of a misfit."""
    after = trial.is_asked_for & (trial.times >= 0)
    upright = np.sign(trial.fit.model.amplitude) * trial.signal[after]
    time = measures.second_rise(trial.times[after], upright, starts_hot=not trial.watches_rear)
    if time is not None:
        message = (
            f"The signal rises again near {duration(time)}, as after a second flash or under periodic "
            "heating; end the --window before that."
        )
        yield Finding("second_flash", message, suspect=True)


def lost_samples(trial: Trial) -> Findings:
    """The test of a fit may take such a leap for slow noise."""
    if gap := gap_in(trial):
        message = (
            f"The rise leaps ahead near {duration(trial.times[gap.before])}, as if {gap.lost:.0f} sample(s) "
            "were lost there; give each sample its true time, or record again."
        )
        yield Finding("lost_samples", message, suspect=True)


SKIPPABLE: dict[str, Callable[[Trial], Findings]] = {
    check.__name__: check for check in (saturation, quantisation, short_record, long_pulse, misfit)
}


def _too_slow(trial: Trial, fits_badly: bool) -> Findings:
    fit = trial.fit
    if fit.quantity != "diffusivity":
        return
    slowest = _SLOWEST / 2
    if fit.model.geometry.thickness <= _FOIL:
        slowest = 10 * _SLOWEST if fits_badly else _SLOWEST
    if fit.value < slowest and trial.watches_rear:
        message = (
            "This is very slow for a solid. If the heat travels along a foil, from a spot or ring to the "
            "view, give --shape disc with --diameter, --spot and --view; otherwise check the time unit."
        )
        yield Finding("in_plane", message, suspect=True)


def always(trial: Trial, weighed: Estimate, fits_badly: bool) -> Findings:
    """The checks that cannot be switched off."""
    fit = trial.fit
    if weighed.status not in (Status.OK, Status.MISFIT):  # a misfit has a check of its own
        reason = fit.reason if fit.status == weighed.status else weighed.reason
        yield Finding(Status(int(weighed.status)).name.lower(), reason, suspect=True)
    elif not fit.uncertainty <= WIDE * fit.value:
        message = f"The noise leaves an uncertainty above {WIDE:.0%}; raise the signal or repeat."
        yield Finding("imprecise", message, suspect=True)
    yield from _too_slow(trial, fits_badly)
    if fit.model.amplitude < 0:
        yield Finding(
            "inverted", "The signal falls as the sample warms; fitted a negative amplitude.", routine=True
        )
    if trial.times[trial.is_asked_for][0] > 0 and "offset" in fit.free:
        message = "Nothing precedes the flash; the baseline comes from the start of the rise."
        yield Finding("no_baseline", message, routine=True)
