"""Averages over parts of a record, as weights on its samples. Masked samples get none."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..noise.estimation import estimate_noise
from ..noise.model import Noise
from ..physics.thermogram import Thermogram
from ..runtime.arrays import namespace, running_maximum
from .matrices import regress
from .status import Status

Weights = Float[Array, " samples"]

# An assumption is broken when the data show it by this many deviations and it shifts the result so much.
SIGNIFICANT = 4.0
TOLERATED_BIAS = 0.005


def span(curve: Thermogram) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The first and the last usable time, from the flash on."""
    xp = namespace(curve)
    times = xp.maximum(curve.times, 0)
    return xp.min(xp.where(curve.used, times, np.inf)), xp.max(xp.where(curve.used, times, 0))


def trapezoid(curve: Thermogram) -> Weights:
    """The trapezoidal rule over `span`."""
    xp = namespace(curve)
    times, (first, last) = xp.maximum(curve.times, 0), span(curve)
    earlier, later = times, times
    if curve.mask is not None:
        earlier = running_maximum(xp.where(curve.mask, times, first))
        later = -running_maximum(-xp.where(curve.mask, times, last)[::-1])[::-1]
    return xp.where(curve.used, xp.append(later[1:], last) - xp.append(first, earlier[:-1]), 0) / 2


def mean_over(curve: Thermogram, chosen: Bool[Array, " samples"]) -> Weights:
    chosen = chosen & curve.used
    return chosen / namespace(curve).maximum(chosen.sum(), 1)


def tail_slope(curve: Thermogram) -> Weights:
    """The slope over the second half of the record, per length of the record."""
    xp, position = namespace(curve), curve.times / span(curve)[1] - 0.75
    inside = curve.used & (position >= -0.25)
    return regress(xp.stack([xp.ones_like(position), position], axis=1), inside.astype(float))[1]


def tail_cases(slope: Array, deviation: Array, bias: Array) -> list[tuple[Array, Status]]:
    """Statuses for a method that needs a level tail. `slope` is relative to the rise."""
    broken = (abs(slope) > SIGNIFICANT * deviation) & (abs(bias) > TOLERATED_BIAS)
    return [(broken & (slope < 0), Status.COOLING), (broken, Status.SHORT_RECORD)]


def quick_sigma(curve: Thermogram) -> Float[Array, ""]:
    """The white noise in the last few dozen samples, from their second differences."""
    xp, count = namespace(curve), min(48, len(curve.times))
    stop = len(curve.times) if curve.mask is None else len(curve.times) - xp.argmax(curve.mask[::-1])
    last = slice(-count, None) if curve.mask is None else xp.maximum(stop - count, 0) + np.arange(count)
    signal, used = curve.signal[last], curve.used[last]
    whole = used[2:] & used[1:-1] & used[:-2]
    return xp.sqrt(xp.sum(whole * xp.diff(signal, 2) ** 2) / (6 * xp.maximum(whole.sum(), 1)))


def tail_noise(curve: Thermogram) -> Noise:
    """The noise about a cubic through the later half of the samples, for methods that fit no curve."""
    xp = namespace(curve)
    if curve.mask is None:
        half = len(curve.times) // 2
        times, signal, mask = curve.times[half:], curve.signal[half:], None
    else:
        times, signal = curve.times, curve.signal
        mask = curve.mask & (xp.cumsum(curve.mask) > curve.mask.sum() // 2)
    weights = xp.ones_like(times) if mask is None else mask.astype(float)
    centred = times - times @ weights / weights.sum()
    position = centred / xp.max(abs(centred) * weights)
    cubic = xp.stack([xp.ones_like(position), position, position**2, position**2 * position], axis=1)
    signal = signal - signal[xp.argmax(weights)]
    return estimate_noise(signal - cubic @ (regress(cubic, weights) @ signal), mask, 4)
