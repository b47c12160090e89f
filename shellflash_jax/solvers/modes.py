"""An impulse response as a sum of decaying exponentials."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..physics.filters import Filter
from ..physics.pulse import AbstractPulse
from ..runtime.arrays import Array
from ..runtime.module import Module
from ..runtime.precision import epsilon, exact_products


class Modes(Module):
    """Σ weights·exp(−rates·(t − delay)) after `delay` (s), and zero before. Rates are in 1/s."""

    rates: Float[Array, " modes"]
    weights: Float[Array, " modes"]
    delay: Float[Array, ""]

    def response(self, pulse: AbstractPulse, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        return _superpose(pulse, self.rates, self.weights, times - self.delay)

    def filtered(self, stage: Filter, time_scale: Float[Array, ""]) -> "Modes":
        """The response after a filter, by partial fractions.

        Those are singular where the filter's rate equals a mode's. So its pole is split into two close ones,
        placed clear of all rates, which changes the curve by the square of their distance.
        """
        splits = epsilon() ** 0.25 * np.array([0.5, 0.9, 1.4])
        sides = splits[:, None] * np.array([[-1.0, 1.0]])
        offsets = jax.lax.stop_gradient(sides * (stage.rate + 0.01 / time_scale))
        clearances = jnp.abs((stage.rate + offsets)[:, :, None] - self.rates[None, None]).min(axis=(1, 2))
        best = jnp.argmax(jnp.minimum(clearances, offsets[0, 1] / 2))
        poles = stage.rate + offsets[best]
        gain = stage.rate * (1 - jnp.asarray(splits)[best] ** 2) / 2
        parts = stage.share * gain * self.weights[:, None] / (poles[None] - self.rates[:, None])
        weights = jnp.append(stage.direct * self.weights + parts.sum(axis=1), -parts.sum(axis=0))
        return Modes(jnp.append(self.rates, poles), weights, self.delay)

    def times_lateral(
        self, rates: Float[Array, " other"], weights: Float[Array, " other"], size: int
    ) -> "Modes":
        """The product with another sum of exponentials, in at most `size` + 1 terms."""
        other = Modes(rates, weights * jnp.exp(-rates * self.delay), self.delay)._compressed(size)
        rates = self.rates[:, None] + other.rates[None]
        weights = jnp.outer(self.weights, other.weights)
        return Modes(rates.ravel(), weights.ravel(), self.delay)._compressed(size)

    def _compressed(self, size: int) -> "Modes":
        """exp(−rate·t) is smooth in log rate for every t, so each term is shared out among Chebyshev nodes in
        log rate. The first term, which is the slowest, is kept as it is.
        """
        if len(self.rates) <= size + 1:
            return self
        # The delay has already damped what is much faster than it.
        logs = jnp.log(jnp.minimum(self.rates[1:] - self.rates[0], 30 / jnp.maximum(self.delay, 1e-30)))
        low, high = jax.lax.stop_gradient((logs.min() - 0.01, logs.max() + 0.01))
        angles = np.pi * (np.arange(size)[::-1] + 0.5) / size
        polynomials = chebyshev((2 * logs - low - high) / (high - low), size)
        to_nodes = np.cos(np.outer(angles, np.arange(size))) * np.append(1, np.full(size - 1, 2))[None] / size
        nodes = jnp.exp((low + high + (high - low) * np.cos(angles)) / 2)
        shared = to_nodes @ (polynomials @ self.weights[1:])
        return Modes(self.rates[0] + jnp.append(0, nodes), jnp.append(self.weights[0], shared), self.delay)


def chebyshev(x: Float[Array, "*shape"], count: int) -> Float[Array, "count *shape"]:
    """T₀(x), T₁(x), ... along a new first axis."""

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return jax.lax.scan(step, (jnp.ones_like(x), x), length=count)[1]


@eqx.filter_custom_jvp
def _superpose(pulse: AbstractPulse, rates: Array, weights: Array, times: Array) -> Array:
    return pulse.convolve(rates, times) @ weights


@_superpose.def_jvp
@exact_products
def _superpose_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Each column depends on its own rate alone, so one pass serves every direction of a Jacobian."""
    pulse, rates, weights, times = primals
    pulse_dot, rates_dot, weights_dot, times_dot = tangents
    held, by_rate = jax.jvp(lambda rates: pulse.convolve(rates, times), (rates,), (jnp.ones_like(rates),))
    rise = held @ weights
    tangent = jnp.zeros_like(rise)
    if weights_dot is not None:
        tangent += held @ weights_dot
    if rates_dot is not None:
        tangent += by_rate @ (weights * rates_dot)
    if times_dot is not None:
        inflow = jnp.where(times > 0, pulse.flux(times), 0)
        tangent += (inflow * weights.sum() - held @ (weights * rates)) * times_dot
    if jax.tree.leaves(pulse_dot):
        tangent += eqx.filter_jvp(
            lambda pulse: pulse.convolve(rates, times) @ weights, (pulse,), (pulse_dot,)
        )[1]
    return rise, tangent
