"""The order in which a shot is repaired, and then judged."""

import numpy as np

from ...errors import FlashError
from ...fitting.problem import FitProblem
from ...fitting.results import Estimate
from ...fitting.status import Status, sample_status
from ...physics.pulse import AbstractPulse, InstantPulse, MeasuredPulse
from ...physics.thermogram import Thermogram
from ...readers.shots.flash_time import check_near_flash
from ...readers.shots.shot import Shot
from ...runtime.arrays import on_host
from ..settings import Settings
from . import repairs, verdicts
from .finding import SLOPE_CHECK, Finding, any_suspect
from .periodic import periodic_heating
from .repairs import Step
from .trial import Trial

_FEWEST_CORNERS = 256


def _with_standard_length(pulse: AbstractPulse) -> AbstractPulse:
    """A measured pulse with more corners along its last segment, so that all of a series compile once."""
    if not isinstance(pulse, MeasuredPulse):
        return pulse
    times = np.asarray(pulse.times)
    count = max(_FEWEST_CORNERS, 1 << (len(times) - 1).bit_length())
    corners = np.append(times[:-2], np.linspace(times[-2], times[-1], count - len(times) + 2))
    if not np.diff(corners.astype(times.dtype)).all():
        return pulse
    return MeasuredPulse(corners, np.interp(corners, times, np.asarray(pulse.samples)))


def _first_trial(shot: Shot, settings: Settings) -> Trial:
    geometry = settings.geometry_for(shot)
    times = np.asarray(shot.curve.times, float)
    signal = np.asarray(shot.curve.signal, float)
    used = np.asarray(shot.curve.used) & settings._in_window(times)
    curve = Thermogram(times, np.nan_to_num(signal), used)
    if status := Status(int(sample_status(curve, np.isfinite(signal[used]).all()))):
        raise FlashError(status.reason)
    check_near_flash(times)
    pulse = _with_standard_length(settings.pulse or shot.pulse or InstantPulse())
    asked = on_host(FitProblem.of(curve, geometry, pulse, **settings.fit_options))
    return Trial(asked, np.asarray(curve.signal), used, lines=tuple(settings.hum))


def _fitted(trial: Trial) -> Trial:
    """Raises `FlashError` if it has no value."""
    try:
        if not trial.fit.value >= 0:
            raise FlashError(trial.fit.reason)
    except FlashError:
        signal = trial.signal[trial.used]
        for finding in periodic_heating(trial.times[trial.used], signal, 0 * signal):
            raise FlashError(finding.message) from None
        raise
    return trial


def _without_clipping(trial: Trial, shot: Shot) -> Step:
    masked, findings = repairs.mask_clipping(trial, shot.rails)
    try:
        return _fitted(masked) if any_suspect(findings) else masked, findings
    except FlashError:  # too little is left, and the clipping is the thing to report
        return trial, findings


def clean(shot: Shot, settings: Settings) -> Step:
    """The repaired trial and what was done. Raises `FlashError` if there is nothing to fit."""
    trial = _first_trial(shot, settings)
    findings: list[Finding] = []

    def take(step: Step) -> Trial:
        findings.extend(step[1])
        return _fitted(step[0])

    if settings.checks("clipping"):
        trial, findings = _without_clipping(trial, shot)
    # Spikes are judged last, among all samples that no other repair has ruled out.
    usable = trial.used
    trial = _fitted(repairs.without_gross_spikes(trial) if settings.checks("spikes") else trial)
    if not trial.watches_rear:
        before = trial.used
        trial = take(repairs.mask_early_samples(trial))
        usable = usable & (trial.used | ~before)
    if settings.checks("flash_artefact"):
        before = trial.used
        trial = take(repairs.mask_flash_artefact(trial, usable))
        if (masked := before & ~trial.used).any():
            usable = usable & ~((trial.times >= 0) & (trial.times <= trial.times[masked][-1]))
    trial = take(repairs.remove_hum(trial, settings.checks("hum")))
    if settings.checks("spikes"):
        trial = take(repairs.mask_spikes(trial, usable))
    if settings.checks(SLOPE_CHECK) and SLOPE_CHECK not in (*settings.free, *settings.values):
        trial = take(repairs.remove_slope(trial))

    if settings.pulse is None and shot.pulse is None:
        message = "The pulse is not known and was taken as instant, which reads low; give --pulse."
        findings.insert(0, Finding("no_pulse", message))
    return trial, findings


def judge(trial: Trial, weighed: Estimate, settings: Settings) -> list[Finding]:
    """What is wrong with a trial, once the best model has explained what it can."""
    checks = [check for name, check in verdicts.SKIPPABLE.items() if settings.checks(name)]
    findings = [finding for check in checks for finding in check(trial)]
    fits_badly = any(finding.code == "misfit" for finding in findings)
    periodic = list(verdicts.periodic(trial, settings.hum)) if settings.checks("hum") else []
    if periodic:
        findings = [*periodic, *findings]
    elif fits_badly:
        findings = [*verdicts.second_flash(trial), *findings]
    if settings.checks("misfit") and not periodic:
        findings = [*verdicts.lost_samples(trial), *findings]
    return [*findings, *verdicts.always(trial, weighed, fits_badly)]
