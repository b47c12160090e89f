"""The order in which a shot is cleaned, weighed and judged."""

import numpy as np

from ..errors import FlashError
from . import corrections, verdicts
from .corrections import Finding, Step
from .effects.candidates import CANDIDATES
from .effects.weighing import Weighing, checked_widths, weigh
from .settings import Settings
from .shot_budget import instrument_deviation
from .trial import Trial

# A calibration is contradicted when less weight than this is left for it.
_CONTRADICTED = 0.01


def _fitted(trial: Trial) -> Trial:
    if not trial.fit.value >= 0:
        raise FlashError(trial.fit.reason)
    return trial


def clean(trial: Trial, rails: tuple[float, float] | None, settings: Settings) -> Step:
    """The corrected trial and what was done. Raises `FlashError` if there is nothing to fit."""
    findings: list[Finding] = []

    def take(step: Step) -> Trial:
        findings.extend(step[1])
        return _fitted(step[0])

    trial = trial.but(lines=tuple(settings.hum))
    if settings.checks("clipping"):
        unmasked, (trial, findings) = trial, corrections.mask_clipping(trial, rails)
        if any(finding.suspect for finding in findings):
            try:
                _fitted(trial)
            except FlashError:  # too little is left, and the clipping is the thing to report
                trial = unmasked
    usable = trial.used
    trial = _fitted(corrections.without_gross_spikes(trial) if settings.checks("spikes") else trial)
    if trial.front:
        before, trial = trial.used, take(corrections.mask_early_samples(trial))
        usable = usable & (trial.used | ~before)
    if settings.checks("flash_artefact"):
        before = trial.used
        trial = take(corrections.mask_flash_artefact(trial, usable))
        if (masked := before & ~trial.used).any():
            usable = usable & ~((trial.times >= 0) & (trial.times <= trial.times[masked][-1]))
    trial = take(corrections.remove_hum(trial, settings.checks("hum")))
    if settings.checks("spikes"):
        trial = take(corrections.mask_spikes(trial, usable))
    if settings.checks("drift") and "drift" not in (*settings.free, *settings.values):
        trial = take(corrections.remove_drift(trial))
    return trial, findings


def weigh_trial(trial: Trial, diameter: float | None, settings: Settings) -> tuple[Weighing, list[Finding]]:
    """A calibration settles the instrument's effects, unless the curve contradicts it."""
    instrument, settled = settings.calibration, ["drift"] * (trial.drifts or not settings.checks("drift"))
    calibrated = [name for name in CANDIDATES if instrument and name in instrument.effects]
    widths = checked_widths(trial.problem, settings.effects, diameter, [*settled, *calibrated])
    weighing = weigh(trial.problem, trial.fit, widths, diameter)
    if instrument is None or not weighing.effects:
        return weighing, []
    reopened = {name: CANDIDATES[name].width for name in calibrated if name not in trial.fit.free}
    doubting = weigh(trial.problem, trial.fit, reopened | widths, diameter)
    if doubting.chance_without(reopened) > _CONTRADICTED:
        return weighing, []
    change = doubting.value / weighing.value - 1
    if abs(change) < 2 * instrument_deviation(trial, instrument) / trial.fit.value:
        return weighing, []
    message = (
        f"The curve contradicts the calibration, by {change:+.1%} in the result, so the instrument's effects "
        "were weighed afresh; check its settings, and calibrate again."
    )
    return doubting, [Finding("instrument_mismatch", message)]


def judge(trial: Trial, weighing: Weighing, settings: Settings) -> list[Finding]:
    """What is left once the best model has explained what it can."""
    trial = trial.but(seen=np.asarray(weighing.residuals))
    checks = [check for name, check in verdicts.SKIPPABLE.items() if settings.checks(name)]
    findings = [finding for check in checks for finding in check(trial)]
    fits_badly = any(finding.code == "misfit" for finding in findings)
    return [*verdicts.effects(weighing), *findings, *verdicts.always(trial, weighing, fits_badly)]
