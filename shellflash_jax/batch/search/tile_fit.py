"""A chunk of curves fitted within one tile.

Each signal is projected once, and the search runs on those few numbers. A robust loss takes turns. It moves
like a plain fit to the fitted curve plus ψ(r)/mean ψ′(r), so that signal is projected again until the optimum
stays. Priors take turns too, since their weight follows the noise.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...fitting.search.matrices import solve_each
from ...fitting.status import Status
from ...physics.model import FlashModel
from ...runtime.arrays import Array, namespace, where_needed, while_loop
from ...runtime.chunks import Chunk
from ..judging import Optima, Residuals, judged_rows
from ..projection import Projected, Projection
from ..rows import BatchRow
from ..samples import Flags, Numbers, Sampling
from ..table.tile import Tile, allowed_table_error
from .levenberg_marquardt import Columns, Descent, Layout, Targets, descend, of_curves, pulls

# A search ends once a step would gain less than this in χ². That step goes nearly all the way, except on
# the flat floor between two optima.
_NEAR, _NEAR_IF_FLAT = 0.03, 1e-3
_MOST_TURNS = 10
# The turns end with a move whose χ² is below this. The next would be about a tenth as long.
_SETTLED = 0.15
# An uncertainty of this size, in coordinates, says that the curve hardly depends on the parameter.
_NO_HOLD = 20.0
# A curve is lost if its misfit, or the uncertainty of its result in coordinates, passes these.
_GROSS_MISFIT, _VAGUE = 0.05, 0.3
# Slow noise may make an uncertainty so many times that of white noise.
_WIDER_IN_SLOW_NOISE = 3


class Task(NamedTuple):
    """What all curves in a tile share.

    Attributes:
        tile: The table.
        sampling: How to read a curve.
        layout: How to read a point.
        model: The lattice's origin.
        holds_result: Whether the parameter that the batch is for stays at its start.
        judges: Whether the residuals are wanted, or only the squares.
    """

    tile: Tile
    sampling: Sampling
    layout: Layout
    model: FlashModel
    holds_result: Bool[Array, ""]
    judges: Bool[Array, ""]


class Judged(NamedTuple):
    """What is known of a curve once its residuals have been read.

    Attributes:
        row: Its result.
        unit: So much of the squares is 1 of χ².
        deviation: The result's standard uncertainty, in coordinates.
        height: Of the rise.
        is_lost: Whether it is nothing like the model, as a holder's pixel is.
    """

    row: BatchRow
    unit: Numbers
    deviation: Numbers
    height: Numbers
    is_lost: Flags

    @classmethod
    def blank(cls, curves: int, free: int) -> "Judged":
        unit, deviation, height = np.full((3, curves), np.nan)
        return cls(BatchRow.blank(curves, free), unit, deviation, height, np.zeros(curves, bool))


class TileFit(NamedTuple):
    """How each curve's fit in one tile ended.

    Attributes:
        point: The optimum.
        valley: How the free entries follow a change of the result, or None if there is only one optimum.
        squares: The weighted residuals' sum of squares, up to a constant for each curve.
        prior_squares: The priors' χ².
        stands: Whether it may stand in for `fit`.
        has_left: The axes along which the tile's edge stopped it.
        allowed_error: That of a table which serves it.
        has_hold: Whether it depends on every free axis.
        judged: Blank for most of those that need another tile.
    """

    point: Float[Array, "curves parameters"]
    valley: Float[Array, "curves free"] | None
    squares: Numbers
    prior_squares: Numbers
    stands: Flags
    has_left: Bool[Array, "curves axes"]
    allowed_error: Numbers
    has_hold: Flags
    judged: Judged


def _targets(task: Task, seen: Projection, start: Columns) -> Targets:
    xp = namespace(start)
    free = np.array(task.layout.free)
    is_held = task.holds_result & (np.arange(len(free)) == task.layout.result)[:, None]
    lower, upper = xp.where(is_held[None], start[free][None], task.tile.ends[:, free, None])
    factors = seen.curves.factors
    orientation = None if factors is None else factors.forward.transpose(1, 2, 0).copy()
    return Targets(seen.coordinates.T.copy(), orientation, seen.variance, lower, upper)


def _optima(descent: Descent, targets: Targets) -> Optima:
    normal = descent.normal
    identity = namespace(normal).broadcast_to(np.eye(len(normal))[:, :, None], normal.shape)
    inverse = solve_each(normal, identity)
    return Optima(
        descent.point, descent.fitted, descent.jacobian, inverse, targets._replace(orientation=None)
    )


class _Turn(NamedTuple):
    """A `descent`, the `projection` and `variance` of the targets that led there, and whether it stays."""

    descent: Descent
    projection: Any
    variance: Numbers
    is_moving: Flags


def _next_turn(curves: Projected, task: Task, targets: Targets, before: Descent, near: Numbers) -> _Turn:
    variance = targets.variance
    if task.sampling.options.loss is not None:
        pull, variance = curves.pull(before.fitted.T)
        targets = targets._replace(projection=before.fitted + pull.T)
    if task.layout.priors is not None:
        variance = Residuals.of(curves, task.layout, _optima(before, targets)).unit
    after = descend(task.tile, task.layout, targets._replace(variance=variance), before.point, near)
    is_moving = ((after.fitted - before.fitted) ** 2).sum(axis=0) > _SETTLED * variance
    return _Turn(after, targets.projection, variance, is_moving)


def _in_turns(curves: Projected, task: Task, targets: Targets, descent: Descent, near: Numbers) -> _Turn:
    xp = namespace(near)

    def advanced(state: tuple[Any, _Turn]) -> tuple[Any, _Turn]:
        count, turn = state
        moved = targets._replace(projection=turn.projection, variance=turn.variance)

        def of_some(places: Any) -> _Turn:
            return _next_turn(curves.part(places), task, *of_curves((moved, turn.descent, near), places))

        return count + 1, where_needed(turn.is_moving, of_some, turn, axis=-1)

    first = _Turn(descent, targets.projection, targets.variance, xp.ones(len(near), bool))
    return while_loop(
        lambda state: (state[0] < _MOST_TURNS) & state[1].is_moving.any(), advanced, (xp.asarray(0), first)
    )[1]


def _judged(curves: Projected, task: Task, optima: Optima) -> Judged:
    layout = task.layout
    residuals = Residuals.of(curves, layout, optima)
    row = judged_rows(curves, task.tile, layout, task.model, optima, residuals)
    deviation = residuals.variances[:, layout.result] ** 0.5
    # With several optima, a search may pass a flat place that the next one does not.
    is_vague = ~(deviation < _VAGUE) & (not layout.may_fold)
    is_lost = is_vague | ((row.status == Status.MISFIT) & (row.misfit > _GROSS_MISFIT))
    return Judged(row, residuals.unit, deviation, residuals.examined.height, is_lost)


def fit_in_tile(chunk: Chunk, starts: Float[Array, "curves parameters"], task: Task) -> TileFit:
    xp = namespace(starts)
    tile, sampling, layout = task[:3]
    axes = len(layout.degrees)
    seen = Projection.of(chunk, sampling, tile)
    counts = seen.curves.counts
    lower, upper = tile.ends[:, :, None]
    start = xp.clip(starts.T.copy(), lower, upper)
    targets = _targets(task, seen, start)
    near = xp.full_like(seen.variance, _NEAR)
    if layout.may_fold:  # in a table that is too coarse, the search only finds the place for a finer one
        is_coarse = tile.error > allowed_table_error(seen.variance, counts, start[axes])
        near = xp.where(is_coarse, _NEAR, _NEAR_IF_FLAT)
    descent = descend(tile, layout, targets, start, near)
    is_converged = descent.is_near
    if sampling.options.loss is not None or layout.priors is not None:
        turn = _in_turns(seen.curves, task, targets, descent, near)
        targets = targets._replace(projection=turn.projection, variance=turn.variance)
        descent = turn.descent
        is_converged = descent.is_near & ~turn.is_moving

    point = descent.point
    optima = _optima(descent, targets)
    squares = ((optima.fitted - seen.coordinates.T) ** 2).sum(axis=0) + seen.beyond
    is_at_edge = ((point <= lower) & tile.is_open[0, :, None]) | ((point >= upper) & tile.is_open[1, :, None])
    has_left = is_at_edge[:axes].T
    is_inside = ~has_left.any(axis=1)
    amplitude = abs(point[axes])
    deviations = xp.sqrt(xp.einsum("iic->ic", optima.inverse) * targets.variance[None])
    # A misfit passes for noise, and widens the uncertainty as that does.
    in_span = ((optima.fitted - targets.projection) ** 2).sum(axis=0)
    allowed_error = allowed_table_error(targets.variance + in_span / counts, counts, amplitude)
    is_served = is_inside & (tile.error <= allowed_error)
    may_be_lost = squares > counts * (_GROSS_MISFIT * amplitude) ** 2
    may_be_lost |= ~(deviations[layout.result] < _VAGUE / _WIDER_IN_SLOW_NOISE) & (not layout.may_fold)
    judged = where_needed(
        task.judges & (is_served | may_be_lost),
        lambda places: _judged(seen.curves.part(places), task, of_curves(optima, places)),
        Judged.blank(len(starts), len(sampling.options.free)),
    )

    # An effect that has vanished leaves its other parameters without a hold, and they would only wander.
    has_hold = (deviations[: layout.free_axes] < _NO_HOLD).all(axis=0)
    of_result = optima.inverse[layout.result]
    return TileFit(
        point=point.T,
        valley=(of_result / of_result[layout.result][None]).T if layout.may_fold else None,
        squares=squares,
        prior_squares=0 * squares if layout.priors is None else (pulls(layout, point)[0] ** 2).sum(axis=0),
        stands=is_converged & is_served & (has_hold | (not layout.may_fold)),
        has_left=has_left,
        allowed_error=allowed_error,
        has_hold=has_hold,
        judged=judged,
    )
