"""Faults that can be handled. Each step returns the corrected trial and says what it did."""

from typing import NamedTuple

import numpy as np

from ..fitting.status import MIN_SAMPLES
from ..noise.estimation import estimate_noise
from . import faults, hum
from .trial import MOST_LINES, Trial

# Disturbances below this share of the rise are left alone, however clearly a clean record shows them.
NEGLIGIBLE = 1e-3
_MOST_CLIPPED, _MOST_SPIKES = 0.05, 0.1
# In standard uncertainties.
_CLEAR_SLOPE, _SAME_SLOPE = 3.5, 3.0


class Finding(NamedTuple):
    """`doubt` is a relative standard uncertainty that the finding adds to the budget."""

    code: str
    message: str
    suspect: bool = False
    doubt: float = 0.0


Step = tuple[Trial, list[Finding]]


def mask_clipping(trial: Trial, rails: tuple[float, float] | None) -> Step:
    flags = faults.clipped(trial.signal, rails) & trial.used
    if not flags.any():
        return trial, []
    if flags.sum() <= _MOST_CLIPPED * trial.used.sum():
        return trial.but(used=trial.used & ~flags), [
            Finding("clipping", f"Masked {flags.sum()} clipped sample(s).")
        ]
    message = (
        f"{flags.sum() / trial.used.sum():.0%} of the samples are clipped; lower the gain or move the offset."
    )
    return trial.but(used=trial.used & ~flags), [Finding("clipping", message, suspect=True)]


def without_gross_spikes(trial: Trial) -> Trial:
    """For the first fit alone, which a wild sample could send astray."""
    values, used = trial.signal[trial.used], trial.used.copy()
    if len(values) >= 4 * MIN_SAMPLES:
        used[trial.used] = ~faults.spikes(values, 0.3 * np.ptp(np.percentile(values, [2, 98])), 8)
    if trial.front:  # its peak is no spike
        used |= trial.used & (trial.times >= 0) & (trial.times < 0.03 * trial.times[-1] + 5 * trial.centroid)
    return trial.but(used=used)


def mask_early_samples(trial: Trial) -> Step:
    earliest = float(trial.fit.model.earliest_time)
    early = trial.used & (trial.times >= 0) & (trial.times < earliest)
    message = (
        f"Left out the first {1e3 * earliest:.2g} ms, where the model of the front face is not accurate."
    )
    return trial.but(used=trial.used & ~early), [Finding("early_samples", message)] * bool(early.any())


def mask_flash_artefact(trial: Trial, usable: faults.Flags) -> Step:
    """Light and electrical pick-up reach the detector before any heat can."""
    quiet_until = max(0.35 * trial.half_rise, min(2.4 * trial.centroid, 0.6 * trial.half_rise))
    early = np.flatnonzero(usable & (trial.times >= 0) & (trial.times < quiet_until))
    later = trial.residuals[trial.used & (trial.times >= quiet_until)]
    count = faults.artefact_length(trial.residuals[early], later, 5 * NEGLIGIBLE * trial.height)
    if not count:
        return trial, []
    used = trial.used.copy()
    used[early[:count]] = False
    message = f"Masked the first {1e3 * trial.times[early[count - 1]]:.3g} ms, which the flash disturbs."
    return trial.but(used=used), [Finding("flash_artefact", message)]


def mask_spikes(trial: Trial, usable: faults.Flags) -> Step:
    """Judges all `usable` samples afresh, by their residuals."""
    used, beyond_chance = usable.copy(), np.sqrt(2 * np.log(usable.sum())) + 1.5
    floor = max(NEGLIGIBLE * trial.height, 1.5 * faults.resolution(trial.signal))
    used[usable] = ~faults.spikes(trial.residuals[usable], floor, max(beyond_chance, 5))
    count = int(usable.sum() - used.sum())
    finding = Finding("spikes", f"Masked {count} spike(s).", suspect=count > _MOST_SPIKES * usable.sum())
    return trial if np.array_equal(used, trial.used) else trial.but(used=used), [finding] * bool(count)


def remove_hum(trial: Trial, search: bool) -> Step:
    """Slow lines come first, because fast ones average out. The trial may bring lines that the user gave."""
    given, chosen = trial.lines, trial.used & (trial.times >= 0)
    times, residuals = trial.times[chosen], trial.residuals[chosen]
    peaks = (
        [hum.refine(times, residuals, line) for line in hum.lines_in(times, residuals)[:MOST_LINES]]
        if search
        else []
    )
    found = [
        frequency
        for frequency, amplitude in peaks
        if amplitude > NEGLIGIBLE * trial.height
        and all(abs(frequency - line) > 1 / np.ptp(times) for line in given)
    ][: MOST_LINES - len(given)]
    if found:
        trial = trial.but(lines=(*given, *found))
    if found and min(found) * trial.half_rise < 2:
        # The first fit bent towards the hum, so its frequency is found again from a fit that does not.
        disturbance = (trial.signal - trial.rise)[chosen]
        found = [hum.refine(times, disturbance - disturbance.mean(), line)[0] for line in found]
        trial = trial.but(lines=(*given, *found))
    listed = ", ".join(f"{line:.4g}" for line in sorted(trial.lines))
    return trial, [Finding("hum", f"Fitted a periodic disturbance at {listed} Hz.")] * bool(trial.lines)


def remove_drift(trial: Trial) -> Step:
    """After the flash, drift mimics heat loss and a model's faults. So it is free only if the baseline shows
    it, and at the slope that the fit finds. Any other drift is weighed as an effect.
    """
    before = trial.used & (trial.times < 0)
    if before.sum() < MIN_SAMPLES:
        return trial, []
    by_slope = trial.times[before] - trial.times[before].mean()
    by_slope /= by_slope @ by_slope
    # Nothing of the rise is here, so what the fit has added is hum.
    baseline = (trial.residuals + float(trial.fit.model.drift) * trial.times)[before]
    slope, white = by_slope @ baseline, faults.sample_noise(baseline) * np.linalg.norm(by_slope)
    over_record = np.ptp(trial.times[trial.used]) / trial.height
    if abs(slope) < _CLEAR_SLOPE * white or abs(slope) * over_record < NEGLIGIBLE:
        return trial, []
    tried = trial.but(drifts=True)
    if not tried.fit.ok:
        return trial, []
    noise = estimate_noise(tried.residuals, tried.used, len(tried.fit.free) + 1)  # type: ignore[arg-type]
    deviation = np.sqrt(noise.propagate(by_slope[None])[0, 0])
    left = by_slope @ tried.residuals[before]
    if abs(slope) < _CLEAR_SLOPE * deviation or abs(left) > _SAME_SLOPE * deviation + 0.02 * abs(slope):
        return trial, []
    message = f"Fitted a baseline drift of {abs(slope - left) * over_record:.1%} of the rise over the record."
    return tried, [Finding("drift", message)]
