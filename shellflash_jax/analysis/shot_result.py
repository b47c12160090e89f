"""From one shot to its result."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import FlashError
from ..estimators.compare import WITHOUT_FITTING, Comparison
from ..estimators.entry import input_problem
from ..estimators.estimate import Estimate, FitResult
from ..estimators.least_squares import fit, one_step_estimate
from ..estimators.status import Status
from ..physics.disc import Disc
from ..physics.geometry import Slab
from ..physics.pulse import AbstractPulse, InstantPulse, MeasuredPulse
from ..readers.shot import Notice, Shot
from ..uncertainty.budget import Budget, budget, noise_budget
from .corrections import Finding
from .faults import Flags
from .ranking import Ranking, rank_models, usual_candidates
from .screening import screen
from .settings import Settings
from .trial import Trial

_ABOUT_INTEGRAL = "integral_"


@dataclass(frozen=True, kw_only=True)
class ShotResult:
    """`status` is "ok", "suspect" (a number that should not be trusted) or "failed" (no number).

    `fit` is the headline, on the samples that are `used`; `estimates` are all estimators on the cleaned
    curve; and `budget` adds the uncertain inputs to the fit's noise.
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
        MeasuredPulse(corners, np.interp(corners, times, pulse.samples))
        if np.diff(corners.astype(times.dtype)).all()
        else pulse
    )


def _first_trial(shot: Shot, settings: Settings) -> tuple[Trial, list[Finding]]:
    geometry, pulse = settings.geometry_for(shot), settings.pulse or shot.pulse
    times, signal = np.asarray(shot.curve.times, float), np.asarray(shot.curve.signal, float)
    used = np.ones(len(times), bool) if shot.curve.mask is None else np.array(shot.curve.mask)
    if settings.window is not None:
        used &= (times >= settings.window[0]) & (times <= settings.window[1])
    if problem := input_problem(times, signal, used):
        raise FlashError(problem.reason)
    missing = Finding(
        "no_pulse", "The pulse is not known and was taken as instant, which reads low; give --pulse."
    )
    trial = Trial(
        times,
        np.nan_to_num(signal),
        used,
        geometry,
        _standard_length(pulse or InstantPulse()),
        settings.fit_options,
    )
    return trial, [missing] * (pulse is None)


def _side_estimates(trial: Trial) -> tuple[Comparison, list[Finding]]:
    """The other estimators get the curve less its drift and hum, and the fit's picture of the noise."""
    cleaned = trial.padded(trial.rise + trial.residuals)
    estimates: dict[str, Estimate] = {"fit": trial.fit}
    for name, estimator in ({"one_step": one_step_estimate} | WITHOUT_FITTING).items():
        try:
            estimates[name] = jax.device_get(
                estimator(cleaned, trial.geometry, trial.pulse, noise=trial.fit.noise)
            )
        except FlashError:
            nothing, status = jnp.array(np.nan), jnp.array(int(Status.NO_SOLUTION))
            estimates[name] = Estimate(trial.fit.quantity, nothing, nothing, status, None)
    integral, headline = estimates["integral"], trial.fit
    apart = not abs(integral.value - headline.value) < max(0.02 * headline.value, 3 * integral.uncertainty)
    if (
        apart
        and headline.model.biot > 0.005
        and int(integral.status) in (Status.OK, Status.UNDETERMINED, Status.NO_SOLUTION)
    ):
        estimates["integral"] = integral = dataclasses.replace(integral, status=np.int32(Status.COOLING))  # type: ignore[arg-type]
    code = Status(int(integral.status)).name.lower()
    warning = Finding(_ABOUT_INTEGRAL + code, f"On the paper's integral estimate only: {integral.reason}")
    return Comparison(estimates), [warning] * (not integral.ok)


def _budget(trial: Trial, settings: Settings, findings: list[Finding]) -> Budget:
    result = noise_budget(trial.fit)
    if settings.inputs:
        curve, arguments = trial.padded(trial.signal), trial.arguments
        result = budget(fit, curve, trial.geometry, trial.pulse, inputs=settings.inputs, **arguments)
    for finding in findings:
        if finding.doubt:
            result = result.extended(finding.code, finding.doubt, result.value)
    return result


def _ranking(trial: Trial, shot: Shot, settings: Settings) -> Ranking:
    candidates = usual_candidates(settings.free)
    if isinstance(trial.geometry, Slab) and shot.diameter and settings.geometry is None:
        candidates["disc"] = candidates["heat loss"] | {"geometry": settings.disc_for(shot)}
    elif isinstance(trial.geometry, Disc):
        candidates["slab"] = candidates["heat loss"] | {"geometry": Slab(trial.geometry.thickness)}
    return rank_models(
        trial.padded(trial.signal), trial.geometry, trial.pulse, candidates=candidates, **trial.arguments
    )


def analyze_shot(shot: Shot, settings: Settings) -> ShotResult:
    try:
        trial, findings = _first_trial(shot, settings)
        trial, screened = screen(trial, shot.rails, settings)
        estimates, about_others = _side_estimates(trial)
        combined = _budget(trial, settings, screened)
        ranking = _ranking(trial, shot, settings) if settings.rank_models else None
    except FlashError as error:
        return ShotResult(name=shot.name, status="failed", warnings=shot.warnings, shot=shot).with_warning(
            "failed", str(error)
        )
    findings = sorted([*findings, *screened, *about_others], key=lambda finding: not finding.suspect)
    return ShotResult(
        name=shot.name,
        status="suspect" if any(finding.suspect for finding in findings) else "ok",
        warnings=(*(Notice(finding.code, finding.message) for finding in findings), *shot.warnings),
        shot=shot,
        fit=dataclasses.replace(trial.fit, fitted=trial.fitted, residuals=trial.residuals),  # type: ignore[arg-type]
        used=trial.used,
        estimates=estimates,
        budget=combined,
        ranking=ranking,
    )
