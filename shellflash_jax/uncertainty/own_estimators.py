"""A user's own estimator, which may return a plain number, made into an estimate like any other."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import FlashError, NotTraceable
from ..estimators.least_squares import fit
from ..fitting.results import Estimate
from ..fitting.status import Status, first_of
from ..noise.model import Noise
from ..physics.geometry import AbstractGeometry
from ..runtime.arrays import UNTRACEABLE, concrete
from .inputs import Measurement


def value_of(returned: Any) -> Float[Array, "*batch"]:
    """The number in what an estimator returned: its `.value`, its `.diffusivity`, or the thing itself."""
    for name in ("value", "diffusivity"):
        if hasattr(returned, name):
            return getattr(returned, name)
    if not isinstance(returned, float | np.floating | np.ndarray | jax.Array):
        raise FlashError(
            f"An estimator must return one number in SI, or an Estimate, not a {type(returned).__name__}."
        )
    return returned if isinstance(returned, jax.Array) else np.asarray(returned)  # type: ignore[return-value]


def as_estimate(returned: Any, geometry: AbstractGeometry) -> Estimate:
    """What it does not say of itself is filled in.

    Its uncertainty is NaN until `with_uncertainty` gives one.
    """
    if isinstance(returned, Estimate):
        return returned
    value = concrete(value_of(returned))
    if value.ndim:
        raise FlashError(f"An estimator must return one number for one curve, not the shape {value.shape}.")
    is_physical = (value >= 0) & (value < np.inf)
    return Estimate(
        getattr(returned, "quantity", str(geometry.unknown)),
        value,
        getattr(returned, "uncertainty", np.nan * value),
        getattr(returned, "status", first_of((~is_physical, Status.NO_SOLUTION))),
        getattr(returned, "noise", None),
    )


def slopes_by_sample(measurement: Measurement) -> Float[Array, "*batch samples"]:
    """The estimate's derivative by each sample, in reverse mode. A failed estimate gives NaN."""

    def total(signal: Array) -> tuple[Array, Array]:
        value = value_of(measurement(signal))
        return value.sum(), value

    try:
        gradient, value = jax.grad(total, has_aux=True)(jnp.asarray(measurement.curve.signal, float))
    except UNTRACEABLE as error:
        raise NotTraceable(
            "JAX cannot differentiate this estimator by the signal; "
            "write it with jax.numpy in place of NumPy, "
            "or find its scatter with monte_carlo."
        ) from error
    return jnp.where(jnp.isnan(value)[..., None], jnp.nan, gradient)


def noise_of(estimate: Estimate, measurement: Measurement) -> Noise:
    """The noise that the estimator reports, or else that which a plain fit leaves."""
    if estimate.noise is not None:
        return estimate.noise
    geometry = measurement.arguments["geometry"]
    pulse = measurement.arguments["pulse"]
    return fit(measurement.curve, geometry, pulse).noise  # type: ignore[return-value]


def with_uncertainty(estimate: Estimate, measurement: Measurement, noise: Noise | None) -> Estimate:
    """The estimate with the uncertainty √(J·Σ·Jᵀ), from its Jacobian J and the noise's covariance Σ."""
    noise = noise or noise_of(estimate, measurement)
    variance = noise.propagate(slopes_by_sample(measurement)[None])[0, 0]
    return Estimate(estimate.quantity, estimate.value, jnp.sqrt(variance), estimate.status, noise)
