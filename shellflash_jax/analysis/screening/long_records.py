"""An oscilloscope's millions of samples, averaged into bins that are too short to change the curve."""

import dataclasses

import numpy as np

from ...fitting.start.outline import outline
from ...noise.bins import Bins
from ...physics.geometry import Slab
from ...physics.model import FlashModel
from ...physics.pulse import InstantPulse
from ...physics.thermogram import Thermogram
from ...readers.shots.shot import Notice, Shot
from ...runtime.arrays import on_host
from ..settings import Settings
from . import measures

_LONG, _FEWEST_BINS = 20_000, 5000
# A bin of this share of the half-rise time bends the curve by about 1e-5 of its height.
_WIDEST = 0.01
# With fewer usable bins than this, the half-rise time cannot be told.
_FEWEST_USABLE = 100
# A bin with more than this share of its samples clipped is clipped itself.
_MOST_CLIPPED = 0.1


def _even_bins(size: int, first: int, times: np.ndarray, used: np.ndarray) -> Bins:
    """Bins of `size` samples, one of which starts at the sample `first`. Those mostly masked are left out."""
    numbers = (np.arange(len(used), dtype=np.int32) - first % size) // size
    is_kept = used & (numbers >= 0)
    counts = np.bincount(numbers[is_kept])
    is_full = 2 * counts > size
    is_kept[is_kept] = is_full[numbers[is_kept]]
    return Bins.counted(times, is_kept, counts[is_full])


def _bin_size(times: np.ndarray, signal: np.ndarray, used: np.ndarray, first: int) -> int:
    coarsest = len(times) // _FEWEST_BINS
    coarse = _even_bins(coarsest, first, times, used)
    if len(coarse.times) < _FEWEST_USABLE:
        return 1
    any_slab = FlashModel.blank(on_host(Slab(1.0)), InstantPulse())
    with np.errstate(all="ignore"):
        half_rise = outline(Thermogram(coarse.times, coarse.means(signal)), any_slab).crossings[1]
    in_half_rise = np.searchsorted(times[first:], np.nan_to_num(half_rise, nan=np.inf))
    return min(coarsest, int(_WIDEST * in_half_rise))


def averaged_down(shot: Shot, settings: Settings) -> Shot:
    times = np.asarray(shot.curve.times)
    # Near the heated face, the peak needs every sample.
    if len(times) <= _LONG or not settings.geometry_for(shot).watches_rear:
        return shot
    signal = np.asarray(shot.curve.signal, float)
    used = np.asarray(shot.curve.used)
    asked = settings._in_window(times) & used
    if not (np.isfinite(signal[asked]).all() and (np.diff(times) > 0).all()):
        return shot
    first = int(np.searchsorted(times, 0))
    size = _bin_size(times, signal, asked, first)
    if size < 2:
        return shot

    bins = _even_bins(size, first, times, used)
    levels = bins.means(signal)
    flags = np.zeros(len(times), np.float32)
    flags[asked] = measures.clipped(signal[asked], shot.rails)
    is_clipped = bins.means(flags) > _MOST_CLIPPED
    rails = None
    if is_clipped.any():  # such bins go on rails of their own, where screening finds them
        margin = 1e-6 * np.ptp(levels)
        rails = (levels.min() - margin, levels.max() + margin)
        levels = np.where(is_clipped, np.where(levels > np.mean(rails), rails[1], rails[0]), levels)
    message = (
        f"Averaged {len(times):,} samples into {len(levels):,} bins, "
        f"each under {_WIDEST:.0%} of the half-rise time."
    )
    warnings = (*shot.warnings, Notice("averaged", message))
    return dataclasses.replace(shot, curve=Thermogram(bins.times, levels), rails=rails, warnings=warnings)
