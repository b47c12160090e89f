"""The probability density of a curve, given a model and the noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import FlashError
from ..physics.model import FlashModel
from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, altered, concrete, is_only_differentiated, is_traced
from ..runtime.compiled import compiled
from ..runtime.padding import pad, pad_times, padded_length
from ..solvers.base import AbstractSolver, check_times, nan_unless_valid
from ..solvers.simulate import default_solver
from .model import Noise, NoiseLike, as_noise


def without_idle_parts(noise: Noise) -> Noise:
    """An estimated noise has a part for every correlation length, and each costs time even with no share."""
    if is_traced(noise):
        return noise
    noise = concrete(noise)
    kept = noise.shares > 0
    return altered(noise, correlations=noise.correlations[kept], shares=noise.shares[kept])


def log_density(
    model: FlashModel, curve: Thermogram, noise: Noise, solver: AbstractSolver
) -> Float[Array, ""]:
    residuals = jnp.where(curve.used, curve.signal - solver.signal(model, curve.times), 0)
    white, log_determinant = noise._innovations(residuals[:, None], curve.used)
    return -(jnp.sum(white**2) + log_determinant + curve.used.sum() * np.log(2 * np.pi)) / 2


@compiled
def _checked_density(model: FlashModel, curve: Thermogram, noise: Noise, solver: AbstractSolver) -> Array:
    return nan_unless_valid(log_density(model, curve, noise, solver), model, curve.times)


def log_likelihood(
    model: FlashModel, curve: Thermogram, noise: NoiseLike, *, solver: AbstractSolver | None = None
) -> Float[Array, ""]:
    """The normalised log density of a curve, under a model and Gaussian noise.

    It is pure, so it can be differentiated, mapped and handed to a sampler. Its cost is linear in the samples
    unless the noise is a full covariance.

    Args:
        model: It gives the expected signal.
        curve: One signal. Masked samples do not count.
        noise: A `Noise` or a sigma.
        solver: As for `simulate`.

    Returns:
        The log density. Under a transformation, a model that is not valid gives NaN.

    Raises:
        FlashError: If the curve is a batch, or the noise does not suit it.

    Examples:
        >>> bool(sf.log_likelihood(model, curve, 0.01) > sf.log_likelihood(model, curve, 0.02))
        True
    """
    if not isinstance(model, FlashModel) or not isinstance(curve, Thermogram) or curve.signal.ndim != 1:
        raise FlashError("log_likelihood takes a FlashModel and one Thermogram; use jax.vmap for several.")
    check_times(curve.times)
    curve = concrete(curve)
    noise = without_idle_parts(as_noise(noise, len(curve.times)))
    if not is_traced((curve, noise)):
        if not np.isfinite(curve.signal[curve.used]).all():
            raise FlashError("The signal holds NaN or infinity; remove or mask those samples.")
        if not np.all((noise.sigma > 0) | ~curve.used):
            raise FlashError("A likelihood needs noise above zero at every sample that is used; check sigma.")
    times = curve.times.astype(float)
    signal = curve.signal.astype(float)
    used = curve.used
    if not is_traced((model, curve, noise)) or is_only_differentiated((model, curve, noise)):
        length = padded_length(len(times))
        times = pad_times(times, length)
        signal = pad(signal, length)
        used = pad(used, length)
        noise = noise._padded(length)
    solver = solver or default_solver(model.nonlinear is not None)
    return _checked_density(model, altered(curve, times=times, signal=signal, mask=used), noise, solver)
