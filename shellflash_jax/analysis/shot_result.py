"""From one shot to its result."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import FlashError
from ..estimators.compare import METHODS, Comparison
from ..fitting.dispatch import run_on_host
from ..fitting.problem import DETECTOR, FitProblem
from ..fitting.results import Estimate, FitResult
from ..fitting.status import Status
from ..fitting.verdict import sample_status
from ..physics.disc import Disc
from ..physics.geometry import Slab
from ..physics.pulse import AbstractPulse, InstantPulse, MeasuredPulse
from ..physics.thermogram import Thermogram
from ..readers.channels import UNUSED_TRIGGER
from ..readers.shot import Notice, Shot
from ..runtime.arrays import altered, on_host
from ..uncertainty.budget import Budget
from .corrections import Finding
from .effects.weighing import Effect, Weighing
from .faults import Flags
from .long_records import averaged_down
from .ranking import Ranking, rank_models, usual_candidates
from .screening import clean, judge, weigh_trial
from .settings import Settings
from .shot_budget import in_plane_budget, shot_budget
from .trial import Trial

_ABOUT_INTEGRAL = "integral_"


@dataclass(frozen=True, kw_only=True)
class ShotResult:
    """`status` is "ok", "suspect" (a number that should not be trusted) or "failed" (no number).

    `fit` is the plain fit to the samples that are `used`, and `weighing` allows for the instrument's effects.
    `budget` is the headline: it adds the uncertain inputs. `estimates` are all estimators on the cleaned
    curve. `faults` are the codes of the warnings that make it suspect.
    """

    name: str
    status: str
    warnings: tuple[Notice, ...]
    shot: Shot | None = None
    fit: FitResult | None = None
    used: Flags | None = None
    estimates: Comparison | None = None
    budget: Budget | None = None
    conductivity: Budget | None = None
    ranking: Ranking | None = None
    weighing: Weighing | None = None
    in_plane: Budget | None = None
    specific_heat: Budget | None = None
    faults: tuple[str, ...] = ()
    _trial: Trial | None = dataclasses.field(default=None, repr=False)

    @property
    def effects(self) -> dict[str, Effect]:
        return self.weighing.effects if self.weighing else {}

    @property
    def temperature(self) -> float | None:
        return None if self.shot is None else self.shot.temperature

    @property
    def diffusivity(self) -> float | None:
        """m²/s. None if the shot failed, or if its unknown is a contact resistance: see `budget.value`."""
        return float(self.budget.value) if self.budget and self.budget.quantity == "diffusivity" else None

    @property
    def uncertainty(self) -> float | None:
        """The combined standard uncertainty."""
        return float(self.budget.uncertainty) if self.budget else None

    def with_warning(self, code: str, message: str, **changes: Any) -> "ShotResult":
        return dataclasses.replace(self, warnings=(*self.warnings, Notice(code, message)), **changes)


def own_warnings(result: ShotResult) -> list[Notice]:
    """Those about the shot and its fit, and not about the paper's estimate beside it."""
    return [notice for notice in result.warnings if not notice.code.startswith(_ABOUT_INTEGRAL)]


def _standard_length(pulse: AbstractPulse) -> AbstractPulse:
    """A measured pulse with more corners along its last segment, so that all of a series compile once."""
    if not isinstance(pulse, MeasuredPulse):
        return pulse
    times, count = np.asarray(pulse.times), max(256, 1 << (len(pulse.times) - 1).bit_length())
    corners = np.append(times[:-2], np.linspace(times[-2], times[-1], count - len(times) + 2))
    return (
        MeasuredPulse(corners, np.interp(corners, times, np.asarray(pulse.samples)))
        if np.diff(corners.astype(times.dtype)).all()
        else pulse
    )


def cleaned_trial(shot: Shot, settings: Settings) -> tuple[Trial, list[Finding]]:
    geometry, pulse = settings.geometry_for(shot), settings.pulse or shot.pulse
    times, signal = np.asarray(shot.curve.times, float), np.asarray(shot.curve.signal, float)
    used = np.ones(len(times), bool) if shot.curve.mask is None else np.array(shot.curve.mask)
    if settings.window is not None:
        used &= (times >= settings.window[0]) & (times <= settings.window[1])
    curve = Thermogram(times, np.nan_to_num(signal), used)
    if status := Status(int(sample_status(curve, np.isfinite(signal[used]).all()))):
        raise FlashError(status.reason)
    missing = Finding(
        "no_pulse", "The pulse is not known and was taken as instant, which reads low; give --pulse."
    )
    posed = FitProblem.of(curve, geometry, _standard_length(pulse or InstantPulse()), **settings.fit_options)
    trial, findings = clean(Trial(on_host(posed), np.asarray(curve.signal), used), shot.rails, settings)
    return trial, [missing] * (pulse is None) + findings


