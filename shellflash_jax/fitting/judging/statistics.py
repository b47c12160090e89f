"""What a fit says of itself at its optimum: uncertainties, goodness and status."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...noise.model import Noise
from ...runtime.arrays import Array, namespace, unchecked
from ...solvers.model_curve import Columns, Samples
from ..problem import FitProblem
from ..results import FitResult
from ..search.coordinates import Coordinates
from ..search.quadratic import Limits, Optimum, Vector
from ..search.residuals import Misfit
from ..search.robust_losses import bend
from ..status import FIRST_FAILURE, Status, first_of
from .agreement import Conflicts, Residuals, curve_status
from .covariance import Matrix, Sandwich, Spread, parameter_count, sandwich, spread, unconstrained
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
    reduced_chi_square: Float[Array, ""]


class Grounds(NamedTuple):
    """What the status rests on. `fitted` is the curve about which the noise was taken."""

    errors: Spread
    sandwich: Sandwich
    fitted: Samples
    columns: Columns


def statistics(
    problem: FitProblem,
    misfit: Misfit,
    limits: Limits,
    point: Vector,
    fitted: Samples,
    columns: Columns,
    shortfall: Float[Array, ""] | float = 0.0,
) -> tuple[Statistics, Grounds]:
    """`shortfall` is the square, in coordinates, of the way that may be left to the optimum."""
    xp = namespace(point, fitted)
    count = limits.samples
    released = unconstrained(problem, misfit, fitted, columns)
    residuals, jacobian = misfit.weighted(released, columns)
    found = sandwich(problem, misfit, point, residuals, jacobian)
    found = found._replace(covariance=found.covariance + shortfall * np.eye(len(point)))
    errors = spread(misfit.coordinates, problem.unknown, point, limits, found)

    if problem.is_constrained:
        residuals = misfit.weighted(fitted, columns)[0]
    if misfit.loss is not None:
        residuals = residuals * bend(residuals, misfit.loss, misfit.levels.deviation).ratio ** 0.5
    variance = residuals @ residuals / count
    rms = xp.sqrt(variance) * misfit.levels.height
    deviance = count * (np.log(2 * np.pi) + 2 * xp.log(rms) + 1)
    parameters = parameter_count(problem) + 1  # the noise's level is one too
    share_of_white = variance * found.inverse[0, 0] / found.covariance[0, 0]
    chi_square = xp.asarray(np.nan)
    if problem.noise is not None:
        chi_square = Residuals.of_fit(problem, problem.model, released).reduced_chi_square
    summary = Statistics(
        uncertainty=errors.uncertainty,
        covariance=errors.covariance,
        noise=found.noise,
        residual_rms=rms,
        aic=deviance + 2 * parameters,
        bic=deviance + xp.log(count) * parameters,
        effective_samples=count * xp.minimum(share_of_white, 1),
        reduced_chi_square=chi_square,
    )
    return summary, Grounds(errors, found, released, columns)


class Judgement(NamedTuple):
    """A status, and the parameters that it may name."""

    status: Int[Array, ""]
    is_at_bound: Bool[Array, " free"]
    is_undetermined: Bool[Array, " free"]
    is_contradicted: Bool[Array, " free"]


def judged(
    problem: FitProblem,
    bad_input: Int[Array, ""],
    misfit: Misfit,
    optimum: Optimum,
    grounds: Grounds,
    has_rival: Any = False,
) -> Judgement:
    xp = namespace(optimum.point)
    errors = grounds.errors
    failed = ~xp.isfinite(optimum.near.squares) | ~xp.isfinite(optimum.point).all()
    model = misfit.coordinates.placed(problem.model, optimum.point)
    value = xp.where(failed, np.nan, getattr(model, problem.unknown))
    conflicts = Conflicts.of(problem, misfit, optimum, grounds.sandwich)
    of_curve = curve_status(problem, model, grounds.fitted, grounds.columns)
    # Residuals say nothing while a search is under way. But a flat valley has no end to reach.
    is_under_way = ~optimum.converged & ~errors.undetermined.any()
    of_residuals = first_of((is_under_way, Status.OK), *conflicts.cases, (np.True_, of_curve))
    cases = (
        (failed, Status.NO_SOLUTION),
        *errors.cases(optimum.converged),
        (has_rival, Status.TWO_OPTIMA),
    )
    fields = verdict(
        problem.model, value, errors.uncertainty, *cases, bad_input=bad_input, of_residuals=of_residuals
    )
    return Judgement(fields["status"], errors.at_bound, errors.undetermined, conflicts.named)


def outcome_at(
    problem: FitProblem, coordinates: Coordinates, point: Vector, fitted: Samples, status: Array
) -> dict[str, Any]:
    """The fields of a `FitResult` that say where the fit ended."""
    xp = namespace(point, fitted)
    is_usable = status < FIRST_FAILURE
    model = coordinates.placed(problem.model, xp.where(is_usable, point, np.nan))
    fitted = xp.where(is_usable, fitted, np.nan)
    return {
        "value": xp.where(is_usable, getattr(model, problem.unknown), np.nan),
        "model": model,
        "fitted": fitted,
        "residuals": problem.curve.signal - fitted,
    }


def fit_result(
    problem: FitProblem,
    outcome: dict[str, Any],
    found: Statistics,
    judgement: Judgement,
    rival: dict[str, Array] | None = None,
) -> FitResult:
    xp = namespace(found.uncertainty, judgement.status)
    is_usable = judgement.status < FIRST_FAILURE
    found = found._replace(
        uncertainty=xp.where(is_usable, found.uncertainty, np.nan),
        covariance=xp.where(is_usable, found.covariance, np.nan),
    )
    return unchecked(
        FitResult,
        **outcome,
        **found._asdict(),
        quantity=problem.unknown,
        status=judgement.status,
        free=problem.free,
        is_at_bound=judgement.is_at_bound,
        is_undetermined=judgement.is_undetermined,
        _is_contradicted=judgement.is_contradicted,
        _used=problem.restricted.used,
        rival=rival,
    )
