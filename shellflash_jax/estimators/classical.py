"""The methods that labs know: half rise, rise ratio and cooling ratio.

Each reads the curve's level at a few times and finds the model that has the same levels. That replaces the
published constants and corrections, which hold for a slab alone. Levels are local averages, taken alike of
data and model, so they are steady under noise and the averaging adds no bias.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..physics.geometry import AbstractGeometry
from ..physics.model import FlashModel
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..solvers.modal import Modal
from . import record
from .entry import given_noise, run, template_model
from .estimate import Estimate
from .matching import Sums, match
from .noise import Noise, NoiseLike
from .outline import outline
from .status import Status

_HALF_RISE, _RISE_RATIO, _COOLING_RATIO = range(3)
# Cowan's late reading, in half-rise times.
_LATE = 10


class _Options(NamedTuple):
    method: Int[np.ndarray, ""]  # an array, so that the three methods compile once
    offset_given: bool
    noise: Noise | None


class _Levels(eqx.Module):
    times: Float[Array, " samples"]
    weights: Float[Array, "sums samples"]

    def __call__(self, model: FlashModel) -> Sums:
        return self.weights @ Modal().signal(model, self.times)


def _kernel(curve: Thermogram, model: FlashModel, options: _Options) -> Estimate:
    rough, method, (start, end) = outline(curve, model), options.method, record.span(curve)
    quarter, half, three_quarters, top = rough.crossings
    late = jnp.minimum(_LATE * half, 0.9 * end)
    top = jnp.minimum(top, jnp.where(method == _COOLING_RATIO, 3.5 * half, 0.9 * end))
    chosen = jnp.array([[half, half], [quarter, three_quarters], [half, late]])[method]

    def levels(top: Array) -> Float[Array, "sums samples"]:
        centres = jnp.append(chosen, top)[:, None]
        scores = -(((curve.times[None] - centres) / (0.12 * centres)) ** 2) / 2
        if not options.offset_given:
            quiet = jnp.maximum(0.25 * half, start)
            scores = jnp.vstack([scores, -(jnp.maximum(curve.times / quiet, 0) ** 4)])
        return jax.nn.softmax(scores, where=curve.used[None])

    noise = options.noise or record.tail_noise(curve)
    by_slope = record.tail_slope(curve)
    slope = by_slope @ curve.signal / rough.height
    deviation = jnp.sqrt(noise.propagate(by_slope[None])[0, 0]) / jnp.abs(rough.height)
    (cooling, _), _ = record.tail_cases(slope, deviation, 3 * slope * half / end)
    # Parker takes the peak of a cooling curve for its final level.
    ignores_cooling = cooling & (method == _HALF_RISE)
    return match(
        curve,
        model,
        rough,
        noise,
        weights=levels(top),
        predict=_Levels(curve.times, levels(jnp.where(ignores_cooling, 0.9 * end, top))),
        offset_given=options.offset_given,
        loses_heat=method != _HALF_RISE,
        cases=[
            (ignores_cooling, Status.COOLING),
            (end < half * jnp.where(method == _COOLING_RATIO, 5, 3), Status.SHORT_RECORD),
        ],
    )


def _estimate(
    method: int,
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    offset: ArrayLike | None,
    noise: NoiseLike | None,
) -> Estimate:
    options = _Options(np.asarray(method), offset is not None, given_noise(noise, curve))
    return run(_kernel, curve, template_model(geometry, pulse, offset=offset), options)


def half_rise_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
) -> Estimate:
    """Parker's method, α = 0.1388·L²/t½ for a slab, corrected for the pulse. It assumes no heat loss.

    The `offset` is by default the level before the rise.
    """
    return _estimate(_HALF_RISE, curve, geometry, pulse, offset, noise)


def rise_ratio_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
) -> Estimate:
    """Clark and Taylor's method: the times of 25 and 75 % of the rise give diffusivity and heat loss."""
    return _estimate(_RISE_RATIO, curve, geometry, pulse, offset, noise)


def cooling_ratio_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
) -> Estimate:
    """Cowan's method: the level at ten half-rise times, or as late as the record allows, gives heat loss."""
    return _estimate(_COOLING_RATIO, curve, geometry, pulse, offset, noise)
