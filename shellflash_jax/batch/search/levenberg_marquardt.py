"""Levenberg–Marquardt for a chunk of curves at once, on their coordinates in a tile's basis.

It knows nothing of the sample or the record, so in NumPy there is nothing to compile, and on an accelerator
the same source runs under `jit`. All arrays have the curves along their last axis.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...fitting.problem import Priors
from ...fitting.search.coordinates import Coordinates
from ...fitting.search.matrices import solve_each
from ...runtime.arrays import Array, namespace, where_needed, while_loop
from ..samples import Flags, Numbers
from ..table.series import Degrees, terms_at
from ..table.tile import Tile

Projection = Float[Array, "shapes curves"]
Vectors = Float[Array, "rows shapes curves"]
Columns = Float[Array, "parameters curves"]
Matrices = Float[Array, "free free curves"]

# The damping after a first step that loses. Until then there is none.
_FIRST_DAMPING = 1e-5
_MOST_STEPS = 40
# So often a step is solved again with other parameters on their bounds.
_MOST_EXCHANGES = 4
# A step of less χ² than this shows the curvature where it ends, down to this share of the expected one.
_SHORT_STEP, _FLATTEST = 4.0, 0.1
# A gain is lost in the squares' rounding below so many times that.
_ROUNDINGS = 8


class Layout(NamedTuple):
    """How to read a point.

    Attributes:
        coordinates: Of a whole point.
        degrees: Of the series along each axis.
        free: The places of the free entries, the axes among them first.
        result: The place, among those, of the one that the batch is for.
        priors: On the free entries, or None.
        stated_ends: The user's lower and upper bounds on those, or None.
        may_fold: Whether there may be a second optimum.
    """

    coordinates: Coordinates
    degrees: Degrees
    free: tuple[int, ...]
    result: int
    priors: Priors | None
    stated_ends: Float[Array, "2 free"] | None
    may_fold: bool

    @property
    def free_axes(self) -> int:
        return sum(place < len(self.degrees) for place in self.free)

    def factors(self, point: Columns) -> Columns:
        """From the derivatives for an amplitude of 1 to those at the point's."""
        is_an_axis = np.arange(len(self.free)) < self.free_axes
        return namespace(point).where(is_an_axis[:, None], point[len(self.degrees)][None], 1)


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
    orientation: Float[Array, "shapes shapes curves"] | None
    variance: Numbers
    lower: Columns
    upper: Columns


class Quadratic(NamedTuple):
    """The Gauss–Newton model of the squares about a point, with the curve and the `derivatives` behind it."""

    point: Columns
    fitted: Projection
    derivatives: Vectors
    normal: Matrices
    gradient: Columns
    squares: Numbers


def of_curves(tree: Any, places: Any) -> Any:
    if isinstance(places, slice):
        return tree
    return jax.tree.map(lambda array: array.take(places, axis=-1), tree)


def pulls(layout: Layout, point: Columns) -> tuple[Columns, Columns]:
    """Each free parameter's distance from its prior in standard uncertainties, and the slope of that."""
    assert layout.priors is not None
    free = np.array(layout.free)
    coordinates = layout.coordinates._replace(scales=layout.coordinates.scales[None])
    values = coordinates.values(point.T).T[free]
    slopes = coordinates.slopes(point.T).T[free]
    precisions = layout.priors.precisions[:, None]
    return precisions * (values - layout.priors.means[:, None]), precisions * slopes


class Curve(NamedTuple):
    """The table at a place along the axes, for any amplitude and baselines.

    Attributes:
        linear: The coordinates of the rise and of each baseline.
        derivatives: Theirs by each free parameter, for an amplitude of 1.
        overlaps: Of each pair of those.
    """

    linear: Vectors
    derivatives: Vectors
    overlaps: Matrices

    @classmethod
    def at(cls, tile: Tile, layout: Layout, targets: Targets, point: Columns) -> "Curve":
        xp = namespace(point)
        axes = len(layout.degrees)
        slopes = layout.free_axes
        lower, upper = tile.ends[:, :axes, None]
        terms = terms_at(2 * (point[:axes] - lower) / (upper - lower) - 1, layout.degrees)
        vectors = (tile.series.reshape(-1, len(terms)) @ terms).reshape(*tile.series.shape[:2], -1)
        if targets.orientation is not None:
            vectors = xp.einsum("stc,rtc->rsc", targets.orientation, vectors)
        rows = [*range(slopes), *(place - axes + slopes for place in layout.free[slopes:])]
        derivatives = vectors if len(rows) == len(vectors) else vectors[np.array(rows)]
        return cls(vectors[slopes:], derivatives, xp.einsum("isc,jsc->ijc", derivatives, derivatives))

    def quadratic(self, layout: Layout, targets: Targets, point: Columns) -> Quadratic:
        xp = namespace(point)
        fitted = xp.einsum("rsc,rc->sc", self.linear, point[len(layout.degrees) :])
        residuals = fitted - targets.projection
        factors = layout.factors(point)
        normal = self.overlaps * (factors[:, None] * factors[None])
        gradient = factors * xp.einsum("isc,sc->ic", self.derivatives, residuals)
        squares = xp.einsum("sc,sc->c", residuals, residuals)
        if layout.priors is not None:
            distances, slopes = pulls(layout, point)
            normal += np.eye(len(slopes))[:, :, None] * (targets.variance[None] * slopes**2)[None]
            gradient += targets.variance[None] * slopes * distances
            squares += targets.variance * (distances**2).sum(axis=0)
        return Quadratic(point, fitted, self.derivatives, normal, gradient, squares)


