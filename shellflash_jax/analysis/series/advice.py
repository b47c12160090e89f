"""The one step that would narrow a wide result most. Each step is tried, and none is guessed at."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import FlashError
from ...physics.effects.facts import DETECTORS, OPAQUE, UNIFORM
from ...physics.thermogram import Thermogram
from ...text import duration
from ..screening.finding import Finding
from ..screening.trial import Trial
from ..shots.knowledge import speaks_against
from ..shots.subject import Subject
from ..weighing.candidates import Candidate
from ..weighing.outcome import Outcome

# A relative standard uncertainty above this is wide.
_WIDE = 0.03
# A step is worth naming if it leaves at most this share of the uncertainty.
_WORTH_IT = 0.85
# A fact is tried if it bears on half of the variance that it would have to remove.
_WORTH_TRYING = (1 - _WORTH_IT**2) / 2
# A calibration takes a day and a fact a word, so the first must do better by this factor.
_DEARER = 1.25
# The relative standard uncertainty that a calibration on a good reference leaves.
_CALIBRATED = 0.01
# In half-rise times: a record's usual length and baseline, and those below which more is tried.
_FULL_RECORD, _FULL_BASELINE = 10, 2
_SHORT_RECORD, _SHORT_BASELINE = 7, 0.5


class _Step(NamedTuple):
    """`left` is the relative standard uncertainty after it."""

    words: str
    left: float
    cost: float = 1.0


def _width(subject: Subject, candidates: list[Candidate]) -> float:
    return subject.weighed(candidates).relative_uncertainty


def _share_at_stake(outcome: Outcome, before: list[Candidate], after: list[Candidate]) -> float:
    """Of the variance, if each cause's part went with the square of its prior's width."""
    widths = {one.name: one.width for one in after}
    terms = outcome.weighing.model_terms
    at_stake = sum(
        terms.get(one.name, 0) ** 2 * (1 - (widths.get(one.name, 0) / one.width) ** 2) for one in before
    )
    return at_stake / outcome.uncertainty**2


def _facts(subject: Subject, outcome: Outcome) -> Iterator[_Step]:
    """Only those that deny nothing that the curve shows."""
    unstated = {"detector": DETECTORS["infrared"], "opaque": OPAQUE, "uniform": UNIFORM}
    for name, fact in unstated.items():
        if subject.settings.stated(name):
            continue
        supposing = dataclasses.replace(subject, supposed=[fact])
        if _share_at_stake(outcome, subject.candidates, supposing.candidates) < _WORTH_TRYING:
            continue
        stated = supposing.weighed(supposing.candidates)
        if not speaks_against(fact, stated, outcome):
            yield _Step(f"If {fact.words}, give {fact.flag}", stated.relative_uncertainty)


def _calibration(subject: Subject, outcome: Outcome) -> Iterator[_Step]:
    left = [one for one in subject.candidates if one.effect.belongs_to != "instrument"]
    if len(left) == len(subject.candidates):
        return
    causes = [cause.candidate.effect for cause in outcome.explanation.causes]
    if outcome.weighing.corrected and all(effect.belongs_to == "instrument" for effect in causes):
        # A calibration would take their distortion out of the curve.
        trial = subject.trial
        undistorted = np.asarray(trial.fit.fitted + outcome.weighing.residuals)
        subject = dataclasses.replace(subject, trial=trial.replace(signal=undistorted))
    words = f"Calibrate the instrument on a reference that is known to {_CALIBRATED:.0%}"
    if subject.calibrated_effects:
        words += ", and about as fast as this sample"
    yield _Step(words, float(np.hypot(_width(subject, left), _CALIBRATED)), _DEARER)


def _width_if_recorded(subject: Subject, start: float, end: float) -> float:
    """That of a simulated shot like this one. It keeps the number of samples, so that nothing compiles."""
    trial = subject.trial
    times = np.linspace(start, end, len(trial.times))
    noise = trial.fit.noise
    assert noise is not None
    # Fewer samples a second with less noise hold as much as the shot's own rate would.
    density = np.ptp(trial.times) / (end - start)
    deviation = np.sqrt(np.mean(noise.sigma**2) * noise.inflation * density)
    signal = trial.model_signal(times) + np.random.default_rng(0).normal(0, deviation, len(times))
    used = np.ones(len(times), bool)
    asked = trial.asked.replace(curve=Thermogram(times, signal, used))
    simulated = dataclasses.replace(subject, trial=Trial(asked, signal, used))
    return _width(simulated, simulated.candidates)


def _records(subject: Subject, width: float) -> Iterator[_Step]:
    half_rise = subject.trial.half_rise
    start, end = subject.trial.times[subject.trial.used][[0, -1]]
    spans = {}
    if start > -_SHORT_BASELINE * half_rise:
        baseline = _FULL_BASELINE * half_rise
        spans[f"Record {duration(baseline)} of baseline before the flash"] = (-baseline, end)
    if end < _SHORT_RECORD * half_rise:
        spans[f"Record for {duration(_FULL_RECORD * half_rise)}"] = (start, _FULL_RECORD * half_rise)
    as_it_is = _width_if_recorded(subject, start, end) if spans else 1.0
    for words, span in spans.items():
        yield _Step(words, width * _width_if_recorded(subject, *span) / as_it_is)


def advice_for(subject: Subject, outcome: Outcome, is_doubtful: bool) -> list[Finding]:
    """The figures are those of the curve alone, before the uncertainties of sizes and pulse are added."""
    width = outcome.relative_uncertainty
    if not outcome.weighing.effects or not (width > _WIDE or is_doubtful):
        return []
    try:
        steps = [*_facts(subject, outcome), *_calibration(subject, outcome), *_records(subject, width)]
    except FlashError:
        return []
    useful = [step for step in steps if step.left < _WORTH_IT * width]
    if not useful:
        return []
    best = min(useful, key=lambda step: step.left * step.cost)
    message = f"{best.words}: the curve's uncertainty should fall from {width:.1%} to about {best.left:.1%}."
    return [Finding("advice", message)]
