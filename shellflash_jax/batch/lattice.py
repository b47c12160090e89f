"""The space of a batch's parameters, cut into overlapping tiles whose curves are tabulated on demand.

    signal = amplitude·rise(θ) + Σ coefficient·baseline

θ are the parameters that shape the rise, and the axes of the lattice. Within a tile the rise is a Chebyshev
series in θ, whose coefficients are vectors in a basis of a few shapes. Any linear sample can be tabulated so,
since its solver is only asked for curves.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..fitting.dispatch import split_batch
from ..fitting.problem import FitProblem
from ..fitting.search.coordinates import LINEAR, Coordinates
from ..fitting.start.outline import Outline
from ..fitting.start.values import LAGS_IN_A_RECORD, names_with_other_starts, starting_model
from ..physics import paths
from ..physics.model import FlashModel
from ..runtime.arrays import AnyArray
from ..runtime.threads import in_threads
from ..solvers.model_curve import CompiledCurve
from . import series
from .basis import LooseBasis, SharedBasis
from .kept import Shelf
from .sampling import Sampling, baseline_names

Points = Float[np.ndarray, "curves parameters"]

# The degree of the series along the first axis and along each other one, by the number of axes.
_DEGREES = {1: (11, 0), 2: (10, 6), 3: (10, 6), 4: (10, 7), 5: (9, 5)}
MOST_AXES = max(_DEGREES)
# From a tile's centre to its edges and to the next centre: for the unknown, a size, and any other axis.
_STEP_OF_UNKNOWN, _STEP_OF_SIZE, _STEP = 0.7, 0.35, 0.3
# An effect's step is at most so many widths of its prior.
_STEP_IN_WIDTHS = 2.5
# At the heated face each sample bends as the flash moves past it, so a delay's step is one sample, or
# this share of a longer pulse's centroid.
_STEP_IN_CENTROIDS = 0.05
# A search starts from the best of so many trials along the first axis and along the second.
_TRIALS = (9, 3)
# The trials keep this far inside the tile, so that a search has room to move.
_TRIED_SHARE = 0.8
# A lost curve is compared with curves from so many half steps to either side, at these Biot numbers.
_SURVEYED_STEPS, _SURVEYED_BIOTS = 14, (0.0, 0.15, 0.6, 2.0)
_SURVEYED_SHAPES = 28
_CHECKED_POINTS = 12
# A shape is dropped if it adds less than this share of the series' own error.
_NEGLIGIBLE_SHAPE = 0.5
# The number of shapes is rounded up to a multiple of this, so that an accelerator compiles few programs.
_SHAPES_AT_ONCE, _MOST_SHAPES = 2, 48
# A tile is halved along two axes, unless one alone leaves less than this share of its error.
_ENOUGH = 0.15
# The loss at the lattice's origin.
_USUAL_BIOT = 0.1
# Doubling the amplitude doubles the signal to within this share, unless the detector is not linear.
_PROPORTIONAL = 1e-9


class Place(NamedTuple):
    """A tile's centre is so many `steps` from the origin. Each of an axis's `levels` halves them."""

    levels: Int[np.ndarray, "*curves axes"]
    steps: Int[np.ndarray, "*curves axes"]


class Tile(NamedTuple):
    """A table of the curves between `lower` and `upper`.

    Attributes:
        basis: The shapes.
        lower: The least value of each parameter. Those beyond the axes have only the user's bounds.
        upper: The greatest.
        series: Of the rise, and then of its slope along each free axis.
        baselines: Their coefficients in the basis.
        trials: Points to start from.
        templates: The coefficients of the rise at each.
        error: The rms distance from the true rise, at the worst of the points that were checked.
        is_coarse: The axes along which halving the tile would lessen that.
    """

    basis: SharedBasis | LooseBasis
    lower: Float[AnyArray, " parameters"]
    upper: Float[AnyArray, " parameters"]
    series: Float[AnyArray, "rows shapes terms"]
    baselines: Float[AnyArray, "baselines shapes"]
    trials: Float[AnyArray, "trials axes"]
    templates: Float[AnyArray, "trials shapes"]
    error: Float[AnyArray, ""]
    is_coarse: Bool[AnyArray, " axes"]


def shaping_names(problem: FitProblem) -> tuple[str, ...]:
    """The parameters that shape the rise and differ between curves. The first sets its time scale."""
    model = problem.model
    own = paths.names_in(split_batch(problem)[0].model)
    linear = ("amplitude", *baseline_names(model))
    names = [name for name in dict.fromkeys([*problem.free, *own]) if name not in linear]
    is_a_time_scale = [name == model.unknown or name.startswith("geometry.") for name in names]
    leading = [name for name in itertools.compress(names, is_a_time_scale) if name in problem.free]
    return tuple(dict.fromkeys([*leading, *names]))


def _usual(values: np.ndarray) -> np.ndarray:
    finite = values[np.isfinite(values)]
    return np.asarray(np.median(finite) if finite.size else 1.0, float)


def _shapes_of(curves: np.ndarray, tolerance: float, baselines: int) -> np.ndarray:
    """Orthonormal rows that span each curve to within an rms of `tolerance`."""
    weights, sizes, shapes = np.linalg.svd(curves, full_matrices=False)
    is_needed = abs(weights * sizes).max(axis=0) > tolerance * curves.shape[1] ** 0.5
    count = min(is_needed.sum(), _MOST_SHAPES)
    return shapes[: count + -(count + baselines) % _SHAPES_AT_ONCE]


class Lattice:
    """A point holds the axes, the factor on the rise, the regressors' coefficients and the baselines.

    Attributes:
        axes: The names of the parameters that shape the rise.
        coordinates: Of a whole point.
        is_free: For each entry of a point.
        origin: One model for all curves, with a usual value for each number that differs between them.
    """

    def __init__(self, problem: FitProblem, usual_amplitude: float) -> None:
        self._problem = problem
        self.sampling = Sampling(problem)
        self._lag = np.asarray(self.sampling.record / LAGS_IN_A_RECORD)
        self.origin = self._usual_model()
        self.axes = shaping_names(problem)
        self._unit = 1.0
        if self._bends_with_amplitude(usual_amplitude):
            self.axes += ("amplitude",)
            self._unit = np.sign(usual_amplitude) * 2 ** np.round(np.log2(abs(usual_amplitude)))
        self.origin = self.origin.replace(amplitude=np.asarray(self._unit))
        first, other = _DEGREES[min(len(self.axes), MOST_AXES)]
        self.degrees = (first, *[other] * (len(self.axes) - 1))
        self._baselines = sorted(baseline_names(self.origin), key=lambda name: name not in problem.free)

        regressors = 0 if problem.regressors is None else problem.regressors.shape[1]
        factor = "factor" if "amplitude" in self.axes else "amplitude"
        linear = (factor, *["regressor"] * regressors, *self._baselines)
        names = (*self.axes, *linear)
        self.is_free = np.array([name in (*problem.free, "regressor") for name in names])
        of_axes = Coordinates.around(self.origin, self.axes, np.asarray(self._unit), self._lag)
        bounds = dict(zip(problem.free, problem.bounds or (), strict=False))
        self.coordinates = Coordinates(
            names,
            np.append(of_axes.scales, np.ones(len(linear))),  # type: ignore[arg-type]
            (*of_axes.axes, *[LINEAR] * len(linear)),
            tuple(bounds.get(name, (-np.inf, np.inf)) for name in names) if bounds else None,
        )
        self.lower = np.asarray(self.coordinates.lower)
        self.upper = np.asarray(self.coordinates.upper)
        self._of_axes = self.coordinates.first(len(self.axes))
        self._centre = np.asarray(self._of_axes.point(self.origin))
        self._steps = np.array([self._step(name) for name in self.axes])
        self.may_fold = np.isin(self.axes, list(names_with_other_starts(problem.model, problem.free)))
        self._shelf = Shelf(
            self.origin, problem.solver, self.coordinates, self._steps, self.is_free, self.sampling.key
        )

    def _usual_model(self) -> FlashModel:
        problem = self._problem
        own = paths.names_in(split_batch(problem)[0].model)
        usual = dict(zip(own, map(_usual, paths.get_all(problem.model, own)), strict=True))
        one = np.ones(())
        rough = Outline(self._lag, _USUAL_BIOT * one, one, 0 * one, one, np.ones(4), np.True_)  # type: ignore[arg-type]
        model = starting_model(paths.replace(problem.model, usual), problem.from_data, rough)
        return model.replace(**dict.fromkeys(baseline_names(model), np.zeros(())))

    def _bends_with_amplitude(self, amplitude: float) -> bool:
        """Whether the curve's shape depends on an amplitude that differs between curves."""
        model = self.origin
        if not model.effects and all(effect.is_linear for effect in model.acting):
            return False
        # An effect that is free may be absent in the usual model, so each gets a size.
        sizes = {effect.name: np.asarray(0.1) for effect in model.acting if not effect.is_linear}
        curve = self._curve(model.replace(**sizes), ("amplitude",), self.sampling.times)
        single, double = (curve.signal([factor * amplitude]) for factor in (1, 2))
        return bool(abs(double - 2 * single).max() > _PROPORTIONAL * abs(double).max())

    def _step(self, name: str) -> float:
        if name == self.origin.unknown:
            return _STEP_OF_UNKNOWN
        if name.startswith("geometry."):
            return _STEP_OF_SIZE
        for effect in self.origin.acting:
            if effect.name == name and effect.moves_the_flash and self.origin.geometry.face == "front":
                sample = self.sampling.record / self._problem.curve.signal.shape[1]
                return max(sample, _STEP_IN_CENTROIDS * float(self.origin.pulse.centroid)) / float(self._lag)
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
        return np.asarray(self.coordinates.unbounded(values))  # type: ignore[arg-type]

    def lags(self, points: Points) -> Float[np.ndarray, " curves"]:
        """Roughly the wall's lag (s) at each point, by its place along the first axis."""
        along = np.nan_to_num(points[:, 0])
        places = np.linspace(along.min(), along.max(), 5)
        models = (self._of_axes.first(1).placed(self.origin, place[None]) for place in places)
        return np.exp(np.interp(along, places, np.log([model.wall.lag for model in models])))

    def nearest(self, points: Points, levels: np.ndarray) -> Int[np.ndarray, "curves axes"]:
        """The steps to the nearest centres."""
        axes = len(self.axes)
        inside = np.clip(np.nan_to_num(points[..., :axes]), self.lower[:axes], self.upper[:axes])
        return np.round((inside - self._centre) / self._steps * 2.0**levels).astype(int)

    def ends(self, place: Place) -> tuple[np.ndarray, np.ndarray]:
        """The tile's lower and upper edge along each axis."""
        bounds = self.lower[: len(self.axes)], self.upper[: len(self.axes)]
        steps = self._steps / 2.0**place.levels
        centre = np.clip(self._centre + steps * place.steps, *bounds)
        return np.clip(centre - steps, *bounds), np.clip(centre + steps, *bounds)

    @property
    def cost(self) -> int:
        """How often the model is solved for one tile."""
        return len(series.orders(self.degrees)) + _CHECKED_POINTS

    def tile(self, place: Place) -> Tile:
        return self._shelf.get(("tile", *place.levels, *place.steps), lambda: self._built(place))

    def survey(self, place: Place) -> Tile:
        """A tile with no series, whose trials reach far beyond this one."""
        return self._shelf.get(("survey", *place.levels, *place.steps), lambda: self._surveyed(place))

    def _curve(self, model: FlashModel, names: tuple[str, ...], times: np.ndarray) -> CompiledCurve:
        return CompiledCurve(model, names, self._problem.solver, times, with_slopes=False)

    def _rises(self, points: Float[np.ndarray, "rows axes"], times: np.ndarray) -> np.ndarray:
        curve = self._curve(self.origin, self.axes, times)
        rises = np.array(in_threads(curve.signal, self._of_axes.values(points))) / self._unit
        # Where the model fails, the table's error shows it.
        return np.nan_to_num(rises, posinf=0, neginf=0)

    def _in_basis(self, curves: np.ndarray, shapes: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """The basis, and the coefficients in it of the baselines and of the curves."""
        baselines = self.sampling.baselines(self.origin, self._baselines)
        basis, coefficients = self.sampling.basis(baselines, shapes)
        of_baselines, of_shapes = np.split(coefficients.T, [len(baselines)])
        return basis, of_baselines, curves @ shapes.T @ of_shapes

    @property
    def _baseline_count(self) -> int:
        return len(self.is_free) - len(self.axes) - 1

    def _built(self, place: Place) -> Tile:
        sampling = self.sampling
        lower, upper = self.ends(place)

        def points_at(positions: np.ndarray) -> np.ndarray:
            return lower + (upper - lower) * (positions.T + 1) / 2

        nodes, to_series = series.nodes(self.degrees)
        at_nodes = self._rises(points_at(nodes), sampling.times)
        whole = to_series @ at_nodes
        checked = series.random_positions(len(self.axes), _CHECKED_POINTS)
        true = self._rises(points_at(checked), sampling.checks)
        tabulated = np.asarray(series.terms_at(checked, self.degrees)).T @ whole

        def error_of(curves: np.ndarray) -> np.ndarray:
            return sampling.rms(sampling.at(curves, sampling.checks) - true).max()

        shapes = _shapes_of(at_nodes, _NEGLIGIBLE_SHAPE * error_of(tabulated), self._baseline_count)
        basis, baselines, of_rise = self._in_basis(whole, shapes)
        slopes = [
            series.slope(of_rise, self.degrees, axis) * 2 / (upper - lower)[axis]
            for axis in np.flatnonzero(self.is_free[: len(self.axes)]).tolist()
        ]
        trials = self._trials(lower, upper)
        left = series.error_left_by_halving(whole, self.degrees)
        rank = np.argsort(np.argsort(left))
        return Tile(
            basis=basis,
            lower=np.append(lower, self.lower[len(lower) :]),
            upper=np.append(upper, self.upper[len(upper) :]),
            series=np.ascontiguousarray(np.array([of_rise, *slopes]).swapaxes(1, 2)),
            baselines=baselines,
            trials=points_at(trials),
            templates=np.asarray(series.terms_at(trials, self.degrees)).T @ of_rise,
            error=np.asarray(error_of(tabulated @ shapes.T @ shapes) + sampling.rounding(tabulated)),
            is_coarse=rank < (1 if left.min() < _ENOUGH else 2),
        )

    def _trials(self, lower: np.ndarray, upper: np.ndarray) -> Float[np.ndarray, "axes trials"]:
        """Positions in a tile. Where there may be several optima, they lie near the first start of `fit`."""
        usual = np.clip(2 * (self._centre - lower) / (upper - lower) - 1, -_TRIED_SHARE, _TRIED_SHARE)
        along = [[position] for position in np.where(self.may_fold, usual, 0)]
        for axis, count in enumerate(_TRIALS[: len(self.axes)]):
            if self.is_free[axis] and not self.may_fold[axis]:
                along[axis] = list(np.linspace(-_TRIED_SHARE, _TRIED_SHARE, count))
        return np.array(list(itertools.product(*along))).T

    def _surveyed(self, place: Place) -> Tile:
        lower, upper = self.ends(place)
        along = [[middle] for middle in (lower + upper) / 2]
        along[0] = list(along[0][0] + self._steps[0] / 2 * np.arange(-_SURVEYED_STEPS, _SURVEYED_STEPS + 1))
        if "biot" in self.axes[1:]:
            models = (self.origin.replace(biot=np.asarray(biot)) for biot in _SURVEYED_BIOTS)
            axis = self.axes.index("biot")
            along[axis] = [self._of_axes.point(model)[axis] for model in models]
        trials = np.clip(np.array(list(itertools.product(*along))), self._of_axes.lower, self._of_axes.upper)
        rises = self._rises(trials, self.sampling.times)
        shapes = np.linalg.svd(rises, full_matrices=False)[2][:_SURVEYED_SHAPES]
        basis, baselines, templates = self._in_basis(rises, shapes)
        nothing = np.zeros(0)
        return Tile(basis, nothing, nothing, nothing, baselines, trials, templates, nothing, nothing)
