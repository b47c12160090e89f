"""Losses that grow more slowly than the square, so that outliers count for less."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...noise.levels import median_sigma
from ...runtime.arrays import namespace

Samples = Float[Array, " samples"]
# Below this, log(1 + x)/x is taken from its series.
_SMALL = 1e-4


class Bent(NamedTuple):
    """At each residual r: the loss over r², its slope over 2r, and half its second derivative."""

    ratio: Samples
    weight: Samples
    stiffness: Samples


def _huber(squared: Samples) -> Bent:
    beyond = namespace(squared).maximum(squared, 1) ** 0.5
    return Bent((2 * beyond - 1) / beyond**2, 1 / beyond, (squared < 1).astype(squared.dtype))


def _soft_l1(squared: Samples) -> Bent:
    root = (1 + squared) ** 0.5
    return Bent(2 / (1 + root), 1 / root, root**-3)


def _cauchy(squared: Samples) -> Bent:
    xp = namespace(squared)
    small = squared < _SMALL
    safe = xp.where(small, 1, squared)
    ratio = xp.where(small, 1 - squared / 2 + squared**2 / 3, xp.log1p(safe) / safe)
    return Bent(ratio, 1 / (1 + squared), (1 - squared) / (1 + squared) ** 2)


# Each loss, and its width in deviations for 95 % efficiency.
ROBUST_LOSSES: dict[str, tuple[Callable[[Samples], Bent], float]] = {
    "huber": (_huber, 1.345),
    "soft_l1": (_soft_l1, 1.287),
    "cauchy": (_cauchy, 2.385),
}


def bend(residuals: Samples, loss: str, deviation: Float[Array, ""] | float) -> Bent:
    shape, width = ROBUST_LOSSES[loss]
    return shape((residuals / (width * deviation)) ** 2)


def pulling(residuals: Any, used: Any, loss: str) -> Any:
    """The factors that make ψ(r)/mean ψ′(r) of the residuals, along the last axis.

    A robust fit moves like a plain one with those. `used` is a mask, or None.
    """
    xp = namespace(residuals, used)
    spread = median_sigma(residuals, used) + np.finfo(residuals.dtype).tiny
    _, weight, stiffness = bend(residuals, loss, spread[..., None].astype(residuals.dtype))
    mean_stiffness = xp.mean(stiffness, axis=-1, where=True if used is None else used, keepdims=True)
    return weight / mean_stiffness.astype(residuals.dtype)
