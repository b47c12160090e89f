"""The residuals that a fit minimises."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..physics import paths
from ..physics.thermogram import Thermogram
from ..solvers.base import AbstractSolver
from .linear import regress
from .parameters import Coordinates, Vector

Samples = Float[Array, " samples"]


def _huber(squared: Array) -> Array:
    beyond = jnp.maximum(squared, 1)
    return (2 * jnp.sqrt(beyond) - 1) / beyond


def _cauchy(squared: Array) -> Array:
    small = squared < 1e-4
    safe = jnp.where(small, 1, squared)
    return jnp.where(small, 1 - squared / 2 + squared**2 / 3, jnp.log1p(safe) / safe)


# Each loss over the square, as a function of the square; and its width in deviations, for 95 % efficiency.
ROBUST_LOSSES: dict[str, tuple[Callable[[Array], Array], float]] = {
    "huber": (_huber, 1.345),
    "soft_l1": (lambda squared: 2 / (1 + jnp.sqrt(1 + squared)), 1.287),
    "cauchy": (_cauchy, 2.385),
}


def soften(residuals: Samples, loss: str, deviation: Array) -> Samples:
    """Residuals whose squares are the robust loss."""
    ratio, width = ROBUST_LOSSES[loss]
    return residuals * jnp.sqrt(ratio((residuals / (width * deviation)) ** 2))


class Misfit(eqx.Module):
    """Weighted residuals in units of the curve's height, and one more for each prior.

    A robust loss bends at a multiple of `deviation`, and a prior counts as one sample of `prior_weight`.
    """

    coordinates: Coordinates
    curve: Thermogram
    solver: AbstractSolver
    factors: Samples
    regressors: Float[Array, "samples terms"] | None
    priors: dict[str, tuple[Array, Array]]
    loss: str | None = eqx.field(static=True)
    deviation: Float[Array, ""]
    prior_weight: Float[Array, ""]

    def fitted(self, point: Vector) -> Samples:
        signal = self.solver.signal(self.coordinates(point), self.curve.times)
        if self.regressors is None:
            return signal
        weights = (self.factors / self.factors.max()) ** 2
        return signal + self.regressors @ (regress(self.regressors, weights) @ (self.curve.signal - signal))

    def __call__(self, point: Vector) -> Float[Array, " residuals"]:
        residuals = self.factors * (self.fitted(point) - self.curve.signal)
        if self.loss is not None:
            residuals = soften(residuals, self.loss, self.deviation)
        if not self.priors:
            return residuals
        model = self.coordinates(point)
        pulls = [(paths.get(model, name) - mean) / width for name, (mean, width) in self.priors.items()]
        return jnp.append(residuals, self.prior_weight * jnp.stack(pulls))
