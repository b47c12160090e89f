"""The space of a batch's parameters, cut into tiles that overlap.

    signal = amplitude·rise(θ) + Σ coefficient·baseline

θ are the parameters that shape the rise, and the axes of the lattice. Any linear sample can be tabulated
along them, since its solver is only asked for curves.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...fitting.dispatch import split_batch
from ...fitting.problem import FitProblem
from ...fitting.search.coordinates import LINEAR, Coordinates
from ...fitting.start.outline import Outline
from ...fitting.start.values import MEAN_TIMES_IN_A_RECORD, names_with_other_starts, starting_model
from ...physics import paths
from ...physics.model import FlashModel
from ...runtime.precision import epsilon
from ...runtime.threads import in_threads
from ...solvers.model_curve import CompiledCurve
from .cache import TableCache
from .time_grid import TimeGrid, baseline_names

Points = Float[np.ndarray, "curves parameters"]

# By the number of axes, the degree of the series along the first, along the loss, and along any other.
_DEGREES = {1: (11, 0, 0), 2: (11, 8, 7), 3: (10, 7, 6), 4: (10, 7, 7), 5: (9, 5, 5)}
MOST_AXES = max(_DEGREES)
# From a tile's centre to its edges: for the unknown, a size, and any other axis.
_STEP_OF_UNKNOWN, _STEP_OF_SIZE, _STEP = 0.7, 0.35, 0.3
# The next centre is so many such steps away. The overlap takes in a start that is a little off.
_SPACING = 1.5
# An effect's step is at most so many widths of its prior.
_STEP_IN_WIDTHS = 2.5
# At the heated face each sample bends as the flash moves past it, so a delay's step is one sample, or
# this share of a longer pulse's centroid.
_STEP_IN_CENTROIDS = 0.05
# The loss at the lattice's origin.
_USUAL_BIOT = 0.1
# Doubling the amplitude doubles the signal to within so many roundings, unless the detector is not linear.
_PROPORTIONAL = 1000


class Place(NamedTuple):
    """A tile's centre is so many `steps` from the origin. Each of an axis's `levels` halves the tiles."""

    levels: Int[np.ndarray, "*curves axes"]
    steps: Int[np.ndarray, "*curves axes"]

    @property
    def key(self) -> tuple[int, ...]:
        return *self.levels.tolist(), *self.steps.tolist()

    def grouped(self) -> Iterator[tuple["Place", Int[np.ndarray, " members"]]]:
        """Each distinct place of these curves with those that have it, the fullest first."""
        if not len(self.levels):
            return
        keys = np.zeros(len(self.levels), np.int64)
        for column in (*self.levels.T, *self.steps.T):
            if (span := int(np.ptp(column))) > 0:
                keys = keys * (span + 1) + (column - column.min())
        order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
        for members in sorted(groups, key=len, reverse=True):
            yield Place(self.levels[members[0]], self.steps[members[0]]), members


def shaping_names(problem: FitProblem) -> tuple[str, ...]:
    """The parameters that shape the rise and differ between curves. The first sets its time scale."""
    model = problem.model
    own = paths.names_in(split_batch(problem)[0].model)
    linear = ("amplitude", *baseline_names(model))
    names = [name for name in dict.fromkeys([*problem.free, *own]) if name not in linear]
    is_a_time_scale = [name == model.unknown or name.startswith("geometry.") for name in names]
    leading = [name for name in itertools.compress(names, is_a_time_scale) if name in problem.free]
    return tuple(dict.fromkeys([*leading, *names]))


def degrees_of(axes: tuple[str, ...]) -> tuple[int, ...]:
    first, of_loss, other = _DEGREES[min(len(axes), MOST_AXES)]
    return first, *(of_loss if name == "biot" else other for name in axes[1:])


def delay_at_the_front(model: FlashModel) -> str | None:
    """The name of what moves the flash, if the heated face is watched."""
    delays = (effect.name for effect in model.acting if effect.moves_the_flash)
    return next(delays, None) if model.geometry.face == "front" else None


def is_surely_linear(model: FlashModel) -> bool:
    return not model.effects and all(effect.is_linear for effect in model.acting)


def usual_value(values: np.ndarray) -> np.ndarray:
    finite = values[np.isfinite(values)]
    return np.asarray(np.median(finite) if finite.size else 1.0, float)


class Lattice:
    """A point holds the axes, the factor on the rise, the baselines and the regressors' coefficients.

    Attributes:
        axes: The names of the parameters that shape the rise.
        coordinates: Of a whole point.
        is_free: For each entry of a point.
        origin: One model for all curves, with a usual value for each number that differs between them.
        grid: The times of the table.
        steps: From a tile's centre to its edge, along each axis.
        may_fold: The axes along which there may be a second optimum.
        cache: Of the tables that are built.
    """

    def __init__(self, problem: FitProblem, usual_amplitude: float) -> None:
        self.problem = problem
        self.grid = TimeGrid(problem)
        self._mean_time = np.asarray(self.grid.record / MEAN_TIMES_IN_A_RECORD)
        self.origin = self._usual_model()
        self.axes = shaping_names(problem)
        self._unit = 1.0
        if self._bends_with_amplitude(usual_amplitude):
            self.axes += ("amplitude",)
            self._unit = np.sign(usual_amplitude) * 2 ** np.round(np.log2(abs(usual_amplitude)))
        self.origin = self.origin.replace(amplitude=np.asarray(self._unit))
        self.degrees = degrees_of(self.axes)
        self.baselines = sorted(baseline_names(self.origin), key=lambda name: name not in problem.free)

        regressors = 0 if problem.regressors is None else problem.regressors.shape[1]
        factor = "factor" if "amplitude" in self.axes else "amplitude"
        linear = (factor, *self.baselines, *["regressor"] * regressors)
        names = (*self.axes, *linear)
        self.is_free = np.array([name in (*problem.free, "regressor") for name in names])
        of_axes = Coordinates.around(self.origin, self.axes, np.asarray(self._unit), self._mean_time)
        bounds = dict(zip(problem.free, problem.bounds or (), strict=False))
        self.coordinates = Coordinates(
            names,
            np.append(of_axes.scales, np.ones(len(linear))),
            (*of_axes.axes, *[LINEAR] * len(linear)),
            tuple(bounds.get(name, (-np.inf, np.inf)) for name in names) if bounds else None,
        )
        self.lower = np.asarray(self.coordinates.lower)
        self.upper = np.asarray(self.coordinates.upper)
        self.of_axes = self.coordinates.first(len(self.axes))
        self.centre = np.asarray(self.of_axes.point(self.origin))
        self.steps = np.array([self._step(name) for name in self.axes])
        self.may_fold = np.isin(self.axes, list(names_with_other_starts(problem.model, problem.free)))
        self.cache = TableCache(
            self.origin, problem.solver, self.coordinates, self.steps, self.is_free, self.grid.key
        )

    def _usual_model(self) -> FlashModel:
        problem = self.problem
        own = paths.names_in(split_batch(problem)[0].model)
        usual = dict(zip(own, map(usual_value, paths.get_all(problem.model, own)), strict=True))
        one = np.ones(())
        rough = Outline(self._mean_time, _USUAL_BIOT * one, one, 0 * one, one, np.ones(4), np.True_)
        model = starting_model(paths.replace(problem.model, usual), problem.from_data, rough)
        return model.replace(**dict.fromkeys(baseline_names(model), np.zeros(())))

    def _bends_with_amplitude(self, amplitude: float) -> bool:
        """Whether the curve's shape depends on an amplitude that differs between curves."""
        model = self.origin
        if is_surely_linear(model):
            return False
        # An effect that is free may be absent in the usual model, so each gets a size.
        sizes = {effect.name: np.asarray(0.1) for effect in model.acting if not effect.is_linear}
        curve = self._curve(model.replace(**sizes), ("amplitude",), self.grid.times)
        single, double = (curve.signal([factor * amplitude]) for factor in (1, 2))
        return bool(abs(double - 2 * single).max() > _PROPORTIONAL * epsilon() * abs(double).max())

    def _step(self, name: str) -> float:
        if name == self.origin.unknown:
            return _STEP_OF_UNKNOWN
        if name.startswith("geometry."):
            return _STEP_OF_SIZE
        if name == delay_at_the_front(self.origin):
            sample = self.grid.record / self.problem.curve.signal.shape[1]
            step = max(sample, _STEP_IN_CENTROIDS * float(self.origin.pulse.centroid))
            return step / float(self._mean_time)
        for effect in self.origin.acting:
            if effect.name == name and (width := effect.size.prior_width):
                return min(_STEP, _STEP_IN_WIDTHS * width / effect.size.scale**effect.size.power)
        return _STEP

    def points_of(self, model: FlashModel, curves: int) -> Points:
        """Each of the model's numbers is one for all curves, or one for each."""
        values = np.zeros((curves, len(self.is_free)))
        for place, name in enumerate(self.coordinates.names):
            if name == "factor":
                values[:, place] = self._unit
            elif name != "regressor":
                values[:, place] = paths.get(model, name)
        return np.asarray(self.coordinates.unbounded(values))

    def log_mean_times(self, along: Float[np.ndarray, " places"]) -> Float[np.ndarray, " places"]:
        """Roughly the logarithm of the wall's mean time (s) at these places along the first axis."""
        models = (self.of_axes.first(1).placed(self.origin, place[None]) for place in along)
        return np.log([model.wall.lag for model in models])

    def nearest(self, points: Points, levels: np.ndarray | None = None) -> Place:
        """The tiles with the nearest centres, by default among those that are not halved."""
        if levels is None:
            levels = np.zeros((len(self.axes), len(points)), np.int32).T
        steps = np.empty((len(self.axes), len(points)), np.int32)
        for axis, step in enumerate(self.steps):
            inside = np.fmin(np.fmax(points[:, axis], self.lower[axis]), self.upper[axis])
            distance = (inside - self.centre[axis]) / (_SPACING * step)
            steps[axis] = np.rint(np.ldexp(distance, levels[..., axis]))
        return Place(levels, steps.T)

    def ends(self, place: Place) -> tuple[np.ndarray, np.ndarray]:
        """The tile's lower and upper edge along each axis."""
        bounds = self.lower[: len(self.axes)], self.upper[: len(self.axes)]
        steps = self.steps / 2.0**place.levels
        centre = np.clip(self.centre + _SPACING * steps * place.steps, *bounds)
        return np.clip(centre - steps, *bounds), np.clip(centre + steps, *bounds)

    def _curve(self, model: FlashModel, names: tuple[str, ...], times: np.ndarray) -> CompiledCurve:
        return CompiledCurve(model, names, self.problem.solver, times, with_slopes=False)

    def rises(self, points: Float[np.ndarray, "rows axes"], times: np.ndarray) -> np.ndarray:
        curve = self._curve(self.origin, self.axes, times)
        rises = np.array(in_threads(curve.signal, self.of_axes.values(points))) / self._unit
        # Where the model fails, the table's error shows it.
        return np.nan_to_num(rises, posinf=0, neginf=0)
