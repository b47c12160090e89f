"""When the flash fired, with a standard uncertainty: from a trigger, a photodiode, or a spike
in the signal.
"""

from typing import NamedTuple

import numpy as np

from ...errors import FlashError
from ...noise.levels import sample_noise

Found = tuple[float, float]

# A step this many times the noise is no noise.
_CLEAR = 8.0
# A record that starts this many of its own lengths after time 0 does not count from the flash.
_FAR_FROM_FLASH = 3
_ENOUGH_FOR_NOISE = 200_000
_ENOUGH_FOR_A_SHAPE = 2000
# An insulated slab reaches a quarter of its rise after this many times the span from there to three quarters.
_WIDTHS_TO_A_QUARTER = 0.79
# A trigger's sample is on one of its two levels if it is within this share of the step from it.
_ON_A_LEVEL = 0.15
# A trigger has at most so many edges, and at most this share of its samples on their way between the levels.
_MOST_EDGES, _MOST_BETWEEN = 20, 0.002
# It may ring above its upper level this many times as long. A probe near the heated face overshoots longer.
_RINGING = 5
# A level without noise is flat to this share of the step.
_FLAT = 1e-4
# An edge with both samples this close to the levels is a jump. Any other can be interpolated.
_JUMP = 0.1
# An edge runs between these shares of the top.
_FOOT, _SHOULDER = 0.1, 0.9
# The top is this percentile of the upper samples, so that no spike sets it.
_TOP_PERCENTILE = 90
_QUARTER, _THREE_QUARTERS = 0.25, 0.75
# A spike's second difference passes this many times the noise, and this share of the rise.
_SPIKE_OVER_NOISE, _SPIKE_OF_RISE = 12.0, 0.02
# In widths of the rise: a spike comes this long before a quarter of it, and this near to where the flash is
# expected.
_BEFORE_THE_RISE, _NEAR_EXPECTED = 0.2, 0.8
# Jumps further apart than this share of the width, and than so many samples, are separate spikes.
_APART, _SAMPLES_APART = 0.25, 4


def check_near_flash(times: np.ndarray) -> None:
    """A logger's clock may count from 1970, or from when it was switched on."""
    if len(times) > 1 and np.min(times) > _FAR_FROM_FLASH * np.ptp(times) > 0:
        raise FlashError(
            f"The record starts at {np.min(times):.12g} s, long after time 0; "
            "give the --flash-time on that clock."
        )


def _noise(signal: np.ndarray) -> float:
    """From sample to sample, and unmoved by a few steps or by coarse counts."""
    return sample_noise(signal[:_ENOUGH_FOR_NOISE], order=1)


def _at_sample(times: np.ndarray, index: int) -> Found:
    """A jump is dated by the first sample that shows it, and may be up to one interval earlier."""
    return float(times[index]), float(times[index] - times[index - 1]) / np.sqrt(3)


def _from_first_level(signal: np.ndarray) -> np.ndarray | None:
    """The signal from 0 at its start to 1 at its other level, or None if it has no other."""
    if len(signal) < 10:
        return None
    excess = signal - np.median(signal[:3])
    top = excess[np.argmax(abs(excess))]
    if not abs(top) > _CLEAR * _noise(signal):
        return None
    return excess / np.median(excess[excess / top > 0.5])


def is_trigger(signal: np.ndarray) -> bool:
    """Two flat levels with next to nothing between them."""
    if (level := _from_first_level(signal)) is None:
        return False
    between = abs(level - 0.5) < 0.5 - _ON_A_LEVEL
    edges = int(np.count_nonzero(np.diff(level > 0.5)))
    on_the_way = max(2 * edges, _MOST_BETWEEN * len(level))
    if edges > _MOST_EDGES or between.sum() > on_the_way:
        return False
    if np.count_nonzero(level > 1 + _ON_A_LEVEL) > _RINGING * on_the_way:
        return False
    # A shot under one huge spike has a rise in its lower level.
    low = level[(level < 0.5) & ~between]
    means = [part.mean() for part in np.array_split(low, 8)] if len(low) >= 16 else [0.0]
    return bool(np.ptp(means) < max(3 * _noise(low), _FLAT))


def _doubt_of_edge(times: np.ndarray, level: np.ndarray) -> float:
    """A slow edge may be that of the sensor, which is then late by anything up to the edge's length.

    A single sample on the way up is no slow edge.
    """
    top = np.percentile(level[level > 0.5], _TOP_PERCENTILE)
    half = int(np.argmax(level > 0.5))
    first = np.flatnonzero(level[:half] <= _FOOT * top).max(initial=-1) + 1
    last = half + int(np.argmax(level[half:] >= _SHOULDER * top)) - 1
    return float(times[last] - times[first]) / np.sqrt(3) if last > first else 0.0


