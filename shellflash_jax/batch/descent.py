"""Levenberg–Marquardt for a chunk of curves at once, on their coordinates in a tile's basis.

It knows nothing of the sample or the record, so in NumPy there is nothing to compile, and on an accelerator
the same source runs under `jit`. The steps are those of `fitting/levenberg_marquardt.py`. All arrays have the
curves along their last axis.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..fitting.problem import Priors
from ..fitting.search.coordinates import Coordinates
from ..fitting.search.matrices import solve_each
from ..runtime.arrays import AnyArray, namespace
from .lattice import Tile
from .series import Degrees, terms_at

Projection = Float[AnyArray, "shapes curves"]
Vectors = Float[AnyArray, "free shapes curves"]
Columns = Float[AnyArray, "parameters curves"]
Matrices = Float[AnyArray, "free free curves"]
Numbers = Float[AnyArray, " curves"]

# The damping after a first step that loses. Until then there is none.
_FIRST_DAMPING = 1e-5
_MOST_STEPS = 40
# A search ends once a step would gain less than this in χ². That step is taken too, and goes nearly all the
# way, except on the flat floor between two optima.
_NEAR, _NEAR_IF_FLAT = 0.03, 2e-4


class Layout(NamedTuple):
    """How to read a point. `free` are the places of its free entries, the axes among them first."""

    coordinates: Coordinates
    degrees: Degrees
    free: tuple[int, ...]
    priors: Priors | None
    may_fold: bool

    @property
    def free_axes(self) -> int:
        return sum(place < len(self.degrees) for place in self.free)


class Targets(NamedTuple):
    """What differs between the curves of one search.

    Attributes:
        projection: The signal's coordinates.
        orientation: From a tile's coefficients to those coordinates, or None if they are the same.
        variance: That of one sample. A prior counts as a sample of this variance.
        lower: The least value of each free parameter.
        upper: The greatest.
    """

    projection: Projection
    orientation: Float[AnyArray, "shapes shapes curves"] | None
    variance: Numbers
    lower: Columns
    upper: Columns


class Linear(NamedTuple):
    """The fitted curve's coordinates at a point, and the Gauss–Newton model of the squares there."""

    point: Columns
    fitted: Projection
    jacobian: Vectors
    normal: Matrices
    gradient: Columns
    squares: Numbers


def pulls(layout: Layout, point: Columns) -> tuple[Columns, Columns]:
    """Each free parameter's distance from its prior in standard uncertainties, and the slope of that."""
    assert layout.priors is not None
    free = np.array(layout.free)
    coordinates = layout.coordinates._replace(scales=layout.coordinates.scales[None])
    values = coordinates.values(point.T).T[free]
    slopes = coordinates.slopes(point.T).T[free]
    precisions = layout.priors.precisions[:, None]
    return precisions * (values - layout.priors.means[:, None]), precisions * slopes


def linearise(tile: Tile, layout: Layout, targets: Targets, point: Columns) -> Linear:
    xp = namespace(point)
    axes = len(layout.degrees)
    lower = tile.lower[:axes, None]
    positions = 2 * (point[:axes] - lower) / (tile.upper[:axes, None] - lower) - 1
    rows, shapes, terms = tile.series.shape
    tabulated = (tile.series.reshape(-1, terms) @ terms_at(positions, layout.degrees)).reshape(
        rows, shapes, -1
    )
    baselines = xp.broadcast_to(tile.baselines[:, :, None], (*tile.baselines.shape, point.shape[1]))
    # The derivatives by the free axes, and then by each of the linear parameters.
    vectors = xp.concatenate([point[axes][None, None] * tabulated[1:], tabulated[:1], baselines])
    if targets.orientation is not None:
        vectors = xp.einsum("stc,rtc->rsc", targets.orientation, vectors)
    fitted = xp.einsum("rsc,rc->sc", vectors[rows - 1 :], point[axes:])
    linear = [place - axes + rows - 1 for place in layout.free[rows - 1 :]]
    jacobian = vectors[np.array([*range(rows - 1), *linear])]

    residuals = fitted - targets.projection
    normal = xp.einsum("isc,jsc->ijc", jacobian, jacobian)
    gradient = xp.einsum("isc,sc->ic", jacobian, residuals)
    squares = xp.einsum("sc,sc->c", residuals, residuals)
    if layout.priors is not None:
        distances, slopes = pulls(layout, point)
        normal += np.eye(len(slopes))[:, :, None] * (targets.variance[None] * slopes**2)[None]
        gradient += targets.variance[None] * slopes * distances
        squares += targets.variance * (distances**2).sum(axis=0)
    return Linear(point, fitted, jacobian, normal, gradient, squares)


