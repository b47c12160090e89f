"""How an estimate answers to each sample."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import NotTraceable
from ..fitting.dispatch import Estimator
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import UNTRACEABLE, Array
from .fit_response import HostFit, has_response_to_samples
from .inputs import Measurement
from .quantities import as_estimate


def _by_autodiff(measurement: Measurement, of: str | None) -> Float[Array, "*batch samples"]:
    def estimated(signal: Array) -> tuple[Array, Array]:
        value = as_estimate(measurement(signal), of).value
        # Each curve of a batch moves only its own value, so one gradient of their sum serves all.
        return value.sum(), value

    slopes, value = jax.grad(estimated, has_aux=True)(jnp.asarray(measurement.curve.signal, float))
    return jnp.where(jnp.isnan(value)[..., None], jnp.nan, slopes)


def slopes_by_sample(measurement: Measurement, of: str | None) -> Float[Array, "*batch samples"]:
    """For a plain fit, JAX need only differentiate the model twice, and the rest is a small linear solve."""
    if has_response_to_samples(measurement):
        fitted = HostFit(measurement)
        found = as_estimate(fitted.result, of)
        return jax.device_put(np.where(np.isnan(found.value), np.nan, fitted.by_sample(found.quantity)))
    try:
        return _by_autodiff(measurement, of)
    except UNTRACEABLE as error:
        raise NotTraceable(
            "JAX cannot differentiate this estimator by the signal; "
            "write it with jax.numpy in place of NumPy, "
            "or find its scatter with monte_carlo."
        ) from error


def sensitivity(
    estimator: Estimator,
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    of: str | None = None,
    **options: Any,
) -> Float[Array, "*batch samples"]:
    """dα/dT̃ᵢ: how far the estimate moves for each sample of the signal, by autodiff.

    For the paper's closed form with T∞ known, that is α²·wᵢ/(G·T∞), where wᵢ are the trapezoid weights. A fit
    is differentiated at its optimum, not through its iterations.

    Args:
        estimator: Such as `fit`, or your own function of (curve, geometry, pulse), written with `jax.numpy`.
        curve: The recorded signal, or a batch of signals.
        geometry: The sample.
        pulse: The flux on the heated face.
        of: Another free parameter of a fit, as for `budget`.
        **options: For the estimator.

    Returns:
        The derivatives, in SI per unit of the signal, shaped like the signal. A failed estimate gives NaN.

    Raises:
        FlashError: If the estimator refuses the curve, or JAX cannot differentiate it.

    Examples:
        >>> sf.sensitivity(sf.integral_estimate, curve, slab, pulse).shape
        (1001,)
    """
    return slopes_by_sample(Measurement(estimator, curve, geometry, pulse, None, options), of)