class _Step(NamedTuple):
    """With the parameters that it holds on each bound, and whether those are the right ones."""

    change: Columns
    is_low: Bool[Array, "free curves"]
    is_high: Bool[Array, "free curves"]
    is_best: Flags


def _step_within(normal: Matrices, gradient: Columns, low: Columns, high: Columns, damping: Any) -> _Step:
    """The best step between `low` and `high`.

    A parameter rests on a bound only if it still presses against that once the others have adjusted.
    """
    xp = namespace(gradient)
    damping = xp.broadcast_to(damping, gradient.shape[1:])

    def solved(step: _Step, places: Any) -> _Step:
        own = of_curves((normal, gradient, low, high, damping, step.is_low, step.is_high), places)
        matrix, slope, least, most, ridge, is_low, is_high = own
        is_held = is_low | is_high
        if xp is np and not is_held.any():
            change = -solve_each(matrix, slope[:, None], False, ridge)[:, 0]
            is_low, is_high = change < least, change > most
        else:
            forced = xp.where(is_low, least, xp.where(is_high, most, 0))
            pushed = slope + xp.einsum("ijc,jc->ic", matrix, forced)
            change = forced - solve_each(matrix, pushed[:, None], is_held, ridge)[:, 0]
            force = slope + xp.einsum("ijc,jc->ic", matrix, change)
            is_fixed = is_held & (least == most)
            is_low = (is_low & (force >= 0)) | (change < least) | is_fixed
            is_high = (is_high & (force <= 0)) | (change > most) | is_fixed
        is_best = ((is_low | is_high) == is_held).all(axis=0)
        return _Step(xp.minimum(xp.maximum(change, least), most), is_low, is_high, is_best)

    def exchanged(state: tuple[Any, _Step]) -> tuple[Any, _Step]:
        count, step = state
        return count + 1, where_needed(~step.is_best, lambda places: solved(step, places), step, axis=-1)

    is_low = (low >= 0) & (gradient >= 0)
    is_high = (high <= 0) & (gradient <= 0)
    guess = _Step(gradient, is_low, is_high, xp.zeros(gradient.shape[1], bool))
    return while_loop(
        lambda state: (state[0] < _MOST_EXCHANGES) & ~state[1].is_best.all(),
        exchanged,
        (xp.asarray(0), guess),
    )[1]


def _step(here: Quadratic, layout: Layout, targets: Targets, damping: Any = 0.0, first: int = 0) -> _Step:
    """That of the free parameters from the `first` on."""
    point = here.point[np.array(layout.free[first:])]
    low = targets.lower[first:] - point
    high = targets.upper[first:] - point
    return _step_within(here.normal[first:, first:], here.gradient[first:], low, high, damping)


def _moved(point: Columns, layout: Layout, targets: Targets, change: Columns) -> Columns:
    """`change` is that of the last so many free parameters. One that reaches a bound lands on it exactly."""
    xp = namespace(point)
    first = len(layout.free) - len(change)
    places = np.array(layout.free[first:])
    before, lower, upper = point[places], targets.lower[first:], targets.upper[first:]
    after = xp.where(
        change <= lower - before, lower, xp.where(change >= upper - before, upper, before + change)
    )
    if xp is not np:
        return point.at[places].set(after)
    point = point.copy()
    point[places] = after
    return point


def _gain(here: Quadratic, change: Columns) -> Numbers:
    xp = namespace(change)
    return -xp.einsum("ic,ic->c", change, 2 * here.gradient + xp.einsum("ijc,jc->ic", here.normal, change))


def _quadratic_at(tile: Tile, layout: Layout, targets: Targets, point: Columns, solves: bool) -> Quadratic:
    """If it `solves`, with the amplitude and the baselines that fit best there."""
    curve = Curve.at(tile, layout, targets, point)
    here = curve.quadratic(layout, targets, point)
    if not solves or layout.free_axes == len(layout.free):
        return here
    change = _step(here, layout, targets, first=layout.free_axes).change
    return curve.quadratic(layout, targets, _moved(point, layout, targets, change))


