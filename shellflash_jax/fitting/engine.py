"""A least-squares fit from start to result: set out, search, and sum up."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from ..noise.levels import median_sigma
from ..runtime.arrays import Array, constant, in_order, is_traced, namespace, while_loop
from ..runtime.compiled import traced
from ..runtime.derivatives import with_derivative_of, without_derivative_unless
from ..runtime.precision import epsilon
from ..solvers.model_curve import Columns, Samples
from .derivatives.implicit_derivative import follow_optimum
from .judging.covariance import sandwich, unconstrained
from .judging.rivals import Ends, rival_of
from .judging.statistics import Statistics, fit_result, judged, outcome_at, statistics
from .problem import FitProblem
from .results import FitResult
from .search.coordinates import Coordinates, within
from .search.levenberg_marquardt import blank_quadratic, levenberg_marquardt
from .search.optax_descent import optax_descent
from .search.quadratic import Limits, Optimum, Vector
from .search.residuals import Levels, Misfit, at_optimum
from .start.survey import rough_shape
from .start.values import other_starts
from .status import FIRST_FAILURE, Status, input_status

# Robust losses and priors need the noise level, so each of these passes takes it from the one before.
_PASSES = 3
# In coordinates. After a longer step, a single one has not reached the optimum.
_LONGEST_SINGLE_STEP = 0.2


class Start(NamedTuple):
    """A search runs from `point`, and from `others` too where there may be several optima."""

    misfit: Misfit
    point: Vector
    limits: Limits
    bad_input: Int[Array, ""]
    others: tuple[Vector, ...]


class Pass(NamedTuple):
    """The noise levels that one minimisation assumed, and where it ended."""

    levels: Levels
    point: Vector


def initial_guess(problem: FitProblem) -> Start:
    xp = namespace(problem)
    curve = problem.restricted
    from_data = problem.from_data
    rough, (model, *surveyed) = rough_shape(curve, problem.model, from_data)
    bad_input = input_status(curve, problem.model, finite=xp.isfinite(curve.signal).all(), rises=rough.rises)
    model = within(model, problem.free, problem.bounds)
    coordinates = Coordinates.around(model, problem.free, rough.height, rough.mean_time, problem.bounds)
    height, offset = constant((xp.where(bad_input == Status.OK, abs(rough.height), np.nan), rough.offset))
    # An offset far above the rise costs digits.
    roughness = problem.solver.roughness + epsilon() * abs(offset / height)
    limits = Limits(coordinates.lower, coordinates.upper, curve.used.sum().astype(float), roughness)
    others = tuple(map(coordinates.point, [*other_starts(model, from_data, rough), *surveyed]))
    misfit = Misfit.of(problem, coordinates, Levels(height))
    return Start(misfit, coordinates.point(model), limits, bad_input, others)


def next_levels(
    problem: FitProblem, misfit: Misfit, point: Vector, fitted: Samples, columns: Columns
) -> Levels:
    """The residuals' robust spread, and the level of white noise that would leave the unknown as
    uncertain.
    """
    xp = namespace(point, fitted)
    residuals, jacobian = misfit.weighted(unconstrained(problem, misfit, fitted, columns), columns)
    found = sandwich(problem, misfit, point, residuals, jacobian)
    first = problem.free.index(problem.headline)
    spread_of_most = median_sigma(misfit.weighted(fitted, columns)[0], problem.restricted.used)
    # How each weighted sample moves the result. The priors have no part in this.
    influence = jacobian @ found.inverse[first]
    variance = misfit.scatter_of_gradient(influence[:, None], found.noise)[0, 0]
    as_if_white = xp.sqrt(variance / xp.maximum(influence @ influence, np.finfo(influence.dtype).tiny))
    least = 1e3 * problem.solver.roughness
    return Levels(misfit.levels.height, xp.maximum(spread_of_most, least), xp.maximum(as_if_white, least))


def needs_levels(problem: FitProblem) -> bool:
    return problem.loss is not None or problem.priors is not None


def _minimise(problem: FitProblem, misfit: Misfit, limits: Limits, starts: Array) -> tuple[Optimum, Ends]:
    """The best of the searches from these `starts`, and where all of them ended."""
    xp = namespace(starts)

    def from_one(start: Vector, to_beat: Any = np.inf) -> Optimum:
        if problem.optimizer is None:
            return levenberg_marquardt(misfit, start, limits, problem.max_steps, to_beat=to_beat)
        return optax_descent(misfit, start, limits, problem.max_steps, problem.optimizer)

    def from_next(least: Array, start: Vector) -> tuple[Array, Optimum]:
        optimum = from_one(start, least)
        return xp.fmin(least, optimum.near.squares), optimum

    if len(starts) == 1:
        optimum = from_one(starts[0])
        return optimum, Ends(optimum.point[None], optimum.near.squares[None])
    optima = in_order(from_next, xp.full((), np.inf, starts.dtype), starts)
    squares = xp.nan_to_num(optima.near.squares, nan=np.inf)
    best = xp.argmin(squares)
    return jax.tree.map(lambda stacked: stacked[best], optima), Ends(optima.point, squares)


class Search(NamedTuple):
    """`misfit` has the noise levels of the last of the `passes`."""

    misfit: Misfit
    optimum: Optimum
    ends: Ends
    passes: tuple[Pass, ...]


def search(problem: FitProblem, start: Start) -> Search:
    xp = namespace(start.point)
    misfit = start.misfit
    starts = xp.array([start.point, *start.others])
    if not needs_levels(problem) or (xp is np and start.bad_input):
        optimum, ends = _minimise(problem, misfit, start.limits, starts)
        return Search(misfit, optimum, ends, (Pass(misfit.levels, optimum.point),))

    def one_pass(state: tuple[Any, Optimum, Ends, Levels, tuple[Pass, ...]]) -> Any:
        count, _, before, levels, passes = state
        at_levels = misfit._replace(levels=levels)
        optimum, ends = _minimise(problem, at_levels, start.limits, before.points)
        found_levels = next_levels(problem, at_levels, optimum.point, *at_optimum(optimum))
        return count + 1, optimum, ends, found_levels, (*passes[1:], Pass(levels, optimum.point))

    # A compiled loop's state keeps its shape, so it starts with blanks that the passes push out.
    unsearched = Optimum(start.point, blank_quadratic(misfit, start.point), xp.asarray(False))
    blanks = (Pass(misfit.levels, start.point),) * _PASSES
    first = (0, unsearched, Ends(starts, xp.zeros(len(starts))), misfit.levels, blanks)
    _, optimum, ends, _, passes = while_loop(lambda state: state[0] < _PASSES, one_pass, first)
    return Search(misfit._replace(levels=passes[-1].levels), optimum, ends, passes)


def _levels_at(inputs: tuple[FitProblem, Coordinates, Levels, Vector]) -> Levels:
    problem, coordinates, levels, point = inputs
    misfit = Misfit.of(problem, coordinates, levels)
    return next_levels(problem, misfit, point, *misfit.linearise(point))


def _statistics_at(inputs: tuple[FitProblem, Coordinates, Levels, Vector, Limits]) -> Statistics:
    problem, coordinates, levels, point, limits = inputs
    misfit = Misfit.of(problem, coordinates, levels)
    return statistics(problem, misfit, limits, point, *misfit.linearise(point))[0]


@traced
def _followed(
    problem: FitProblem,
    coordinates: Coordinates,
    passes: tuple[Pass, ...],
    limits: Limits,
    status: Array,
    found: Statistics,
) -> tuple[dict[str, Any], Statistics]:
    """What the search found on constants, with its derivatives by everything in the problem."""
    problem = without_derivative_unless(status < FIRST_FAILURE, problem).replace(noise=problem.noise)
    levels, point = passes[0]
    misfit = Misfit.of(problem, coordinates, levels)
    moving = follow_optimum(misfit, point, limits)
    for known, point in passes[1:]:
        # The noise's level moves with the data, and it sets how hard a prior pulls and where a loss bends.
        levels = with_derivative_of(known, (problem, coordinates, levels, moving), function=_levels_at)
        misfit = misfit._replace(levels=levels)
        moving = follow_optimum(misfit, point, limits)
    found = with_derivative_of(found, (problem, coordinates, levels, moving, limits), function=_statistics_at)
    return outcome_at(problem, coordinates, moving, misfit.fitted(moving), status), found


def summed_up(problem: FitProblem, start: Start, searched: Search) -> FitResult:
    fixed = constant(problem)
    misfit, optimum, ends, passes = searched
    fitted, columns = at_optimum(optimum)
    found, grounds = statistics(fixed, misfit, start.limits, optimum.point, fitted, columns)
    rival = rival_of(fixed, misfit, optimum, ends, start.limits, grounds.errors)
    has_rival = rival is not None and namespace(rival).isfinite(rival[fixed.headline])
    judgement = judged(fixed, start.bad_input, misfit, optimum, grounds, has_rival)
    status = judgement.status
    if not is_traced(problem):
        outcome = outcome_at(fixed, misfit.coordinates, optimum.point, fitted, status)
    else:
        passes = jax.tree.map(namespace(fixed).asarray, passes)
        outcome, found = _followed(problem, misfit.coordinates, passes, start.limits, status, found)
    return fit_result(problem, outcome, found, judgement, rival)


def converge(problem: FitProblem) -> FitResult:
    """The search runs on constants, and so on the host even under `grad`."""
    fixed = constant(problem)
    start = initial_guess(fixed)
    return summed_up(problem, start, search(fixed, start))


def step_once(problem: FitProblem) -> FitResult:
    """One Gauss–Newton step from the starting values.

    It has no loop, so JAX differentiates it as it stands.
    """
    start = initial_guess(problem)
    misfit = start.misfit
    near = misfit.quadratic(start.point)
    point = near.moved(start.limits)
    fitted = misfit.fitted(point)
    step = point - start.point
    # What a linear step leaves is of the order of its square.
    shortfall = (step @ step) ** 2
    optimum = Optimum(point, near, abs(step).max() < _LONGEST_SINGLE_STEP)
    found, grounds = statistics(problem, misfit, start.limits, point, *at_optimum(optimum), shortfall)
    judgement = judged(*constant((problem, start.bad_input, misfit, optimum, grounds)))
    outcome = outcome_at(problem, misfit.coordinates, point, fitted, judgement.status)
    return fit_result(problem, outcome, found, judgement)
