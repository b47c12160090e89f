"""The one search for a start: a grid of trial curves, matched against the binned data.

The grid has an axis for the loss, one for the unknown, and perhaps a third. Within each of its cells the
curve is taken as linear, so least squares gives the best place there, with the amplitude and the offset. That
is why a coarse grid will do. Each cell that holds the bottom of a valley is a start.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import Array, argmax, namespace
from ..search.matrices import solve_each
from .bins import LogBins

# A curve of height 1 whose squares about its mean sum to less than this is as good as flat on the samples.
_FLAT = 1e-3
# Two valleys lie at least so many cells apart along some axis.
_APART = 0.5


def _in_cells(values: Float[Any, "*grid each"]) -> Float[Array, "terms cells each"]:
    """The values at each cell's centre, and then their change across it along each axis."""
    xp = namespace(values)
    terms = [values]
    for axis, length in enumerate(values.shape[:-1]):
        lower = np.arange(max(length - 1, 1))
        upper = np.minimum(lower + 1, length - 1)
        change = xp.take(terms[0], upper, axis) - xp.take(terms[0], lower, axis)
        terms = [(xp.take(term, lower, axis) + xp.take(term, upper, axis)) / 2 for term in terms]
        terms.append(change)
    return xp.stack(terms).reshape(len(terms), -1, values.shape[-1])


def _explained(overlap: Array, spread: Array) -> Float[Array, " cells"]:
    return overlap**2 / namespace(spread).where(spread > _FLAT, spread, np.inf)


class Trials(NamedTuple):
    """A grid in cells.

    Attributes:
        shape: How many cells lie along each axis.
        curves: Of about height 1, on the bins.
        marks: Whatever is to be known of a match, such as its place on each axis.
    """

    shape: tuple[int, ...]
    curves: Float[Array, "terms cells bins"]
    marks: Float[Array, "terms cells marks"]

    @classmethod
    def of(cls, curves: Float[Any, "*grid bins"], marks: Float[Any, "*grid marks"]) -> "Trials":
        shape = tuple(max(length - 1, 1) for length in curves.shape[:-1])
        return cls(shape, _in_cells(curves), _in_cells(marks))

    def likeliest(self, bins: LogBins, is_possible: Bool[Array, " cells"]) -> "Trials":
        """Of a fine grid with two axes, the three cells about the best centre in each row."""
        xp = namespace(bins, is_possible)
        centres = self.curves[0]
        spread = centres**2 @ bins.counts - (centres @ bins.counts) ** 2 / bins.counts.sum()
        explained = _explained(centres @ bins.sums, xp.where(is_possible, spread, 0))
        rows, columns = self.shape
        middle = xp.clip(argmax(explained.reshape(self.shape)), 1, columns - 2) + columns * np.arange(rows)
        cells = (middle[:, None] + np.arange(-1, 2)[None]).ravel()
        return Trials((rows, 3), xp.asarray(self.curves)[:, cells], xp.asarray(self.marks)[:, cells])


class Match(NamedTuple):
    """A place in the grid: its marks, the height and offset that fit there, and the squares they explain."""

    marks: Float[Array, " marks"]
    height: Float[Array, ""]
    offset: Float[Array, ""]
    explained: Float[Array, ""]


def _normal_matrices(bins: LogBins, trials: Trials) -> Float[Array, "terms terms cells"]:
    """The terms count about their means, since the offset is free."""
    by_cell = trials.curves.swapaxes(0, 1)
    products = ((by_cell * bins.counts[None, None]) @ by_cell.swapaxes(1, 2)).transpose(1, 2, 0)
    totals = trials.curves @ bins.counts
    return products - totals[:, None] * totals[None] / bins.counts.sum()


def _best_places(normal: Array, overlaps: Array) -> Float[Array, "terms cells"]:
    """The weight of each term: 1 for the centre, and from −½ to ½ along each axis."""
    xp = namespace(normal, overlaps)
    solved = solve_each(normal, overlaps[:, None])[:, 0]
    steps = xp.clip(solved[1:] / xp.where(solved[:1] != 0, solved[:1], np.inf), -0.5, 0.5)
    weights = [xp.ones_like(overlaps[0]), *steps]
    # Where one step has stopped at the cell's edge, the others make up for it.
    for axis in range(1, len(weights)):
        along = (normal * xp.stack(weights)[None]).sum(axis=1)
        squares = (along * xp.stack(weights)).sum(axis=0)
        overlap = (overlaps * xp.stack(weights)).sum(axis=0)
        of_curve = normal[axis, axis] * overlap - along[axis] * overlaps[axis]
        of_step = squares * overlaps[axis] - along[axis] * overlap
        step = of_step / xp.where(of_curve * overlap > 0, of_curve, np.inf)
        weights[axis] = xp.clip(weights[axis] + step, -0.5, 0.5)
    return xp.stack(weights)


def _holds_a_valley(explained: Array, weights: Array, shape: tuple[int, ...]) -> Bool[Array, " cells"]:
    """No cell does whose best place lies at the edge of a better one."""
    cells = np.arange(len(explained))
    holds = explained > 0
    for axis, places in enumerate(np.unravel_index(cells, shape)):
        stride = int(np.prod(shape[axis + 1 :]))
        before = explained[np.where(places > 0, cells - stride, cells)]
        after = explained[np.where(places < shape[axis] - 1, cells + stride, cells)]
        holds &= (weights[axis + 1] > -0.5) | (explained >= before)
        holds &= (weights[axis + 1] < 0.5) | (explained >= after)
    return holds


def best_matches(bins: LogBins, trials: Trials, most: int) -> list[Match]:
    """Those of the deepest valleys. One that is lacking explains −∞."""
    xp = namespace(bins, trials)
    normal = _normal_matrices(bins, trials)
    overlaps = trials.curves @ bins.sums
    weights = _best_places(normal, overlaps)
    spread = (normal * weights[None] * weights[:, None]).sum(axis=(0, 1))
    explained = _explained((overlaps * weights).sum(axis=0), spread)

    def match_in(cell: Array, explained: Array) -> Match:
        curve, marks = (weights[:, cell] @ part[:, cell] for part in (trials.curves, trials.marks))
        return Match(marks, *bins.line(curve), explained[cell])

    if most == 1:
        return [match_in(argmax(explained), explained)]
    explained = xp.where(_holds_a_valley(explained, weights, trials.shape), explained, -np.inf)
    places = np.indices(trials.shape).reshape(len(trials.shape), -1) + weights[1:]
    matches = []
    for _ in range(most):
        cell = argmax(explained)
        matches.append(match_in(cell, explained))
        is_the_same_valley = (abs(places - places[:, cell][:, None]) < _APART).all(axis=0)
        explained = xp.where(is_the_same_valley, -np.inf, explained)
    return matches
