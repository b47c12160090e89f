"""Whether a model misses its curve: the one test of every estimator, of a weighing and of a batch.

A fit absorbs most of a wrong model, and what it leaves passes for slow noise. So this is a score test, which
asks for the shape of the residuals. With f the fitted rise, f′, f″ and f² are what a delay, a lag, a longer
pulse and a bent detector add to first order.

1. The stretches' residuals are regressed on the fit's own columns, and then on those three shapes too.
2. The noise is what that leaves, times (1 + ρ)/(1 − ρ) for its lag-1 correlation ρ.
3. z² is the fall in the sum of squares over that noise. The regression also says how far the result moves.

Every array has a row for each curve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import Array, namespace
from .stretches import ByStretch, Cuts, Numbers, Signals, Stretches, mean_slope_and_bend

Rows = Float[Array, "curves rows stretches"]
Flags = Bool[Array, " curves"]

# White noise passes this `slow_variance` over its own in one curve of a hundred. The others need no test.
_BEYOND_WHITE = 1.5
# Even noise that wanders over the whole record passes this z in under one curve of a hundred.
_CLEAR_SHAPE = 6.5
# The same for the `slow_variance` over the jitter. That finds faults of any other shape, as a second flash.
_BEYOND_JITTER = 30.0
# A quiet enough curve always shows some shape. It matters if it moves the result by this share,
_HARMFUL_MOVE = 0.02
# or if a fault of its size could by this share. For a slab, that is a swing by about 0.6 % of the rise.
_HARMFUL_REACH = 0.05
# Beyond this, a correlation cannot be told from so few stretches.
_MOST_CORRELATION = 0.95
# A row adds nothing if those before it leave less than this share of its size.
_DEPENDENT = 1e-4


class Shapes(NamedTuple):
    """Sums over the stretches, weighted as the residuals are.

    Attributes:
        columns: The curve's derivatives by the free coordinates, the result's first.
        missing: f′, f″ and f².
    """

    columns: Rows
    missing: Rows


def missing_shapes(times: Signals, rise: Signals, cuts: Cuts, factors: Float[Array, " samples"]) -> Rows:
    """`factors` are those on the residuals."""
    xp = namespace(rise, cuts)
    level = cuts.sums(rise) / xp.maximum(cuts.counts, 1)
    slope, bend = mean_slope_and_bend(times, rise, cuts)
    return xp.stack([slope, bend, level**2], axis=1) * cuts.sums(factors[None])[:, None]


def _in_unit_length(rows: Rows) -> tuple[Rows, Any]:
    """The rows, and the factors that gave them that length."""
    xp = namespace(rows)
    largest = xp.abs(rows).max(axis=2, keepdims=True)
    first_factor = 1 / xp.where(largest > 0, largest, np.inf)  # so that no square overflows
    length = xp.linalg.norm(rows * first_factor, axis=2, keepdims=True)
    factors = first_factor / xp.maximum(length, 1)
    return rows * factors, factors[:, :, 0]


class _Regressed(NamedTuple):
    """What the two regressions find.

    Attributes:
        fall: In the squares, by the missing shapes.
        move: The result's farthest by them.
        gain: The most that a fault of length 1, in any shape, moves the result.
        left: Of the residuals.
    """

    fall: Numbers
    move: Numbers
    gain: Numbers
    left: ByStretch


def _regressions(residuals: ByStretch, shapes: Shapes) -> _Regressed:
    """Each row in turn is taken out of all later ones.

    `shares` say how much of the first column each then holds. For the residuals, that is the result's move.
    """
    xp = namespace(residuals, shapes)
    rows, factors = _in_unit_length(xp.concatenate(shapes, axis=1))
    rows = xp.concatenate([rows, residuals[:, None]], axis=1)
    shares = factors[:, :1] * np.eye(1, rows.shape[1])
    falls = []
    moves = []
    squared_gains = []
    while rows.shape[1] > 1:
        row = rows[:, 0]
        squares = xp.vecdot(row, row)
        squares = xp.where(squares > _DEPENDENT**2, squares, np.inf)
        squared_gains.append(shares[:, 0] ** 2 / squares)
        overlaps = xp.vecdot(rows[:, 1:], row[:, None])
        parts = overlaps / squares[:, None]
        rows = rows[:, 1:] - parts[:, :, None] * row[:, None]
        shares = shares[:, 1:] - parts * shares[:, :1]
        falls.append(parts[:, -1] * overlaps[:, -1])
        moves.append(shares[:, -1])
    own = shapes.columns.shape[1]
    # Two shapes may undo each other's move by chance, so each step on the way counts.
    farthest = abs(xp.stack(moves[own:]) - moves[own - 1][None]).max(axis=0)
    gain = xp.stack(squared_gains[:own]).sum(axis=0) ** 0.5
    return _Regressed(xp.stack(falls[own:]).sum(axis=0), farthest, gain, rows[:, 0])


def _noise_left(left: ByStretch, freedom: Numbers) -> Numbers:
    """As the variance of the white noise that would disturb a smooth shape as much."""
    xp = namespace(left)
    squares = xp.vecdot(left, left)
    correlation = xp.vecdot(left[:, 1:], left[:, :-1]) / xp.where(squares > 0, squares, 1)
    correlation = xp.clip(correlation, 0, _MOST_CORRELATION)
    return squares / xp.maximum(freedom, 1) * (1 + correlation) / (1 - correlation)


class Misses(NamedTuple):
    """Whether each model misses its curve, and whether the misfit's size alone makes it harmful."""

    is_misfit: Flags
    is_gross: Flags


def _faults(stretches: Stretches, shapes: Shapes, stated: Any) -> Misses:
    xp = namespace(stretches, shapes)
    least_noise = xp.maximum(stretches.white_variance, stated)
    residuals = stretches.per_root_count(stretches.sums[:, None])[:, 0]
    fall, move, gain, left = _regressions(residuals, Shapes(*map(stretches.per_root_count, shapes)))
    freedom = stretches.filled - shapes.columns.shape[1] - shapes.missing.shape[1]
    has_the_shape = fall > _CLEAR_SHAPE**2 * xp.maximum(_noise_left(left, freedom), least_noise)
    jitter = xp.maximum(stretches.jitter, stretches.slow_variance_of(stated))
    has_another_shape = stretches.slow_variance > _BEYOND_JITTER * jitter
    has_a_shape = has_the_shape | has_another_shape
    reach = gain * stretches.swing * stretches.samples**0.5
    is_gross = has_a_shape & (reach > _HARMFUL_REACH)
    return Misses(is_gross | (has_a_shape & (move > _HARMFUL_MOVE)), is_gross)


def misses(stretches: Stretches, shapes_of: Callable[[Any], Shapes], stated: Any) -> Misses:
    """The test.

    Args:
        stretches: Of the residuals.
        shapes_of: Takes an index of curves. In NumPy, it is asked only for those that need the test.
        stated: The variance of a long mean times its count of samples, or 0 unless the user gave the noise.
    """
    xp = namespace(stretches, stated)
    in_a_stretch = xp.maximum(stretches.white_variance, stretches.slow_variance_of(stated))
    needs_test = stretches.slow_variance > _BEYOND_WHITE * in_a_stretch
    if xp is not np:
        return Misses(*(needs_test & flags for flags in _faults(stretches, shapes_of(slice(None)), stated)))
    found = np.zeros((2, len(needs_test)), bool)
    if needs_test.any():
        tested = np.flatnonzero(needs_test)
        found[:, tested] = _faults(stretches.of_curves(tested), shapes_of(tested), stated)
    return Misses(*found)
