"""An instrument's effects, from shots of a reference or of one material at several thicknesses."""

import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FlashError
from ..estimators.joint import JointResult, solve_jointly
from ..fitting.status import Status
from ..physics import paths
from ..physics.disc import Disc
from ..physics.geometry import AbstractGeometry, Slab
from ..readers.files import existing_file
from ..readers.instrument import Instrument
from ..readers.properties import read_property
from ..readers.shot import Notice
from . import verdicts
from .analyze import Source, as_sources, gather
from .effects.candidates import CANDIDATES
from .long_records import averaged_down
from .settings import Settings
from .shot_budget import fit_slopes, full_names, instrument_deviation
from .shot_result import cleaned_trial
from .trial import Trial

Reference = float | str | os.PathLike | tuple[float | str | os.PathLike, float] | None

_EFFECTS = ("shift", "response_time", "curvature", "highpass_time", "slow_share")
# The fewest effects are taken that leave χ² within this of what all of them leave.
_ENOUGH = 10.0
# Priors this many times as wide as the usual ones only keep the fit finite.
_WIDER = 4.0
_USELESS = 0.05


def _screened(shots: Iterable[Any], settings: Settings) -> tuple[dict[str, Any], list[Notice]]:
    """The shots that have no fault beyond a misfit, each with its trial, and what was left out."""
    good: dict[str, Any] = {}
    notices = []
    for shot in shots:
        try:
            if not hasattr(shot, "curve"):
                raise FlashError(shot.reason)
            trial, findings = cleaned_trial(averaged_down(shot, settings), settings)
            checks = [
                check
                for name, check in verdicts.SKIPPABLE.items()
                if name != "misfit" and settings.checks(name)
            ]
            findings += [finding for check in checks for finding in check(trial)]
            faults = [
                finding.message
                for finding in findings
                if finding.suspect and shot.name not in settings.accept
            ]
            if faults or shot.name in settings.reject:
                raise FlashError(faults[0] if faults else "Set aside by the user.")
            notices += [
                Notice(code, f"{shot.name}: {text}") for code, text, *_ in findings if code == "no_pulse"
            ]
            good[shot.name if shot.name not in good else f"{shot.name} ({len(good) + 1})"] = shot, trial
        except FlashError as error:
            notices.append(Notice("left_out", f"{getattr(shot, 'name', shot.file)}: {error}"))
    if not good:
        raise FlashError(f"No shot is fit for a calibration. {notices[0].message}")
    return good, notices


def _reference_values(
    reference: Reference, shots: Sequence[Any], settings: Settings
) -> tuple[np.ndarray, float]:
    """The diffusivity at each shot, and its relative standard uncertainty."""
    given, deviation = reference if isinstance(reference, tuple) else (reference, 0.0)
    if isinstance(given, str | os.PathLike):
        table = read_property(existing_file(given), settings.reading, "diffusivity")
        values = np.array([table.at(shot.temperature) for shot in shots])
    else:
        values, deviation = np.full(len(shots), given, float), deviation / (given or np.nan)
    if not (np.all((values > 0) & (values < 5e-3)) and 0 <= deviation < 1):
        raise FlashError(
            "The reference needs a diffusivity in m²/s, and an uncertainty below that; correct it."
        )
    return values, deviation


def _stretched(geometry: AbstractGeometry, factor: float) -> AbstractGeometry:
    """The sample that takes as long with `factor`² times the diffusivity."""
    if factor == 1:
        return geometry
    if hasattr(geometry, "layers"):
        raise FlashError("A layered reference takes one diffusivity, not a table; give a value.")
    sizes = ("thickness", "inner_radius", "outer_radius", "diameter", "spot", "view")
    return paths.replace(
        geometry, {name: size * factor for name in sizes if (size := vars(geometry).get(name)) is not None}
    )


def _check_without_reference(shots: Sequence[Any], trials: Sequence[Trial], settings: Settings) -> None:
    sizes = [float(trial.fit.model.geometry.thickness) for trial in trials]
    if max(sizes) < 1.2 * min(sizes):
        raise FlashError(
            "Shots of one thickness cannot tell a slow detector from a slow sample; give the reference's "
            "--diffusivity, or add shots of the same material at half or twice the thickness."
        )
    temperatures = [shot.temperature for shot in shots if shot.temperature is not None]
    if temperatures and np.ptp(temperatures) > settings.temperature_tolerance:
        raise FlashError(
            "Without a reference the shots must share one diffusivity; give those of one temperature."
        )


