"""Faults that can be handled. Each step returns the repaired trial and says what it did."""

import numpy as np

from ...fitting.status import MIN_SAMPLES
from ...noise.estimation import estimate_noise
from ...noise.levels import sample_noise
from . import hum, measures
from .finding import NEGLIGIBLE, SLOPE_CHECK, Finding
from .trial import Trial

Step = tuple[Trial, list[Finding]]

# With more than these shares of its samples clipped or spiked, a shot is suspect.
_MOST_CLIPPED, _MOST_SPIKES = 0.05, 0.1
# A gross spike passes this share of the signal's range, and this many deviations of the noise.
_GROSS_SHARE, _GROSS_DEVIATIONS = 0.3, 8
# Near the heated face the peak falls within this share of the record and this many centroids of the pulse.
_PEAK_SHARE, _PEAK_CENTROIDS = 0.03, 5
# The largest of n normal samples lies near √(2 ln n) deviations. A spike lies this much beyond, and at least
# here.
_BEYOND_LARGEST, _LEAST_DEVIATIONS = 1.5, 5
# A sample that is only one step of the converter away is no spike.
_STEPS_IN_A_SPIKE = 1.5
# In half-rise times: before the first no heat arrives, and under a long pulse little does before the second.
_NO_HEAT, _LITTLE_HEAT = 0.35, 0.6
_LEAST_ARTEFACT = 5 * NEGLIGIBLE
# A hum with fewer cycles than this in a half-rise time bends the fit.
_SLOW_HUM = 2
# In standard uncertainties: a slope that is clear, and one that agrees with another.
_CLEAR_SLOPE, _SAME_SLOPE = 3.5, 3.0
# Two slopes also agree if they differ by this share.
_SLOPE_TOLERANCE = 0.02


def mask_clipping(trial: Trial, rails: tuple[float, float] | None) -> Step:
    flags = np.zeros(len(trial.used), bool)
    flags[trial.used] = measures.clipped(trial.signal[trial.used], rails)
    if not flags.any():
        return trial, []
    share = flags.sum() / trial.used.sum()
    finding = Finding("clipping", f"Masked {flags.sum()} clipped sample(s).", routine=True)
    if share > _MOST_CLIPPED:
        message = f"{share:.0%} of the samples are clipped; lower the gain or move the offset."
        finding = Finding("clipping", message, suspect=True)
    return trial.replace(used=trial.used & ~flags), [finding]


def without_gross_spikes(trial: Trial) -> Trial:
    """For the first fit alone, which a wild sample could send astray."""
    values = trial.signal[trial.used]
    used = trial.used.copy()
    if len(values) >= 4 * MIN_SAMPLES:
        usual_range = np.ptp(np.percentile(values, [2, 98]))
        used[trial.used] = ~measures.spikes(values, _GROSS_SHARE * usual_range, _GROSS_DEVIATIONS)
    if not trial.watches_rear:  # its peak is no spike
        peak_ends = _PEAK_SHARE * trial.end + _PEAK_CENTROIDS * trial.centroid
        used |= trial.used & (trial.times >= 0) & (trial.times < peak_ends)
    return trial.replace(used=used)


def mask_early_samples(trial: Trial) -> Step:
    earliest = float(trial.fit.model.earliest_time)
    early = trial.used & (trial.times >= 0) & (trial.times < earliest)
    if not early.any():
        return trial, []
    message = (
        f"Left out the first {1e3 * earliest:.2g} ms, where the model is not accurate near the heated face."
    )
    return trial.replace(used=trial.used & ~early), [Finding("early_samples", message, routine=True)]


def mask_flash_artefact(trial: Trial, usable: measures.Flags) -> Step:
    """Light and electrical pick-up reach the detector before any heat can."""
    quiet_until = np.clip(trial.pulse_end, _NO_HEAT * trial.arrival, _LITTLE_HEAT * trial.arrival)
    early = np.flatnonzero(usable & (trial.times >= 0) & (trial.times < quiet_until))
    later = trial.residuals[trial.used & (trial.times >= quiet_until)]
    count = measures.artefact_length(trial.residuals[early], later, _LEAST_ARTEFACT * trial.height)
    if not count:
        return trial, []
    used = trial.used.copy()
    used[early[:count]] = False
    message = f"Masked the first {1e3 * trial.times[early[count - 1]]:.3g} ms, which the flash disturbs."
    return trial.replace(used=used), [Finding("flash_artefact", message, routine=True)]


