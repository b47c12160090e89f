"""What the detector does to the rise: two lags and AC coupling, each a first-order filter."""

from typing import NamedTuple, TypedDict

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..runtime.precision import epsilon


class Lags(TypedDict, total=False):
    """Known delays between the flash and the signal, and a disc's anisotropy, as in `FlashModel`."""

    anisotropy: ArrayLike | None
    shift: ArrayLike | None
    response_time: ArrayLike | None
    slow_share: ArrayLike | None
    slow_time: ArrayLike | None


class Detector(Lags, total=False):
    """All that may be known of the detector, as in `FlashModel`."""

    highpass_time: ArrayLike | None
    curvature: ArrayLike | None
    curvature_amplitude: ArrayLike | None


class Filter(NamedTuple):
    """The transfer function direct + share·rate/(rate + s), with `rate` in 1/s."""

    direct: Float[Array, ""]
    share: Float[Array, ""]
    rate: Float[Array, ""]

    @classmethod
    def lag(cls, share: Array | float, time: Array, time_scale: Array) -> "Filter":
        """A lag too short to resolve becomes part of a longer one with the same mean, so 0 has
        a derivative.
        """
        shortest = jax.lax.stop_gradient(epsilon() ** 0.45 * time_scale)
        resolved = jnp.where(time > shortest, time, shortest)
        share = share * time / resolved
        return cls(1 - share, share, 1 / resolved)

    @classmethod
    def highpass(cls, time: Array) -> "Filter":
        return cls(jnp.ones(()), -jnp.ones(()), 1 / time)
