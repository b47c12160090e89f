"""Estimation by matching a few weighted sums of the signal with the same sums of the model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..physics import paths
from ..physics.model import FlashModel
from ..physics.thermogram import Thermogram
from ..solvers.modal import Modal
from .entry import input_status, unknown_of, verdict
from .estimate import Estimate
from .linear import invert
from .minimise import Limits, constant, follow_optimum, minimise
from .noise import Noise
from .noise_estimation import estimate_noise
from .outline import Outline
from .parameters import Coordinates, Vector, starting_model
from .spread import spread
from .status import Status

Sums = Float[Array, " sums"]


class _Mismatch(eqx.Module):
    coordinates: Coordinates
    predict: Callable[[FlashModel], Sums]
    observed: Sums
    height: Float[Array, ""]

    def __call__(self, point: Vector) -> Sums:
        return (self.predict(self.coordinates(point)) - self.observed) / self.height


def match(
    curve: Thermogram,
    model: FlashModel,
    rough: Outline,
    noise: Noise | None,
    *,
    weights: Float[Array, "sums samples"],
    predict: Callable[[FlashModel], Sums],
    offset_given: bool,
    loses_heat: Bool[Array, ""] | bool,
    cases: list[tuple[Any, Status]],
) -> Estimate:
    """Finds the unknown, amplitude, Biot number and offset at which `predict` gives `weights @ signal`.

    Without `noise`, it is estimated from what the matched model leaves of the curve.
    """
    names = (unknown_of(model), "amplitude", "biot", "offset")[: 4 - offset_given]
    bad_input = input_status(curve, model, finite=jnp.isfinite(curve.signal).all(), rises=rough.rises)
    rough = rough._replace(
        biot=rough.biot * loses_heat, amplitude=jnp.where(loses_heat, rough.amplitude, rough.height)
    )
    coordinates = Coordinates(starting_model(model, names, rough), names, rough.height, rough.lag)
    height = jax.lax.stop_gradient(jnp.where(bad_input == Status.OK, rough.height, jnp.nan))
    upper = coordinates.upper.at[2].multiply(jnp.asarray(loses_heat, float))
    roughness = Modal().roughness * (1 + jnp.abs(rough.offset / height))
    limits = constant(Limits(coordinates.lower, upper, jnp.asarray(len(weights), float), roughness))
    mismatch = _Mismatch(coordinates, predict, weights @ curve.signal, height)
    optimum = minimise(mismatch, coordinates.start, limits)

    if noise is None:
        residuals = constant(curve.signal) - Modal().signal(
            *constant((coordinates(optimum.point), curve.times))
        )
        noise = estimate_noise(residuals, curve.mask, len(names))
    normal = optimum.jacobian.T @ optimum.jacobian
    inverse = invert(normal, limits.lower == limits.upper)
    covariance = noise.propagate(inverse @ optimum.jacobian.T @ constant(weights) / height)
    found = spread(constant(coordinates), optimum.point, limits, normal, inverse, covariance)
    value = paths.get(coordinates(follow_optimum(mismatch, optimum.point, limits)), names[0])
    fields = verdict(
        model, value, found.uncertainty, *cases, *found.cases(optimum.converged), bad_input=bad_input
    )
    return Estimate(**fields, noise=noise)
