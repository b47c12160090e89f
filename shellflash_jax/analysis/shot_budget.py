"""A shot's budget: noise, the choice of model, and the inputs that were given with an uncertainty."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..errors import FlashError
from ..fitting.coordinates import Coordinates
from ..fitting.matrices import invert
from ..fitting.problem import VALUES
from ..fitting.residuals import Levels, Misfit
from ..physics import paths
from ..physics.model import FlashModel
from ..readers.instrument import Instrument
from ..readers.shot import Shot
from ..runtime.arrays import altered
from ..uncertainty.budget import Budget, noise_budget
from .corrections import Finding
from .effects.weighing import Weighing
from .settings import Settings
from .trial import Trial

MODEL = "model"


def full_names(model: FlashModel, given: Iterable[str], inputs: Mapping[str, float]) -> list[str]:
    """Where in the model each uncertain input lies. A flash time acts as a shift does."""
    known = {"geometry": model.geometry, "pulse": model.pulse, "flash_time": model.shift}
    known |= {name: getattr(model, name) for name in given if name in VALUES}
    found = [paths.resolve(known, name) for name in inputs]
    for name, (first, *others) in zip(inputs, found, strict=True):
        if others:
            raise FlashError(f"{name!r} holds several numbers; name one, such as {first!r}.")
    if len({first for (first,) in found}) < len(inputs):
        raise FlashError(f"The inputs {', '.join(inputs)} name one number twice; drop the repeat.")
    if not all(0 <= deviation < np.inf for deviation in inputs.values()):
        raise FlashError("Each input needs a finite standard uncertainty that is not negative; check them.")
    return ["shift" if first == "flash_time" else first for (first,) in found]


def fit_slopes(trial: Trial, model: FlashModel, names: list[str], of: str | None = None) -> np.ndarray:
    """How the fitted unknown, or the parameter `of`, moves with each of the `model`'s numbers in `names`.

    A free one does not move it.
    """
    of = of or trial.fit.quantity
    free, problem = trial.fit.free, altered(trial.problem, model=model)
    both = tuple(dict.fromkeys([*free, *names]))
    if of not in free:
        return np.array([float(name == of) for name in names])
    coordinates = Coordinates.around(model, both, np.asarray(trial.height), np.asarray(trial.lag))
    misfit = Misfit.of(altered(problem, priors=None), coordinates, Levels(np.asarray(trial.height)))  # type: ignore[arg-type]
    point, count = coordinates.point(model), len(free)
    normal, slopes = misfit.weighted(*misfit.linearise(point))[1], coordinates.slopes(point)
    normal = normal.T @ normal
    first = free.index(of)
    moves = (
        -(invert(normal[:count, :count], trial.fit.is_at_bound) @ normal[:count])[first]
        * slopes[first]
        / slopes
    )
    return np.array([0.0 if name in free else moves[both.index(name)] for name in names])


def instrument_deviation(trial: Trial, instrument: Instrument, overridden: Iterable[str] = ()) -> float:
    """The standard uncertainty that the calibration's covariance leaves in the fitted unknown."""
    names = [name.replace("_rate", "_time") for name in instrument.names]
    neutral = {"response_time": 0.0, "slow_share": 0.0, "slow_time": trial.lag, "curvature": 0.0}
    neutral |= {"highpass_time": 1e5 * trial.lag} | instrument.values
    model = trial.fit.model
    model = altered(
        model, **{name: np.asarray(value) for name, value in neutral.items() if getattr(model, name) is None}
    )
    slopes = fit_slopes(trial, model, names) * [name not in overridden for name in names]
    slopes *= np.where(np.array(names) == "highpass_time", -(np.asarray(model.highpass_time) ** 2), 1)
    return float(np.sqrt(abs(slopes @ instrument.covariance @ slopes)))


def shot_budget(
    trial: Trial, weighing: Weighing, shot: Shot, settings: Settings, findings: list[Finding]
) -> Budget:
    of_noise = np.sqrt(weighing.uncertainty**2 - weighing.model_uncertainty**2)
    result = noise_budget(
        altered(weighing, uncertainty=of_noise if weighing.effects else weighing.uncertainty)
    )
    if weighing.effects:
        result = result.extended(MODEL, weighing.model_uncertainty, 1.0)
    if settings.calibration is not None:
        result = result.extended(
            "instrument", instrument_deviation(trial, settings.calibration, settings.values), 1.0
        )
    inputs = dict(settings.inputs)
    if shot.flash_time_uncertainty and "shift" not in inputs:
        inputs["flash_time"] = np.hypot(inputs.get("flash_time", 0), shot.flash_time_uncertainty)
    if inputs:
        model = trial.fit.model
        slopes = fit_slopes(trial, model, full_names(model, trial.posed.given, inputs))
        ratio = weighing.value / trial.fit.value if weighing.corrected else 1.0
        for (name, deviation), slope in zip(inputs.items(), slopes, strict=True):
            if name not in trial.fit.free:  # its prior has put it into the fit's own uncertainty
                result = result.extended(name, deviation, slope * ratio)
    factor, doubt = settings.stretch(shot.temperature)
    if doubt and not settings.has_hot_thickness(shot):
        result = result.extended("expansion", doubt, 2 * result.value / factor)
    for finding in findings:
        if finding.doubt:
            result = result.extended(finding.code, finding.doubt, result.value)
    return result


def in_plane_budget(trial: Trial, budget: Budget, settings: Settings) -> Budget | None:
    """The diffusivity times the anisotropy, where the model has one."""
    fit, model = trial.fit, trial.fit.model
    if model.anisotropy is None:
        return None
    deviations, slopes = budget.deviations.copy(), budget.sensitivities * model.anisotropy
    if "anisotropy" in fit.free:
        gradient = np.array(
            [{"anisotropy": fit.value, "diffusivity": model.anisotropy}.get(name, 0.0) for name in fit.free]
        )
        deviations[0], slopes[0] = np.sqrt(gradient @ np.nan_to_num(fit.covariance) @ gradient), 1.0
    inputs = {name: size for name, size in settings.inputs.items() if name in budget.names}
    moves: Any = (
        fit_slopes(trial, model, full_names(model, trial.posed.given, inputs), "anisotropy") if inputs else []
    )
    slopes[[budget.names.index(name) for name in inputs]] += np.multiply(moves, budget.value)
    value = budget.value * model.anisotropy
    return altered(
        budget, quantity="in_plane_diffusivity", value=value, deviations=deviations, sensitivities=slopes
    )
