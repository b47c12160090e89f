"""Curves go from tile to tile until each has found the one that holds its optimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...fitting.dispatch import split_batch
from ...fitting.problem import Priors
from ...runtime.chunks import Group, map_groups
from ..costs import Allowance
from ..rows import put_rows, take_rows
from ..samples import curves_for_a_core
from ..table.lattice import Lattice, Place, Points
from ..table.tile import Tile, coarse_axes, tile_at
from .levenberg_marquardt import Layout
from .tile_fit import Judged, Task, TileFit, fit_in_tile

Rows = Int[np.ndarray, " rows"]

# Each round can move a curve by a factor of 3 in its diffusivity, or halve its tile so often.
_MOST_ROUNDS, _HALVINGS_AT_ONCE = 16, 3
# A lost curve gets so many, since the survey may be a tile off.
_ROUNDS_WHILE_LOST = 2
# Two ends whose results lie within so many standard uncertainties are the same optimum.
_SAME = 0.15
# An end whose χ² is worse by this much is no rival, with room for a coarse table's error.
FAR_WORSE = 15
# A table with a larger error could not even tell where to go next.
_ROUGHEST = 0.01


class End(NamedTuple):
    """Each curve's last fit, and the tile in which that was made."""

    fit: TileFit
    place: Place


def excess(other: TileFit, best: TileFit) -> np.ndarray:
    """In χ²."""
    of_signal = (other.squares - best.squares) / best.judged.unit
    return np.asarray(of_signal + other.prior_squares - best.prior_squares)


def _layout(lattice: Lattice) -> Layout:
    problem = lattice.problem
    free = np.flatnonzero(lattice.is_free)
    names = [lattice.coordinates.names[place] for place in free]
    priors = stated_ends = None
    if problem.priors is not None:
        is_named = np.array([[name == own for own in problem.free] for name in names])
        priors = Priors(*(is_named @ part for part in problem.priors))
    if problem.bounds is not None:
        stated_ends = np.array(lattice.coordinates.stated_ends)[:, free]
    return Layout(
        coordinates=lattice.coordinates._replace(bounds=None),
        degrees=lattice.degrees,
        free=tuple(free.tolist()),
        result=names.index(problem.headline),
        priors=priors,
        stated_ends=stated_ends,
        may_fold=bool(lattice.may_fold.any()),
    )


class _Visit(NamedTuple):
    """A tile at its `place`, and the curves that are fitted in it next."""

    place: Place
    tile: Tile
    members: Rows


class _Underway(NamedTuple):
    """Where each curve's search stands.

    Attributes:
        start: The next one.
        place: The next tile's.
        allowed: The table's error there.
        rounds: So far.
        squares: Those of the last round.
    """

    start: Points
    place: Place
    allowed: np.ndarray
    rounds: np.ndarray
    squares: np.ndarray

    @classmethod
    def at(cls, starts: Points, place: Place) -> "_Underway":
        allowed = np.full(len(starts), _ROUGHEST)
        rounds = np.zeros(len(starts), np.int8)
        return cls(np.copy(starts), place, allowed, rounds, np.full(len(starts), np.inf))


def _record(end: End, visit: _Visit, found: TileFit, is_whole: bool) -> None:
    """Unless it `is_whole`, only what the batch returns is kept."""
    judged = end.fit.judged
    # A curve that was lost stays so until it stands. A holder's pixel may otherwise wander off unjudged.
    wandering = visit.members[judged.is_lost[visit.members] & ~found.stands & ~found.judged.is_lost]
    earlier = take_rows(judged, wandering)
    if is_whole:
        place = Place(*(np.tile(part, (len(visit.members), 1)) for part in visit.place))
        put_rows(end, visit.members, End(found, place))
    else:
        returned = found.stands, found.judged.row, found.judged.is_lost
        put_rows((end.fit.stands, judged.row, judged.is_lost), visit.members, returned)
    put_rows(judged, wandering, earlier)