class _Search:
    """Joint fits of the same shots with different effects free. All filters stay on, so that one model
    compiles.
    """

    def __init__(
        self,
        trials: Sequence[Trial],
        geometries: Sequence[AbstractGeometry],
        priors: dict,
        fixed: Iterable[str],
    ) -> None:
        self._trials, self._geometries, self._priors = trials, geometries, priors
        self.half_rise = time = min(trial.half_rise for trial in trials)
        self.amplitude = float(np.median([trial.fit.model.amplitude for trial in trials]))
        self.effects = [name for name in _EFFECTS if name not in fixed]
        self.neutral = {"shift": 0.0, "response_time": 0.0, "curvature": 0.0, "slow_share": 0.0}
        self.neutral |= {
            "slow_time": 1.3 * time,
            "highpass_time": 1e6 * time,
            "curvature_amplitude": self.amplitude,
        }
        self._widths = {
            name: _WIDER * CANDIDATES[name].width * time ** name.endswith(("shift", "response_time"))
            for name in _EFFECTS
        }
        self._noises: Any = None

    def fit(self, effects: Iterable[str]) -> JointResult:
        """The first fit, which has all effects, sets the noise, so that χ² can be compared."""
        effects = list(effects)
        priors = self._priors | {
            name: (0.0, self._widths[name]) for name in effects if name != "highpass_time"
        }
        if "slow_share" in effects:
            priors["slow_time"] = self.neutral["slow_time"], self.neutral["slow_time"]
        values = (
            self.neutral | {"highpass_time": 200 * self.half_rise}
            if "highpass_time" in effects
            else self.neutral
        )
        shots = []
        for trial, geometry in zip(self._trials, self._geometries, strict=True):
            posed = trial.problem
            own = {name: getattr(posed.model, name) for name in posed.given} | {
                "regressors": posed.regressors,
                "loss": posed.loss,
            }
            shots.append((posed.curve, geometry, trial.pulse, own))
        free = [name for name in self._trials[0].fit.free if name != self._trials[0].fit.quantity]

        def from_start(**start: float) -> JointResult:
            options = values | start | {"priors": priors, "noise": self._noises}
            return solve_jointly(shots, ("diffusivity", *effects), free, options)

        with np.errstate(all="ignore"):
            lags = (0.05, 0.5) if "response_time" in effects else (0.0,)
            found = min(
                (from_start(response_time=lag * self.half_rise) for lag in lags),
                key=lambda one: np.mean(
                    [
                        np.log(np.var(left[trial.used]))
                        for left, trial in zip(one.residuals, self._trials, strict=True)
                    ]
                ),
            )
        self._noises = self._noises or list(found.noises)
        return found

    def fewest(self, full: JointResult) -> tuple[JointResult, Sequence[str]]:
        for count in range(len(self.effects)):
            tried = [(self.fit(effects), effects) for effects in itertools.combinations(self.effects, count)]
            best = min(tried, key=lambda pair: np.nan_to_num(pair[0].chi_squared, nan=np.inf))
            if best[0].chi_squared < full.chi_squared + _ENOUGH:
                return best
        return full, self.effects


def _instrument(
    search: _Search, full: JointResult, fewest: JointResult, found: Sequence[str], **notes: Any
) -> Instrument:
    """The values are those of the fewest effects. Their covariance is their mean square error if all are
    there.
    """
    names = [*search.effects, *["slow_time"] * ("slow_share" in found)]
    places, is_rate = [full.shared.index(name) for name in names], np.array(names) == "highpass_time"
    wide, chosen = (
        np.array([float(getattr(one.models[0], name)) for name in names]) for one in (full, fewest)
    )
    slopes = np.where(is_rate, -1 / wide.clip(1e-100) ** 2, 1)
    apart = np.where(is_rate, 1 / wide.clip(1e-100) - 1 / chosen.clip(1e-100), wide - chosen)
    covariance = np.asarray(full.blocks.shared)[np.ix_(places, places)] * np.outer(slopes, slopes) + np.outer(
        apart, apart
    )
    values = {
        name: float(value) for name, value in zip(names, chosen, strict=True) if name in (*found, "slow_time")
    }
    if "slow_share" in search.effects:
        values.setdefault("slow_time", float(full.parameters["slow_time"]))
    values["curvature_amplitude"] = search.amplitude
    listed = tuple(name.replace("highpass_time", "highpass_rate") for name in names)
    return Instrument(values=values, names=listed, covariance=(covariance + covariance.T) / 2, **notes)


