"""A chunk of curves fitted within one tile.

Each signal is projected once, the search runs on those few numbers, and its result is judged on all samples.
A robust loss takes turns. It moves like a plain fit to the fitted curve plus ψ(r)/mean ψ′(r), so that signal
is projected again until the optimum stays. Priors take turns too, since their weight follows the noise.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..fitting.judging.agreement import Conflicts
from ..fitting.judging.statements import is_against_bound, is_against_prior
from ..fitting.problem import FitProblem
from ..fitting.search.matrices import solve_each
from ..fitting.start.bins import RISE_EVIDENCE
from ..fitting.status import Status, first_of
from ..physics.thermogram import Thermogram
from ..runtime.arrays import AnyArray, namespace, while_loop
from .descent import Columns, Layout, Linear, Numbers, Targets, descend, pulls, with_linear_solved
from .lattice import Tile
from .samples import Chunk, Examined, Fits, Projected, agreement, examined, projected, pulled

# The table's error may move an estimate by this share of its standard uncertainty, if all of it counts.
_ALLOWED_ERROR = 0.08
_MOST_TURNS = 10
# The turns end with a move whose χ² is below this. A robust loss converges only linearly.
_SETTLED = 0.02
# Noise alone leaves the coordinates' χ² within this many of its standard deviations.
_CHANCE = 5.0


class Task(NamedTuple):
    """What all curves of an attempt share.

    Attributes:
        problem: For its options, and for the times and the mask if the curves share them.
        layout: How to read a point.
        tile: The table.
        result: The place, among the free parameters, of the one that the batch is for.
        holds_result: Whether that one stays at its start.
        stated_ends: The user's lower and upper bounds on the free entries of a point, or None.
    """

    problem: FitProblem
    layout: Layout
    tile: Tile
    result: int
    holds_result: Bool[AnyArray, ""]
    stated_ends: Float[AnyArray, "2 free"] | None


class Attempt(NamedTuple):
    """How each curve's fit in one tile ended.

    Attributes:
        point: The optimum.
        deviations: The standard uncertainty of each free entry of the point.
        valley: How the free entries follow a change of the result.
        squares: The weighted residuals' sum of squares, up to a constant for each curve.
        prior_squares: The priors' χ².
        unit: So much of the `squares` is 1 of χ².
        height: Of the rise.
        misfit: The slow residual, as a share of the amplitude.
        reduced_chi_square: With the given noise, or NaN.
        status: OK, or what is wrong with the signal or the residuals.
        is_converged: Whether the search and the turns have ended, on times that the table holds.
        excess_error: The table's error over what is allowed.
    """

    point: Float[AnyArray, "curves parameters"]
    deviations: Float[AnyArray, "curves free"]
    valley: Float[AnyArray, "curves free"]
    squares: Numbers
    prior_squares: Numbers
    unit: Numbers
    height: Numbers
    misfit: Numbers
    reduced_chi_square: Numbers
    status: Int[AnyArray, " curves"]
    is_converged: Bool[AnyArray, " curves"]
    excess_error: Numbers


def _best_trial(tile: Tile, seen: Projected) -> tuple[Float[AnyArray, "curves axes"], Numbers]:
    """The trial that explains most of each signal beyond its baselines, and how much that is."""
    beyond = len(tile.baselines)
    if seen.factors is None:
        templates = tile.templates.T[None, beyond:]
        products = seen.projection[:, beyond:] @ templates[0]
    else:
        templates = (seen.factors @ tile.templates.T[None])[:, beyond:]
        products = (seen.projection[:, None, beyond:] @ templates)[:, 0]
    explained = products**2 / ((templates**2).sum(axis=1) + 1e-30)
    return tile.trials[explained.argmax(axis=1)], explained.max(axis=1)


def _chunk(curves: Thermogram, task: Task) -> Chunk:
    return Chunk(task.problem, task.tile.basis, eqx.combine(curves, task.problem.curve))


def best_trials(own: tuple[Thermogram, Any], task: Task) -> Float[AnyArray, "curves axes"]:
    return _best_trial(task.tile, _chunk(own[0], task).map(projected))[0]


def _is_dark(tile: Tile, seen: Projected, explained: Numbers) -> Any:
    """Whether neither a trial nor the shapes together explain more than chance would."""
    of_shapes = seen.projection[:, len(tile.baselines) :]
    by_chance = of_shapes.shape[1] + _CHANCE * np.sqrt(2 * of_shapes.shape[1])
    is_noise = (of_shapes**2).sum(axis=1) <= by_chance * seen.variance
    return is_noise & (explained <= RISE_EVIDENCE * seen.variance)


def _targets(task: Task, seen: Projected, start: Columns) -> Targets:
    xp = namespace(start)
    free = np.array(task.layout.free)
    is_held = task.holds_result & (np.arange(len(free)) == task.result)[:, None]
    lower = xp.where(is_held, start[free], task.tile.lower[free][:, None])
    upper = xp.where(is_held, start[free], task.tile.upper[free][:, None])
    orientation = None if seen.factors is None else seen.factors.transpose(1, 2, 0).copy()
    return Targets(seen.projection.T.copy(), orientation, seen.variance, lower, upper)


class _Verdict(NamedTuple):
    """`unit` is the variance of white noise that would leave the result as uncertain."""

    fits: Fits
    residuals: Examined
    variances: Float[AnyArray, "curves free"]
    valley: Float[AnyArray, "curves free"]
    unit: Numbers
    conflicts: Conflicts


def _released(found: Linear, targets: Targets) -> Any:
    """The fitted coordinates after the linear step that the signal alone asks for."""
    xp = namespace(found)
    normal = xp.einsum("isc,jsc->ijc", found.jacobian, found.jacobian)
    gradient = xp.einsum("isc,sc->ic", found.jacobian, found.fitted - targets.projection)
    return found.fitted - xp.einsum("isc,ic->sc", found.jacobian, solve_each(normal, gradient[:, None])[:, 0])


def _fits(task: Task, found: Linear, targets: Targets, influence: Any) -> Fits:
    layout = task.layout
    fitted = _released(found, targets) if task.problem.is_constrained else found.fitted
    result_first = np.argsort(np.arange(len(layout.free)) != task.result, kind="stable")
    columns = found.jacobian[result_first].transpose(2, 0, 1)
    offset = found.point[layout.coordinates.names.index("offset")]
    return Fits(fitted.T, columns, influence, found.point[len(layout.degrees)], offset)


def _conflicts(task: Task, found: Linear, targets: Targets, inverse: Any, deviations: Any) -> Conflicts:
    xp = namespace(found)
    layout = task.layout
    priors = bounds = xp.zeros(deviations.shape, bool)
    if not task.problem.is_constrained:
        return Conflicts(priors, bounds)
    gradient = xp.einsum("isc,sc->ic", found.jacobian, found.fitted - targets.projection)
    if layout.priors is not None:
        distances, slopes = pulls(layout, found.point)
        following = xp.einsum("iic->ic", inverse) * targets.variance[None] * slopes**2
        priors = is_against_prior(distances.T, deviations * slopes.T, following.T)
        gradient = gradient + targets.variance[None] * slopes * distances
    if task.stated_ends is not None:
        step = -xp.einsum("ijc,jc->ci", inverse, gradient)
        is_result = np.arange(len(layout.free))[None] == task.result
        point = found.point[np.array(layout.free)].T
        bounds = is_against_bound(point, task.stated_ends[:, None], step, deviations, is_result)
    return Conflicts(priors, bounds)


def _verdict(chunk: Chunk, task: Task, found: Linear, targets: Targets) -> _Verdict:
    xp = namespace(found)
    layout = task.layout
    inverse = solve_each(
        found.normal, xp.broadcast_to(np.eye(len(layout.free))[:, :, None], found.normal.shape)
    )
    influence = xp.einsum("ijc,jsc->isc", inverse, found.jacobian).transpose(2, 0, 1).copy()
    fits = _fits(task, found, targets, influence)
    residuals = chunk.map(examined, *fits)
    variances = residuals.variances
    if layout.priors is not None:
        stiffness = targets.variance[None] * pulls(layout, found.point)[1]
        variances = variances + ((inverse * stiffness[None]) ** 2).sum(axis=1).T
    of_result = inverse[task.result, task.result]
    valley = (inverse[task.result] / of_result[None]).T
    unit = residuals.variances[:, task.result] / (influence[:, task.result] ** 2).sum(axis=1)
    conflicts = _conflicts(task, found, targets, inverse, xp.sqrt(variances))
    return _Verdict(fits, residuals, variances, valley, unit, conflicts)


def _in_turns(chunk: Chunk, task: Task, targets: Targets, found: Linear) -> tuple[Linear, Targets, Any]:
    """The optimum under a robust loss or priors, the targets that lead there, and whether it stays."""
    xp = namespace(found)
    tile = task.tile

    def turn(state: tuple[Any, Linear, Targets, Any, Any]) -> Any:
        count, before, moved, *_ = state
        earlier_variance = moved.variance
        if task.problem.loss is not None:
            projection, of_pulls = chunk.map(pulled, before.fitted.T)
            moved = moved._replace(projection=projection.T.copy(), variance=of_pulls)
        if task.layout.priors is not None:
            unit = _verdict(chunk, task, before, moved._replace(variance=earlier_variance)).unit
            moved = moved._replace(variance=unit)
        after, is_near = descend(tile, task.layout, moved, before.point)
        is_moving = ((after.fitted - before.fitted) ** 2).sum(axis=0) > _SETTLED * moved.variance
        return count + 1, after, moved, is_near, is_moving

    def is_unfinished(state: tuple[Any, Linear, Targets, Any, Any]) -> Any:
        count, *_, is_moving = state
        return (count < _MOST_TURNS) & is_moving.any()

    everywhere = xp.ones(len(targets.variance), bool)
    first = xp.asarray(0), found, targets, everywhere, everywhere
    _, found, moved, is_near, is_moving = while_loop(is_unfinished, turn, first)
    return found, moved, is_near & ~is_moving


def attempt(own: tuple[Thermogram, Float[AnyArray, "curves parameters"]], task: Task) -> Attempt:
    """`own` holds the curves and the points to start from. A NaN leaves that axis to the tile's trials."""
    curves, starts = own
    xp = namespace(starts)
    problem, layout, tile = task[:3]
    axes = len(layout.degrees)
    chunk = _chunk(curves, task)
    seen = chunk.map(projected)
    chunk = chunk._replace(factors=seen.factors)

    trials, explained = _best_trial(tile, seen)
    is_dark = _is_dark(tile, seen, explained)
    starts = xp.hstack([xp.where(xp.isnan(starts[:, :axes]), trials, starts[:, :axes]), starts[:, axes:]])
    # A search that starts at NaN stops at once, and so holds up no other curve.
    start = xp.where(is_dark[:, None], np.nan, xp.clip(starts, tile.lower[None], tile.upper[None])).T.copy()
    targets = _targets(task, seen, start)
    found, is_converged = descend(tile, layout, targets, with_linear_solved(tile, layout, targets, start))
    moved = targets
    if problem.loss is not None or layout.priors is not None:
        found, moved, is_converged = _in_turns(chunk, task, targets, found)

    fits, residuals, variances, valley, unit, conflicts = _verdict(chunk, task, found, moved)
    of_curve, reduced_chi_square = agreement(chunk, fits, residuals.stretches)
    status = first_of(
        (~seen.has_usable_times, Status.OK),
        (~xp.isfinite(seen.variance), Status.NOT_FINITE),
        (is_dark, Status.NO_RISE),
        (residuals.is_saturated, Status.SATURATED),
        *conflicts.cases,
        (np.True_, of_curve),
    )
    amplitude = abs(found.point[axes])
    # At the worst, the table moves an estimate by its whole error over the noise of one sample.
    error = amplitude * tile.error * residuals.used**0.5
    return Attempt(
        point=found.point.T,
        deviations=xp.where(seen.has_usable_times[:, None], xp.sqrt(variances), 0),
        valley=valley,
        squares=((found.fitted - targets.projection) ** 2).sum(axis=0) + seen.beyond,
        prior_squares=0 * unit if layout.priors is None else (pulls(layout, found.point)[0] ** 2).sum(axis=0),
        unit=unit,
        height=residuals.height,
        misfit=residuals.swing / amplitude,
        reduced_chi_square=reduced_chi_square,
        status=status,
        is_converged=is_converged & seen.has_usable_times,
        excess_error=error / (_ALLOWED_ERROR * xp.sqrt(xp.maximum(moved.variance, unit))),
    )