class TileSearch:
    """The searches of one block of curves."""

    def __init__(self, lattice: Lattice, surveyed: tuple[int, ...], allowance: Allowance) -> None:
        self.lattice = lattice
        self.layout = _layout(lattice)
        self._curves = split_batch(lattice.problem)[0].curve
        self._is_surveyed = np.isin(np.arange(len(lattice.axes)), surveyed)
        self._allowance = allowance

    def _blank(self, curves: int) -> TileFit:
        layout = self.layout
        return TileFit(
            point=np.zeros((curves, len(self.lattice.is_free))),
            valley=np.zeros((curves, len(layout.free))) if layout.may_fold else None,
            squares=np.full(curves, np.inf),
            prior_squares=np.zeros(curves),
            stands=np.zeros(curves, bool),
            has_left=np.zeros((curves, len(layout.degrees)), bool),
            allowed_error=np.zeros(curves),
            has_hold=np.zeros(curves, bool),
            judged=Judged.blank(curves, len(self.lattice.problem.free)),
        )

    def distance(self, other: TileFit, best: TileFit) -> np.ndarray:
        """That of the result, in standard uncertainties."""
        result = self.layout.free[self.layout.result]
        return np.asarray((other.point[:, result] - best.point[:, result]) / best.judged.deviation)

    def is_same(self, other: TileFit, best: TileFit) -> np.ndarray:
        return np.asarray(best.stands & (abs(self.distance(other, best)) < _SAME))

    def _halve(self, here: Place, members: Rows, underway: _Underway) -> None:
        """Gives these curves the smaller tiles about their starts."""
        is_halved = coarse_axes(self.lattice, here)
        finer = self.lattice.nearest(underway.start[members], here.levels + is_halved)
        underway.place.levels[members] = finer.levels
        underway.place.steps[members] = np.where(is_halved, finer.steps, here.steps)

    def _paid_for(self, waiting: Rows, underway: _Underway) -> list[_Visit]:
        groups = take_rows(underway.place, waiting).grouped()
        return [
            _Visit(here, tile_at(self.lattice, here), waiting[members])
            for here, members in groups
            if self._allowance.builds(here, len(members))
        ]

    def _visits(self, waiting: Rows, underway: _Underway) -> list[_Visit]:
        """Those that are paid for. Curves pass over a tile that is known to be too coarse for them."""
        visits = self._paid_for(waiting, underway)
        for _ in range(_HALVINGS_AT_ONCE):
            is_any_halved = False
            for here, tile, members in visits:
                allowed = underway.allowed[members]
                if (is_coarse := (tile.least_error < allowed) & (allowed < tile.error)).any():
                    self._halve(here, members[is_coarse], underway)
                    is_any_halved = True
            if not is_any_halved:
                break
            visits = self._paid_for(waiting, underway)
        return visits

    def _going_on(self, visit: _Visit, found: TileFit, best: TileFit | None, underway: _Underway) -> Rows:
        """Those that need another tile. Their next starts are put in `underway`."""
        here, tile, members = visit
        unserved = np.flatnonzero(~found.stands)
        found = take_rows(found, unserved)
        members = members[unserved]
        underway.rounds[members] += 1
        has_left = found.has_left.any(axis=1)
        needs_finer = (
            ~has_left & (tile.least_error < found.allowed_error) & (found.allowed_error < tile.error)
        )
        if best is not None:
            own_best = take_rows(best, members)
            needs_finer &= (excess(found, own_best) < FAR_WORSE) & ~self.is_same(found, own_best)
        is_hopeless = found.judged.is_lost & (underway.rounds[members] >= _ROUNDS_WHILE_LOST)
        # It may still need more of an effect, which the survey does not try.
        is_gaining = underway.squares[members] - found.squares > FAR_WORSE * found.judged.unit
        is_hopeless &= ~(is_gaining & found.has_left[:, ~self._is_surveyed].any(axis=1))
        is_hopeless |= underway.rounds[members] >= _MOST_ROUNDS
        underway.start[members] = found.point
        underway.squares[members] = found.squares
        underway.allowed[members] = np.where(needs_finer, found.allowed_error, _ROUGHEST)
        # The edge that stopped a curve lies well inside the next tile.
        nearest = self.lattice.nearest(underway.start[members], here.levels)
        underway.place.steps[members] = np.where(found.has_left, nearest.steps, here.steps)
        return members[(has_left | needs_finer) & found.has_hold & ~is_hopeless]

    def follow(
        self,
        rows: Rows,
        starts: Points,
        place: Place | None = None,
        best: TileFit | None = None,
        holds_result: bool = False,
        among: np.ndarray | None = None,
    ) -> End:
        """The ends of these curves' searches. One that could not begin, or is not `among` them, stays blank.

        An end that is only to be compared with the `best` one is not judged, and no table is refined for it
        if it is far worse or the same.
        """
        lattice = self.lattice
        count = len(rows)
        place = Place(*map(np.copy, place or lattice.nearest(starts)))
        underway = _Underway.at(starts, place)
        end = End(self._blank(count), Place(*map(np.copy, place)))
        shared = (
            lattice.grid.sampling,
            self.layout,
            lattice.origin,
            np.asarray(holds_result),
            np.asarray(best is None),
        )
        per_core = curves_for_a_core(self._curves.signal.shape[1])
        is_waiting = np.ones(count, bool) if among is None else among.copy()
        while visits := self._visits(np.flatnonzero(is_waiting), underway):
            groups = [
                Group(rows[at], take_rows(underway.start, at), Task(tile, *shared)) for _, tile, at in visits
            ]
            for number, places, found in map_groups(fit_in_tile, self._curves, groups, per_core):
                visit = visits[number]._replace(members=visits[number].members[places])
                _record(end, visit, found, is_whole=self.layout.may_fold)
                is_waiting[visit.members] = False
                is_waiting[self._going_on(visit, found, best, underway)] = True
        # One whose next tile was not paid for has had no fair search.
        end.fit.judged.is_lost[is_waiting] = False
        return end
