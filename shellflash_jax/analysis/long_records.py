"""An oscilloscope's millions of samples, averaged into bins that are too short to change the curve."""

import dataclasses

import numpy as np

from ..fitting.starting_values import outline
from ..physics.geometry import Slab
from ..physics.model import FlashModel
from ..physics.pulse import InstantPulse
from ..physics.thermogram import Thermogram
from ..readers.shot import Notice, Shot
from ..runtime.arrays import on_host
from . import faults
from .settings import Settings

_LONG, _FEWEST_BINS = 20_000, 5000
# A bin of this share of the half-rise time bends the curve by about 1e-5 of its height.
_WIDEST = 0.01


def _binned(size: int, first: int, used: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    """Means over the used samples, of bins that have most of theirs. One bin starts at the sample `first`."""
    starts = np.arange(first % size, len(used), size)
    counts = np.add.reduceat(used, starts, dtype=np.int32)
    return [
        (np.add.reduceat(np.where(used, one, 0), starts, dtype=float) / np.maximum(counts, 1))[
            2 * counts > size
        ]
        for one in columns
    ]


def averaged_down(shot: Shot, settings: Settings) -> Shot:
    face = settings.geometry.face if settings.geometry else settings.face
    if face == "front":  # its peak needs every sample
        return shot
    times, signal, used = (
        np.asarray(part) for part in (shot.curve.times, shot.curve.signal, shot.curve.used)
    )
    if len(times) <= _LONG or not (np.isfinite(signal[used]).all() and (np.diff(times) > 0).all()):
        return shot
    first, coarsest = int(np.searchsorted(times, 0)), len(times) // _FEWEST_BINS
    coarse = Thermogram(*_binned(coarsest, first, used, times, signal))
    if len(coarse.times) < 100:
        return shot
    with np.errstate(all="ignore"):
        half_rise = outline(coarse, on_host(FlashModel(Slab(1.0), InstantPulse(), 1.0))).crossings[1]
    size = min(coarsest, int(_WIDEST * np.searchsorted(times[first:], np.nan_to_num(half_rise, nan=np.inf))))
    if size < 2:
        return shot
    clipped = faults.clipped(signal, shot.rails)
    means, levels, shares = _binned(size, first, used, times, signal, clipped)
    rails = None
    if (shares > 0.1).any():  # such bins go on rails of their own, where screening finds them
        rails = levels.min() - 1e-6 * np.ptp(levels), levels.max() + 1e-6 * np.ptp(levels)
        levels = np.where(shares > 0.1, np.where(levels > np.mean(rails), rails[1], rails[0]), levels)
    message = (
        f"Averaged {len(times):,} samples into {len(means):,} bins, "
        f"each under {_WIDEST:.0%} of the half-rise time."
    )
    return dataclasses.replace(
        shot,
        curve=Thermogram(means, levels),
        rails=rails,
        warnings=(*shot.warnings, Notice("averaged", message)),
    )
