"""Curves go from tile to tile until each has found the one that holds its optimum.

One that is lost, since its tile's curves are nothing like it, leaps to the curve that it resembles most among
a wide survey. If it is lost there too, it is set aside. Such are a holder's pixels.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from ..fitting.dispatch import split_batch
from ..fitting.problem import FitProblem, Priors
from ..fitting.status import FIRST_FAILURE, Status
from ..runtime.chunks import map_chunks
from .attempt import Attempt, Task, attempt, best_trials
from .descent import Layout
from .lattice import Lattice, Place, Points, Tile
from .rows import put_rows, take_rows

Members = Int[np.ndarray, " members"]
Flags = Bool[np.ndarray, " curves"]

# A core takes up to so many curves and samples in one search, which spreads NumPy's cost for each call.
_CURVES_IN_A_CHUNK, _SAMPLES_IN_A_CHUNK = 4096, 4_101_000
# Each round can move a curve by a factor of 2 in its diffusivity, or halve its tile.
_MOST_ROUNDS = 16
# A lost curve takes so many rounds before it leaps.
_ROUNDS_WHILE_LOST = 3
# How often a tile may be halved along one axis.
_MOST_LEVELS = 8
# The solver's own roughness leaves every table this error, so a curve that needs less is beyond help.
_LEAST_ERROR = 1e-8
# A table's program compiles sooner than a fit's by the time of so many solves, which tiles may use up.
# Each curve of the batch adds a few, out of the dozens that its own fit would take.
_FREE_SOLVES, _FREE_FOR_A_CURVE = 2000, 4
# Beyond those, a tile is built for a curve for each so many of its solves. A fit would take twice as long.
# With several starts and a flat valley, a fit takes many more.
_SOLVES_FOR_A_CURVE, _SOLVES_IF_FLAT = 12, 300
# An uncertainty of this size, in coordinates, says that the curve hardly depends on the parameter.
_NO_HOLD = 20.0
# An end whose χ² is worse by this much is no rival, with room for a coarse table's error.
FAR_WORSE = 15
# A curve is lost if its misfit, or the uncertainty of its result in coordinates, passes these.
_GROSS_MISFIT, _VAGUE = 0.05, 0.3


class End(NamedTuple):
    """Each curve's last attempt, the tile in which that was made, and whether it may stand in for `fit`."""

    attempt: Attempt
    place: Place
    stands: Flags


def excess(other: Attempt, best: Attempt) -> np.ndarray:
    """In χ²."""
    return np.asarray((other.squares - best.squares) / best.unit + other.prior_squares - best.prior_squares)


def is_gross_misfit(found: Attempt) -> Flags:
    return np.asarray((found.status == Status.MISFIT) & (found.misfit > _GROSS_MISFIT))


def spread(total: int, count: int) -> Members:
    """Up to `count` places, at steps of the golden ratio, so as to meet no single column of an image."""
    if total <= count:
        return np.arange(total)
    golden_ratio = (5**0.5 - 1) / 2
    shares = np.arange(count) * golden_ratio % 1
    return np.unique((shares * total).astype(int))


def by_tile(place: Place) -> Iterator[tuple[Place, Members]]:
    """Each distinct place with the curves that have it, the fullest first."""
    keys = np.zeros(len(place.levels), np.int64)
    for column in np.hstack(place).T:
        keys = keys * 1_000_003 + column
    _, firsts, groups, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    for group in np.argsort(-counts, kind="stable"):
        yield take_rows(place, firsts[group]), np.flatnonzero(groups == group)


