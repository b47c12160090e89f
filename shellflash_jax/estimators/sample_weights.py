"""Averages over parts of a record, as weights on its samples. Masked samples get none."""

import numpy as np
from jaxtyping import Bool, Float

from ..fitting.search.matrices import regress
from ..fitting.status import Status
from ..noise.estimation import estimate_noise
from ..noise.model import Noise
from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, namespace, running_maximum

Weights = Float[Array, " samples"]

# An assumption is broken when the data show it by this many deviations and it shifts the result so much.
SIGNIFICANT = 3.3
TOLERATED_BIAS = 0.005
# From this share of the record on, what is left of the rise is a sum of decays at about these rates.
_SETTLED, _RATES = 0.25, (7.0, 16.0)


def span(curve: Thermogram) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The first and the last usable time, from the flash on."""
    xp = namespace(curve)
    times = xp.maximum(curve.times, 0)
    return xp.min(xp.where(curve.used, times, np.inf)), xp.max(xp.where(curve.used, times, 0))


def trapezoid(curve: Thermogram) -> Weights:
    """The trapezoidal rule over `span`."""
    xp = namespace(curve)
    times = xp.maximum(curve.times, 0)
    first, last = span(curve)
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
    xp = namespace(curve)
    share = curve.times / span(curve)[1]
    inside = curve.used & (share >= 0.5)
    position = share - 0.75  # from the middle of that half
    return regress(xp.stack([xp.ones_like(position), position], axis=1), inside.astype(float))[1]


def tail_cases(slope: Array, deviation: Array, bias: Array) -> list[tuple[Array, Status]]:
    """Statuses for a method that needs a level tail. `slope` is relative to the rise."""
    broken = (abs(slope) > SIGNIFICANT * deviation) & (abs(bias) > TOLERATED_BIAS)
    return [(broken & (slope < 0), Status.COOLING), (broken, Status.SHORT_RECORD)]


def tail_noise(curve: Thermogram) -> Noise:
    """The noise about a smooth curve through the last three quarters, for methods that fit no model.

    The curve's shapes die away early, as the rise does, so that they take little of the slow noise with them.
    """
    xp = namespace(curve)
    if curve.mask is None:
        skipped = len(curve.times) // 4
        times = curve.times[skipped:]
        signal = curve.signal[skipped:]
        later = True
    else:
        times = curve.times
        signal = curve.signal
        later = curve.mask & (xp.cumsum(curve.mask) > curve.mask.sum() // 4)
    position = times / span(curve)[1]
    mask = later & (position > _SETTLED)
    position = xp.where(mask, position - _SETTLED, 0)
    shapes = xp.stack(
        [xp.ones_like(position), position, *(xp.exp(-rate * position) for rate in _RATES)], axis=1
    )
    signal = signal - signal[xp.argmax(mask)]
    residuals = xp.where(mask, signal - shapes @ (regress(shapes, mask.astype(float)) @ signal), 0)
    # Backwards, the samples that count come first.
    return estimate_noise(residuals[::-1], mask[::-1], shapes.shape[1], is_compact=curve.mask is None)
