"""The space of the parameters that shape the rise, cut into overlapping tiles that are tabulated on demand.

The tiles lie on a lattice that depends on the times and the setup alone, so they can be kept for the next
batch.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from ..fitting.coordinates import Coordinates
from ..fitting.dispatch import split_batch
from ..fitting.problem import FitProblem
from ..fitting.starting_values import Outline, names_with_other_starts, starting_model
from ..physics import paths
from ..physics.model import FlashModel
from ..runtime.arrays import AnyArray, altered, on_device, on_host
from ..runtime.compiled import compiled
from ..runtime.padding import pad
from ..solvers.base import AbstractSolver
from .kept import kept
from .tabulated_rise import TabulatedRise, TimeKnots

# Chebyshev terms along the first axis and along each other one, by the number of axes.
_TERMS = {1: (12, 0), 2: (11, 7), 3: (10, 6), 4: (8, 5)}
MOST_AXES = max(_TERMS)
# From a tile's centre to its edges, and to the next centre: for the unknown, for a size, and for any other
# axis.
_STEP_OF_UNKNOWN, _STEP_OF_SIZE, _STEP = 0.7, 0.35, 0.4
_SHAPES = 24
# A fit starts from the best of so many trials along the first axis, and along each other one.
_TRIALS = (7, 3)
# The trials keep this far inside the tile, so that a search has room to move.
_TRIED_SHARE = 0.8
# A last term below this share of the largest one, or of the table's error, is not what makes that error.
_TELLING_TERM = 0.15
_CHECKED_POINTS = 12
# The origin of the lattice: a record of this many lags, with this loss.
_LAGS_IN_A_RECORD, _USUAL_BIOT = 12, 0.1
# The table reaches this far beyond the record, for a flash that came early.
_SPARE_TIME = 1.25
# The knots spread out after this share of the record: for a curve that starts quietly, and for any other.
_LATE_KNEE, _EARLY_KNEE = 0.02, 3e-4
# A pulse with more edges than this is taken as smooth.
_MOST_KINKS = 3


class Place(NamedTuple):
    """A tile's centre is so many `steps` from the origin. Each of an axis's `levels` halves them."""

    levels: tuple[int, ...]
    steps: tuple[int, ...]


class Tile(NamedTuple):
    """A table, and what a fit in it needs.

    `model` holds the starting values, `trials` are points to start from, and `lag` (s) is that at the centre.
    Halving the tile along the axes that are `is_coarse` would make the table's error smaller.
    """

    table: TabulatedRise
    model: FlashModel
    trials: Float[AnyArray, "trials axes"]
    lag: Float[AnyArray, ""]
    origin_lag: Float[AnyArray, ""]
    is_coarse: Bool[AnyArray, " axes"]


def shaping_names(problem: FitProblem) -> tuple[str, ...]:
    """The parameters that shape the rise and differ between curves: those that are free, and then the given
    ones.
    """
    model = problem.model
    later = [one.name for effect in model.acting if not effect.shapes_the_rise for one in effect.parameters]
    own = paths.names_in(split_batch(problem)[0].model)
    names = [
        name for name in dict.fromkeys([*problem.free, *own]) if name not in ("amplitude", "offset", *later)
    ]
    # The first axis gets the most terms, so it is the one that sets the time scale.
    leading = [
        name
        for name in names
        if name in problem.free and (name == model.unknown or name.startswith("geometry."))
    ]
    return tuple(dict.fromkeys([*leading, *names]))


@compiled
def _rises(
    model: FlashModel, solver: AbstractSolver, names: tuple[str, ...], values: Array, times: Array
) -> Array:
    return jax.lax.map(
        lambda one: solver.rise(paths.replace(model, dict(zip(names, one, strict=True))), times), values
    )


def _rounded_up(values: np.ndarray) -> float:
    """A typical one, in steps of a quarter octave, so that like batches share their tables."""
    finite = values[np.isfinite(values) & (values > 0)]
    return float(2 ** (np.ceil(4 * np.log2(np.median(finite))) / 4)) if finite.size else 1.0


def _for_each_axis(first_and_other: tuple[int, int], axes: int) -> tuple[int, ...]:
    first, other = first_and_other
    return first, *[other] * (axes - 1)


def _grid(lower: np.ndarray, upper: np.ndarray, positions: list[np.ndarray]) -> Float[np.ndarray, "n axes"]:
    """All combinations of each axis's `positions`, which run from −1 at `lower` to 1 at `upper`."""
    combinations = np.array(list(itertools.product(*positions)))
    return lower + (upper - lower) * (combinations + 1) / 2


