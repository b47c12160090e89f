"""Starting values for samples whose curve is unlike a slab's: heat that arrives along a plate, or the front
face.

The sample's own curve is computed once, on a grid that is even in log time, and slid along the data.
"""

import jax
import numpy as np

from ..physics.disc import Disc
from ..physics.model import FlashModel
from ..physics.pulse import InstantPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import altered, bin_sums, constant, namespace, unchecked
from ..solvers.modal import Modal
from ..solvers.model_curve import model_curve
from .problem import unknown_of
from .starting_values import (
    HALF_RISE_PER_LAG,
    RISE_EVIDENCE,
    Outline,
    outline,
    starting_model,
    unknown_for_lag,
)

# Times in units of the wall's time scale; time scales, and rates of loss, in units of the record.
_LOG_TIMES = np.linspace(np.log(1e-5), np.log(1e7), 280)
_LOG_SCALES = np.arange(np.log(1e-6), np.log(10), 0.1)
_LOSSES = np.array([0, 0.15, 0.4, 0.8, 1.5, 3])
_ANISOTROPIES = np.geomspace(0.3, 3000, 17)
_BINS, _STEP = 60, 0.15


def is_like_a_slab(model: FlashModel) -> bool:
    geometry = model.geometry
    return geometry.face == "rear" and not (isinstance(geometry, Disc) and geometry.spreads_heat)


def rough_shape(curve: Thermogram, model: FlashModel, from_data: list[str]) -> tuple[Outline, FlashModel]:
    """The curve's outline, and `model` with starting values for the parameters in `from_data`."""
    rough = outline(curve, model)
    if is_like_a_slab(model):
        return rough, starting_model(model, from_data, rough)
    return _survey(*constant((curve, model, rough)), model, from_data)


def _survey(
    curve: Thermogram, fixed: FlashModel, rough: Outline, model: FlashModel, from_data: list[str]
) -> tuple[Outline, FlashModel]:
    xp, unknown, weights = namespace(curve, fixed), unknown_of(model), curve.used.astype(float)
    delay = xp.asarray(fixed.delay)
    elapsed, signal = curve.times - delay, curve.signal - fixed.drift * curve.times
    # An instant pulse stands in for the real one, so the samples under it are left out.
    weights = weights * ((curve.times <= 0) | (elapsed > 1.5 * delay))
    end = (elapsed * weights).max()
    if unknown in from_data:
        fixed = altered(fixed, **{unknown: unknown_for_lag(fixed, end / 12)})
    ideal = dict.fromkeys(("response_time", "slow_share", "highpass_time", "curvature", "nonlinear"))
    ideal |= dict.fromkeys(("offset", "drift", "shift", "biot"), xp.zeros(())) | {"amplitude": xp.ones(())}
    unit, scale = altered(fixed, pulse=unchecked(InstantPulse), **ideal), xp.asarray(fixed.wall.time_scale)
    names = ("anisotropy",) * ("anisotropy" in from_data)
    sampled = model_curve(unit, names, Modal(), scale * np.exp(_LOG_TIMES))
    ratios = _ANISOTROPIES[:, None] if names else np.zeros((1, 0))
    masters = [sampled.signal(ratio) for ratio in ratios] if xp is np else jax.lax.map(sampled.signal, ratios)

    bins = xp.clip(xp.ceil(xp.log(xp.fmax(elapsed / end, 1e-30)) / _STEP) + _BINS, 1, _BINS).astype(int) * (
        elapsed > 0
    )
    count, mean = weights.sum(), signal @ weights / weights.sum()
    counts, sums, times = (
        bin_sums(weights * one, bins, _BINS + 1) for one in (1.0, signal - mean, elapsed / end)
    )
    times = xp.maximum(times / xp.maximum(counts, 1), 1e-30)
    places = xp.log(times)[None] - _LOG_SCALES[:, None]
    shapes = (
        xp.stack([xp.interp(places, _LOG_TIMES, master) for master in masters])
        * (np.arange(_BINS + 1) > 0)[None, None]
    )
    shapes = shapes[:, :, None] * xp.exp(-_LOSSES[:, None] * times[None])[None, None]
    spread = shapes**2 @ counts - (shapes @ counts) ** 2 / count
    explained = xp.where(spread > 1e-3, (shapes @ sums) ** 2 / xp.maximum(spread, 1e-3), 0)
    best = xp.unravel_index(xp.argmax(explained), explained.shape)
    shape, time_scale = shapes[best], end * xp.exp(xp.asarray(_LOG_SCALES)[best[1]])
    amplitude = shape @ sums / spread[best]

    lag = time_scale / scale * xp.asarray(fixed.wall.lag)
    found = rough._replace(
        lag=lag,
        biot=xp.asarray(_LOSSES)[best[2]] * time_scale / end / 2,
        amplitude=amplitude,
        offset=mean - amplitude * (shape @ counts) / count,
        rises=-count * xp.log(xp.maximum(1 - explained.max() / ((signal - mean) ** 2 @ weights), 1e-30))
        > RISE_EVIDENCE,
    )
    started = starting_model(model, from_data, found)
    if names:
        started = altered(started, anisotropy=xp.asarray(_ANISOTROPIES)[best[0]])
    if model.geometry.face == "front":  # its own scales are those of the rear face
        return found._replace(
            height=amplitude, crossings=delay + lag * np.array([0.56, HALF_RISE_PER_LAG, 1.26, 5])
        ), started
    return found._replace(lag=rough.lag, height=amplitude * (shape * (counts > 0)).max()), started
