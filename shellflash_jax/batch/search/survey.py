"""Where each curve's search begins: at the likest of a grid of trial curves that spans four decades.

They are compared in a few dozen bins of time. A start depends on its own curve alone, and so does the result.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ...fitting.search.matrices import solve_each
from ...fitting.start.bins import RISE_EVIDENCE
from ...fitting.status import Status, first_of
from ...noise.levels import median_sigma
from ...runtime.arrays import Array, namespace
from ...runtime.chunks import Chunk
from ..routes import FEWEST_SAMPLES
from ..samples import Flags, Numbers, Samples, Sampling, in_slices
from ..table.lattice import Lattice, delay_at_the_front
from ..table.pieces import Bins, Pieces
from ..table.tile import allowed_table_error

ByBin = Float[Array, "curves bins"]
RowsByBin = Float[Array, "rows curves bins"]
Trials = Int[Array, " curves"]

# The trials lie so many of a tile's steps to either side of the origin, at these Biot numbers.
_STEPS, _BIOTS = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7), (0.0, 0.17, 0.6, 1.8)
# At the heated face, they also lie so many steps of a free delay to either side.
_DELAYS = 16
# The bins are this wide in asinh(t/knee), and the knee is this share of the record.
_BIN_WIDTH, _KNEE = 0.25, 2e-3
# A trial that rises by less than this, in rms, would match any curve by its rounding.
_LEAST_RISE = 1e-3
# Noise alone leaves the bins' χ² within this many of its standard deviations.
_CHANCE = 5.0
# A signal is constant if it varies by less than so many roundings.
_ROUNDINGS = 20
# This keeps the step from a trial short where two axes do nearly the same.
_DAMPING = 1e-5
# So many second differences of each curve show how quiet a batch is.
_DIFFERENCES = 9


class Survey(NamedTuple):
    """The trials.

    Attributes:
        edges: Of the bins. The outer ones are the earliest and the latest time that the table holds.
        baselines: Their means in each bin.
        curves: Those of each trial's rise, and then of its slope along each surveyed axis.
        points: Each trial's place along those.
        reach: Its distance from the next trial along each.
        axes: Which of the lattice's those are.
    """

    edges: Float[Array, " edges"]
    baselines: Float[Array, "baselines bins"]
    curves: Float[Array, "rows trials bins"]
    points: Float[Array, "trials surveyed"]
    reach: Float[Array, "trials surveyed"]
    axes: tuple[int, ...]


def _trial_values(lattice: Lattice) -> dict[int, np.ndarray]:
    """The coordinates to try along each surveyed axis. A delay comes last."""
    unbounded = lattice.of_axes._replace(bounds=None)
    along = {0: lattice.centre[0] + lattice.steps[0] * np.array([*np.negative(_STEPS), 0, *_STEPS])}
    free = list(itertools.compress(lattice.axes, lattice.is_free))
    if "biot" in free[1:]:
        axis = lattice.axes.index("biot")
        models = (lattice.origin.replace(biot=np.asarray(biot)) for biot in _BIOTS)
        along[axis] = np.array([unbounded.point(model)[axis] for model in models])
    if delay_at_the_front(lattice.origin) in free[1:]:
        axis = lattice.axes.index(delay_at_the_front(lattice.origin))
        along[axis] = lattice.centre[axis] + lattice.steps[axis] * np.arange(-_DELAYS, _DELAYS + 1)
    lower, upper = np.array([unbounded.lower, unbounded.upper])
    return {axis: np.unique(np.clip(values, lower[axis], upper[axis])) for axis, values in along.items()}


def _bin_edges(lattice: Lattice) -> np.ndarray:
    grid = lattice.grid
    knee = _KNEE * grid.record
    width = np.arcsinh(grid.last / knee) - np.arcsinh(grid.first / knee)
    edges = np.array(Pieces.between(grid.first, grid.last, knee, int(width / _BIN_WIDTH) + 2).edges)
    edges[[0, -1]] = grid.first, grid.last
    return edges


def _surveyed(lattice: Lattice) -> Survey:
    grid = lattice.grid
    edges = _bin_edges(lattice)
    bins = Bins.of(edges, grid.times[None])
    sizes = np.maximum(bins.sums(grid.weights[None]), np.finfo(float).tiny)

    def means(curves: np.ndarray) -> np.ndarray:
        return np.asarray(bins.sums(curves * grid.weights) / sizes)

    along = _trial_values(lattice)
    solved = dict(along)
    delays = np.zeros(1)
    if (last := list(along)[-1]) and lattice.axes[last] == delay_at_the_front(lattice.origin):
        delays = (solved.pop(last) - lattice.centre[last]) * lattice.of_axes.scales[last]
    points = np.tile(lattice.centre, (math.prod(map(len, solved.values())), 1))
    points[:, list(solved)] = list(itertools.product(*solved.values()))
    rises = lattice.rises(points, grid.times)
    # A delay only moves the curve, so it needs no solve.
    delayed = [np.interp(grid.times - delay, grid.times, rise) for rise in rises for delay in delays]
    curves = means(np.array(delayed)).reshape(*map(len, along.values()), -1)
    curves -= curves @ sizes.T

    slopes = [np.gradient(curves, values, axis=axis) for axis, values in enumerate(along.values())]
    return Survey(
        edges=edges,
        baselines=means(grid.baselines(lattice.origin, lattice.baselines, grid.times)),
        curves=np.reshape([curves, *slopes], (1 + len(along), -1, len(edges) - 1)),
        points=np.array(list(itertools.product(*along.values()))),
        reach=np.array(list(itertools.product(*map(np.gradient, along.values())))),
        axes=tuple(along),
    )


def survey_of(lattice: Lattice) -> Survey:
    return lattice.cache.get(("survey",), lambda: _surveyed(lattice))


class Start(NamedTuple):
    """What the survey says of each curve.

    Attributes:
        point: Along the surveyed axes.
        amplitude: That of the likest trial.
        allowed_error: Roughly that of a table which serves it.
        status: OK, NOT_FINITE or NO_RISE.
        is_tabulated: Whether its times increase, lie within the table's, and leave enough samples.
    """

    point: Float[Array, "curves surveyed"]
    amplitude: Numbers
    allowed_error: Numbers
    status: Int[Array, " curves"]
    is_tabulated: Flags


class _Binned(NamedTuple):
    """Weighted sums of the signal less its `level`. Curves that share their samples share the `weights`."""

    sums: ByBin
    weights: Any
    squares: Numbers
    level: Numbers
    counts: Numbers
    noise: Numbers
    is_tabulated: Flags


def _rough_noise(samples: Samples) -> Numbers:
    middles = np.linspace(1, samples.signal.shape[1] - 2, _DIFFERENCES).astype(int)
    triples = middles[:, None] + np.array([[-1, 0, 1]])
    differences = samples.signal[:, triples] @ (np.array([1, -2, 1]) / 6**0.5)
    is_telling = differences != 0  # a clipped or coarse signal is not quiet
    if samples.used is not None:
        is_telling &= samples.used[:, triples].all(axis=2)
    return median_sigma(differences, is_telling)


def _binned(samples: Samples, edges: Any, sampling: Sampling) -> _Binned:
    samples = sampling.tamed(samples)
    xp = namespace(samples.signal)
    level = xp.zeros(len(samples.signal))
    if samples.signal.dtype == np.float32:
        samples, level = samples.centred()
    signal, times, used = samples
    weighted = sampling.weighted(signal, 2)
    squares = xp.vecdot(weighted, signal)
    bins = Bins.of(edges, times)
    sums = bins.sums(weighted)
    weights = None if sampling.is_shared else bins.sums(sampling.weights(samples))
    is_tabulated = xp.ones(len(signal), bool)
    if not sampling.is_shared:
        is_after_flash = times > 0 if used is None else used & (times > 0)
        is_tabulated &= is_after_flash.sum(axis=1, dtype=np.int32) >= FEWEST_SAMPLES
        is_tabulated &= (times[:, 1:] > times[:, :-1]).all(axis=1)
        is_tabulated &= (times[:, 0] >= edges[0]) & (times[:, -1] <= edges[-1])
    return _Binned(sums, weights, squares, level, samples.counts, _rough_noise(samples), is_tabulated)


def _status(binned: _Binned, explained: Numbers) -> Int[Array, " curves"]:
    """A curve has no rise if neither its likest trial nor all bins together explain more than chance."""
    xp = namespace(explained)
    sums, weights = binned[:2]
    mean = sums.sum(axis=1) / weights.sum(axis=1)
    about_mean = sums - weights * mean[:, None]
    between = xp.vecdot(about_mean, about_mean / xp.where(weights > 0, weights, 1))
    within = binned.squares - mean * sums.sum(axis=1) - between
    filled = (weights > 0).sum(axis=1)
    variance = xp.maximum(within, 0) / xp.maximum(binned.counts - filled, 1)
    is_noise = between <= (filled + _CHANCE * (2 * filled) ** 0.5) * variance
    is_noise &= explained <= RISE_EVIDENCE * variance
    rounding = _ROUNDINGS * np.finfo(sums.dtype).eps * (mean + binned.level)
    is_constant = between <= binned.counts * rounding**2
    return first_of(
        (~xp.isfinite(binned.squares), Status.NOT_FINITE), (is_noise | is_constant, Status.NO_RISE)
    )


def _orthonormal(baselines: Float[Array, "baselines bins"], weights: ByBin) -> list[ByBin]:
    xp = namespace(weights)
    found: list[ByBin] = []
    for shape in baselines[:, None]:
        for earlier in found:
            shape = shape - earlier * xp.vecdot(earlier * weights, shape)[:, None]
        found.append(shape / xp.sqrt(xp.vecdot(shape * weights, shape))[:, None])
    return found


def _likest(trials: Float[Array, "bins trials"], sums: ByBin, weights: ByBin, baselines: list[ByBin]) -> Any:
    """The two trials that explain most of each signal beyond its baselines: upright, and upside down."""
    xp = namespace(sums)

    def lengths(some: slice) -> Any:
        squares = weights[some] @ trials**2
        for shape in baselines:
            squares -= ((shape[some] * weights[some]) @ trials) ** 2
        return xp.sqrt(xp.maximum(squares, 0) + _LEAST_RISE**2 * weights[some].sum(axis=1, keepdims=True))

    scaled = trials / lengths(slice(None)) if len(weights) == 1 else None

    def of_some(some: slice) -> Any:
        matches = sums[some] @ trials / lengths(some) if scaled is None else sums[some] @ scaled
        return matches.argmax(axis=1), matches.argmin(axis=1)

    return in_slices(of_some, len(sums), trials.shape[1]) if xp is np else of_some(slice(None))


class _Match(NamedTuple):
    point: Float[Array, "surveyed curves"]
    amplitude: Numbers
    explained: Numbers


def starts(chunk: Chunk, _: None, shared: tuple[Sampling, Survey]) -> Start:
    sampling, survey = shared
    binned = sampling.map(lambda samples: _binned(samples, survey.edges, sampling), chunk)
    xp = namespace(binned.sums)
    if sampling.is_shared:
        times = sampling.shared_times[None]
        of_samples = sampling.weighted(xp.ones_like(times), 2)
        binned = binned._replace(weights=Bins.of(survey.edges, times).sums(of_samples))
    sums, weights = binned[:2]
    baselines = _orthonormal(survey.baselines, weights)
    for shape in baselines:
        sums = sums - shape * weights * xp.vecdot(sums, shape)[:, None]

    def normal_of(rows: RowsByBin) -> Any:
        weighted = rows * weights[None]
        normal = xp.vecdot(weighted[:, None], rows[None])
        for shape in baselines:
            overlaps = xp.vecdot(weighted, shape[None])
            normal = normal - overlaps[:, None] * overlaps[None]
        return normal

    of_all = normal_of(survey.curves) if len(weights) == 1 else None

    def refined(trial: Trials) -> _Match:
        """About a trial the curve is taken as linear, which places it far finer than the grid."""
        rows = xp.take(survey.curves, trial, axis=1)
        normal = normal_of(rows) if of_all is None else xp.take(of_all, trial, axis=2)
        overlaps = xp.vecdot(rows, sums[None])
        solved = solve_each(normal, overlaps[:, None], damping=_DAMPING)[:, 0]
        reach = xp.take(survey.reach.T, trial, axis=1)
        step = xp.fmax(xp.fmin(solved[1:] / solved[:1], reach), -reach)
        mixture = xp.vstack([xp.ones_like(step[:1]), step])
        overlap = (mixture * overlaps).sum(axis=0)
        amplitude = overlap / (xp.einsum("ic,ijc,jc->c", mixture, normal, mixture) + least_squares)
        return _Match(xp.take(survey.points.T, trial, axis=1) + step, amplitude, amplitude * overlap)

    # Where the start of a rise is masked, a quick curve that cools looks much like it upside down.
    least_squares = _LEAST_RISE**2 * weights.sum(axis=1)
    upright, inverted = map(refined, _likest(survey.curves[0].T, sums, weights, baselines))
    is_upright = upright.explained >= inverted.explained
    best = jax.tree.map(
        lambda one, other: xp.where(xp.broadcast_to(is_upright, one.shape), one, other), upright, inverted
    )
    allowed_error = allowed_table_error(binned.noise**2, binned.counts, best.amplitude)
    status = _status(binned, best.explained)
    return Start(best.point.T, best.amplitude, allowed_error, status, binned.is_tabulated)
