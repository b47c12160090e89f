"""Where a free effect may have a second optimum, a batch searches as `fit` does.

That is from each of the effect's other starts, and then with the result held to either side of the best.
"""

import jax
import numpy as np

from ...fitting.judging.rivals import SHOULDER, is_rival
from ...fitting.start.outline import Outline
from ...fitting.start.values import other_starts, starting_model
from ...fitting.status import Status
from ...physics.model import FlashModel
from ..rows import put_rows, take_rows
from ..table.lattice import Lattice, Points
from .tile_fit import TileFit
from .tile_search import FAR_WORSE, End, Rows, TileSearch, excess

# The wall's mean time is tabulated at so many places on the first axis, this far to each side of the origin.
_PLACES, _REACH = 9, 6.0


def _outline(lattice: Lattice, points: Points, height: np.ndarray) -> Outline:
    """That of the curves at these points."""
    problem, origin = lattice.problem, lattice.origin
    values = dict(zip(lattice.coordinates.names, lattice.coordinates.values(points).T, strict=True))
    found = origin.replace(**{name: values[name] for name in problem.free if name in origin.values})
    given = origin.replace(
        **{name: problem.model.values[name] for name in problem.from_data if name in problem.model.values}
    )
    unbounded = lattice.of_axes._replace(bounds=None)
    ends = np.clip(lattice.centre[0] + np.array([-_REACH, _REACH]), unbounded.lower[0], unbounded.upper[0])
    along = np.linspace(ends[0], ends[1], _PLACES)
    of_wall = np.exp(np.interp(points[:, 0], along, lattice.log_mean_times(along)))
    mean_time = of_wall + found.delay - given.delay
    biot = found.biot * origin.geometry.cooling_area
    return Outline(mean_time, biot, found.amplitude, found.offset, height, np.ones(4), np.True_)


def _started_at(lattice: Lattice, model: FlashModel, points: Points) -> Points:
    start = np.clip(lattice.points_of(model, len(points)), lattice.lower, lattice.upper)
    is_started = np.isin(lattice.coordinates.names, lattice.problem.from_data)
    return np.where(is_started & np.isfinite(start), start, points)


def first_starts(lattice: Lattice, points: Points, height: np.ndarray) -> Points:
    """The survey's points, with each effect's start at the curve's own time scale, as in `fit`."""
    model = starting_model(lattice.origin, lattice.problem.from_data, _outline(lattice, points, height))
    return np.where(
        np.pad(lattice.may_fold, (0, points.shape[1] - len(lattice.axes))),
        _started_at(lattice, model, points),
        points,
    )


def _side_by_side(
    search: TileSearch, rows: Rows, best: End, starts: list[Points], holds_result: bool = False
) -> list[End]:
    """The end from each of the `starts`. They share their visits to the tiles, most of which are short."""
    curves = np.tile(np.arange(len(rows)), len(starts))
    points = np.concatenate(starts)
    # A shoulder needs as fine a table as the optimum beside it.
    place = search.lattice.nearest(points, best.place.levels[curves] if holds_result else None)
    ends = search.follow(rows[curves], points, place, take_rows(best.fit, curves), holds_result)
    return [take_rows(ends, own) for own in np.split(np.arange(len(curves)), len(starts))]


def _from_other_starts(search: TileSearch, rows: Rows, first: End) -> tuple[End, list[TileFit]]:
    """The best end, and the ends from all starts."""
    lattice = search.lattice
    points: Points = first.fit.point  # type: ignore[assignment]
    rough = _outline(lattice, points, np.asarray(first.fit.judged.height))
    models = other_starts(lattice.origin, lattice.problem.from_data, rough)
    starts = [_started_at(lattice, model, points) for model in models]
    best = jax.tree.map(np.copy, first)
    fits = [first.fit]
    is_replaced = np.zeros(len(rows), bool)
    for other in _side_by_side(search, rows, first, starts) if starts else []:
        is_same = search.is_same(other.fit, first.fit)
        is_better = (excess(other.fit, best.fit) < 0) & ~is_same
        other = other._replace(fit=other.fit._replace(judged=first.fit.judged))
        put_rows(best, is_better, take_rows(other, is_better))
        is_replaced |= is_better
        fits.append(other.fit._replace(stands=other.fit.stands | is_same))
    better = take_rows(best, is_replaced)
    put_rows(best, is_replaced, search.follow(rows[is_replaced], better.fit.point, better.place))
    return best, fits


def _shoulders(search: TileSearch, rows: Rows, end: End) -> list[TileFit]:
    lattice, best = search.lattice, end.fit
    starts = []
    for side in (-SHOULDER, SHOULDER):
        points = np.array(best.point)
        points[:, search.layout.free] += side * best.judged.deviation[:, None] * np.asarray(best.valley)
        points = np.where(np.isfinite(points), points, best.point)
        starts.append(np.clip(points, lattice.lower, lattice.upper))
    return [other.fit for other in _side_by_side(search, rows, end, starts, holds_result=True)]


def with_rivals(search: TileSearch, rows: Rows, first: End) -> End:
    """The best end from all starts, with its likeliest rival. If a search is in doubt, none stands."""
    end, others = _from_other_starts(search, rows, first)
    best = end.fit
    others += _shoulders(search, rows, end)
    row = best.judged.row
    result = search.layout.free[search.layout.result]
    least_worse = np.full(len(rows), np.inf)
    stands = np.array(best.stands)
    for other in others:
        worse = excess(other, best)
        is_likeliest = is_rival(worse, search.distance(other, best)) & (worse < least_worse)
        row.rival[is_likeliest] = search.lattice.coordinates.values(other.point[is_likeliest])[:, result]
        least_worse[is_likeliest] = worse[is_likeliest]
        stands &= other.stands | (np.isfinite(worse) & (worse >= FAR_WORSE))
    row.status[(row.status == Status.OK) & ~np.isnan(row.rival)] = Status.TWO_OPTIMA
    return end._replace(fit=best._replace(stands=stands))