class Walk:
    """The searches of one block of curves."""

    def __init__(self, problem: FitProblem, lattice: Lattice) -> None:
        self.lattice = lattice
        each, common = split_batch(problem)
        self._curves = each.curve
        self._options = common.replace(model=None, solver=None, regressors=None)
        self.free = np.flatnonzero(lattice.is_free)
        names = [lattice.coordinates.names[place] for place in self.free]
        self.result = names.index(problem.headline)
        priors = None
        if problem.priors is not None:
            is_named = np.array([[name == own for own in problem.free] for name in names])
            priors = Priors(*(is_named @ part for part in problem.priors))
        coordinates = lattice.coordinates._replace(bounds=None)
        free = tuple(self.free.tolist())
        self._layout = Layout(coordinates, lattice.degrees, free, priors, bool(lattice.may_fold.any()))
        self._stated_ends = None
        if problem.bounds is not None:
            self._stated_ends = np.array(lattice.coordinates.stated_ends)[:, self.free]
        self._starts = np.zeros((len(problem.curve.signal), len(lattice.is_free)))
        self._is_surveyed = np.isin(lattice.axes, [lattice.axes[0], "biot"])
        self._built: set[bytes] = set()

    def _run(self, function: Any, tile: Tile, rows: Members, holds_result: bool = False) -> Any:
        per_core = min(_CURVES_IN_A_CHUNK, _SAMPLES_IN_A_CHUNK // self._curves.signal.shape[1])
        task = Task(
            self._options, self._layout, tile, self.result, np.asarray(holds_result), self._stated_ends
        )
        return map_chunks(function, (self._curves, self._starts), task, rows, per_core, runs_in_numpy=True)

    def is_lost(self, found: Attempt) -> Flags:
        # With several optima, a search may pass a flat place that the next one does not.
        is_vague = ~(found.deviations[:, self.result] < _VAGUE) & (not self._layout.may_fold)
        return np.asarray((found.status < FIRST_FAILURE) & (is_gross_misfit(found) | is_vague))

    def _is_affordable(self, place: Place, curves: int) -> bool:
        """It goes by this batch's own tiles, and not by those that an earlier one has left."""
        key = np.hstack(place).tobytes()
        cost = self.lattice.cost
        saved = curves * (_SOLVES_IF_FLAT if self._layout.may_fold else _SOLVES_FOR_A_CURVE)
        allowance = _FREE_SOLVES + _FREE_FOR_A_CURVE * len(self._starts)
        if (len(self._built) + 1) * cost <= allowance or saved >= cost:
            self._built.add(key)
        return key in self._built

    def moved(self, place: Place, points: Points) -> Place:
        """The tiles for these points. Along an axis where a point is well inside its tile, that stays."""
        lattice = self.lattice
        along = points[:, : len(lattice.axes)]
        lower, upper = lattice.ends(place)
        is_beyond = (along <= lower) & (lower > lattice.lower[: len(lattice.axes)])
        is_beyond |= (along >= upper) & (upper < lattice.upper[: len(lattice.axes)])
        # Tiles overlap by half, so the edge that stopped a curve is the centre of its next tile.
        return place._replace(steps=np.where(is_beyond, lattice.nearest(points, place.levels), place.steps))

    def _judged(self, tile: Tile, place: Place, found: Attempt, matters: Any) -> tuple[Flags, Place, Flags]:
        """Which attempts stand, and the next tile of each curve with whether it has one."""
        following = self.moved(place, found.point)  # type: ignore[arg-type]
        has_left = (following.steps != place.steps).any(axis=1)
        is_too_coarse = ~has_left & matters & (found.excess_error >= 1)
        is_within_reach = float(tile.error) > _LEAST_ERROR * found.excess_error
        is_halved = (
            (is_too_coarse & is_within_reach)[:, None] & tile.is_coarse & (place.levels < _MOST_LEVELS)
        )
        levels = place.levels + is_halved
        steps = np.where(is_halved, self.lattice.nearest(found.point, levels), following.steps)  # type: ignore[arg-type]

        # An effect that has vanished leaves its other parameters without a hold, and they would only wander.
        has_hold = (found.deviations[:, : self._layout.free_axes] < _NO_HOLD).all(axis=1)
        stands = (
            found.is_converged
            & (has_hold | (not self._layout.may_fold))
            & ~has_left
            & (found.excess_error < 1)
        )
        stands |= found.status >= FIRST_FAILURE
        return stands, Place(levels, steps), ~stands & has_hold & (has_left | is_halved.any(axis=1))

    def follow(
        self,
        rows: Members,
        starts: Points,
        place: Place,
        holds_result: bool = False,
        may_leap: bool = False,
        best: Attempt | None = None,
    ) -> End:
        """The ends of these curves' searches. One that could not even begin has infinite squares.

        If they `may_leap`, curves that are lost stop soon. No table is refined for an end that is far
        worse than the `best` one.
        """
        self._starts[rows] = starts
        place = jax.tree.map(np.copy, place)
        end = self._blank(len(rows), place)
        waiting = np.arange(len(rows))
        for turn in range(_MOST_ROUNDS):
            going_on = [waiting[:0]]
            for here, members in by_tile(take_rows(place, waiting)):
                if not self._is_affordable(here, len(members)):
                    continue
                members = waiting[members]
                tile = self.lattice.tile(here)
                found = self._run(attempt, tile, rows[members], holds_result)
                own = take_rows(place, members)
                matters = best is None or excess(found, take_rows(best, members)) < FAR_WORSE
                stands, following, goes_on = self._judged(tile, own, found, matters)
                # A lost curve may still need more of an effect, which no survey tries.
                needs_more = (following.steps != own.steps)[:, ~self._is_surveyed].any(axis=1)
                goes_on &= (
                    ~self.is_lost(found)
                    | (needs_more & (not may_leap or turn < _ROUNDS_WHILE_LOST))
                    | (best is not None)
                )
                put_rows(end, members, End(found, own, stands))
                put_rows(place, members, following)
                self._starts[rows[members]] = found.point
                going_on.append(members[goes_on])
            waiting = np.sort(np.concatenate(going_on))
            if not len(waiting):
                break
        return end

    def _blank(self, curves: int, place: Place) -> End:
        def unknown(*shape: int) -> np.ndarray:
            return np.full((curves, *shape), np.nan)

        never = np.zeros(curves, bool)
        nothing = Attempt(
            point=unknown(len(self.lattice.is_free)),
            deviations=np.zeros((curves, len(self.free))),
            valley=unknown(len(self.free)),
            squares=np.full(curves, np.inf),
            prior_squares=np.zeros(curves),
            unit=unknown(),
            height=unknown(),
            misfit=unknown(),
            reduced_chi_square=unknown(),
            status=np.zeros(curves, np.int32),
            is_converged=never.copy(),
            excess_error=unknown(),
        )
        return End(nothing, jax.tree.map(np.copy, place), never)

    def leap(self, rows: Members, starts: Points, usual: Place) -> End:
        """The searches from the best curves of a wide survey about the `usual` tile."""
        axes = len(self.lattice.axes)
        best = self._run(best_trials, self.lattice.survey(usual), rows)
        starts = starts.copy()
        starts[:, :axes] = np.where(self.lattice.is_free[:axes], best, starts[:, :axes])
        levels = np.zeros((len(rows), axes), int)
        return self.follow(rows, starts, Place(levels, self.lattice.nearest(starts, levels)))
