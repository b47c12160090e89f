"""A curve weighed with a calibration and with stated facts, unless it contradicts them."""

from collections.abc import Sequence

import numpy as np

from ...physics.effects.facts import Fact
from ...text import with_unit
from ..screening.finding import Finding
from ..weighing.calibrated import UNCALIBRATED, Calibrated
from ..weighing.candidates import Candidate, with_reference
from ..weighing.outcome import Outcome
from ..weighing.weighing import weigh
from .subject import Subject

# A calibration or a fact is set aside when less weight than this is left for it, and the result moves by this
# many of the uncertainties that it had with them.
_CONTRADICTED, _MOVED = 0.01, 2
# Factors by which a curve raises the odds of what a fact denies: one that counts if the result may then lie
# far off, and one that counts anyway.
_FAVOURED, _STRONGLY_FAVOURED = 3.0, 30.0


def _denied(fact: Fact, stated: Outcome, doubting: Outcome, settled: Sequence[str]) -> list[str]:
    """The effects that the fact restricts, and that no calibration has `settled`.

    A faint delay that it takes to be there counts only if the curve wants far more of it. Such delays look
    alike, so any of them may stand for their sum.
    """
    sizes = {name: abs(effect.size) for name, effect in doubting.weighing.effects.items()}
    assumed = fact.widths.keys() - stated.weighing.model_terms.keys()
    allowed = [name for name in assumed if sizes.get(name, 0) < _MOVED * sum(fact.widths.values())]
    return [name for name in fact.restricted if name not in (*settled, *allowed)]


def speaks_against(fact: Fact, stated: Outcome, doubting: Outcome, settled: Sequence[str] = ()) -> bool:
    """Whether the curve favours an effect that the fact denies.

    Prior odds have no part in this: they are low for grains, but that is not the curve's word.
    """
    if doubting.evidence_for(fact.ruled_out) > _STRONGLY_FAVOURED:
        return True
    change = float(doubting.weighing.value / stated.weighing.value - 1)
    may_lie_far = np.hypot(change, doubting.relative_uncertainty) > _MOVED * stated.relative_uncertainty
    return may_lie_far and doubting.evidence_for(_denied(fact, stated, doubting, settled)) > _FAVOURED


def _doubt_of(fact: Fact, stated: Outcome, doubting: Outcome) -> Finding:
    """Real curves have faults of their own, so the user's word stands while the plain model does."""
    other = doubting.weighing
    without = with_unit(float(other.value), float(other.uncertainty), other.quantity)
    message = (
        f"The curve speaks against {fact.flag}. Without the stated facts it gives {without}; "
        f"check that {fact.words}."
    )
    lies_far = abs(other.value - stated.weighing.value) > _MOVED * stated.uncertainty
    return Finding("fact_contradicted", message, suspect=bool(lies_far))


def _contradiction(stated: Outcome, doubting: Outcome, names: Sequence[str]) -> float | None:
    """How far the result moves, if the curve needs one of these effects that it was denied.

    Where the plain model fails anyway, it need only favour them: the denial would put the blame on another.
    """
    change = float(doubting.weighing.value / stated.weighing.value - 1)
    is_upheld = doubting.weighing.chance_without(names) > _CONTRADICTED
    if stated.weighing.corrected and doubting.evidence_for(names) > _FAVOURED:
        is_upheld = False
    return None if is_upheld or abs(change) < _MOVED * stated.relative_uncertainty else change


def weigh_trial(sample: Subject, reference: Subject | None = None) -> tuple[Outcome, list[Finding]]:
    """A calibration and a fact narrow the priors of some effects, unless the curve contradicts them."""
    records = [subject.record for subject in (sample, reference) if subject]

    def weighed(candidates: list[Candidate], calibrated: Calibrated) -> Outcome:
        if reference and candidates:
            candidates = with_reference(candidates, reference.candidates)
        return weigh(records, candidates, calibrated)

    outcome = weighed(*sample.known)
    facts = [fact for fact in sample.settings.facts if fact.restricted]
    settled = sample.calibrated_effects
    if not (settled or facts) or not outcome.weighing.effects:
        return outcome, []

    reopened = [one._replace(is_named=False) for one in sample.chosen(settled)]
    doubting = weighed(
        [*reopened, *(one for one in sample.unhinted if one.name not in settled)], UNCALIBRATED
    )
    findings = []
    if change := _contradiction(outcome, doubting, settled):
        message = (
            f"The curve contradicts the calibration, by {change:+.1%} in the result, so the instrument's "
            "effects were weighed afresh; check its settings, and calibrate again."
        )
        findings.append(Finding("instrument_mismatch", message))
    denied = [name for fact in facts for name in _denied(fact, outcome, doubting, settled)]
    doubted = [fact for fact in facts if speaks_against(fact, outcome, doubting, settled)]
    # Where the plain model fails anyway, a doubted fact would only put the blame on another effect.
    shifts_blame = doubted and outcome.weighing.corrected
    if shifts_blame or _contradiction(outcome, doubting, denied):
        change = float(doubting.weighing.value / outcome.weighing.value - 1)
        worst = min(doubted or facts, key=lambda fact: doubting.weighing.chance_without(fact.restricted))
        message = (
            f"The curve contradicts {worst.flag}, by {change:+.1%} in the result, so it was weighed without "
            f"the stated facts; check that {worst.words}."
        )
        findings.append(Finding("fact_contradicted", message))
    if findings:
        return doubting, findings
    return outcome, [_doubt_of(fact, outcome, doubting) for fact in doubted]
