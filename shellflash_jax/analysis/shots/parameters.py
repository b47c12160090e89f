"""A shot's plain fit as a function of its inputs: the noise, the sizes, the pulse and the priors."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ...fitting.dispatch import run_on_host
from ...fitting.engine import converge
from ...fitting.problem import VALUES, FitProblem
from ...physics.model import FlashModel
from ...readers.shots.shot import Shot
from ...uncertainty.inputs import PRIOR, Measurement
from ...uncertainty.propagation import SIGNAL_NOISE, Dependence, Uncertain, covariance_of, propagate
from ..screening.trial import Trial
from ..settings import Settings
from ..weighing.outcome import Weighing

ALONG_PLANE = "anisotropy"


class Parameters(NamedTuple):
    """What the plain fit gives, each with its dependence on every input.

    Attributes:
        unknown: The diffusivity or the contact resistance.
        amplitude: The final rise with no loss.
        depth: The sample's volume over its heated area (m).
        along_plane: A disc's diffusivity along its plane over that through it, or 1.
        stretch: The factor by which the sample has grown since 20 °C.
    """

    unknown: Uncertain
    amplitude: Uncertain
    depth: Uncertain
    along_plane: Uncertain
    stretch: Uncertain

    def with_noise_of(self, weighing: Weighing) -> "Parameters":
        """With the noise scaled so that, once corrected, the unknown has that of the weighing."""
        fit = weighing.fit
        correction = weighing.value / fit.value if fit.quantity == "diffusivity" else 1.0
        factor = float(weighing.noise_uncertainty / fit.uncertainty / correction)
        assert weighing.noise is not None
        freedom = float(weighing.noise.degrees_of_freedom)

        def rescaled(number: Uncertain) -> Uncertain:
            of_noise = number.term(SIGNAL_NOISE).dependences
            changed = {
                source: Dependence(1.0, factor * one.error, freedom) for source, one in of_noise.items()
            }
            return Uncertain(number.value, number.dependences | changed)

        return Parameters(*map(rescaled, self))


def _outputs(model: FlashModel) -> dict[str, float]:
    values = {model.unknown: model.values[model.unknown], "amplitude": model.amplitude}
    values["depth"] = model.geometry.heated_depth
    values[ALONG_PLANE] = model.values.get(ALONG_PLANE, 1.0)
    return {name: float(value) for name, value in values.items()}


def uncertain_inputs(problem: FitProblem, model: FlashModel, inputs: dict[str, float]) -> Measurement:
    """The inputs that are not free. One that is free has a prior instead."""
    if model.geometry.is_uniform_slab:  # its diameter bears on a density from the mass, and not on the fit
        inputs = {name: size for name, size in inputs.items() if name != "diameter"}
    options = {
        name: value for name, value in model.values.items() if name in problem.given and name in VALUES
    }
    options["effects"] = model.effects
    setup = (converge, problem.curve, model.geometry, model.pulse)
    all_of_them = Measurement(*setup, inputs, options)
    fixed = [source.input.name for source in all_of_them.sources if source.paths[0] not in problem.free]
    return Measurement(*setup, {name: inputs[name] for name in fixed}, options)


def _prior_means(problem: FitProblem) -> dict[int, Uncertain]:
    """By their places among the free parameters. All shots share each one's error."""
    if problem.priors is None:
        return {}
    means, precisions = np.asarray(problem.priors)
    return {
        place: Uncertain.measured(name, means[place], 1 / precisions[place], owner=PRIOR)
        for place, name in enumerate(problem.free)
        if precisions[place]
    }


def _refitted(trial: Trial, shot: Shot, settings: Settings) -> list[Uncertain]:
    """The outputs as functions of all inputs but the noise. Each slope is a difference of two more fits."""
    fit = trial.fit
    inputs = dict(settings.inputs)
    if shot.flash_time_uncertainty:
        inputs["flash_time"] = settings._flash_doubt(shot)
    measurement = uncertain_inputs(trial.problem, fit.model, inputs)
    stretch = settings.stretch(shot.temperature)

    def with_other_inputs(errors: Sequence[float], factor: float, means: dict[int, float]) -> np.ndarray:
        curve, moved = measurement.moved(trial.problem.curve.signal, errors)
        if factor != stretch.value:
            keep_thickness = settings.has_hot_thickness(shot)
            moved["geometry"] = moved["geometry"].expanded(
                factor / stretch.value, keep_thickness=keep_thickness
            )
        priors = trial.problem.priors
        if priors is not None:
            moved_means = [means.get(place, mean) for place, mean in enumerate(priors.means)]
            priors = priors._replace(means=np.array(moved_means))
        problem = trial.problem.replace(
            curve=curve, model=fit.model.replace(**moved), given=fit.free, noise=fit.noise, priors=priors
        )
        found = run_on_host(converge, problem)
        return np.array(list(_outputs(found.model).values()))

    # A slope is a small difference of two fits.
    with jax.enable_x64(True):
        value = np.array(list(_outputs(fit.model).values()))
        return propagate(
            with_other_inputs, measurement.errors, stretch, _prior_means(trial.problem), value=value
        )


def fitted_parameters(trial: Trial, shot: Shot, settings: Settings, number: int) -> Parameters:
    """`number` tells this shot's noise from the others'."""
    fit = trial.fit
    outputs = _outputs(fit.model)
    chosen = np.array([[name == free for free in fit.free] for name in outputs], float)
    is_determined = np.isfinite(np.diagonal(fit.covariance))
    covariance = chosen @ np.nan_to_num(fit.covariance, posinf=0) @ chosen.T
    covariance[np.diag(chosen @ ~is_determined > 0)] = np.inf
    of_inputs = _refitted(trial, shot, settings)
    # The fit's own uncertainty holds its priors, which do not average down as the noise does.
    covariance -= covariance_of([one.only(lambda source: source.owner == PRIOR) for one in of_inputs])
    assert fit.noise is not None
    of_noise = Uncertain.correlated(
        SIGNAL_NOISE, outputs.values(), covariance, float(fit.noise.degrees_of_freedom), number
    )
    both = [noise.with_errors_of(inputs) for noise, inputs in zip(of_noise, of_inputs, strict=True)]
    return Parameters(*both, settings.stretch(shot.temperature))  # type: ignore[call-arg]
