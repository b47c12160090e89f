"""Curves go from tile to tile until each has found the one that holds its optimum."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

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

# Each round can move a curve by a factor of 4 in its diffusivity.
_MOST_ROUNDS = 6
# Each level makes a table's error some thirty times smaller, down to what the knots in time allow.
_MOST_LEVELS, _MOST_EXCESS = 2, 300
# Building a tile costs about as much as fitting this many curves in the full model.
_WORTH_A_TILE = 8
_FREE_TILES = 24
_LOOKED_AT, _OUTLINED = 64, 5
# A curve that found no tile is left to the full model, unless it is beyond hope: its misfit, or the relative
# uncertainty of its unknown, passes these. Such are a holder's pixels.
_GROSS_MISFIT, _HOPELESS = 0.05, 0.3


def one_problem(each: Any, common: Any, row: int) -> FitProblem:
    def own(leaf: Any) -> np.ndarray:
        return np.asarray(leaf[row], leaf.dtype.newbyteorder("="))

    return eqx.combine(jax.tree.map(own, each), common)


def _spread(rows: np.ndarray, count: int) -> np.ndarray:
    """Places among the rows, at steps of the golden ratio, so as to meet no single column of an image."""
    if len(rows) <= count:
        return np.arange(len(rows))
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * len(rows)).astype(int))


class TileSearch:
    def __init__(self, problem: FitProblem, rows: np.ndarray) -> None:
        self._problem = problem
        self._each, self._common = split_batch(problem)
        self._rows = rows
        self._lattice = Lattice(problem)
        self._per_core = max(curves_in_chunk(problem.curve, LIGHT_CHUNK // 4), 1)
        self._tried: set[Place] = set()
        self._found: Any = None
        self.stands = np.zeros(len(rows), bool)
        self._levels = np.zeros(len(rows), int)
        self._points = np.zeros((len(rows), len(self._lattice.names)))
        self._is_free = np.array([name in problem.free for name in self._lattice.names])

    def _first_point(self) -> np.ndarray:
        """Where the outlines of a few strong curves put them."""
        common = on_host(self._common)
        problems = [
            prepared(one_problem(self._each, common, row))
            for row in self._rows[_spread(self._rows, _LOOKED_AT)]
        ]
        problems.sort(key=lambda one: -np.nan_to_num(np.std(one.restricted.signal), posinf=0))
        from_data = [name for name in self._problem.free if name not in self._problem.given]
        points = []
        for one in problems[: _OUTLINED * 3 : 3]:
            rough, model = rough_shape(one.restricted, one.model, from_data)
            if rough.rises:
                points.append(self._lattice.coordinates.point(model))
        return (
            np.nanmedian(points, axis=0) if points else self._lattice.coordinates.point(self._lattice.origin)  # type: ignore[return-value]
        )

    def _place_given_values(self) -> None:
        """A parameter that each curve was given says which tile is its own."""
        coordinates = self._lattice.coordinates
        for axis in np.flatnonzero(~self._is_free):
            values = np.asarray(paths.get(self._problem.model, coordinates.names[axis]))[self._rows]
            self._points[:, axis] = coordinates.axes[axis].coordinate(np, values / coordinates.scales[axis])

    def _attempt(self, place: Place, members: np.ndarray) -> np.ndarray:
        """Fits these curves in one tile, and returns those that have another tile to go to."""
        tile = self._lattice.tile(place)
        self._tried.add(place)
        found: Attempt = map_curves(
            fit_binned, self._each, (self._common, tile), self._rows[members], self._per_core, quick=False
        )
        if self._found is None:
            self._found = jax.tree.map(
                lambda one: np.zeros((len(self._rows), *one.shape[1:]), one.dtype), found.row
            )
        for column, own in zip(self._found, found.row, strict=True):
            column[members] = own
        self.stands[members] = found.stands

        needs_finer = (
            (found.excess_error >= 1) & (found.excess_error < _MOST_EXCESS) & (place.level < _MOST_LEVELS)
        )
        self._levels[members] += needs_finer
        moved = self._lattice.beyond(tile, np.asarray(found.point, float))
        self._points[members] = np.where(self._is_free & np.isfinite(moved), moved, self._points[members])
        has_moved = (self._lattice.indices(self._points[members], self._levels[members]) != place.steps).any(
            axis=1
        )
        is_inside = found.excess_error > 0
        return members[~found.stands & (needs_finer | (has_moved & ~is_inside))]

    def _search(self, waiting: np.ndarray) -> None:
        for _ in range(_MOST_ROUNDS):
            if not len(waiting):
                return
            levels = self._levels[waiting]
            keys = np.column_stack([levels, self._lattice.indices(self._points[waiting], levels)])
            places, groups, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
            going_on = [waiting[:0]]
            for group in np.argsort(-counts):
                place = Place(int(places[group, 0]), tuple(places[group, 1:].tolist()))
                if place in self._tried or len(self._tried) < _FREE_TILES or counts[group] >= _WORTH_A_TILE:
                    going_on.append(self._attempt(place, waiting[groups.ravel() == group]))
            waiting = np.sort(np.concatenate(going_on))

    def _set_aside_the_hopeless(self) -> None:
        found: Row = self._found
        is_gross = (found.status == Status.MISFIT) & (found.misfit > _GROSS_MISFIT)
        is_vague = (found.status != Status.OK) & (found.uncertainty > _HOPELESS * found.value)
        self.stands |= is_gross | is_vague

    def run(self) -> Row:
        """A first chunk finds the usual tile, in which all other curves then start."""
        everyone = np.arange(len(self._rows))
        with np.errstate(all="ignore"):
            self._points[:] = self._first_point()
            self._place_given_values()
            scouts = _spread(self._rows, self._per_core)
            self._search(scouts)
            others = np.setdiff1d(everyone, scouts, assume_unique=True)
            if len(good := scouts[self.stands[scouts] & (self._found.status[scouts] < Status.MISFIT)]):
                usual = np.median(self._points[good], axis=0)
                self._points[others] = np.where(self._is_free, usual, self._points[others])
                self._levels[others] = np.ceil(np.median(self._levels[good]))
            self._search(others)
            self._set_aside_the_hopeless()
        return self._found
