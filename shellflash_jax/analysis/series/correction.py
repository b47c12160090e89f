"""The choice of model and the calibration as inputs, which repeats share, and which act on α and on c."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import FlashError
from ...uncertainty.propagation import INSTRUMENT, MODEL, Uncertain, propagate
from ..screening import verdicts
from ..screening.finding import Finding
from ..shots.examination import Examination
from ..shots.knowledge import weigh_trial
from ..shots.subject import Subject
from ..weighing.explanation import findings_of, harm_of
from ..weighing.outcome import Outcome
from .advice import advice_for
from .repeats import pooled_trial

# A shot keeps its own weighing if its group's lies this many of its uncertainties away.
_CONTRADICTS = 2.5
# Beyond this relative standard uncertainty from the choice of model, c has an interval wider than ±7 %.
_WIDE_HEAT = 0.035


class Correction(NamedTuple):
    """A weighing, what else it found, and the factor on its doubt about the unknown.

    Attributes:
        outcome: The weighing.
        findings: About the calibration. They hold for each shot.
        misfit: What the pooled residuals show. That holds for the mean alone.
        widening: Pooling can rule a model out, but repeats say nothing of what no candidate describes.
        advice: What would narrow the result.
    """

    outcome: Outcome
    findings: Sequence[Finding]
    misfit: Sequence[Finding] = ()
    widening: float = 1.0
    advice: Sequence[Finding] = ()

    @classmethod
    def alone(cls, examined: Examination) -> "Correction":
        found = cls(examined.outcome, examined.about_outcome)
        return found if examined.has_fault else found.with_advice(_pooled([examined]))

    def with_advice(self, subject: Subject) -> "Correction":
        weighing = self.outcome.weighing
        is_doubtful = bool(harm_of(self.outcome, float(weighing.fit.value)))
        return self._replace(advice=advice_for(subject, self.outcome, is_doubtful))

    @property
    def _model_variances(self) -> dict[str, float]:
        """By cause. What a calibration's limits leave open is its own doubt, and not the model's."""
        terms = self.outcome.weighing.model_terms
        return {name: float(term) ** 2 for name, term in terms.items() if name not in self.outcome.limited}

    @property
    def model_shares(self) -> dict[str, float]:
        """The term `model` of the unknown by cause, as shares of its variance."""
        total = sum(self._model_variances.values()) or 1.0
        return {name: variance / total for name, variance in self._model_variances.items()}

    def _inputs(self) -> list[Uncertain]:
        """The change in the weighed curve's unknown, and the logarithm of the factor on c."""
        weighing = self.outcome.weighing
        values = [float(weighing.value - weighing.fit.value), np.log(self.outcome.heat_factor)]
        widening = np.array([self.widening, 1.0])
        of_choice = self.outcome.covariance * np.outer(widening, widening)
        share = 1.0
        if self.outcome.limited:
            share = min(sum(self._model_variances.values()) / self.outcome.covariance[0, 0], 1.0)
        covariances = {
            MODEL: share * of_choice,
            INSTRUMENT: (1 - share) * of_choice + self.outcome.of_instrument,
        }
        inputs = [Uncertain(value) for value in values]
        for name, covariance in covariances.items():
            if covariance.any():
                errors = Uncertain.correlated(name, values, covariance)
                inputs = [one.with_errors_of(error) for one, error in zip(inputs, errors, strict=True)]
        return inputs

    def unknown(self, plain: Uncertain) -> Uncertain:
        """A diffusivity changes in proportion.

        A contact resistance, which may be 0, changes by the same amount.
        """
        fit = self.outcome.weighing.fit
        if fit.quantity != "diffusivity":
            return propagate(np.add, plain, self._inputs()[0])
        return propagate(
            lambda plain, change: plain * (1 + change / float(fit.value)), plain, self._inputs()[0]
        )

    @property
    def heat_factor(self) -> Uncertain:
        return propagate(np.exp, self._inputs()[1])

    def findings_for(self, plain_value: float) -> list[Finding]:
        found = [*harm_of(self.outcome, plain_value), *self.findings, *findings_of(self.outcome)]
        doubt = (self.outcome.covariance + self.outcome.of_instrument)[1, 1] ** 0.5
        if doubt > _WIDE_HEAT:
            message = (
                f"The models that fit sample and reference leave the specific heat uncertain by {doubt:.1%}; "
                "calibrate the instrument, or choose a reference that is as fast as the sample."
            )
            found.append(Finding("ambiguous_heat", message, suspect=True))
        return [*found, *self.advice]

    def suits(self, examined: Examination) -> bool:
        """Whether the shot's own curve can live with it."""
        own = examined.outcome.weighing
        following = self.unknown(Uncertain(examined.parameters.unknown.value))
        return bool(
            abs(following.value - own.value)
            <= _CONTRADICTS * np.hypot(own.uncertainty, following.uncertainty)
        )


def _pooled(shots: Sequence[Examination]) -> Subject:
    first = shots[0]
    return Subject(pooled_trial([one.trial for one in shots]), first.settings, first.shot)


def correction_for(repeats: Sequence[Examination], references: Sequence[Examination]) -> Correction | None:
    """One weighing of the repeats' pooled curve, beside the reference's if there is one.

    None if they share too little of their times to be pooled.
    """
    if len(repeats) == 1 and not references:
        return Correction.alone(repeats[0])
    with contextlib.suppress(FlashError):
        sample = _pooled(repeats)
        reference = _pooled(references) if references else None
        outcome, findings = weigh_trial(sample, reference)
        weighing = outcome.weighing
        if len(repeats) == 1:
            return Correction(outcome, findings).with_advice(sample)
        judged = sample.under_best_model(weighing)
        misfit = list(verdicts.misfit(judged)) if sample.settings.checks("misfit") else []
        if not weighing.effects:
            return Correction(outcome, findings, misfit)
        owns = [one.outcome.weighing for one in repeats]
        typical = np.median([own.model_uncertainty / own.value for own in owns]) * weighing.value
        widening = float(np.fmax(typical / weighing.model_uncertainty, 1.0))
        return Correction(outcome, findings, misfit, widening).with_advice(sample)
    return None
