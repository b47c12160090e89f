"""A least-squares fit from start to result: set out, search, and sum up."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from ..noise.levels import median_sigma
from ..runtime.arrays import constant, is_traced, namespace, select, unchecked, while_loop
from ..runtime.precision import epsilon, exact_products
from ..solvers.model_curve import Samples
from .coordinates import Coordinates
from .covariance import parameter_count, sandwich, spread
from .implicit_derivative import follow_optimum
from .levenberg_marquardt import blank_quadratic, levenberg_marquardt
from .optax_descent import optax_descent
from .problem import FitProblem
from .quadratic import Limits, Optimum, Vector
from .residuals import Levels, Misfit, at_optimum
from .results import FitResult
from .robust_losses import bend
from .starting_values import other_starts
from .status import FIRST_FAILURE, Status
from .survey import rough_shape
from .verdict import input_status, verdict

# Robust losses and priors need the noise level, so each of these passes takes it from the one before.
_PASSES = 3


class Start(NamedTuple):
    """A search runs from `point`, and from `others` too where there may be several optima."""

    misfit: Misfit
    point: Vector
    limits: Limits
    bad_input: Int[Array, ""]
    others: tuple[Vector, ...]


def initial_guess(problem: FitProblem) -> Start:
    xp, curve = namespace(problem), problem.restricted
    from_data = [name for name in problem.free if name not in problem.given]
    rough, model = rough_shape(curve, problem.model, from_data)
    bad_input = input_status(curve, problem.model, finite=xp.isfinite(curve.signal).all(), rises=rough.rises)
    coordinates = Coordinates.around(model, problem.free, rough.height, rough.lag)
    height, offset = constant((xp.where(bad_input == Status.OK, abs(rough.height), np.nan), rough.offset))
    # An offset far above the rise costs digits.
    roughness = problem.solver.roughness + epsilon() * abs(offset / height)
    limits = Limits(coordinates.lower, coordinates.upper, curve.used.sum().astype(float), roughness)
    others = tuple(map(coordinates.point, other_starts(model, from_data, rough)))
    misfit = Misfit.of(problem, coordinates, Levels(height))
    return Start(misfit, coordinates.point(model), limits, bad_input, others)


def next_levels(problem: FitProblem, misfit: Misfit, optimum: Optimum) -> Levels:
    """The residuals' robust spread, and the level of white noise that would leave the unknown
    as uncertain.
    """
    xp, (residuals, jacobian) = namespace(optimum.point), misfit.weighted(*at_optimum(optimum))
    found = sandwich(problem, misfit, optimum.point, residuals, jacobian)
    first = problem.free.index(problem.unknown) if problem.unknown in problem.free else 0
    spread_of_most = median_sigma(residuals, problem.restricted.used)
    as_if_white = xp.sqrt(found.covariance[first, first] / found.inverse[first, first])
    least = 1e3 * problem.solver.roughness
    return Levels(misfit.levels.height, xp.maximum(spread_of_most, least), xp.maximum(as_if_white, least))


def search(problem: FitProblem, start: Start) -> tuple[Misfit, Optimum]:
    xp, misfit = namespace(start.point), start.misfit

    def minimise(misfit: Misfit, point: Vector) -> Optimum:
        if problem.optimizer is None:
            return levenberg_marquardt(misfit, point, start.limits, problem.max_steps)
        return optax_descent(misfit, point, start.limits, problem.max_steps, problem.optimizer)

    if start.others:
        best = minimise(misfit, start.point)
        for point in start.others:
            other = minimise(misfit, point)
            best = select(other.near.squares < best.near.squares, other, best)
        start = start._replace(point=best.point)
    if (problem.loss is None and problem.priors is None) or (xp is np and start.bad_input):
        return misfit, minimise(misfit, start.point)

    def one_pass(state: tuple[Any, Optimum, Levels, Levels]) -> Any:
        passes, before, _, levels = state
        optimum = minimise(misfit._replace(levels=levels), before.point)
        return passes + 1, optimum, levels, next_levels(problem, misfit._replace(levels=levels), optimum)

    first = (
        0,
        Optimum(start.point, blank_quadratic(misfit, start.point), xp.asarray(False)),
        misfit.levels,
        misfit.levels,
    )
    _, optimum, levels, _ = while_loop(lambda state: state[0] < _PASSES, one_pass, first)
    return misfit._replace(levels=levels), optimum


def statistics(problem: FitProblem, start: Start, misfit: Misfit, optimum: Optimum) -> dict[str, Any]:
    """The fields of a `FitResult` that have no derivative, and the value as a constant."""
    xp, count, coordinates = namespace(optimum.point), start.limits.samples, misfit.coordinates
    residuals, jacobian = misfit.weighted(*at_optimum(optimum))
    found = sandwich(problem, misfit, optimum.point, residuals, jacobian)
    found = found._replace(covariance=found.covariance + optimum.shortfall**2 * np.eye(len(problem.free)))
    errors = spread(coordinates, problem.unknown, optimum.point, start.limits, found)
    failed = ~xp.isfinite(residuals).all()
    value = xp.where(
        failed, np.nan, getattr(coordinates.placed(problem.model, optimum.point), problem.unknown)
    )
    cases = (failed, Status.NO_SOLUTION), *errors.cases(optimum.converged)
    fields = verdict(problem.model, value, errors.uncertainty, *cases, bad_input=start.bad_input)

    if misfit.loss is not None:
        residuals = residuals * bend(residuals, misfit.loss, misfit.levels.deviation).ratio ** 0.5
    variance = residuals @ residuals / count
    rms = xp.sqrt(variance) * misfit.levels.height
    deviance, parameters = count * (np.log(2 * np.pi) + 2 * xp.log(rms) + 1), parameter_count(problem) + 1
    return fields | {
        "noise": found.noise,
        "free": problem.free,
        "covariance": xp.where(fields["status"] < FIRST_FAILURE, errors.covariance, np.nan),
        "is_at_bound": errors.at_bound,
        "is_undetermined": errors.undetermined,
        "residual_rms": rms,
        "aic": deviance + 2 * parameters,
        "bic": deviance + xp.log(count) * parameters,
        "effective_samples": count * xp.minimum(variance * found.inverse[0, 0] / found.covariance[0, 0], 1),
    }


def _outcome(
    problem: FitProblem, coordinates: Coordinates, point: Vector, fitted: Samples, status: Array
) -> Any:
    """The fields of a `FitResult` that have derivatives."""
    xp, usable = namespace(point, fitted), status < FIRST_FAILURE
    model = coordinates.placed(problem.model, xp.where(usable, point, np.nan))
    value, fitted = (xp.where(usable, part, np.nan) for part in (getattr(model, problem.unknown), fitted))
    return {"value": value, "model": model, "fitted": fitted, "residuals": problem.curve.signal - fitted}


@eqx.filter_jit
@exact_products
def _followed(
    problem: FitProblem,
    coordinates: Coordinates,
    levels: Levels,
    point: Vector,
    limits: Limits,
    status: Array,
) -> Any:
    misfit = Misfit.of(problem, coordinates, levels)
    point = follow_optimum(misfit, point, limits)
    return _outcome(problem, coordinates, point, misfit.fitted(point), status)


def converge(problem: FitProblem) -> FitResult:
    """The search runs on constants, and so on the host even under `grad`."""
    fixed = constant(problem)
    start = initial_guess(fixed)
    misfit, optimum = search(fixed, start)
    fields = statistics(fixed, start, misfit, optimum)
    if not is_traced(problem):
        fitted = at_optimum(optimum)[0]
        return unchecked(
            FitResult, **fields | _outcome(fixed, misfit.coordinates, optimum.point, fitted, fields["status"])
        )
    levels = Levels(*map(namespace(fixed).asarray, misfit.levels))
    moving = _followed(problem, misfit.coordinates, levels, optimum.point, start.limits, fields["status"])
    return unchecked(FitResult, **fields | moving)


converge.searches_on_host = True  # type: ignore[attr-defined]


def step_once(problem: FitProblem) -> FitResult:
    start = initial_guess(problem)
    misfit, near = start.misfit, start.misfit.quadratic(start.point)
    point = near.moved(start.limits)
    step = point - start.point
    # The error left is of the order of the step squared.
    optimum = Optimum(point, near, abs(step).max() < 0.2, step @ step / 3)
    fields = statistics(*constant((problem, start, misfit, optimum)))
    return unchecked(
        FitResult,
        **fields | _outcome(problem, misfit.coordinates, point, misfit.fitted(point), fields["status"]),
    )