def _with_secant(before: Quadratic, after: Quadratic, layout: Layout, variance: Numbers) -> Quadratic:
    """`after`, with the curvature along the last step that the two gradients show.

    On the floor between two optima, the Gauss–Newton curvature is far too large, and its steps would creep.
    """
    xp = namespace(variance)
    step = (after.point - before.point)[np.array(layout.free)]
    stiffness = xp.einsum("ijc,jc->ic", after.normal, step)
    expected = xp.einsum("ic,ic->c", stiffness, step)
    share = xp.einsum("ic,ic->c", after.gradient - before.gradient, step) / expected
    is_short = (expected > 0) & (expected < _SHORT_STEP * variance)
    change = xp.where(is_short, (xp.maximum(share, _FLATTEST) - 1) / expected, 0)
    return after._replace(normal=after.normal + (stiffness * change[None])[:, None] * stiffness[None])


class _Search(NamedTuple):
    """`change` is the next step from the `best` point so far, which is expected to `gain` so much."""

    best: Quadratic
    change: Columns
    gain: Numbers
    damping: Numbers
    is_near: Flags

    @classmethod
    def at(cls, here: Quadratic, damping: Numbers, limits: Any, layout: Layout, targets: Targets) -> Any:
        """`limits` are the gain that counts as near, and the squares' rounding for each root of them."""
        step = _step(here, layout, targets)
        gain = _gain(here, step.change)
        near, rounding = limits
        # A curve of NaN counts as near, and so holds up no other.
        is_far = (gain > near + rounding * here.squares**0.5) | ~step.is_best

        def damped(places: Any) -> tuple[Columns, Numbers]:
            own_here, size = of_curves((here, damping), places)
            own_targets = of_curves(targets._replace(orientation=None), places)
            change = _step(own_here, layout, own_targets, size).change
            return change, _gain(own_here, change)

        change, gain = where_needed(is_far & (damping > 0), damped, (step.change, gain), axis=-1)
        return cls(here, change, gain, damping, ~is_far)


class Descent(NamedTuple):
    """Where a search has ended.

    Attributes:
        point: The optimum within the tile, if it `is_near`.
        fitted: The curve's coordinates there.
        jacobian: Their derivatives by the free parameters.
        normal: The normal matrix, with the priors.
        is_near: Whether the search has converged.
    """

    point: Columns
    fitted: Projection
    jacobian: Vectors
    normal: Matrices
    is_near: Flags

    @classmethod
    def of(cls, search: _Search, layout: Layout, targets: Targets) -> "Descent":
        """The last step is so short that the curve is linear along it."""
        xp = namespace(search.change)
        best = search.best
        change = xp.where(search.is_near[None], search.change, 0)
        jacobian = best.derivatives * layout.factors(best.point)[:, None]
        fitted = best.fitted + xp.einsum("isc,ic->sc", jacobian, change)
        return cls(_moved(best.point, layout, targets, change), fitted, jacobian, best.normal, search.is_near)


def descend(tile: Tile, layout: Layout, targets: Targets, start: Columns, near: Any) -> Descent:
    """A search ends once a step would gain less than `near` in χ². That step is taken too."""
    xp = namespace(start)
    size = xp.sqrt(xp.einsum("sc,sc->c", targets.projection, targets.projection))
    limits = xp.stack([near * targets.variance, _ROUNDINGS * np.finfo(start.dtype).eps * size])

    def advanced(search: _Search, targets: Targets, limits: Any) -> _Search:
        best = search.best
        trial = _moved(best.point, layout, targets, search.change)
        there = _quadratic_at(tile, layout, targets, trial, solves=layout.may_fold)
        gain = best.squares - there.squares
        is_worse = ~(gain >= 0)
        after_a_gain = search.damping * xp.where(gain > 0.5 * search.gain, 0.1, 2)
        damping = xp.where(is_worse, xp.maximum(10 * search.damping, _FIRST_DAMPING), after_a_gain)
        better = where_needed(is_worse, lambda places: of_curves(best, places), there, axis=-1)
        here = _with_secant(best, better, layout, targets.variance) if layout.may_fold else better
        return _Search.at(here, damping, limits, layout, targets)._replace(best=better)

    def unfinished_advanced(state: tuple[Any, _Search]) -> tuple[Any, _Search]:
        count, search = state

        def of_some(places: Any) -> _Search:
            return advanced(*of_curves((search, targets, limits), places))

        return count + 1, where_needed(~search.is_near, of_some, search, axis=-1)

    first = _quadratic_at(tile, layout, targets, xp.array(start), solves=True)
    _, last = while_loop(
        lambda state: (state[0] < _MOST_STEPS) & ~state[1].is_near.all(),
        unfinished_advanced,
        (xp.asarray(0), _Search.at(first, xp.zeros_like(first.squares), limits, layout, targets)),
    )
    return Descent.of(last, layout, targets)
