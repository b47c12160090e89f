"""A curve weighed with a calibration and with stated facts, unless it contradicts them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...physics.effects import EFFECTS
from ...physics.effects.facts import Fact
from ...text import with_unit
from ..screening.finding import SLOPE_CHECK, Finding
from ..screening.trial import Trial
from ..settings import Settings
from ..weighing.candidates import WEIGHED, Candidate, choose, knowing, with_reference
from ..weighing.outcome import Outcome, Weighing
from ..weighing.record import Record
from ..weighing.weighing import weigh

# A calibration or a fact is set aside when less weight than this is left for it, and the result moves by this
# many of the uncertainties that it had with them.
_CONTRADICTED, _MOVED = 0.01, 2
# Factors by which a curve raises the odds of what a fact denies: one that counts if the result may then lie
# far off, and one that counts anyway.
_FAVOURED, _STRONGLY_FAVOURED = 3.0, 30.0
# The effects whose shapes the test of a fit looks for.
_TESTED_SHAPES = {effect.name for effect in EFFECTS if effect._is_a_usual_misfit}
LOOSE_CALIBRATION = "loose_calibration"


@dataclass(frozen=True)
class Subject:
    """A trial that is to be weighed, with what is known beside its curve."""

    trial: Trial
    settings: Settings
    diameter: float | None

    @property
    def record(self) -> Record:
        return Record(self.trial.problem, self.trial.fit, self.diameter)

    @property
    def calibrated(self) -> list[str]:
        instrument = self.settings.calibration
        return [name for name in WEIGHED if instrument and name in instrument.effects]

    @property
    def unhinted(self) -> list[Candidate]:
        """The candidates that there would be with no calibration and no stated fact."""
        is_slope_settled = self.trial.has_slope or not self.settings.checks(SLOPE_CHECK)
        settled = [SLOPE_CHECK] if is_slope_settled else []
        return choose(self.trial.problem, self.settings.effects, self.diameter, settled)

    @property
    def candidates(self) -> list[Candidate]:
        left = [one for one in self.unhinted if one.is_named or one.name not in self.calibrated]
        return knowing(self.settings.facts, left, self.trial.half_rise)

    def under_best_model(self, weighing: Weighing) -> Trial:
        """The trial as it is to be judged."""
        considered = {one.name for one in self.unhinted}
        shapes_weighed = considered >= _TESTED_SHAPES and not weighing.corrected
        return self.trial.replace(
            best_residuals=np.asarray(weighing.residuals), shapes_weighed=shapes_weighed
        )


def speaks_against(fact: Fact, stated: Outcome, doubting: Outcome, settled: Sequence[str] = ()) -> bool:
    """Whether the curve favours an effect that the fact denies, and that no calibration has `settled`.

    Prior odds have no part in this: they are low for grains, but that is not the curve's word.
    """
    if doubting.evidence_for(fact.ruled_out) > _STRONGLY_FAVOURED:
        return True
    change = float(doubting.weighing.value / stated.weighing.value - 1)
    may_lie_far = np.hypot(change, doubting.relative_uncertainty) > _MOVED * stated.relative_uncertainty
    return may_lie_far and doubting.evidence_for(set(fact.restricted) - set(settled)) > _FAVOURED


def _doubt_of(fact: Fact, stated: Outcome, doubting: Outcome) -> Finding:
    """Real curves have faults of their own, so the user's word stands while the plain model does."""
    other = doubting.weighing
    without = with_unit(float(other.value), float(other.uncertainty), other.quantity)
    message = (
        f"The curve speaks against {fact.flag}. Without the stated facts it gives {without}; "
        f"check that {fact.words}."
    )
    lies_far = abs(other.value - stated.weighing.value) > _MOVED * stated.weighing.uncertainty
    return Finding("fact_contradicted", message, suspect=bool(lies_far))


def _contradiction(stated: Outcome, doubting: Outcome, names: Sequence[str], leeway: float) -> float | None:
    """How far the result moves, if the curve needs one of these effects that it was denied."""
    change = float(doubting.weighing.value / stated.weighing.value - 1)
    is_upheld = doubting.weighing.chance_without(names) > _CONTRADICTED
    return None if is_upheld or abs(change) < _MOVED * leeway else change


def weigh_trial(
    sample: Subject, calibration_doubt: float, reference: Subject | None = None
) -> tuple[Outcome, list[Finding]]:
    """A calibration settles the instrument's effects, and a fact restricts some, unless the curve
    contradicts them.

    `calibration_doubt` is the relative standard uncertainty that the first leaves in the sample's unknown.
    """
    records = [subject.record for subject in (sample, reference) if subject]

    def weighed(candidates: list[Candidate]) -> Outcome:
        if reference and candidates:
            candidates = with_reference(candidates, reference.candidates)
        return weigh(records, candidates)

    outcome = weighed(sample.candidates)
    facts = [fact for fact in sample.settings.facts if fact.restricted]
    if not (sample.calibrated or facts) or not outcome.weighing.effects:
        return outcome, []

    settled = [name for name in sample.calibrated if name not in outcome.weighing.effects]
    reopened = [one._replace(is_named=False) for one in choose(sample.trial.problem, settled, None)]
    uncalibrated = [*reopened, *(one for one in sample.unhinted if one.name not in settled)]
    doubting = weighed(uncalibrated)
    findings = []
    if change := _contradiction(outcome, doubting, settled, calibration_doubt):
        message = (
            f"The curve contradicts the calibration, by {change:+.1%} in the result, so the instrument's "
            "effects were weighed afresh; check its settings, and calibrate again."
        )
        findings.append(Finding("instrument_mismatch", message))
    denied = [name for fact in facts for name in fact.restricted if name not in settled]
    doubted = [fact for fact in facts if speaks_against(fact, outcome, doubting, settled)]
    # Where the plain model fails anyway, a doubted fact would only put the blame on another effect.
    shifts_blame = doubted and outcome.weighing.corrected
    if shifts_blame or _contradiction(outcome, doubting, denied, outcome.relative_uncertainty):
        change = float(doubting.weighing.value / outcome.weighing.value - 1)
        worst = min(doubted or facts, key=lambda fact: doubting.weighing.chance_without(fact.restricted))
        message = (
            f"The curve contradicts {worst.flag}, by {change:+.1%} in the result, so it was weighed without "
            f"the stated facts; check that {worst.words}."
        )
        findings.append(Finding("fact_contradicted", message))
    if findings:
        return doubting, findings
    findings = [_doubt_of(fact, outcome, doubting) for fact in doubted]

    # A calibration that found nothing only sets limits, and those may be looser than the priors.
    if settled and not set(settled) & sample.settings.known_values.keys():
        by_priors = doubting
        if sample.settings.facts:
            by_priors = weighed(knowing(sample.settings.facts, uncalibrated, sample.trial.half_rise))
        if by_priors.relative_uncertainty < np.hypot(outcome.relative_uncertainty, calibration_doubt):
            message = (
                "The calibration's limits would widen this result, so the usual priors stand in for them."
            )
            return by_priors, [*findings, Finding(LOOSE_CALIBRATION, message, routine=True)]
    return outcome, findings
