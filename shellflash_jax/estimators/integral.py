"""Carr and Filippini's closed form, extended to layered walls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..physics.geometry import AbstractGeometry
from ..physics.model import FlashModel
from ..physics.precision import epsilon
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from . import record
from .chunks import LIGHT_CHUNK
from .entry import given_noise, input_status, lag_variable, run, template_model, verdict
from .estimate import Estimate
from .noise import Noise, NoiseLike
from .record import SIGNIFICANT, TOLERATED_BIAS
from .status import Status


class _Options(NamedTuple):
    amplitude_given: bool
    offset_given: bool
    noise: Noise | None


def unknown_from_lag(model: FlashModel, lag: Float[Array, ""]) -> Float[Array, ""]:
    known, factor = model.geometry.lag_terms()
    return lag_variable(model, (lag - known) / (factor + model.geometry.lateral_lag_factor()))


def _kernel(curve: Thermogram, model: FlashModel, options: _Options) -> Estimate:
    # Everything follows from a few weighted sums, so a batch on shared times is one matrix product.
    times, (start, end) = curve.times, record.span(curve)
    before_flash = curve.used & (times < 0)
    from_baseline = before_flash.any() & (not options.amplitude_given and not options.offset_given)
    last_fifth = record.mean_over(curve, times >= start + 0.8 * (end - start))
    first = record.mean_over(curve, jnp.arange(len(times)) == jnp.argmax(curve.used))
    early = [record.mean_over(curve, times <= start + (end - start) / part) for part in (100, 16, 4)]
    rows = [record.trapezoid(curve), last_fifth, record.mean_over(curve, before_flash), first]
    weights = jnp.stack([*rows, record.tail_slope(curve), *(last_fifth - mean for mean in early)])
    sums = weights @ curve.signal

    def solve(sums: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        offset = jnp.where(from_baseline, sums[2], model.offset)
        amplitude = model.amplitude if options.amplitude_given else sums[1] - offset
        lag = end - (sums[0] - offset * (end - start)) / amplitude - model.pulse.centroid
        return unknown_from_lag(model, lag), (offset, amplitude, lag)

    (value, (offset, amplitude, lag)), gradient = jax.value_and_grad(solve, has_aux=True)(sums)
    noise = options.noise or record.tail_noise(curve)
    covariance = noise.propagate(weights)
    rounding = 20 * epsilon() * jnp.abs(sums[1])
    deviations = jnp.sqrt(jnp.abs(jnp.diagonal(covariance))) + rounding
    level, opening, slope = (
        (sums[1] - offset) / amplitude,
        (sums[3] - offset) / amplitude,
        sums[4] / amplitude,
    )
    relative, leverage = deviations / jnp.abs(amplitude), end / jnp.abs(lag)
    uncertainty = jnp.sqrt(gradient @ covariance @ gradient)

    # A quick noise level decides whether there is a value at all, so that under jit the value alone is cheap.
    least = 6 * record.quick_sigma(curve) * jnp.linalg.norm(weights[5:], axis=1) + rounding
    rises = jnp.any(jnp.abs(sums[5:]) > least)
    fields = verdict(
        model,
        value,
        uncertainty,
        *record.tail_cases(slope, relative[4], 0.4 * slope * leverage),
        (jnp.abs(opening) > 5 * relative[3] + TOLERATED_BIAS, Status.BASELINE),
        (
            jnp.abs(level - 1) > SIGNIFICANT * relative[1] + 2 * TOLERATED_BIAS / leverage,
            Status.WRONG_AMPLITUDE,
        ),
        (end < model.pulse.centroid + 4.5 * lag, Status.SHORT_RECORD),
        (
            (uncertainty > 0.25 * jnp.abs(value)) | jnp.all(jnp.abs(sums[5:]) < 5 * deviations[5:]),
            Status.UNDETERMINED,
        ),
        bad_input=input_status(curve, model, finite=jnp.isfinite(sums).all(), rises=rises),
    )
    return Estimate(**fields, noise=noise)


def integral_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    amplitude: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
) -> Estimate:
    """α = G / (∫[1 − T/T∞] dt − the pulse's centroid), by the trapezoidal rule on any spacing.

    `amplitude` is T∞. By default it is the mean of the record's last fifth above the mean before the flash,
    and the uncertainty includes both. `offset` is 0 by default if the amplitude is given or nothing precedes
    the flash. The formula needs a sample that does not cool and a record that levels off; the status says
    when the data show otherwise.
    """
    model = template_model(geometry, pulse, amplitude=amplitude, offset=offset)
    options = _Options(amplitude is not None, offset is not None, given_noise(noise, curve))
    return run(_kernel, curve, model, options, 2 * LIGHT_CHUNK)
