"""Averages over parts of a record, as weights on its samples. Masked samples get none."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..physics.thermogram import Thermogram
from .linear import regress
from .noise import Noise
from .noise_estimation import estimate_noise
from .status import Status

Weights = Float[Array, " samples"]

# An assumption is broken when the data show it by this many deviations and it shifts the result so much.
SIGNIFICANT = 4.0
TOLERATED_BIAS = 0.005


def span(curve: Thermogram) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The first and the last usable time, from the flash on."""
    times = jnp.maximum(curve.times, 0)
    return jnp.min(jnp.where(curve.used, times, jnp.inf)), jnp.max(jnp.where(curve.used, times, 0))


def trapezoid(curve: Thermogram) -> Weights:
    """The trapezoidal rule over `span`."""
    times, (first, last) = jnp.maximum(curve.times, 0), span(curve)
    earlier, later = times, times
    if curve.mask is not None:
        earlier = jax.lax.cummax(jnp.where(curve.mask, times, first))
        later = jax.lax.cummin(jnp.where(curve.mask, times, last), reverse=True)
    return jnp.where(curve.used, jnp.append(later[1:], last) - jnp.append(first, earlier[:-1]), 0) / 2


def mean_over(curve: Thermogram, chosen: Bool[Array, " samples"]) -> Weights:
    chosen &= curve.used
    return chosen / jnp.maximum(chosen.sum(), 1)


def tail_slope(curve: Thermogram) -> Weights:
    """The slope over the second half of the record, per length of the record."""
    position = curve.times / span(curve)[1] - 0.75
    inside = curve.used & (position >= -0.25)
    return regress(jnp.stack([jnp.ones_like(position), position], axis=1), inside.astype(float))[1]


def tail_cases(slope: Array, deviation: Array, bias: Array) -> list[tuple[Array, Status]]:
    """Statuses for a method that needs a level tail. `slope` is relative to the rise."""
    broken = (jnp.abs(slope) > SIGNIFICANT * deviation) & (jnp.abs(bias) > TOLERATED_BIAS)
    return [(broken & (slope < 0), Status.COOLING), (broken, Status.SHORT_RECORD)]


def quick_sigma(curve: Thermogram) -> Float[Array, ""]:
    """The white noise in the last few dozen samples, from their second differences."""
    count = min(48, len(curve.times))
    stop = len(curve.times) if curve.mask is None else len(curve.times) - jnp.argmax(curve.mask[::-1])
    signal, used = (
        jax.lax.dynamic_slice(array, (jnp.maximum(stop - count, 0),), (count,))
        for array in (curve.signal, curve.used)
    )
    whole = used[2:] & used[1:-1] & used[:-2]
    return jnp.sqrt(jnp.sum(whole * jnp.diff(signal, 2) ** 2) / (6 * jnp.maximum(whole.sum(), 1)))


def tail_noise(curve: Thermogram) -> Noise:
    """The noise about a cubic through the later half of the samples, for methods that fit no curve."""
    if curve.mask is None:
        half = len(curve.times) // 2
        times, signal, mask = curve.times[half:], curve.signal[half:], None
    else:
        times, signal = curve.times, curve.signal
        mask = curve.mask & (jnp.cumsum(curve.mask) > curve.mask.sum() // 2)
    weights = jnp.ones_like(times) if mask is None else mask.astype(float)
    centred = times - jnp.average(times, weights=weights)
    position = centred / jnp.max(jnp.abs(centred) * weights)
    cubic = jnp.stack([position**power for power in range(4)], axis=1)
    signal = signal - signal[jnp.argmax(weights)]
    return estimate_noise(signal - cubic @ (regress(cubic, weights) @ signal), mask, 4)
