"""A curve's rough time scale, loss, height and baseline, with no guess and no iteration.

The curve is averaged into bins that are even in log time and matched against a table of slab curves. Every
geometry's curve is close to one of these, and the match is steady under noise and spikes.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...physics.effects.base import OtherStart
from ...physics.model import FlashModel
from ...physics.thermogram import Thermogram
from ...runtime.arrays import argmax, namespace
from ...runtime.precision import cached_table
from ..judging.verdict import lag_variable
from ..search.coordinates import natural_scales
from .templates import LOG_STEP, LogBins

_BINS = 72
_LOG_HALF_RISES = LOG_STEP * np.arange(-62, 6)  # relative to the record's length
_BIOTS = np.append(0, 0.004 * 2.0 ** np.arange(12))
# An insulated slab's half-rise time over its lag.
HALF_RISE_PER_LAG = 0.83
# A usual record lasts this many lags.
LAGS_IN_A_RECORD = 12
# Before this time, in units of L²/α, the rear face has not moved, and its series would need more terms.
_QUIET = 0.008
# A curve of height 1 whose squares about its mean sum to less than this is hardly seen by the samples.
_UNSEEN = 0.05
# An unknown layer starts with at least this share of the lag.
_LEAST_SHARE = 0.05
# An insulated slab never quite peaks, so its peak is where it comes this close.
_NEARLY_ALL = 1 - 1e-5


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
    order = np.arange(24)
    biot = max(biot, 1e-12)
    roots = np.where(order, order * np.pi, np.sqrt(2 * biot / (1 + biot / 5)))
    for _ in range(20):
        roots -= (roots - order * np.pi - 2 * np.arctan(biot / roots)) / (1 + 2 * biot / (roots**2 + biot**2))
    weights = 2 * (-1.0) ** order * roots**2 / (roots**2 + biot**2 + 2 * biot)
    return np.where(times > _QUIET, np.exp(-np.outer(times, roots**2)) @ weights, 0)


@cached_table
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Bin means of curves of height 1 [biot, half rise, bin], and each Biot number's crossings and height."""
    grid = np.append(0, np.geomspace(_QUIET, 3000, 3000))
    edges = np.exp(LOG_STEP * np.arange(-_BINS, 1))
    curves, features = [], []
    for biot in _BIOTS:
        rise = _slab_curve(biot, grid)
        top = np.argmax(rise >= _NEARLY_ALL * rise.max())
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
    xp = namespace(scores)
    rows = np.arange(len(scores))
    best = argmax(scores)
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
    """`model` gives the pulse, and any effects that are known. A sample may stand for `counts` of them."""
    xp = namespace(curve, model)
    used = curve.used
    curves, features = _table()
    # A pulse that seems to outlast the record still leaves a curve to describe.
    delay = xp.minimum(xp.asarray(model.delay), xp.where(used, curve.times, 0).max() / 2)
    elapsed = curve.times - delay
    weights = used.astype(float) if counts is None else counts
    bins = LogBins.of(elapsed, curve.signal - model.baseline(curve.times), weights, _BINS)

    # How much of the signal each tabulated curve explains, unless it would have risen before the first
    # sample.
    spread = bins.spread(curves, _squared_curves())  # type: ignore[arg-type]
    earliest = xp.where(used & (elapsed > 0), elapsed, np.inf).min()
    is_seen = (np.exp(_LOG_HALF_RISES) * bins.end >= earliest / 2)[None] & (spread > _UNSEEN)
    explained = xp.where(is_seen, (curves @ bins.sums) ** 2 / xp.where(is_seen, spread, 1), 0)

    # The best curve lies between the table's rows of Biot numbers and its columns of half-rise times.
    best_columns, best_in_rows = _peaks(explained)
    rows, row_weights = _neighbours(_peaks(best_in_rows[None])[0][0], len(_BIOTS))
    column = row_weights @ best_columns[rows]
    columns, column_weights = _neighbours(column, len(_LOG_HALF_RISES))
    corners = xp.asarray(curves)[rows[:, None], columns[None]]
    shape = (xp.outer(row_weights, column_weights)[:, :, None] * corners).sum(axis=(0, 1))
    marks = row_weights @ xp.asarray(features)[rows]
    crossings = marks[:4]
    peak = marks[4]

    height, offset = bins.line(shape)
    time_scale = bins.end * xp.exp(_LOG_HALF_RISES[0] + LOG_STEP * column) / crossings[1]
    return Outline(
        lag=time_scale / 6,
        biot=row_weights @ xp.asarray(_BIOTS, row_weights.dtype)[rows],
        amplitude=height / peak,
        offset=offset,
        height=height,
        crossings=delay + time_scale * crossings,
        rises=bins.is_a_rise(explained.max()),
    )


def unknown_for_lag(model: FlashModel, lag: Float[Array, ""]) -> Float[Array, ""]:
    xp = namespace(lag)
    known, factor = map(xp.asarray, model.geometry.lag_terms())
    return lag_variable(model, xp.maximum(lag - known, _LEAST_SHARE * lag) / factor)


def shown_lag(model: FlashModel, record: float) -> float:
    """The lag (s) of the slowest flow of heat that a `record` (s) shows at the watched place.

    That is the whole wall's. But a short record near the heated face sees only a part of the wall.
    """
    wall = model.wall
    least = float(wall.lag * model.geometry._reach(wall) ** 2)
    return min(float(wall.lag), max(least, record / LAGS_IN_A_RECORD))


def starting_model(
    model: FlashModel, names: Iterable[str], rough: Outline, other: OtherStart | None = None
) -> FlashModel:
    """`model` with the parameters in `names` set from the curve's outline, or from an effect's
    `other` start.
    """
    xp = namespace(rough)
    other = other or OtherStart({})
    natural = natural_scales(model, rough.height, rough.lag)
    from_outline = {
        model.unknown: unknown_for_lag(model, (1 - other.lag_share) * rough.lag),
        "amplitude": rough.amplitude,
        # A sample cools like a slab with the same surface per volume.
        "biot": rough.biot / xp.asarray(model.geometry.cooling_area),
        "offset": rough.offset,
    }
    starts = {}
    for name in names:
        parameter = model.parameters.get(name)
        if name in from_outline and name not in other.values:
            starts[name] = from_outline[name]
        elif parameter is not None and (start := other.values.get(name, parameter.start)) is not None:
            starts[name] = xp.asarray(start * natural.of(parameter.unit))
    return model.replace(**starts)


def _starts_of_free_effects(model: FlashModel, names: Collection[str]) -> list[OtherStart]:
    """Those of each effect whose size is among the free `names`, cut down to those names."""
    found = []
    for effect in model.acting:
        if effect.name not in names:
            continue
        for other in effect.other_starts:
            if "biot" in other.values and "biot" not in names:  # there is no loss to trade places with
                continue
            free_values = {name: value for name, value in other.values.items() if name in names}
            start = other._replace(values=free_values)
            if start not in found:
                found.append(start)
    return found


def other_starts(model: FlashModel, names: Collection[str], rough: Outline) -> list[FlashModel]:
    """Further starts, where a free effect may have a second optimum."""
    return [
        starting_model(model, names, rough, other)
        for other in _starts_of_free_effects(model, names)
        if model.geometry.rises_like_a_slab or other.lag_share <= 0
    ]


def names_with_other_starts(model: FlashModel, names: Collection[str]) -> set[str]:
    """Those among the free `names` along which a second optimum may lie."""
    return {name for other in _starts_of_free_effects(model, names) for name in other.values}