def mask_spikes(trial: Trial, usable: measures.Flags) -> Step:
    """Judges all `usable` samples afresh, by their residuals."""
    deviations = max(np.sqrt(2 * np.log(usable.sum())) + _BEYOND_LARGEST, _LEAST_DEVIATIONS)
    floor = max(NEGLIGIBLE * trial.height, _STEPS_IN_A_SPIKE * trial.resolution)
    used = usable.copy()
    used[usable] = ~measures.spikes(trial.residuals[usable], floor, deviations)
    count = int(usable.sum() - used.sum())
    if not count:
        return trial.replace(used=used), []
    are_many = count > _MOST_SPIKES * usable.sum()
    return trial.replace(used=used), [
        Finding("spikes", f"Masked {count} spike(s).", suspect=are_many, routine=not are_many)
    ]


def _new_lines(trial: Trial, chosen: measures.Flags) -> list[float]:
    """Slow lines come first, because fast ones average out."""
    times = trial.times[chosen]
    residuals = trial.residuals[chosen]
    found = []
    for line in hum.lines_in(times, residuals)[: hum.MOST_LINES]:
        frequency, amplitude = hum.refine(times, residuals, line)
        is_new = all(abs(frequency - known) > 1 / np.ptp(times) for known in trial.lines)
        if is_new and amplitude > NEGLIGIBLE * trial.height:
            found.append(frequency)
    return found[: hum.MOST_LINES - len(trial.lines)]


def remove_hum(trial: Trial, search: bool) -> Step:
    """The trial may bring lines that the user gave."""
    given = trial.lines
    chosen = trial.used & (trial.times >= 0)
    found = _new_lines(trial, chosen) if search else []
    if found:
        trial = trial.replace(lines=(*given, *found))
    if found and min(found) * trial.half_rise < _SLOW_HUM:
        # The first fit bent towards the hum, so its frequency is found again from a fit that does not.
        disturbance = (trial.signal - trial.rise)[chosen]
        found = [hum.refine(trial.times[chosen], disturbance - disturbance.mean(), line)[0] for line in found]
        trial = trial.replace(lines=(*given, *found))
    if not trial.lines:
        return trial, []
    listed = ", ".join(f"{line:.4g}" for line in sorted(trial.lines))
    return trial, [Finding("hum", f"Fitted a periodic disturbance at {listed} Hz.", routine=True)]


def remove_slope(trial: Trial) -> Step:
    """After the flash, a sloping baseline mimics heat loss and a model's faults.

    So it is fitted only if the samples before the flash show it, at the slope that the fit finds. Any other
    is weighed as an effect.
    """
    before = trial.used & (trial.times < 0)
    if before.sum() < MIN_SAMPLES:
        return trial, []
    to_slope = trial.times[before] - trial.times[before].mean()
    to_slope /= to_slope @ to_slope
    # Nothing of the rise is here, so what the fit has added beyond its baseline is hum.
    baseline = (trial.residuals + trial.baseline)[before]
    slope = to_slope @ baseline
    of_white_noise = sample_noise(baseline) * np.linalg.norm(to_slope)
    over_record = np.ptp(trial.times[trial.used]) / trial.height
    if abs(slope) < _CLEAR_SLOPE * of_white_noise or abs(slope) * over_record < NEGLIGIBLE:
        return trial, []

    tried = trial.replace(has_slope=True)
    if not tried.fit._is_settled:
        return trial, []
    noise = estimate_noise(tried.residuals, tried.used, len(tried.fit.free) + 1)
    deviation = np.sqrt(noise.propagate(to_slope[None])[0, 0])
    left = to_slope @ tried.residuals[before]
    is_clear = abs(slope) >= _CLEAR_SLOPE * deviation
    is_explained = abs(left) <= _SAME_SLOPE * deviation + _SLOPE_TOLERANCE * abs(slope)
    if not (is_clear and is_explained):
        return trial, []
    message = (
        f"Fitted a baseline that slopes by {abs(slope - left) * over_record:.1%} of the rise over the record."
    )
    return tried, [Finding(SLOPE_CHECK, message, routine=True)]