def run_calibration(
    sources: Iterable[Source], settings: Settings, reference: Reference, other_inputs: Iterable[Path] = ()
) -> tuple[Instrument, list[Path]]:
    """The instrument, and all files that went into it."""
    table = reference[0] if isinstance(reference, tuple) else reference
    tables = [Path(table)] if isinstance(table, str | os.PathLike) else []
    entries, notices, checksums = gather(sources, settings, [*other_inputs, *tables])
    good, left_out = _screened(entries, settings)
    shots, trials = zip(*good.values(), strict=True)
    geometries, priors = [trial.fit.model.geometry for trial in trials], {}
    diameters = [settings.diameter_for(shot) for shot in shots]
    if all(diameters) and all(type(geometry) is Slab for geometry in geometries):
        # The reference's rim is no part of the instrument, but would be taken for one.
        geometries = [
            Disc(one.thickness, size, radial_modes=3, face=one.face)  # type: ignore[arg-type]
            for one, size in zip(geometries, diameters, strict=True)
        ]
        priors["rim_loss"] = 0.5, 0.5
        geometries = [paths.replace(one, {"rim_loss": np.asarray(0.5)}) for one in geometries]
    if reference is None:
        _check_without_reference(shots, trials, settings)
        source = f"{len(shots)} shots of one material at several thicknesses"
    else:
        values, doubt = _reference_values(reference, shots, settings)
        source = f"{len(shots)} shot(s) of a reference of {1e6 * values[0]:.5g} mm²/s ± {100 * doubt:.2g} %"
        geometries = [
            _stretched(one, np.sqrt(values[0] / own)) for one, own in zip(geometries, values, strict=True)
        ]
        model = trials[0].fit.model
        names = full_names(model, trials[0].posed.given, settings.inputs)
        sizes = {
            name: size
            for name, size in zip(names, settings.inputs.values(), strict=True)
            if name.startswith("geometry")
        }
        of_sizes = fit_slopes(trials[0], model, list(sizes)) * list(sizes.values()) / trials[0].fit.value
        priors["diffusivity"] = values[0], values[0] * max(np.linalg.norm([doubt, *of_sizes]), 1e-6)
        exact = Notice(
            "exact_reference", "The reference was taken as exact; give its uncertainty, as in 25mm2/s+-0.3%."
        )
        left_out += [exact] * (not doubt)

    search = _Search(trials, geometries, priors, settings.values)
    search.fit(search.effects)
    full = search.fit(search.effects)
    fewest, found = search.fewest(full)
    if not np.isfinite(full.value):
        raise FlashError(full.reason)
    if full.outlier is not None and int(full.status) != Status.NO_SOLUTION:
        message = (
            f"{list(good)[full.outlier]} disagrees with the other "
            "shots or the reference; check its size, or leave it out."
        )
        left_out.append(Notice("shots_disagree", message))
    for name, trial, residuals in zip(good, trials, full.residuals, strict=True):
        for finding in (
            verdicts.misfit(trial.but(seen=np.asarray(residuals))) if settings.checks("misfit") else ()
        ):
            if finding.suspect and name not in settings.accept:
                raise FlashError(
                    f"No instrument explains {name}. {finding.message[:-1]}, and the reference's value."
                )
            left_out.append(Notice(finding.code, f"{name}: {finding.message}"))
    digests = {
        path.name
        if [one.name for one in checksums].count(path.name) == 1
        else f"{path.parent.name}/{path.name}": digest
        for path, digest in checksums.items()
    }
    instrument = _instrument(
        search, full, fewest, found, source=source, warnings=(*notices, *left_out), checksums=digests
    )
    left = min(instrument_deviation(trial, instrument) / trial.fit.value for trial in trials)
    if not left < _USELESS:
        raise FlashError(
            "These shots would leave a sample like them uncertain "
            f"by {left:.0%}, and so determine nothing; measure "
            "a reference that is better known, with more signal and a record of ten half-rise times."
        )
    return instrument, list(checksums)


def calibrate(
    source: Source | Iterable[Source], *, diffusivity: Reference = None, **settings: Any
) -> Instrument:
    """Screens the shots, finds which effects the instrument has, and limits the others.

    `diffusivity` is the reference's: a value (m²/s), or a value and its standard uncertainty, or a table's
    path, or a path and its relative standard uncertainty. Without it the shots are of one material at several
    thicknesses. `settings` are as for `analyze`.
    """
    return run_calibration(as_sources(source), Settings(**settings), diffusivity)[0]
