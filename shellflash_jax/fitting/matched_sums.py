"""Estimation by matching a few weighted sums of the signal with the same sums of the model."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..noise.estimation import estimate_noise
from ..noise.model import Noise
from ..physics.model import FlashModel
from ..runtime.arrays import altered, constant, is_traced, namespace
from ..solvers.modal import Modal
from ..solvers.model_curve import ModelCurve, model_curve
from .coordinates import Coordinates
from .covariance import Sandwich, spread
from .implicit_derivative import follow_optimum
from .levenberg_marquardt import levenberg_marquardt
from .matrices import invert, regress
from .problem import Problem
from .quadratic import Limits, Quadratic, Vector
from .results import Estimate
from .starting_values import Outline
from .status import Status
from .survey import rough_shape
from .verdict import input_status, verdict

Weights = Float[Array, "sums samples"]


class _Mismatch(NamedTuple):
    coordinates: Coordinates
    curve: ModelCurve
    weights: Weights
    observed: Float[Array, " sums"]

    def quadratic(self, point: Vector) -> Quadratic:
        signal, columns = self.curve.linearise(self.coordinates.values(point))
        columns = columns * self.coordinates.slopes(point)[None]
        return Quadratic.of(
            point, self.weights @ signal - self.observed, self.weights @ columns, (signal, columns)
        )


def _names(problem: Problem) -> tuple[str, ...]:
    return (problem.unknown, "amplitude", "biot", "offset")[: 4 - ("offset" in problem.given)]


def first_look(problem: Problem) -> tuple[Outline, FlashModel]:
    return rough_shape(
        problem.curve, problem.model, [name for name in _names(problem) if name not in problem.given]
    )


def match(
    problem: Problem,
    shape: tuple[Outline, FlashModel],
    noise: Noise | None,
    *,
    of_signal: Weights,
    of_model: Weights,
    loses_heat: Bool[Array, ""] | bool,
    cases: list[tuple[Any, Status]],
) -> Estimate:
    """Finds the unknown, amplitude, Biot number and offset at which both sets of sums agree.

    Without `noise`, it is estimated from what the matched model leaves of the curve.
    """
    xp, curve, (rough, model), names = namespace(problem), problem.curve, shape, _names(problem)
    bad_input = input_status(curve, problem.model, finite=xp.isfinite(curve.signal).all(), rises=rough.rises)
    if "amplitude" not in problem.given and model.geometry.rises_like_a_slab:
        model = altered(model, amplitude=xp.where(loses_heat, model.amplitude, rough.height))
    coordinates = Coordinates.around(model, names, rough.height, rough.lag)
    height = constant(xp.where(bad_input == Status.OK, rough.height, np.nan))
    upper = xp.where(np.array(names) == "biot", coordinates.upper * loses_heat, coordinates.upper)
    roughness = Modal().roughness * (1 + abs(rough.offset / height))
    limits = constant(Limits(coordinates.lower, upper, xp.asarray(len(of_signal), float), roughness))
    sampled = model_curve(problem.model, names, Modal(), curve.times)
    mismatch = _Mismatch(coordinates, sampled, of_model / height, of_signal @ curve.signal / height)
    fixed = constant(mismatch)
    point, near, converged, _ = levenberg_marquardt(
        fixed, constant(xp.minimum(coordinates.point(model), upper)), limits
    )

    signal, columns = near.source
    if noise is None:  # the method's own error would pass for slow noise
        left = curve.signal - signal
        left = left - columns @ (regress(columns, curve.used.astype(float)) @ left)
        noise = estimate_noise(left, curve.mask, len(names))
    jacobian = fixed.weights @ columns
    normal = jacobian.T @ jacobian
    inverse = invert(normal, limits.lower == limits.upper)
    covariance = noise.propagate(inverse @ jacobian.T @ constant(of_signal) / height)
    errors = spread(coordinates, names[0], point, limits, Sandwich(normal, inverse, covariance, noise))
    value = coordinates.values(follow_optimum(mismatch, point, limits) if is_traced(problem) else point)[0]
    fields = verdict(model, value, errors.uncertainty, *cases, *errors.cases(converged), bad_input=bad_input)
    return Estimate(**fields, noise=noise)
