"""Losses that grow more slowly than the square, so that outliers count for less."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...noise.levels import median_sigma
from ...runtime.arrays import Array, namespace

Samples = Float[Array, " samples"]
# Below this, log(1 + x)/x is taken from its series.
_SMALL = 1e-4


class Bent(NamedTuple):
    """At each residual r: the loss over r², its slope over 2r, and half its second derivative."""

    ratio: Samples
    weight: Samples
    stiffness: Samples


def _huber_slopes(scaled: Samples) -> tuple[Samples, Samples]:
    size = abs(scaled)
    return 1 / size.clip(1, np.inf), (size < 1).astype(size.dtype)


def _huber_ratio(_: Samples, weight: Samples) -> Samples:
    return weight * (2 - weight)


def _soft_l1_slopes(scaled: Samples) -> tuple[Samples, Samples]:
    weight = 1 / namespace(scaled).sqrt(1 + scaled**2)
    return weight, weight * weight**2


def _soft_l1_ratio(_: Samples, weight: Samples) -> Samples:
    return 2 * weight / (1 + weight)


def _cauchy_slopes(scaled: Samples) -> tuple[Samples, Samples]:
    squared = scaled**2
    weight = 1 / (1 + squared)
    return weight, (1 - squared) * weight**2


def _cauchy_ratio(scaled: Samples, _: Samples) -> Samples:
    xp = namespace(scaled)
    squared = scaled**2
    small = squared < _SMALL
    safe = xp.where(small, 1, squared)
    return xp.where(small, 1 - squared / 2 + squared**2 / 3, xp.log1p(safe) / safe)


class _Loss(NamedTuple):
    """Functions of the residual in widths, and the `width` in deviations for 95 % efficiency."""

    weight_and_stiffness: Callable[[Samples], tuple[Samples, Samples]]
    ratio: Callable[[Samples, Samples], Samples]
    width: float


ROBUST_LOSSES = {
    "huber": _Loss(_huber_slopes, _huber_ratio, 1.345),
    "soft_l1": _Loss(_soft_l1_slopes, _soft_l1_ratio, 1.287),
    "cauchy": _Loss(_cauchy_slopes, _cauchy_ratio, 2.385),
}


def bend(residuals: Samples, loss: str, deviation: Float[Array, ""] | float) -> Bent:
    shape = ROBUST_LOSSES[loss]
    scaled = residuals / (shape.width * deviation)
    weight, stiffness = shape.weight_and_stiffness(scaled)
    return Bent(shape.ratio(scaled, weight), weight, stiffness)


def pulling(residuals: Any, used: Any, loss: str) -> Any:
    """The factors that make ψ(r)/mean ψ′(r) of the residuals, along the last axis.

    A robust fit moves like a plain one with those. `used` is a mask, or None.
    """
    xp = namespace(residuals, used)
    spread = median_sigma(residuals, used) + np.finfo(residuals.dtype).tiny
    shape = ROBUST_LOSSES[loss]
    widths = (shape.width * spread[..., None]).astype(residuals.dtype)
    weight, stiffness = shape.weight_and_stiffness(residuals / widths)
    counted = xp.ones(residuals.shape[-1], residuals.dtype) if used is None else used.astype(residuals.dtype)
    counted = xp.broadcast_to(counted, residuals.shape)
    samples = residuals.shape[-1] if used is None else xp.vecdot(counted, counted)
    weight *= (samples / xp.vecdot(stiffness, counted))[..., None]
    return weight
