"""Curves go from tile to tile until each has found the one that holds its optimum."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..fitting.dispatch import curves_in_chunk, split_batch
from ..fitting.problem import FitProblem
from ..fitting.status import Status
from ..runtime.chunks import LIGHT_CHUNK, map_curves
from .binned_fit import Attempt, fit_binned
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
# Two attempts have found the same optimum if no parameter differs by this many of its uncertainties.
_SAME_OPTIMUM = 0.5


def spread(total: int, count: int) -> Members:
    """Up to `count` places, at steps of the golden ratio, so as to meet no single column of an image."""
    if total <= count:
        return np.arange(total)
    golden_ratio = (5**0.5 - 1) / 2
    shares = np.arange(count) * golden_ratio % 1
    return np.unique((shares * total).astype(int))


def has_returned(found: Attempt, known: Attempt) -> Bool[np.ndarray, " curves"]:
    """Whether a search has only led to an optimum that already stands."""
    apart = abs(found.row.parameters - known.row.parameters) / known.row.uncertainties
    return np.asarray(known.stands & np.all(apart < _SAME_OPTIMUM, axis=1))


class Walk:
    """The search of the curves in `rows`.

    Attributes:
        found: Each curve's latest attempt.
        tiles: The number of the tile in which that was made.
    """

    def __init__(self, problem: FitProblem, rows: np.ndarray, lattice: Lattice) -> None:
        self._each, self._common = split_batch(problem)
        self._rows = rows
        self._lattice = lattice
        self._is_free = np.array([name in problem.free for name in lattice.names])
        self._per_core = max(curves_in_chunk(problem.curve, LIGHT_CHUNK // 4), 1)
        self._tried: dict[Place, int] = {}
        self.tiles = np.zeros(len(rows), int)
        # A curve's point and levels say which tile is its next.
        self._points = np.zeros((len(rows), len(lattice.names)))
        self._levels = np.zeros(self._points.shape, np.int8)
        # Where each curve's next fit begins. NaN leaves that to the tile's trials.
        self._starts = np.full((len(problem.curve.signal), len(lattice.names)), np.nan)
        # What earlier searches found, if this is a further one.
        self._known: Attempt | None = None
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
        self.tiles[members] = self._tried.setdefault(place, len(self._tried))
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
        goes_on = ~found.stands & (needs_finer | has_left)
        if self._known is not None:
            known = jax.tree.map(lambda column: column[members], self._known)
            # Where the effect has vanished, its other parameters would only wander.
            goes_on &= found.has_hold & ~has_returned(found, known)
        return members[goes_on]

    def _round(self, waiting: Members, tries_all: bool = False) -> Members:
        """One attempt for each curve, the fullest tile first. Returns the curves that go on."""
        levels = self._levels[waiting]
        keys = np.hstack([levels, self._lattice.indices(self._points[waiting], levels)])
        places, groups, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        going_on = [waiting[:0]]
        for group in np.argsort(-counts):
            own_levels, steps = places[group].reshape(2, -1).tolist()
            place = Place(tuple(own_levels), tuple(steps))
            is_affordable = len(self._tried) < _FREE_TILES or counts[group] >= _WORTH_A_TILE
            if tries_all or place in self._tried or is_affordable:
                going_on.append(self._attempt(place, waiting[groups.ravel() == group]))
        return np.sort(np.concatenate(going_on))

    def go_on(self, waiting: Members) -> Attempt:
        for _ in range(_MOST_ROUNDS):
            if len(waiting):
                waiting = self._round(waiting)
        return self.found

    def from_trials(self, points: Points) -> Attempt:
        """A first chunk, from the tiles at `points`, finds the usual tile. All other curves start in that."""
        self._points[:] = points
        scouts = spread(len(self._rows), self._per_core)
        self.go_on(scouts)
        others = np.setdiff1d(np.arange(len(self._rows)), scouts, assume_unique=True)
        good = scouts[self.found.stands[scouts] & (self.found.row.status[scouts] < Status.MISFIT)]
        if len(good):
            usual = np.median(self._points[good], axis=0)
            follows = self._is_free & ~self._lattice.has_rivals
            self._points[others] = np.where(follows, usual, self._points[others])
            self._levels[others] = np.ceil(np.median(self._levels[good], axis=0))
        return self.go_on(others)

    def start_again(self, starts: Points, members: Members, known: Attempt) -> Members:
        """One attempt for these curves, each from its own start. All others get infinite squares.

        Returns the curves that have not ended. One that comes back to its `known` optimum has.
        """
        self._known = known
        self.found.squares[:] = np.inf
        self._levels[members] = 0
        self._points[members] = starts[members]
        self._starts[self._rows[members]] = starts[members]
        # No start may go untried, or the wrong optimum could stand.
        return self._round(members, tries_all=True)
