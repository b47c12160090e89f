"""From a linearised optimum to covariances, and to the parameters at fault."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...noise.estimation import estimate_noise
from ...noise.model import Noise
from ...runtime.arrays import Array, altered, namespace
from ...solvers.model_curve import Columns, Samples
from ..problem import FitProblem
from ..search.coordinates import Coordinates
from ..search.matrices import invert, is_singular
from ..search.quadratic import Limits, Vector
from ..search.residuals import Misfit
from ..search.robust_losses import bend
from ..status import Status

Matrix = Float[Array, "free free"]


class Sandwich(NamedTuple):
    """The normal matrix, its inverse, and the covariance under the signal's `noise`, all in coordinates."""

    normal: Matrix
    inverse: Matrix
    covariance: Matrix
    noise: Noise


def parameter_count(problem: FitProblem) -> Any:
    terms = 0 if problem.regressors is None else (problem.regressors != 0).any(axis=0).sum()
    return len(problem.free) + terms


def signal_noise(problem: FitProblem, misfit: Misfit, residuals: Samples) -> Noise:
    """The noise that was given, or else that which the weighted `residuals` show, in the signal's units."""
    if problem.noise is not None:
        return problem.noise
    xp = namespace(residuals)
    curve = problem.restricted
    if misfit.loss is not None:
        # An M-estimate moves like a plain fit to the residuals ψ(r)/mean ψ′(r).
        _, weight, stiffness = bend(residuals, misfit.loss, misfit.levels.deviation)
        residuals = residuals * weight / xp.mean(stiffness, where=curve.used)
    noise = estimate_noise(residuals, curve.mask, parameter_count(problem))
    factors = 1 / misfit.levels.height if problem.weights is None else misfit.factors
    return altered(noise, sigma=noise.sigma * xp.where(factors > 0, 1 / factors, 0))


def unconstrained(problem: FitProblem, misfit: Misfit, fitted: Samples, columns: Columns) -> Samples:
    """The curve about which the noise is taken. What a prior or a bound denies the fit is no noise."""
    return misfit.released(fitted, columns) if problem.is_constrained else fitted


def sandwich(
    problem: FitProblem, misfit: Misfit, point: Vector, residuals: Samples, jacobian: Columns
) -> Sandwich:
    noise = signal_noise(problem, misfit, residuals)
    normal = jacobian.T @ jacobian
    filling = misfit.scatter_of_gradient(jacobian, noise)
    if misfit.priors is not None:
        of_priors = misfit.pulls(point)[1] ** 2
        normal = normal + of_priors
        filling = filling + misfit.levels.prior_weight**2 * of_priors
    inverse = invert(normal)
    return Sandwich(normal, inverse, inverse @ filling @ inverse, noise)


class Spread(NamedTuple):
    """`covariance` is in SI. `uncertainty` is that of the sample's unknown."""

    covariance: Matrix
    uncertainty: Float[Array, ""]
    at_bound: Bool[Array, " free"]
    undetermined: Bool[Array, " free"]

    def cases(self, converged: Bool[Array, ""]) -> list[tuple[Any, Status]]:
        return [(self.undetermined.any(), Status.UNDETERMINED), (~converged, Status.NOT_CONVERGED)]


def spread(coordinates: Coordinates, unknown: str, point: Vector, limits: Limits, found: Sandwich) -> Spread:
    """A parameter at a bound counts as free: the truth may lie inside."""
    xp = namespace(point, found.covariance)
    names = coordinates.names
    frozen = limits.lower == limits.upper
    singular = (
        is_singular(found.normal, found.inverse, limits.samples * (10 * limits.roughness) ** 2) & ~frozen
    )
    too_wide = coordinates.too_wide(point, xp.sqrt(abs(found.covariance.diagonal()))) & ~frozen
    slopes = coordinates.slopes(point)
    covariance = xp.where(xp.diag(singular), np.inf, found.covariance * xp.outer(slopes, slopes))
    variance = covariance.diagonal()[names.index(unknown)] if unknown in names else xp.zeros(())
    at_bound = (point <= limits.lower) | (point >= limits.upper)
    return Spread(covariance, xp.sqrt(abs(variance)), at_bound, singular | too_wide)
