"""A photodiode's trace, turned into a pulse."""

import numpy as np

from ...errors import FlashError
from ...noise.levels import median_sigma
from ...physics.pulse import MeasuredPulse

_MOST_CORNERS = 1024
# More than this share of the energy before time 0 means that the times are wrong.
_EARLY_ENERGY = 0.02
# A stretch whose scatter passes this share of the whole trace is not dark.
_NOT_DARK = 0.1
# The pulse is where the flux passes so many times the noise, and this share of its peak.
_OVER_NOISE, _OF_PEAK = 5, 0.01


def _baseline(times: np.ndarray, signal: np.ndarray) -> tuple[float, float]:
    """Level and noise of the dark trace: before the trigger, or else at its end if that is level."""
    dark = signal[times < 0] if np.sum(times < 0) >= 3 else signal[-max(len(signal) // 10, 1) :]
    level = float(np.median(dark))
    noise = float(median_sigma(dark - level))
    return (level, noise) if noise < _NOT_DARK * np.ptp(signal) else (0.0, 0.0)


def pulse_from_trace(times: np.ndarray, signal: np.ndarray, name: str) -> MeasuredPulse:
    """Removes the offset, and the dark stretches, whose noise would move the centroid."""
    level, noise = _baseline(times, signal)
    flux = signal - level
    flux = flux * np.sign(flux[np.argmax(np.abs(flux))])
    bright = np.flatnonzero(flux > max(_OVER_NOISE * noise, _OF_PEAK * flux.max()))
    if not bright.size or (level == 0 and flux.min() < -0.5 * flux.max()):
        raise FlashError(f"{name} shows no pulse above its noise; check the file, or give --pulse a shape.")
    dark = np.flatnonzero(flux <= 0)
    first = max(dark[dark < bright[0]], default=0)
    last = min(dark[dark > bright[-1]], default=len(flux) - 1)
    times = times[first : last + 1]
    flux = np.maximum(flux[first : last + 1], 0)
    if times[0] < 0:
        whole = np.trapezoid(flux, times)
        later = times > 0
        flux = np.append(np.interp(0, times, flux), flux[later])
        times = np.append(0, times[later])
        # A sharp edge at time 0 leaks half a sample's energy into the interval before it.
        if np.trapezoid(flux, times) < (1 - _EARLY_ENERGY - 1 / len(times)) * whole:
            raise FlashError(f"{name}: the pulse starts before time 0; move its times and the shot's alike.")
    if len(times) > _MOST_CORNERS:  # each new corner gets the mean flux about it, which keeps the centroid
        energy = np.append(0, np.cumsum(np.diff(times) * (flux[1:] + flux[:-1]) / 2))
        corners = np.linspace(times[0], times[-1], _MOST_CORNERS)
        edges = np.concatenate([corners[:1], (corners[1:] + corners[:-1]) / 2, corners[-1:]])
        flux = np.diff(np.interp(edges, times, energy)) / np.diff(edges)
        times = corners
    return MeasuredPulse(times, flux)