def _side_estimates(trial: Trial) -> tuple[Comparison, list[Finding]]:
    """The other estimators get the curve less its drift and hum, the known detector, and the fit's noise."""
    cleaned = altered(trial.problem.curve, signal=trial.rise + trial.residuals)
    model, named = trial.fit.model, (*trial.posed.given, *trial.fit.free)
    detector = {name: getattr(model, name) for name in DETECTOR if name in named}
    posed = on_host(FitProblem.of(cleaned, model.geometry, model.pulse, noise=trial.fit.noise, **detector))
    estimates: dict[str, Estimate] = {"fit": trial.fit}
    # The methods that search may start from the fit, and end where they would have anyway.
    starts = (
        {name: getattr(model, name) for name in (posed.unknown, "amplitude", "biot")} if trial.fit.ok else {}
    )
    started = altered(posed, model=altered(posed.model, **starts), given=(*posed.given, *starts))
    for name, method in list(METHODS.items())[1:]:
        try:
            estimates[name] = run_on_host(method, posed if name in ("one_step", "integral") else started)
        except FlashError:
            nothing, status = np.array(np.nan), np.int32(Status.NO_SOLUTION)
            estimates[name] = Estimate(trial.fit.quantity, nothing, nothing, status, None)  # type: ignore[arg-type]
    integral, headline = estimates["integral"], trial.fit
    apart = not abs(integral.value - headline.value) < max(0.02 * headline.value, 3 * integral.uncertainty)
    if (
        apart
        and headline.model.biot > 0.005
        and int(integral.status) in (Status.OK, Status.UNDETERMINED, Status.NO_SOLUTION)
    ):
        estimates["integral"] = integral = altered(integral, status=np.int32(Status.COOLING))
    code = Status(int(integral.status)).name.lower()
    warning = Finding(_ABOUT_INTEGRAL + code, f"On the paper's integral estimate only: {integral.reason}")
    return Comparison(estimates), [warning] * (not integral.ok)


def _ranking(trial: Trial, shot: Shot, settings: Settings) -> Ranking:
    candidates = usual_candidates(settings.free)
    geometry = trial.posed.model.geometry
    if isinstance(geometry, Slab) and settings.diameter_for(shot) and settings.geometry is None:
        candidates["disc"] = candidates["heat loss"] | {"geometry": settings.disc_for(shot)}
    elif isinstance(geometry, Disc) and trial.fit.model.anisotropy is None:
        candidates["slab"] = candidates["heat loss"] | {
            "geometry": Slab(geometry.thickness, face=geometry.face)
        }
    options = settings.fit_options | {"regressors": trial.problem.regressors}
    return rank_models(trial.problem.curve, geometry, trial.pulse, candidates=candidates, **options)


def analyze_shot(shot: Shot, settings: Settings) -> ShotResult:
    try:
        shot = averaged_down(shot, settings)
        trial, findings = cleaned_trial(shot, settings)
        weighing, doubts = weigh_trial(trial, settings.diameter_for(shot), settings)
        findings += [*doubts, *judge(trial, weighing, settings)]
        estimates, about_others = _side_estimates(trial)
        combined = shot_budget(trial, weighing, shot, settings, findings)
        ranking = _ranking(trial, shot, settings) if settings.rank_models else None
    except FlashError as error:
        return ShotResult(name=shot.name, status="failed", warnings=shot.warnings, shot=shot).with_warning(
            "failed", str(error)
        )
    findings = sorted([*findings, *about_others], key=lambda finding: not finding.suspect)
    return ShotResult(
        name=shot.name,
        status="suspect"
        if any(finding.suspect for finding in findings) or UNUSED_TRIGGER in dict(shot.warnings)
        else "ok",
        warnings=(*(Notice(finding.code, finding.message) for finding in findings), *shot.warnings),
        shot=shot,
        fit=altered(trial.fit, residuals=trial.residuals),
        used=trial.used,
        estimates=estimates,
        budget=combined,
        ranking=ranking,
        weighing=weighing,
        in_plane=in_plane_budget(trial, combined, settings),
        faults=tuple(finding.code for finding in findings if finding.suspect),
        _trial=trial,
    )
