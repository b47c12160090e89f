"""Curves go from tile to tile until each has found the one that holds its optimum.

Where a free effect may have a second optimum, that walk is repeated from each of the starts that `fit` tries.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..fitting.dispatch import curves_in_chunk, prepared, split_batch
from ..fitting.problem import FitProblem
from ..fitting.status import Status
from ..fitting.survey import rough_shape
from ..physics import paths
from ..runtime.arrays import on_host
from ..runtime.chunks import LIGHT_CHUNK, map_curves
from .binned_fit import Attempt, fit_binned
from .rows import Row
from .tiles import Lattice, Place

Points = Float[np.ndarray, "curves axes"]
Members = Int[np.ndarray, " members"]

# Each round can move a curve by a factor of 2 in its diffusivity, or halve its tile.
_MOST_ROUNDS = 12
# How often a tile may be halved along one axis. A table that is this many times too coarse is beyond help.
_MOST_LEVELS, _MOST_EXCESS = 5, 300
# Building a tile costs about as much as fitting this many curves in the full model.
_WORTH_A_TILE = 8
_FREE_TILES = 24
# The first tile is chosen by the outlines of a few strong curves, among so many that are looked at.
_LOOKED_AT, _OUTLINED = 64, 5
# A curve that found no tile is left to the full model, unless it is beyond hope: its misfit, or the relative
# uncertainty of its unknown, passes these. Such are a holder's pixels.
_GROSS_MISFIT, _HOPELESS = 0.05, 0.3
# Two tables may differ in one optimum's sum of squares by this many of the noise's variances.
_SAME_SQUARES = 0.5


def one_problem(each: Any, common: Any, row: int) -> FitProblem:
    def own(leaf: Any) -> np.ndarray:
        return np.asarray(leaf[row], leaf.dtype.newbyteorder("="))

    return eqx.combine(jax.tree.map(own, each), common)


def _spread(total: int, count: int) -> Members:
    """Up to `count` places, at steps of the golden ratio, so as to meet no single column of an image."""
    if total <= count:
        return np.arange(total)
    golden_ratio = (5**0.5 - 1) / 2
    shares = np.arange(count) * golden_ratio % 1
    return np.unique((shares * total).astype(int))


class _Walk:
    """The search of the curves in `rows`. `found` holds each one's latest attempt."""

    def __init__(self, problem: FitProblem, rows: np.ndarray, lattice: Lattice) -> None:
        self._each, self._common = split_batch(problem)
        self._rows = rows
        self._lattice = lattice
        self._is_free = np.array([name in problem.free for name in lattice.names])
        self._per_core = max(curves_in_chunk(problem.curve, LIGHT_CHUNK // 4), 1)
        self._tried: set[Place] = set()
        # A curve's point and levels say which tile is its next.
        self._points = np.zeros((len(rows), len(lattice.names)))
        self._levels = np.zeros(self._points.shape, np.int8)
        # Where each curve's next fit begins. NaN leaves that to the tile's trials.
        self._starts = np.full((len(problem.curve.signal), len(lattice.names)), np.nan)
        self.found: Any = None

    def _keep(self, members: Members, found: Attempt) -> None:
        def for_all_curves(column: np.ndarray) -> np.ndarray:
            return np.zeros((len(self._rows), *column.shape[1:]), column.dtype)

        if self.found is None:
            self.found = jax.tree.map(for_all_curves, found)
        for column, own in zip(jax.tree.leaves(self.found), jax.tree.leaves(found), strict=True):
            column[members] = own

    def _attempt(self, place: Place, members: Members) -> Members:
        """Fits these curves in one tile, and returns those that have another tile to go to."""
        tile = self._lattice.tile(place)
        self._tried.add(place)
        rows = self._rows[members]
        own = self._each, self._starts
        found: Attempt = map_curves(fit_binned, own, (self._common, tile), rows, self._per_core, quick=False)
        self._keep(members, found)
        self._starts[rows] = found.point

        can_be_halved = np.asarray(tile.is_coarse) & (np.array(place.levels) < _MOST_LEVELS)
        needs_finer = (found.excess_error >= 1) & (found.excess_error < _MOST_EXCESS) & can_be_halved.any()
        self._levels[members[needs_finer]] += can_be_halved

        # Tiles overlap by half, so the edge that stopped a curve is the centre of its next tile.
        has_moved = self._is_free & np.isfinite(found.point)
        self._points[members] = np.where(has_moved, found.point, self._points[members])
        steps = self._lattice.indices(self._points[members], self._levels[members])
        has_left = (steps != place.steps).any(axis=1) & ~found.is_inside
        return members[~found.stands & (needs_finer | has_left)]

    def _round(self, waiting: Members) -> Members:
        """One attempt for each curve, the fullest tile first. Returns the curves that go on."""
        levels = self._levels[waiting]
        keys = np.hstack([levels, self._lattice.indices(self._points[waiting], levels)])
        places, groups, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        going_on = [waiting[:0]]
        for group in np.argsort(-counts):
            own_levels, steps = places[group].reshape(2, -1).tolist()
            place = Place(tuple(own_levels), tuple(steps))
            is_affordable = len(self._tried) < _FREE_TILES or counts[group] >= _WORTH_A_TILE
            if place in self._tried or is_affordable:
                going_on.append(self._attempt(place, waiting[groups.ravel() == group]))
        return np.sort(np.concatenate(going_on))

    def _go(self, waiting: Members) -> None:
        for _ in range(_MOST_ROUNDS):
            if not len(waiting):
                return
            waiting = self._round(waiting)

    def from_trials(self, points: Points) -> Attempt:
        """A first chunk, from the tiles at `points`, finds the usual tile. All other curves start in that."""
        self._points[:] = points
        scouts = _spread(len(self._rows), self._per_core)
        self._go(scouts)
        others = np.setdiff1d(np.arange(len(self._rows)), scouts, assume_unique=True)
        good = scouts[self.found.stands[scouts] & (self.found.row.status[scouts] < Status.MISFIT)]
        if len(good):
            usual = np.median(self._points[good], axis=0)
            self._points[others] = np.where(self._is_free, usual, self._points[others])
            self._levels[others] = np.ceil(np.median(self._levels[good], axis=0))
        self._go(others)
        return self.found

    def from_starts(self, starts: Points, members: Members) -> Attempt:
        """These curves again, each from its own start. One that is not tried has infinite squares."""
        self.found = jax.tree.map(np.copy, self.found)
        self.found.squares[:] = np.inf
        self._points[members] = starts[members]
        self._starts[self._rows[members]] = starts[members]
        self._go(members)
        return self.found


def _typical_point(problem: FitProblem, rows: np.ndarray, lattice: Lattice) -> Float[np.ndarray, " axes"]:
    """Where the outlines of a few strong curves put them."""
    each, common = split_batch(problem)
    common = on_host(common)
    problems = [prepared(one_problem(each, common, row)) for row in rows[_spread(len(rows), _LOOKED_AT)]]
    problems.sort(key=lambda one: -np.nan_to_num(np.std(one.restricted.signal), posinf=0))
    points = []
    # Every third one, since the very strongest may all be faulty.
    for one in problems[: _OUTLINED * 3 : 3]:
        rough, model = rough_shape(one.restricted, one.model, problem.from_data)
        if rough.rises:
            points.append(lattice.coordinates.point(model))
    if not points:
        return np.asarray(lattice.coordinates.point(lattice.origin))
    return np.nanmedian(points, axis=0)


def _first_points(problem: FitProblem, rows: np.ndarray, lattice: Lattice) -> Points:
    """All curves begin in one tile, except that a value which each curve was given says which is its own."""
    points = np.tile(_typical_point(problem, rows, lattice), (len(rows), 1))
    for place, (name, scale, axis) in enumerate(zip(*lattice.coordinates, strict=True)):
        if name not in problem.free:
            values = np.asarray(paths.get(problem.model, name))[rows]
            points[:, place] = axis.coordinate(np, values / scale)
    return points


def _best_of_all_starts(walk: _Walk, first: Attempt, samples: int) -> Attempt:
    """Each curve's attempt with the least squares. The `first` ones serve to place the starts."""
    members = np.flatnonzero(np.isfinite(first.starts).all(axis=(1, 2)) & ~_is_hopeless(first.row))
    best = jax.tree.map(np.copy, first)
    best.squares[members] = np.inf
    is_complete = np.ones(len(first.stands), bool)
    for starts in first.starts.swapaxes(0, 1):
        rival = walk.from_starts(starts, members)
        is_complete[members] &= np.isfinite(rival.squares[members])
        is_better = rival.squares < best.squares
        for column, own in zip(jax.tree.leaves(best), jax.tree.leaves(rival), strict=True):
            column[is_better] = own[is_better]
    # Where a start found no tile, or none led as low as the first attempt, the full model decides.
    variance = first.squares / samples
    has_missed = best.squares > first.squares + _SAME_SQUARES * variance
    return best._replace(stands=best.stands & is_complete & ~has_missed)


def _is_hopeless(found: Row) -> Bool[np.ndarray, " curves"]:
    is_gross = (found.status == Status.MISFIT) & (found.misfit > _GROSS_MISFIT)
    is_vague = (found.status != Status.OK) & (found.uncertainty > _HOPELESS * found.value)
    return np.asarray(is_gross | is_vague)


def search_tiles(problem: FitProblem, rows: np.ndarray) -> tuple[Row, Bool[np.ndarray, " curves"]]:
    """The fits of the curves in `rows`, and whether each may stand in for the full model's."""
    with np.errstate(all="ignore"):
        lattice = Lattice(problem)
        walk = _Walk(problem, rows, lattice)
        found = walk.from_trials(_first_points(problem, rows, lattice))
        if found.starts.size:
            found = _best_of_all_starts(walk, found, problem.curve.signal.shape[-1])
        return found.row, np.asarray(found.stands) | _is_hopeless(found.row)
