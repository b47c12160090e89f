"""What the closed form needs for the heated face, whose early peak no record resolves.

There the rise is that of a half-space, b·(q ∗ t^(−1/2)). The trapezoidal rule's error on this shape depends
on the times and the pulse alone, and is added back.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..physics.model import FlashModel
from ..physics.pulse import AbstractPulse
from ..runtime.arrays import Array, is_traced, namespace
from ..runtime.compiled import compiled
from ..runtime.padding import pad, padded_length

_STEP = 0.7
# t^(−1/2) as a sum of exponentials, whose rates are in units of the record.
_RATES = np.exp(np.arange(np.log(1e-2), np.log(1e12), _STEP))


@compiled
def _missed(pulse: AbstractPulse, times: Array, weights: Array, end: Array) -> Array:
    rates = jnp.asarray(_RATES) / end
    exact = (pulse.energy(end) - pulse.convolve(rates, end[None])[0]) / rates
    return (exact - weights @ pulse.convolve(rates, times)) @ jnp.sqrt(rates / np.pi) * _STEP


def missed_area(
    pulse: AbstractPulse, times: Float[Array, " samples"], weights: Float[Array, " samples"], end: Array
) -> Any:
    """∫ q ∗ t^(−1/2) dt up to `end`, less the same by the rule with these `weights`."""
    if is_traced((pulse, times, weights)):
        return _missed(pulse, times, weights, end)
    length = padded_length(len(times))
    return np.asarray(_missed(pulse, pad(times, length, "edge"), pad(weights, length), np.asarray(end)))


def half_space_level(model: FlashModel, value: Array) -> Any:
    """b (√s), when the sample's unknown has this value."""
    xp = namespace(value)
    wall = model.geometry.wall(value)
    heated = 0 if wall.outward else -1
    effusivity = xp.sqrt(wall.capacities[heated] / wall.resistances[heated])
    return wall.capacity / wall.heated_area / effusivity * xp.sqrt(wall.time_scale / np.pi)
