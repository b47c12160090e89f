"""J₀(γ) and 2·J₁(γ)/γ as smooth functions of γ², which JAX lacks. Tables of Taylor series about integers."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array
from ..runtime.precision import cached_table

_TERMS = 14


@cached_table
def _series(largest: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy import special

    powers = np.arange(_TERMS)[::-1]
    factorials = special.factorial(powers)
    centres = np.arange(largest + 2.0)
    far = np.array([[special.jvp(order, centres, power) for order in (0, 1)] for power in powers])
    near = (-0.25) ** powers / factorials / np.array([factorials, special.factorial(powers + 1)])
    return near.T[:, :, None], far / factorials[:, None, None]


def bessel_pair(squared: Float[Array, " n"], largest: int) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """J₀(γ) and 2·J₁(γ)/γ at γ² = `squared`, for γ up to `largest`."""
    near, far = _series(largest)
    small = squared < 1
    root = jnp.sqrt(jnp.where(small, 1, squared))
    centre = jnp.round(root)
    coefficients = jnp.where(small[None, None], near, jnp.asarray(far)[:, :, centre.astype(int)])
    j0, j1 = jnp.polyval(coefficients, jnp.where(small, squared, root - centre)[None])
    return j0, jnp.where(small, j1, 2 * j1 / root)
