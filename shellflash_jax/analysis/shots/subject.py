"""A trial with all that is known beside its curve, as the candidates and the calibration to weigh it by."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...physics.effects import EFFECTS
from ...physics.effects.facts import Fact
from ...readers.setup.instrument import LEVELS, size_name
from ...readers.shots.shot import Shot
from ..screening.finding import SLOPE_CHECK
from ..screening.trial import Trial
from ..settings import Settings
from ..weighing.calibrated import UNCALIBRATED, Calibrated
from ..weighing.candidates import WEIGHED, Candidate, Choice, choose, knowing, named_widths
from ..weighing.outcome import Outcome, Weighing
from ..weighing.record import Record
from ..weighing.weighing import weigh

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
        return Calibrated.of(instrument, self.record, overruled, self.settings._flash_doubt(self.shot))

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
