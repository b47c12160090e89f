"""All that can be learnt of a shot on its own, before its repeats have their say."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import FlashError
from ...estimators.comparison import Comparison
from ...readers.shots.channels import UNUSED_TRIGGER
from ...readers.shots.repeats import NO_MEASUREMENT, SAME_SIGNAL
from ...readers.shots.shot import Shot
from ..readings import of_no_solid
from ..screening.cleaning import clean, judge
from ..screening.finding import Finding, any_suspect
from ..screening.long_records import averaged_down
from ..screening.trial import Trial
from ..settings import Settings
from ..weighing.outcome import Outcome
from ..weighing.ranking import Ranking
from .knowledge import weigh_trial
from .parameters import ALONG_PLANE, Parameters, fitted_parameters
from .side_estimates import ranking, side_estimates
from .subject import Subject

# An amplitude this many times the calibration's, or as many times smaller, is worth a word. At the second
# factor the signal is all but surely in other units.
_FAR_AMPLITUDE, _OTHER_UNITS = 10, 100
FAULTS_IN_READING = (UNUSED_TRIGGER, NO_MEASUREMENT)


@dataclass(frozen=True, kw_only=True)
class Examination:
    """`number` tells the shot from all others.

    `outcome` is its own weighing, and `about_outcome` what that found.
    """

    number: int
    shot: Shot
    settings: Settings
    trial: Trial
    parameters: Parameters
    findings: Sequence[Finding]
    outcome: Outcome
    about_outcome: Sequence[Finding]
    estimates: Comparison | None
    ranking: Ranking | None

    @property
    def has_fault(self) -> bool:
        return any_suspect(self.findings) or any(code in FAULTS_IN_READING for code, _ in self.shot.warnings)

    @property
    def has_in_plane(self) -> bool:
        return ALONG_PLANE in self.trial.fit.model.values

    @property
    def counts(self) -> bool:
        """Whether it is fit to be averaged, by the checks or by the user's word."""
        if self.shot.name in self.settings.reject:
            return False
        return not self.has_fault or self.shot.name in self.settings.accept

    @property
    def is_a_repeat(self) -> bool:
        """Whether it counts, and is no copy of another channel."""
        return self.counts and SAME_SIGNAL not in dict(self.shot.warnings)


def _far_amplitude(trial: Trial, settings: Settings) -> list[Finding]:
    """What a calibration says of the detector's linearity holds only for signals like its own."""
    calibrated = settings.calibrated_amplitude
    if calibrated is None:
        return []
    amplitude = float(trial.fit.model.amplitude)
    factor = max(abs(amplitude / calibrated), abs(calibrated / amplitude))
    if factor < _FAR_AMPLITUDE and amplitude * calibrated > 0:
        return []
    message = (
        f"The amplitude is {amplitude:.3g}, but the instrument was calibrated at {calibrated:.3g}; "
        "save the shot in the same units and with the same gain, or calibrate again."
    )
    return [Finding("calibration_amplitude", message, suspect=factor >= _OTHER_UNITS)]


def _implausible(trial: Trial, shot: Shot, settings: Settings) -> list[Finding]:
    """Such a diffusivity is refused, unless the user accepts the shot."""
    fit = trial.fit
    message = of_no_solid(float(fit.value), shot, settings) if fit.quantity == "diffusivity" else None
    if message is None:
        return []
    if shot.name not in settings.accept:
        raise FlashError(message)
    return [Finding("implausible", message, suspect=True)]


def examine(number: int, shot: Shot, settings: Settings, *, is_reference: bool = False) -> Examination:
    """Raises `FlashError` if the shot gives no number.

    A reference needs no other estimates beside its fit.
    """
    shot = averaged_down(shot, settings)
    trial, findings = clean(shot, settings)
    findings += _implausible(trial, shot, settings)
    parameters = fitted_parameters(trial, shot, settings, number)
    subject = Subject(trial, settings, shot)
    outcome, about_outcome = weigh_trial(subject)
    weighing = outcome.weighing
    findings += judge(subject.under_best_model(weighing), weighing, settings)
    findings += _far_amplitude(trial, settings)
    if outcome.replaces_fit:
        # A misfit passes for noise in the plain fit, so the noise is that which the best model leaves.
        parameters = parameters.with_noise_of(weighing)
    estimates = None
    if not is_reference:
        estimates, about_others = side_estimates(trial)
        findings += about_others
    return Examination(
        number=number,
        shot=shot,
        settings=settings,
        trial=trial,
        parameters=parameters,
        findings=findings,
        outcome=outcome,
        about_outcome=about_outcome,
        estimates=estimates,
        ranking=ranking(trial, shot, settings) if settings.rank_models else None,
    )
