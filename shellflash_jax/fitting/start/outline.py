"""A curve's rough time scale, loss, height and baseline, from trials that are tabulated once for all samples.

At the rear face after a short pulse, every wall's curve is close to a slab's. So a usual fit starts without
solving any model.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...physics.model import FlashModel
from ...physics.thermogram import Thermogram
from ...runtime.arrays import Array, namespace
from ...runtime.precision import cached_table
from .bins import LATER_BINS, LOG_STEP, LogBins
from .matching import Trials, best_matches

_LOG_HALF_RISES = LOG_STEP * np.arange(-62, 6)  # relative to the record's length
_BIOTS = np.append(0, 0.004 * 2.0 ** np.arange(12))
# Before this time, in units of L²/α, the rear face has not moved, and its series would need more terms.
_QUIET = 0.008
# An insulated slab never quite peaks, so its peak is where it comes this close.
_NEARLY_ALL = 1 - 1e-5


class Outline(NamedTuple):
    """`mean_time` is without loss. `crossings` are the times of 25, 50, 75 and 100 % of the `height`."""

    mean_time: Float[Array, ""]
    biot: Float[Array, ""]
    amplitude: Float[Array, ""]
    offset: Float[Array, ""]
    height: Float[Array, ""]
    crossings: Float[Array, " 4"]
    rises: Bool[Array, ""]


def _slab_curve(biot: float, times: np.ndarray) -> np.ndarray:
    """The rear face after an instant pulse, at times in units of L²/α."""
    order = np.arange(24)
    biot = max(biot, 1e-12)
    roots = np.where(order, order * np.pi, np.sqrt(2 * biot / (1 + biot / 5)))
    for _ in range(20):
        roots -= (roots - order * np.pi - 2 * np.arctan(biot / roots)) / (1 + 2 * biot / (roots**2 + biot**2))
    weights = 2 * (-1.0) ** order * roots**2 / (roots**2 + biot**2 + 2 * biot)
    return np.where(times > _QUIET, np.exp(-np.outer(times, roots**2)) @ weights, 0)


@cached_table
def _table() -> Trials:
    """Each curve is marked with its Biot number, the logarithm of its half-rise time, peak and crossings."""
    grid = np.append(0, np.geomspace(_QUIET, 3000, 3000))
    edges = np.exp(LOG_STEP * np.arange(-LATER_BINS, 1))
    curves, features = [], []
    for biot in _BIOTS:
        rise = _slab_curve(biot, grid)
        top = np.argmax(rise >= _NEARLY_ALL * rise.max())
        crossings = np.interp([0.25, 0.5, 0.75, 1], rise[: top + 1] / rise[top], grid[: top + 1])
        area = np.append(0, np.cumsum(np.diff(grid) * (rise[1:] + rise[:-1]) / 2)) / rise[top]
        scaled = np.outer(crossings[1] / np.exp(_LOG_HALF_RISES), edges)
        curves.append(np.pad(np.diff(np.interp(scaled, grid, area)) / np.diff(scaled), ((0, 0), (1, 0))))
        features.append([[biot, half_rise, rise[top], *crossings] for half_rise in _LOG_HALF_RISES])
    return Trials.of(np.array(curves), np.array(features))


def outline(curve: Thermogram, model: FlashModel) -> Outline:
    """`model` gives the pulse, and any effects that are known."""
    xp = namespace(curve, model)
    trials = _table()
    # A pulse that seems to outlast the record still leaves a curve to describe.
    delay = xp.minimum(xp.asarray(model.delay), xp.where(curve.used, curve.times, 0).max() / 2)
    elapsed = curve.times - delay
    bins = LogBins.of(elapsed, curve.signal - model.baseline(curve.times), curve.used)

    # A curve that would have risen before the first sample is no match.
    earliest = xp.where(curve.used & (elapsed > 0), elapsed, np.inf).min()
    is_seen = np.exp(trials.marks[0, :, 1]) * bins.end >= earliest / 2
    ((marks, height, offset, explained),) = best_matches(bins, trials.likeliest(bins, is_seen), 1)
    biot, log_half_rise, peak = marks[:3]
    crossings = marks[3:]
    time_scale = bins.end * xp.exp(log_half_rise) / crossings[1]
    return Outline(
        mean_time=time_scale / 6,
        biot=biot,
        amplitude=height / peak,
        offset=offset,
        height=height,
        crossings=delay + time_scale * crossings,
        rises=bins.is_a_rise(explained),
    )
