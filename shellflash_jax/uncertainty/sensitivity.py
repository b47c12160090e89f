"""How an estimate answers to each sample."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..fitting.dispatch import Estimator
from ..fitting.problem import check_curve
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram


def value_of(estimate: Any) -> Float[Array, "*batch"]:
    """A user's own estimator need offer no more than `.diffusivity`."""
    return estimate.value if hasattr(estimate, "value") else estimate.diffusivity


def sensitivity(
    estimator: Estimator, curve: Thermogram, geometry: AbstractGeometry, pulse: AbstractPulse, **options: Any
) -> Float[Array, "*batch samples"]:
    """dα/dT̃ for each sample, by reverse-mode autodiff. `options` go to the estimator.

    A fit is differentiated at its optimum, not through its iterations. A failed estimate gives NaN.
    """
    check_curve(curve)

    def total(signal: Array) -> tuple[Array, Array]:
        value = value_of(estimator(Thermogram(curve.times, signal, curve.mask), geometry, pulse, **options))
        return value.sum(), value

    gradient, value = jax.grad(total, has_aux=True)(jnp.asarray(curve.signal, float))
    return jnp.where(jnp.isnan(value)[..., None], jnp.nan, gradient)