def _step(here: Linear, layout: Layout, targets: Targets, damping: Any, is_held: Any = False) -> Columns:
    """A parameter that meets a bound stops there, and the others adjust."""
    xp = namespace(here.point)
    point = here.point[np.array(layout.free)]
    low = targets.lower - point
    high = targets.upper - point
    is_held = is_held | ((low >= 0) & (here.gradient >= 0)) | ((high <= 0) & (here.gradient <= 0))
    step = -solve_each(here.normal, here.gradient[:, None], is_held, damping)[:, 0]
    is_stopped = (step < low) | (step > high)
    if xp is np and not is_stopped.any():
        return step
    forced = xp.where(is_stopped, xp.clip(step, low, high), 0)
    pushed = here.gradient + xp.einsum("ijc,jc->ic", here.normal, forced)
    step = forced - solve_each(here.normal, pushed[:, None], is_held | is_stopped, damping)[:, 0]
    return xp.clip(step, low, high)


def _moved(point: Columns, layout: Layout, targets: Targets, step: Columns) -> Columns:
    xp = namespace(point)
    free = xp.clip(point[np.array(layout.free)] + step, targets.lower, targets.upper)
    return xp.stack(
        [free[layout.free.index(at)] if at in layout.free else row for at, row in enumerate(point)]
    )


def _gain(here: Linear, step: Columns) -> Numbers:
    curved = namespace(step).einsum("ijc,jc->ic", here.normal, step)
    return -(step * (2 * here.gradient + curved)).sum(axis=0)


def with_linear_solved(tile: Tile, layout: Layout, targets: Targets, point: Columns) -> Columns:
    """The point with the amplitude and the baselines that fit best there."""
    is_an_axis = (np.arange(len(layout.free)) < layout.free_axes)[:, None]
    here = linearise(tile, layout._replace(priors=None), targets, point)
    return _moved(point, layout, targets, _step(here, layout, targets, 0.0, is_an_axis))


class _ChunkState(NamedTuple):
    best: Linear
    step: Columns
    damping: Numbers
    is_near: Bool[AnyArray, " curves"]
    targets: Targets

    @classmethod
    def at(cls, best: Linear, damping: Numbers, layout: Layout, targets: Targets) -> "_ChunkState":
        xp = namespace(damping)
        step = _step(best, layout, targets, 0.0)
        near: Any = _NEAR_IF_FLAT if layout.may_fold else _NEAR
        # A curve of NaN counts as near, and so holds up no other.
        is_far = abs(_gain(best, step)) > near * targets.variance
        is_damped = is_far & (damping > 0)
        if xp is not np or is_damped.any():
            step = xp.where(is_damped[None], _step(best, layout, targets, damping), step)
        return cls(best, step, damping, ~is_far, targets)


def _chosen(is_first: Any, first: Any, second: Any) -> Any:
    xp = namespace(is_first)
    if xp is np and is_first.all():
        return first
    return jax.tree.map(
        lambda one, other: xp.where(xp.broadcast_to(is_first, one.shape), one, other), first, second
    )


def _until_near(advance: Any, search: _ChunkState) -> _ChunkState:
    """In NumPy, only the curves that are still on their way take the next step."""
    if namespace(search) is not np:
        return jax.lax.while_loop(
            lambda state: (state[0] < _MOST_STEPS) & ~state[1].is_near.all(),
            lambda state: (state[0] + 1, _chosen(state[1].is_near, state[1], advance(state[1]))),
            (0, search),
        )[1]
    for _ in range(_MOST_STEPS):
        going = np.flatnonzero(~search.is_near)
        if len(going) == len(search.is_near):
            search = advance(search)
        elif len(going):
            part = advance(jax.tree.map(lambda array, going=going: array[..., going], search))
            for whole, own in zip(jax.tree.leaves(search[:-1]), jax.tree.leaves(part[:-1]), strict=True):
                whole[..., going] = own
        else:
            break
    return search


def descend(
    tile: Tile, layout: Layout, targets: Targets, start: Columns
) -> tuple[Linear, Bool[AnyArray, " curves"]]:
    """The optimum within the tile, and whether it was reached."""
    xp = namespace(start)

    def advance(search: _ChunkState) -> _ChunkState:
        best, step, damping, _, targets = search
        there = linearise(tile, layout, targets, _moved(best.point, layout, targets, step))
        gain = best.squares - there.squares
        after_a_gain = xp.where(gain > 0.5 * _gain(best, step), 0.1, 2)
        is_better = gain >= 0
        damping = xp.where(is_better, damping * after_a_gain, xp.maximum(10 * damping, _FIRST_DAMPING))
        return _ChunkState.at(_chosen(is_better, there, best), damping, layout, targets)

    first = linearise(tile, layout, targets, xp.array(start))
    search = _ChunkState.at(first, xp.zeros_like(first.squares), layout, targets)
    best, step, _, is_near, _ = _until_near(advance, search)
    step = xp.where(is_near[None], step, 0)
    fitted = best.fitted + xp.einsum("isc,ic->sc", best.jacobian, step)
    return best._replace(point=_moved(best.point, layout, targets, step), fitted=fitted), is_near
