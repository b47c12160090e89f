"""Faults that can be handled. Each step returns the corrected trial and says what it did."""

from typing import NamedTuple

import numpy as np

from ..estimators.status import MIN_SAMPLES
from . import faults, hum
from .trial import MOST_LINES, Trial

# Disturbances below this share of the rise are left alone, however clearly a clean record shows them.
NEGLIGIBLE = 1e-3
_MOST_CLIPPED, _MOST_SPIKES = 0.05, 0.1
_DRIFT_EVIDENCE = 14.0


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
    return trial.but(used=used)


def mask_flash_artefact(trial: Trial, usable: faults.Flags) -> Step:
    """Light and electrical pick-up reach the detector before any heat can."""
    quiet_until = max(0.35 * trial.half_rise, min(2.4 * float(trial.pulse.centroid), 0.6 * trial.half_rise))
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


def _baseline_evidence(plain: Trial, drifting: Trial) -> float:
    """How much better a drift explains the slope of the samples before the flash, as a difference in χ²."""
    before = plain.used & (plain.times < 0)
    if before.sum() < MIN_SAMPLES:
        return 0.0
    slope = plain.times[before] - plain.times[before].mean()
    slope /= np.linalg.norm(slope)
    inflation = plain.used.sum() / float(drifting.fit.effective_samples)
    variance = max(np.var(drifting.residuals[before]) * min(inflation, before.sum()), 1e-24 * plain.height**2)
    return (
        float((slope @ plain.residuals[before]) ** 2 - (slope @ drifting.residuals[before]) ** 2) / variance
    )


def remove_drift(trial: Trial) -> Step:
    """After the flash, drift mimics heat loss and a model's faults. Only the baseline tells them apart."""
    tried = trial.but(drifts=True)
    if not tried.fit.ok:
        return trial, []
    before, after = (np.mean(one.residuals[trial.used] ** 2) for one in (trial, tried))
    drift = np.polyfit(trial.times, tried.fitted - tried.rise, 1)[0] * trial.times[-1] / tried.height
    evidence = float(tried.fit.effective_samples) * np.log(before / max(after, 1e-24 * trial.height**2))
    support = _baseline_evidence(trial, tried)
    if not (
        max(evidence, support) > _DRIFT_EVIDENCE and abs(drift) > NEGLIGIBLE and support > -_DRIFT_EVIDENCE
    ):
        return trial, []
    size = f"a baseline drift of {abs(drift):.1%} of the rise over the record"
    if support > _DRIFT_EVIDENCE / 2:
        return tried, [Finding("drift", f"Fitted {size}.")]
    apart = abs(float(tried.fit.value / trial.fit.value) - 1)
    widened = (
        f"which moves the result by {apart:.1%}. No baseline confirms it, so the uncertainty covers both."
    )
    if after < before / 2 or tried.fit.effective_samples > trial.used.sum() / 2:
        return tried, [Finding("drift", f"Fitted {size}, {widened}", doubt=apart / 2)]
    return trial, [Finding("possible_drift", f"The residuals hint at {size}, {widened}", doubt=apart / 2)]
