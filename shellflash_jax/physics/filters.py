"""First-order filters, from which a detector's lags and its high pass are made."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..runtime.arrays import Array
from ..runtime.precision import epsilon


class Filter(NamedTuple):
    """The transfer function direct + share·rate/(rate + s), with `rate` in 1/s."""

    direct: Float[Array, ""]
    share: Float[Array, ""]
    rate: Float[Array, ""]

    @classmethod
    def lag(cls, share: Array | float, time: Array, time_scale: Array) -> "Filter":
        """This `share` of the signal lags by `time` (s).

        A lag too short to resolve becomes part of a longer one with the same mean, so 0 has a derivative.
        """
        shortest = jax.lax.stop_gradient(epsilon() ** 0.45 * time_scale)
        resolved = jnp.where(time > shortest, time, shortest)
        share = share * time / resolved
        return cls(1 - share, share, 1 / resolved)

    @classmethod
    def highpass(cls, time: Array) -> "Filter":
        return cls(jnp.ones(()), -jnp.ones(()), 1 / time)
