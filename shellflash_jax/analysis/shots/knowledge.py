"""A curve weighed with a calibration and with stated facts, unless it contradicts them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...physics.effects import EFFECTS
from ...physics.effects.facts import Fact
from ...readers.setup.instrument import LEVELS, size_name
from ...readers.shots.shot import Shot
from ...text import with_unit
from ..screening.finding import SLOPE_CHECK, Finding
from ..screening.trial import Trial
from ..settings import Settings
from ..weighing.calibrated import UNCALIBRATED, Calibrated
from ..weighing.candidates import WEIGHED, Candidate, Choice, choose, knowing, named_widths, with_reference
from ..weighing.outcome import Outcome, Weighing
from ..weighing.record import Record
from ..weighing.weighing import weigh

# A calibration or a fact is set aside when less weight than this is left for it, and the result moves by this
# many of the uncertainties that it had with them.
_CONTRADICTED, _MOVED = 0.01, 2
# Factors by which a curve raises the odds of what a fact denies: one that counts if the result may then lie
# far off, and one that counts anyway.
_FAVOURED, _STRONGLY_FAVOURED = 3.0, 30.0
# No curve can tell whether a delay below this share of its half-rise time is there. Every rig has some, so
# those that a fact holds below this are part of every hypothesis, and leave the odds to the other effects.
_FAINT_DELAY = 0.01
# The effects whose shapes the test of a fit looks for.
_TESTED_SHAPES = {effect.name for effect in EFFECTS if effect._is_a_usual_misfit}


@dataclass(frozen=True)
class Subject:
    """A trial that is to be weighed, with what is known beside its curve, and some facts `supposed`."""

    trial: Trial
    settings: Settings
    shot: Shot
    supposed: Sequence[Fact] = ()

    @cached_property
    def record(self) -> Record:
        return Record(self.trial.problem, self.trial.fit, self.settings.diameter_for(self.shot))

    @property
    def calibrated_effects(self) -> list[str]:
        """Those that the calibration speaks of, less any that the user wants weighed."""
        instrument = self.settings.calibration
        named = named_widths(self.settings.effects)
        return [name for name in WEIGHED if instrument and name in instrument.effects and name not in named]

    @property
    def _by_calibration(self) -> Calibrated:
        """A value that the user gives, frees or wants weighed wins over the calibration's."""
        instrument = self.settings.calibration
        problem = self.trial.problem
        if instrument is None or problem.unknown not in problem.free:
            return UNCALIBRATED
        named = named_widths(self.settings.effects).keys() & instrument.values.keys()
        overruled = {*self.settings.values, *problem.free}
        for name in named:
            overruled |= {one.name for one in WEIGHED[name].parameters}
        return Calibrated.of(instrument, self.record, overruled, self.settings.flash_doubt(self.shot))

    def chosen(self, choice: Choice, settled: Sequence[str] = ()) -> list[Candidate]:
        """A prior is for this shot's amplitude, even where a calibration states the effect at another."""
        candidates = choose(self.trial.problem, choice, self.record.diameter, settled)
        level = self.settings.calibrated_amplitude
        if level is None:
            return candidates
        factor = abs(level / float(self.trial.fit.model.amplitude))
        return [one._replace(width=one.width * factor) if one.name in LEVELS else one for one in candidates]

    @cached_property
    def unhinted(self) -> list[Candidate]:
        """The candidates that there would be with no stated fact."""
        is_slope_settled = self.trial.has_slope or not self.settings.checks(SLOPE_CHECK)
        return self.chosen(self.settings.effects, [SLOPE_CHECK] if is_slope_settled else [])

    @cached_property
    def known(self) -> tuple[list[Candidate], Calibrated]:
        """The candidates that the facts and the calibration leave, and what those say of the sizes."""
        limits = self.settings.calibration.limits if self.settings.calibration else {}
        possible = [one for one in self.unhinted if one.is_named or limits.get(size_name(one.name)) != 0]
        facts = [*self.settings.facts, *self.supposed]
        widths = {name: width for fact in facts for name, width in fact.widths.items()}
        are_faint = max(widths.values(), default=0) < _FAINT_DELAY * self.trial.half_rise
        candidates = []
        calibrated = self._by_calibration
        for one in knowing(facts, possible, self.trial.half_rise):
            if are_faint and one.name in widths and not one.is_named and one.name not in calibrated.names:
                calibrated = calibrated.with_one_more(one, widths[one.name])
            else:
                candidates.append(one)
        return candidates, calibrated

    @property
    def candidates(self) -> list[Candidate]:
        return self.known[0]

    def weighed(self, candidates: Sequence[Candidate]) -> Outcome:
        return weigh([self.record], candidates, self.known[1])

    def under_best_model(self, weighing: Weighing) -> Trial:
        """The trial as it is to be judged."""
        considered = {one.name for one in self.unhinted}
        shapes_weighed = considered >= _TESTED_SHAPES and not weighing.corrected
        return self.trial.replace(
            best_residuals=np.asarray(weighing.residuals), shapes_weighed=shapes_weighed
        )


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
    """How far the result moves, if the curve needs one of these effects that it was denied."""
    change = float(doubting.weighing.value / stated.weighing.value - 1)
    is_upheld = doubting.weighing.chance_without(names) > _CONTRADICTED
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
