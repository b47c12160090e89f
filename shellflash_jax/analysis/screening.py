"""The order in which a shot is cleaned and judged."""

from ..errors import FlashError
from . import corrections, verdicts
from .corrections import Finding, Step
from .settings import Settings
from .trial import Trial


def _fitted(trial: Trial) -> Trial:
    if not trial.fit.value >= 0:
        raise FlashError(trial.fit.reason)
    return trial


def screen(trial: Trial, rails: tuple[float, float] | None, settings: Settings) -> Step:
    """The corrected trial and the findings. Raises `FlashError` if there is nothing to fit."""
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

    for name, check in verdicts.SKIPPABLE.items():
        if settings.checks(name):
            findings.extend(check(trial))
    return trial, [*findings, *verdicts.always(trial)]
