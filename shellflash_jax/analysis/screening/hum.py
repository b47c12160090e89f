"""Periodic disturbances in residuals."""

import numpy as np
from scipy import ndimage

from .measures import Samples

_FEWEST_CYCLES = 4
_OVERSAMPLING = 4
_FALSE_ALARM = 1e-4
# The background is a median of few values, so a peak must pass its threshold by this factor.
_MARGIN = 1.3
# The background's median takes this many frequencies on one side.
_BESIDE = 25
_FEWEST_SAMPLES, _MOST_PEAKS = 64, 100
MOST_LINES = 3


def waves(times: Samples, frequency: float) -> np.ndarray:
    phase = 2 * np.pi * frequency * times
    return np.stack([np.sin(phase), np.cos(phase)], axis=1)


def refine(times: Samples, residuals: Samples, frequency: float) -> tuple[float, float]:
    """The frequency (Hz) near the given one that explains most, and its amplitude."""
    width = 0.5 / np.ptp(times)

    def amplitude(offset: float) -> float:
        return 2 * float(np.linalg.norm(residuals @ waves(times, frequency + offset * width))) / len(times)

    # Parabolas through ever closer points, since SciPy's optimisers take longer to import than a shot to fit.
    best = 0.0
    for step in (0.5, 0.1, 0.02):
        left, middle, right = (amplitude(best + side * step) for side in (-1, 0, 1))
        bend = max(2 * middle - left - right, abs(right - left) / 3, 1e-300)
        best += step * (right - left) / (2 * bend)
    return frequency + best * width, amplitude(best)


def _evenly_sampled(times: Samples, residuals: Samples) -> tuple[Samples, float]:
    """The residuals about their mean on even times, and the step between those."""
    step = max(float(np.median(np.diff(times))), np.ptp(times) / (4 * len(times)))
    step = np.ptp(times) / round(np.ptp(times) / step)
    even = np.interp(np.arange(times[0], times[-1], step), times, residuals)
    return even - even.mean(), step


def _background(even: Samples, cycles: np.ndarray) -> np.ndarray:
    """The noise's mean power: the higher of the medians below and above, so that a slope makes no peak."""
    power = np.abs(np.fft.rfft(even))[1:] ** 2
    below = ndimage.median_filter(power, size=_BESIDE, origin=_BESIDE // 2, mode="mirror")
    above = ndimage.median_filter(power, size=_BESIDE, origin=-(_BESIDE // 2), mode="mirror")
    return np.interp(cycles, np.arange(1, len(power) + 1), np.maximum(below, above)) / np.log(2)


def _spectrum(even: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The power, and for each of its values the cycles in the record."""
    size = 1 << (_OVERSAMPLING * len(even) - 1).bit_length()
    power = np.abs(np.fft.rfft(even, size)) ** 2
    return power, np.arange(len(power)) * len(even) / size


def strongest_in(times: Samples, residuals: Samples) -> float:
    """The frequency with the most power."""
    even, step = _evenly_sampled(times, residuals)
    power, cycles = _spectrum(even)
    return float(cycles[np.argmax(power)] / (len(even) * step))


def lines_in(times: Samples, residuals: Samples) -> list[float]:
    """Frequencies of the peaks that stand clear of the spectrum on both sides, the most harmful first."""
    if len(times) < _FEWEST_SAMPLES:
        return []
    even, step = _evenly_sampled(times, residuals)
    power, cycles = _spectrum(even)

    is_peak = (power == ndimage.maximum_filter1d(power, 4 * _OVERSAMPLING + 1)) & (cycles >= _FEWEST_CYCLES)
    threshold = _MARGIN * np.log(len(even) // 2 / _FALSE_ALARM) * _background(even, cycles)
    peaks = sorted(np.flatnonzero(is_peak & (power > threshold)), key=lambda peak: -power[peak])
    # A strong line has side lobes, whose power falls with the square of the distance.
    lines: list[int] = []
    for peak in peaks[:_MOST_PEAKS]:
        if all(power[peak] > power[line] / 2 / (cycles[peak] - cycles[line]) ** 2 for line in lines):
            lines.append(int(peak))
    lines.sort(key=lambda line: -power[line] / line)
    return [float(cycles[line] / (len(even) * step)) for line in lines]
