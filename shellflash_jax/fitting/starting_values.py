"""A curve's rough time scale, loss, height and baseline, with no guess and no iteration.

The curve is averaged into bins that are even in log time and matched against a table of slab curves. Every
geometry's curve is close to one of these, and the match is steady under noise and spikes.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..physics.model import FlashModel
from ..physics.thermogram import Thermogram
from ..runtime.arrays import altered, argmax, bin_sums, namespace
from ..runtime.precision import cached_table, epsilon
from .problem import unknown_of
from .verdict import lag_variable

_STEP = 0.15
_BINS = 72
_LOG_HALF_RISES = _STEP * np.arange(-62, 6)  # relative to the record's length
_BIOTS = np.append(0, 0.004 * 2.0 ** np.arange(12))
# Twice the log likelihood ratio against a constant. Pure noise passes about once in 100,000 curves.
RISE_EVIDENCE = 30
# A detector with this share of the lag lies in another valley of the sum of squares than a quick one does.
SLOW_SENSOR = 0.45
# An insulated slab's half-rise time over its lag.
HALF_RISE_PER_LAG = 0.83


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


@cached_table
def _squared_curves() -> np.ndarray:
    return _table()[0] ** 2


def _peaks(scores: Float[Array, "rows n"]) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Position and value of each row's maximum, from a parabola through its neighbours."""
    xp, rows, best = namespace(scores), np.arange(len(scores)), argmax(scores)
    centre = xp.minimum(xp.maximum(best, 1), scores.shape[1] - 2)
    left, middle, right = scores[rows[None], centre[None] + np.arange(-1, 2)[:, None]]
    curvature = 2 * middle - left - right
    concave = (curvature > 0) & (left > 0)
    step = xp.where(
        concave, xp.clip((right - left) / xp.where(concave, 2 * curvature, 1), -1, 1), best - centre
    )
    top = xp.where(concave, middle + step * (right - left - step * curvature) / 2, scores.max(axis=1))
    return centre + step, top


def _neighbours(position: Float[Array, ""], count: int) -> tuple[Int[Array, " 2"], Float[Array, " 2"]]:
    """The two of `count` places, and their weights, that interpolate linearly at `position`."""
    xp = namespace(position)
    places = xp.fmin(xp.fmax(xp.floor(position), 0), count - 2).astype(int) + np.arange(2)
    return places, 1 - abs(position - places)


def outline(curve: Thermogram, model: FlashModel, counts: Float[Array, " samples"] | None = None) -> Outline:
    """`model` gives the pulse, and any lags and drift that are known. A sample may stand for `counts` of
    them.
    """
    xp, used, (curves, features) = namespace(curve, model), curve.used, _table()
    # A pulse that seems to outlast the record still leaves a curve to describe.
    delay = xp.minimum(xp.asarray(model.delay), xp.where(used, curve.times, 0).max() / 2)
    elapsed = curve.times - delay
    end = xp.where(used, elapsed, 0).max()
    signal = curve.signal - model.drift * curve.times
    weights = used.astype(float) if counts is None else counts
    count = weights.sum()
    mean = signal @ weights / count
    size = (abs(signal - mean) * used).max()
    signal = (signal - mean) * used / size

    bins = xp.ceil(xp.log(xp.fmax(elapsed / end, 1e-30)) / _STEP) + _BINS
    bins = xp.minimum(xp.maximum(bins, 0), _BINS).astype(int)
    counts, sums = (bin_sums(values, bins, _BINS + 1) for values in (weights, weights * signal))
    spread = _squared_curves() @ counts - (curves @ counts) ** 2 / count
    earliest = xp.where(used & (elapsed > 0), elapsed, np.inf).min()
    sampled = (np.exp(_LOG_HALF_RISES) * end >= earliest / 2)[None] & (spread > 0.05)
    explained = xp.where(sampled, (curves @ sums) ** 2 / xp.where(sampled, spread, 1), 0)

    columns, best = _peaks(explained)
    rows, of_rows = _neighbours(_peaks(best[None])[0][0], len(_BIOTS))
    column, marks = of_rows @ columns[rows], of_rows @ xp.asarray(features)[rows]
    beside, of_columns = _neighbours(column, len(_LOG_HALF_RISES))
    corners = xp.asarray(curves)[rows[:, None], beside[None]]
    shape = (xp.outer(of_rows, of_columns)[:, :, None] * corners).sum(axis=(0, 1))
    shape_mean = shape @ counts / count
    height = (shape @ sums) / ((shape - shape_mean) ** 2 @ counts) * size
    time_scale = end * xp.exp(_LOG_HALF_RISES[0] + _STEP * column) / marks[1]
    unexplained = xp.maximum(1 - explained.max() / (signal**2 @ weights), 1e-30)
    varies = size > 20 * epsilon() * abs(mean)
    return Outline(
        lag=time_scale / 6,
        biot=of_rows @ xp.asarray(_BIOTS, of_rows.dtype)[rows],
        amplitude=height / marks[4],
        offset=mean - height * shape_mean,
        height=height,
        crossings=delay + time_scale * marks[:4],
        rises=varies & (-count * xp.log(unexplained) > RISE_EVIDENCE),
    )


def unknown_for_lag(model: FlashModel, lag: Float[Array, ""]) -> Float[Array, ""]:
    xp = namespace(lag)
    known, factor = map(xp.asarray, model.geometry.lag_terms())
    return lag_variable(model, xp.maximum(lag - known, 0.05 * lag) / factor)


def starting_model(
    model: FlashModel, names: Iterable[str], rough: Outline, sensor: float = 0.0
) -> FlashModel:
    """`model` with the parameters in `names` set from the curve's outline, where that says anything.

    `sensor` is the share of the lag that goes to a free response time.
    """
    xp, wall = namespace(rough), model.wall
    # A shell cools like a slab with the same surface per volume.
    compactness = xp.asarray(2 * wall.volume(xp.zeros(()), xp.ones(())) / (1 + wall.area(0.0)))
    starts = {
        unknown_of(model): unknown_for_lag(model, (1 - sensor) * rough.lag),
        "amplitude": rough.amplitude,
        "biot": rough.biot * compactness,
        "offset": rough.offset,
        "coupling": xp.asarray(0.01),
        "penetration": 0.1 * model.geometry.thickness,
        "response_time": max(sensor, 0.05) * rough.lag,
        "slow_share": xp.asarray(0.1),
        "slow_time": 1.2 * rough.lag,
        "highpass_time": 100 * rough.lag,
    }
    return altered(model, **{name: starts[name] for name in names if name in starts})