def first_edge(times: np.ndarray, signal: np.ndarray, file: str) -> Found:
    if (level := _from_first_level(signal)) is None or not (index := int(np.argmax(level > 0.5))):
        raise FlashError(
            f"{file}: the trigger channel has no edge; check --trigger-column, or give --flash-time."
        )
    before, after = level[index - 1 : index + 1]
    if before < _JUMP and after > 1 - _JUMP:
        return _at_sample(times, index)
    step = times[index] - times[index - 1]
    halfway = times[index - 1] + step * (0.5 - before) / (after - before)
    return float(halfway), float(np.hypot(step / np.sqrt(12), _doubt_of_edge(times, level)))


def pulse_onset(times: np.ndarray, flux: np.ndarray, file: str) -> Found:
    """The last dark sample. The pulse is on the same clock, so only sampling and sensor leave a doubt."""
    if (level := _from_first_level(flux)) is None:
        raise FlashError(f"{file}: the pulse's channel shows no pulse above its noise; check --pulse-column.")
    half = int(np.argmax(level > 0.5))
    early = level[: max(half // 2, 1)]
    dark = np.flatnonzero(level[:half] <= np.median(early) + max(2 * _noise(early), _FLAT))
    index = int(dark[-1]) if dark.size else 0
    of_sampling = (times[index + 1] - times[index]) / np.sqrt(12)
    return float(times[index]), float(np.hypot(of_sampling, _doubt_of_edge(times, level)))


class Rise(NamedTuple):
    """When a curve passes a quarter of its `height`, and how much longer it takes to three quarters (s)."""

    quarter: float
    width: float
    height: float

    @property
    def flash_of_a_slab(self) -> float:
        """When the flash was, if this is an insulated slab's rear face."""
        return self.quarter - _WIDTHS_TO_A_QUARTER * self.width


def rise_in(times: np.ndarray, signal: np.ndarray) -> Rise:
    from scipy import ndimage

    stride = len(signal) // _ENOUGH_FOR_A_SHAPE + 1
    thinned = signal[::stride]
    smooth = ndimage.median_filter(thinned, len(thinned) // 40 | 1, mode="nearest")
    smooth = smooth - np.median(smooth[: len(smooth) // 50 + 1])
    peak = np.argmax(abs(smooth))
    rising = smooth[: peak + 1] / (smooth[peak] or 1)
    # Counted back from the peak, so that a spike is not taken for the rise.
    quarter = times[stride * np.flatnonzero(rising < _QUARTER).max(initial=0)]
    three_quarters = times[stride * np.flatnonzero(rising < _THREE_QUARTERS).max(initial=0)]
    return Rise(quarter, three_quarters - quarter, smooth[peak])


def spike_time(times: np.ndarray, signal: np.ndarray, name: str) -> Found:
    """The jump that lies nearest to where the shape of the rise puts the flash."""
    problem = FlashError(
        f"{name}: no spike marks the flash, so its time cannot be found; "
        "give --flash-time or --trigger-column."
    )
    if len(signal) < 30:
        raise problem
    rise = rise_in(times, signal)
    quarter, width, top = rise
    expected = rise.flash_of_a_slab
    stride = len(signal) // _ENOUGH_FOR_A_SHAPE + 1

    # The rise itself is smooth, so a jump is a sample far from the line through those before it.
    reach = max(stride // 4, 1)
    jumps = np.zeros(len(signal))
    jumps[2 * reach :] = signal[2 * reach :] - 2 * signal[reach:-reach] + signal[: -2 * reach]
    clear = np.flatnonzero(abs(jumps) > max(_SPIKE_OVER_NOISE * _noise(signal), _SPIKE_OF_RISE * abs(top)))
    clear = clear[
        (times[clear] < quarter - _BEFORE_THE_RISE * width)
        & (abs(times[clear] - expected) < _NEAR_EXPECTED * width)
    ]
    if not clear.size:
        raise problem
    bursts = np.split(
        clear,
        np.flatnonzero(np.diff(times[clear]) > max(_APART * width, _SAMPLES_APART * (times[1] - times[0])))
        + 1,
    )
    return _at_sample(times, int(min(bursts, key=lambda burst: abs(times[burst[0]] - expected))[0]))
