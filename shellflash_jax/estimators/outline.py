"""A curve's rough time scale, loss, height and baseline, with no guess and no iteration.

The curve is averaged into bins that are even in log time and matched against a table of slab curves. Every
geometry's curve is close to one of these, and the match is steady under noise and spikes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Bool, Float

from ..physics.model import FlashModel
from ..physics.precision import cached_table, epsilon
from ..physics.thermogram import Thermogram

_STEP = 0.15
_BINS = 72
_LOG_HALF_RISES = _STEP * np.arange(-62, 6)  # relative to the record's length
_BIOTS = np.append(0, 0.004 * 2.0 ** np.arange(12))
# Twice the log likelihood ratio against a constant. Pure noise passes about once in 100,000 curves.
RISE_EVIDENCE = 30


class Outline(NamedTuple):
    """`lag` is the loss-free lag. `crossings` are the times of 25, 50, 75 and 100 % of the `height`."""

    lag: Float[Array, ""]
    biot: Float[Array, ""]
    amplitude: Float[Array, ""]
    offset: Float[Array, ""]
    height: Float[Array, ""]
    crossings: Float[Array, " 4"]
    rises: Bool[Array, ""]


def _slab_curve(biot: float, times: np.ndarray) -> np.ndarray:
    """The rear face after an instant pulse, at times in units of L²/α."""
    order, biot = np.arange(24), max(biot, 1e-12)
    roots = np.where(order, order * np.pi, np.sqrt(2 * biot / (1 + biot / 5)))
    for _ in range(20):
        roots -= (roots - order * np.pi - 2 * np.arctan(biot / roots)) / (1 + 2 * biot / (roots**2 + biot**2))
    weights = 2 * (-1.0) ** order * roots**2 / (roots**2 + biot**2 + 2 * biot)
    return np.where(times > 0.008, np.exp(-np.outer(times, roots**2)) @ weights, 0)


@cached_table
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Bin means of curves of height 1 [biot, half rise, bin], and each Biot number's crossings and height."""
    grid = np.append(0, np.geomspace(0.008, 3000, 3000))
    edges = np.exp(_STEP * np.arange(-_BINS, 1))
    curves, features = [], []
    for biot in _BIOTS:
        rise = _slab_curve(biot, grid)
        top = np.argmax(rise >= (1 - 1e-5) * rise.max())
        crossings = np.interp([0.25, 0.5, 0.75, 1], rise[: top + 1] / rise[top], grid[: top + 1])
        area = np.append(0, np.cumsum(np.diff(grid) * (rise[1:] + rise[:-1]) / 2)) / rise[top]
        scaled = np.outer(crossings[1] / np.exp(_LOG_HALF_RISES), edges)
        curves.append(np.pad(np.diff(np.interp(scaled, grid, area)) / np.diff(scaled), ((0, 0), (1, 0))))
        features.append([*crossings, rise[top]])
    return np.array(curves), np.array(features)


def _peak(scores: Float[Array, " n"]) -> tuple[Array, Array]:
    """Position and value of the maximum, from a parabola through its neighbours."""
    best = jnp.argmax(scores)
    centre = jnp.clip(best, 1, len(scores) - 2)
    left, middle, right = jax.lax.dynamic_slice(scores, (centre - 1,), (3,))
    curvature = 2 * middle - left - right
    concave = (curvature > 0) & (left > 0)
    step = jnp.where(
        concave, jnp.clip((right - left) / jnp.where(concave, 2 * curvature, 1), -1, 1), best - centre
    )
    return centre + step, jnp.where(
        concave, middle + step * (right - left - step * curvature) / 2, scores[best]
    )


def outline(curve: Thermogram, model: FlashModel) -> Outline:
    """`model` gives the pulse, and any shift and drift that are known."""
    curves, features = _table()
    used, delay = curve.used, model.pulse.centroid + model.shift
    # A pulse that seems to outlast the record still leaves a curve to describe.
    delay = jnp.minimum(delay, jnp.max(jnp.where(used, curve.times, 0)) / 2)
    elapsed = curve.times - delay
    end = jnp.max(jnp.where(used, elapsed, 0))
    signal = curve.signal - model.drift * curve.times
    count = used.sum()
    mean = jnp.sum(signal * used) / count
    size = jnp.max(jnp.abs(signal - mean) * used)
    signal = (signal - mean) * used / size

    bins = jnp.ceil(jnp.log(jnp.maximum(elapsed / end, 1e-30)) / _STEP) + _BINS
    bins = jnp.clip(jnp.nan_to_num(bins), 0, _BINS).astype(int)
    counts, sums = (jax.ops.segment_sum(values, bins, _BINS + 1) for values in (used.astype(float), signal))
    spread = (curves**2) @ counts - (curves @ counts) ** 2 / count
    earliest = jnp.min(jnp.where(used & (elapsed > 0), elapsed, jnp.inf))
    sampled = (np.exp(_LOG_HALF_RISES) * end >= earliest / 2)[None] & (spread > 0.05)
    explained = jnp.where(sampled, (curves @ sums) ** 2 / jnp.where(sampled, spread, 1), 0)

    columns, best = jax.vmap(_peak)(explained)
    row = _peak(best)[0]

    def at_row(values: Array | np.ndarray) -> Array:
        return jnp.interp(row, jnp.arange(len(_BIOTS)), jnp.asarray(values, float))

    column = at_row(columns)
    shape = map_coordinates(curves, [row, column, jnp.arange(_BINS + 1.0)], order=1, mode="nearest")
    shape_mean = shape @ counts / count
    height = (shape @ sums) / ((shape - shape_mean) ** 2 @ counts) * size
    marks = jax.vmap(at_row, in_axes=1)(features)
    time_scale = end * jnp.exp(_LOG_HALF_RISES[0] + _STEP * column) / marks[1]
    unexplained = jnp.maximum(1 - explained.max() / jnp.sum(signal**2), 1e-30)
    varies = size > 20 * epsilon() * jnp.abs(mean)
    return Outline(
        lag=time_scale / 6,
        biot=at_row(_BIOTS),
        amplitude=height / marks[4],
        offset=mean - height * shape_mean,
        height=height,
        crossings=delay + time_scale * marks[:4],
        rises=varies & (-count * jnp.log(unexplained) > RISE_EVIDENCE),
    )