def _coarse_axes(table: TabulatedRise) -> Bool[np.ndarray, " axes"]:
    """Where a Chebyshev series is cut off too soon, its last term is about as large as its error."""
    series = table.series.reshape(*table.terms, -1)
    last_terms = np.array([np.linalg.norm(series.take(-1, axis)) for axis in range(len(table.terms))])
    last_terms /= np.sqrt(table.shapes.shape[1])
    return last_terms > _TELLING_TERM * max(last_terms.max(), float(table.error))


class Lattice:
    def __init__(self, problem: FitProblem) -> None:
        self.names = shaping_names(problem)
        self._solver = problem.solver
        times = problem.curve.times
        record = _rounded_up(np.asarray(times[..., -1], float).reshape(-1))
        self._end = record * (_SPARE_TIME if times.ndim == 1 else 2 * _SPARE_TIME)
        self._first_time = record / times.shape[-1] / 2
        self._lag = np.asarray(record / _LAGS_IN_A_RECORD)
        self.origin = self._starting_model(problem)
        self.coordinates = Coordinates.around(self.origin, self.names, np.ones(()), self._lag)
        self._centre = np.asarray(self.coordinates.point(self.origin))
        self._steps = np.array([self._step(name) for name in self.names])
        self.has_rivals = np.isin(self.names, list(names_with_other_starts(problem.model, problem.free)))

    def _starting_model(self, problem: FitProblem) -> FlashModel:
        """One model for all curves, with a typical value for each number that they have of their own."""
        model = on_host(problem.model)
        own = paths.names_in(split_batch(problem)[0].model)
        typical = [np.asarray(_rounded_up(values)) for values in paths.get_all(model, own)]
        model = paths.replace(model, dict(zip(own, typical, strict=True)))
        one = np.ones(())
        zero = np.zeros(())
        usual = Outline(self._lag, _USUAL_BIOT * one, one, zero, one, np.ones(4), np.True_)  # type: ignore[arg-type]
        return starting_model(model, problem.from_data, usual)

    def _step(self, name: str) -> float:
        if name == self.origin.unknown:
            return _STEP_OF_UNKNOWN
        return _STEP_OF_SIZE if name.startswith("geometry.") else _STEP

    def indices(
        self, points: Float[np.ndarray, "curves axes"], levels: Int[np.ndarray, "curves axes"]
    ) -> Int[np.ndarray, "curves axes"]:
        """Of the nearest centres."""
        inside = np.clip(np.nan_to_num(points), self.coordinates.lower, self.coordinates.upper)
        return np.round((inside - self._centre) / self._steps * 2.0**levels).astype(int)

    def tile(self, place: Place) -> Tile:
        setup = (
            self.origin,
            self._solver,
            self.names,
            self._end,
            self._first_time,
            self._lag,
            self.has_rivals,
            place,
        )
        return kept(setup, lambda: self._built(place))

    def _knots(self) -> TimeKnots:
        """The heated face shows each kink of the pulse. At the rear face, conduction has smoothed them."""
        model = self.origin
        if model.starts_quietly:
            return TimeKnots(np.array([0, self._end]), np.sqrt(_LATE_KNEE * self._end))
        kinks = np.unique(np.asarray(model.pulse.edges))
        kinks = kinks[(kinks > 0) & (kinks < self._end)]
        kinks = kinks if len(kinks) <= _MOST_KINKS else kinks[:0]
        return TimeKnots(np.array([0, *kinks, self._end]), np.sqrt(_EARLY_KNEE * self._end))

    def _true_rises(self, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """In calls of one size, so that one compilation serves the nodes and the checks."""
        values = np.array([self.coordinates.values(point) for point in points])
        parts = pad(values, -(-len(values) // _CHECKED_POINTS) * _CHECKED_POINTS, "edge").reshape(
            -1, _CHECKED_POINTS, len(self.names)
        )
        rises = [_rises(self.origin, self._solver, self.names, part, times) for part in parts]
        return np.concatenate(rises, dtype=float)[: len(points)]

    def _built(self, place: Place) -> Tile:
        steps = self._steps / 2 ** np.array(place.levels)
        bounds = self.coordinates.lower, self.coordinates.upper
        centre = np.clip(self._centre + steps * place.steps, *bounds)
        lower = np.clip(centre - steps, *bounds)
        upper = np.clip(centre + steps, *bounds)
        table = self._table(lower, upper)
        counts = _for_each_axis(_TRIALS, len(self.names))
        trials = _grid(lower, upper, [np.linspace(-_TRIED_SHARE, _TRIED_SHARE, count) for count in counts])
        # Where there may be two optima, the first search starts where that of `fit` does.
        trials = np.where(self.has_rivals, np.clip(self._centre, lower, upper), trials)
        lag = np.asarray(self.coordinates.placed(self.origin, centre).wall.lag)
        return on_device(Tile(table, self.origin, trials, lag, self._lag, _coarse_axes(table)))

    def _table(self, lower: np.ndarray, upper: np.ndarray) -> TabulatedRise:
        terms = _for_each_axis(_TERMS[len(self.names)], len(self.names))
        nodes = [chebyshev.chebpts1(count) for count in terms]
        knots = self._knots()
        times = np.maximum(knots.times, 1e-3 * self._first_time)  # the heated face may be infinitely hot at 0
        curves = np.nan_to_num(self._true_rises(_grid(lower, upper, nodes), times))

        # Before the first sample the heated face may be far hotter than later, which is not to fill the
        # shapes.
        sizes = np.maximum(abs(curves).max(axis=0), 1)
        shapes = np.linalg.svd(curves / sizes, full_matrices=False)[2][:_SHAPES]
        series = (curves / sizes @ shapes.T).reshape(*terms, -1)
        for axis, x in enumerate(nodes):
            to_series = np.linalg.inv(chebyshev.chebvander(x, len(x) - 1))
            series = np.moveaxis(np.tensordot(to_series, series, (1, axis)), 0, axis)
        table = TabulatedRise(
            names=self.names,
            axes=self.coordinates.axes,
            terms=terms,
            scales=self.coordinates.scales,
            lower=lower,
            upper=upper,
            knots=knots,
            series=series.reshape(-1, len(shapes)),
            shapes=shapes * sizes,
            error=np.zeros(()),
        )
        return altered(table, error=self._error(table))

    def _error(self, table: TabulatedRise) -> np.ndarray:
        """The table is checked where it is worst: near its edges, and between its knots."""
        shares = np.random.default_rng(0).beta(0.5, 0.5, (_CHECKED_POINTS, len(self.names)))
        points = np.asarray(table.lower + (table.upper - table.lower) * shares)
        knots = table.knots.times
        times = np.append((knots[1:] + knots[:-1]) / 2, self._end)
        values = np.array([self.coordinates.values(point) for point in points])
        tabulated = np.asarray(_rises(self.origin, table, self.names, values, times))
        weights = np.where(times > self._first_time, np.gradient(times), 0)
        squares = (tabulated - self._true_rises(points, times)) ** 2 @ weights / weights.sum()
        return np.asarray(np.sqrt(np.nan_to_num(squares, nan=np.inf).max()))
