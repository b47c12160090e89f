"""What a fit says of itself at its optimum: uncertainties, goodness and status."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...noise.model import Noise
from ...runtime.arrays import namespace, unchecked
from ...solvers.model_curve import Columns, Samples
from ..problem import FitProblem
from ..results import FitResult
from ..search.quadratic import Limits, Optimum, Vector
from ..search.residuals import Misfit
from ..search.robust_losses import bend
from ..status import FIRST_FAILURE, Status, first_of
from .covariance import Matrix, Spread, parameter_count, sandwich, spread
from .goodness import Stretches, rise_height
from .verdict import verdict


class Statistics(NamedTuple):
    """These are fields of `FitResult`."""

    uncertainty: Float[Array, ""]
    covariance: Matrix
    noise: Noise
    residual_rms: Float[Array, ""]
    aic: Float[Array, ""]
    bic: Float[Array, ""]
    effective_samples: Float[Array, ""]


def statistics(
    problem: FitProblem,
    misfit: Misfit,
    limits: Limits,
    point: Vector,
    fitted: Samples,
    columns: Columns,
    shortfall: Any = 0.0,
) -> tuple[Statistics, Spread]:
    """`shortfall` is how far, in coordinates, the point may be from the optimum."""
    xp = namespace(point, fitted)
    count = limits.samples
    residuals, jacobian = misfit.weighted(fitted, columns)
    found = sandwich(problem, misfit, point, residuals, jacobian)
    found = found._replace(covariance=found.covariance + shortfall**2 * np.eye(len(problem.free)))
    errors = spread(misfit.coordinates, problem.unknown, point, limits, found)

    if misfit.loss is not None:
        residuals = residuals * bend(residuals, misfit.loss, misfit.levels.deviation).ratio ** 0.5
    variance = residuals @ residuals / count
    rms = xp.sqrt(variance) * misfit.levels.height
    deviance = count * (np.log(2 * np.pi) + 2 * xp.log(rms) + 1)
    parameters = parameter_count(problem) + 1  # the noise's level is one too
    share_of_white = variance * found.inverse[0, 0] / found.covariance[0, 0]
    summary = Statistics(
        uncertainty=errors.uncertainty,
        covariance=errors.covariance,
        noise=found.noise,
        residual_rms=rms,
        aic=deviance + 2 * parameters,
        bic=deviance + xp.log(count) * parameters,
        effective_samples=count * xp.minimum(share_of_white, 1),
    )
    return summary, errors


def misses_curve(problem: FitProblem, residuals: Samples, amplitude: Array) -> Bool[Array, ""]:
    """Whether a model that leaves these residuals misses the problem's curve grossly."""
    xp = namespace(residuals)
    curve = problem.restricted
    used = curve.used
    height = rise_height(curve.signal - residuals, used, amplitude)
    if problem.weights is not None:
        residuals = residuals * xp.sqrt(problem.weights / xp.mean(problem.weights, where=used))
    return Stretches.of(residuals, used).is_misfit(height, problem.noise)


def status_of(
    problem: FitProblem,
    bad_input: Int[Array, ""],
    misfit: Misfit,
    optimum: Optimum,
    fitted: Samples,
    errors: Spread,
    has_rival: Any = False,
) -> Int[Array, ""]:
    xp = namespace(optimum.point)
    failed = ~xp.isfinite(optimum.near.squares) | ~xp.isfinite(optimum.point).all()
    model = misfit.coordinates.placed(problem.model, optimum.point)
    value = xp.where(failed, np.nan, getattr(model, problem.unknown))
    is_misfit = optimum.converged & misses_curve(problem, misfit.signal - fitted, model.amplitude)
    cases = (
        (failed, Status.NO_SOLUTION),
        *errors.cases(optimum.converged),
        (has_rival, Status.TWO_OPTIMA),
    )
    of_residuals = first_of((is_misfit, Status.MISFIT))
    fields = verdict(
        problem.model, value, errors.uncertainty, *cases, bad_input=bad_input, of_residuals=of_residuals
    )
    return fields["status"]


def fit_result(
    problem: FitProblem,
    outcome: dict[str, Any],
    found: Statistics,
    errors: Spread,
    status: Int[Array, ""],
    rival: dict[str, Array] | None = None,
) -> FitResult:
    xp = namespace(found.uncertainty, status)
    is_usable = status < FIRST_FAILURE
    found = found._replace(
        uncertainty=xp.where(is_usable, found.uncertainty, np.nan),
        covariance=xp.where(is_usable, found.covariance, np.nan),
    )
    return unchecked(
        FitResult,
        **outcome,
        **found._asdict(),
        quantity=problem.unknown,
        status=status,
        free=problem.free,
        is_at_bound=errors.at_bound,
        is_undetermined=errors.undetermined,
        rival=rival,
    )
